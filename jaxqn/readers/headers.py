"""Finding a table's delimiter, and its header if it has one. pandas can tell neither."""

import collections
import csv
import re
import unicodedata
from collections.abc import Iterator
from typing import NamedTuple

from jaxqn.readers import numbers
from jaxqn.readers.columns import MISSING, NO_VALUE, listed

_DELIMITERS = ",;\t| "
_COMMENT_MARKS = ("#", "%", "@")  # the last two begin the lines above the data in Weka's files
# The top of a table is judged by at least this many rows, and by more while they are short.
_LEAST_ROWS = 50
_MOST_ROWS = 1000
_MOST_CHARACTERS = 10**5
_ARFF_NAME = re.compile(r"""^[ \t]*@attribute\s+('(?:[^'\\\n]|\\.)*'|"(?:[^"\\\n]|\\.)*"|[^\s{]+)""", re.I | re.M)
_ARFF_DATA = re.compile(r"^[ \t]*@data[ \t]*(?:%.*)?(?:\n|\Z)(?:[ \t]*(?:%.*)?\n)*", re.I | re.M)


class Row(NamedTuple):
    """A row that holds anything. Rows are numbered as a spreadsheet shows them."""

    number: int
    cells: list[str]
    start: int  # its place in the text
    end: int

    @property
    def filled(self) -> int:
        """The number of cells that are not empty."""
        return sum(map(bool, self.cells))


class Header(NamedTuple):
    """The names of the columns, and where the data begin."""

    delimiter: str
    row: int  # the last row above the data
    names: list[str]
    end: int  # where the data begin in the text
    titles: list[int]  # the rows that are passed over
    numbered: bool = False  # there is no header, so the names are the columns' numbers
    comments: str | None = None  # what a line among the data begins with, if it is a comment


def folded(name: str) -> str:
    """Return a name without its case and its spacing."""
    return " ".join(unicodedata.normalize("NFC", name).casefold().split())


def with_double_quotes(text: str, delimiter: str) -> str:
    """Return the text with each cell that is in single quotes put in double quotes."""
    if "'" not in text:
        return text
    edge = re.escape(delimiter) + r"\n"
    cell = rf"""(?<![^{edge}]) *(?:"(?:[^"]|"")*+"|'((?:[^'\\\n]|\\.|'')*+)' *?(?![^{edge}]))"""

    def requoted(match: re.Match[str]) -> str:
        if match[1] is None:
            return match[0]
        content = re.sub(r"\\(['\"\\])|'(')", r"\1\2", match[1])
        return '"' + content.replace('"', '""') + '"'

    return re.sub(cell, requoted, text)


def _top_rows(text: str, delimiter: str) -> list[Row]:
    end = 0

    def lines() -> Iterator[str]:
        nonlocal end
        for line in re.finditer(r".*\n|.+", text):
            end = line.end()
            yield with_double_quotes(line[0], delimiter)

    rows = list[Row]()
    start = 0
    limit = csv.field_size_limit(2**31 - 1)  # with the wrong delimiter, a whole row is one field
    try:
        for number, cells in enumerate(csv.reader(lines(), delimiter=delimiter, skipinitialspace=True), 1):
            row = Row(number, [cell.strip() for cell in cells], start, end)
            start = end
            if row.filled:
                rows.append(row)
            if len(rows) >= (_LEAST_ROWS if end > _MOST_CHARACTERS else _MOST_ROWS):
                break
    finally:
        csv.field_size_limit(limit)
    return rows


def _is_number(cell: str) -> bool:
    return numbers.digits_of(cell) is not None


def _is_word(cell: str) -> bool:
    return not _is_number(cell) and cell not in MISSING and cell not in NO_VALUE


def _column(rows: list[Row], place: int) -> list[str]:
    return [row.cells[place] for row in rows if place < len(row.cells)]


def _names_numbers(row: Row, below: list[Row]) -> bool:
    """Tell whether a row has a word above a column of numbers, as no row of data does."""
    for place, cell in enumerate(row.cells):
        if _is_word(cell):
            column = _column(below, place)
            if sum(map(_is_number, column)) > sum(map(_is_word, column)):
                return True
    return False


def _recurs(row: Row, place: int, others: list[Row]) -> bool:
    """Tell whether a cell stands again in its column, as a label does. A header that is repeated does not count."""
    return row.cells[place] in _column([other for other in others if other.cells != row.cells], place)


def _counts_columns(row: Row) -> bool:
    """Tell whether a row is 0, 1, 2, ... or 1, 2, 3, ..., as pandas names columns that have no names."""
    cells = [cell for cell in row.cells if cell]
    return any(cells == [str(first + i) for i in range(len(cells))] for first in (0, 1))


def _is_data(rows: list[Row], index: int, place: int) -> bool:
    """Tell whether a row that holds the target is only a row of data."""
    row = rows[index]
    below = rows[index + 1 :]
    if _names_numbers(row, below) or (_counts_columns(row) and len(row.cells) > 2):
        return False
    alike = [other for other in rows[:index] if len(other.cells) == len(row.cells) and other.filled >= row.filled]
    alike = [other for other in alike if not _names_numbers(other, below)]
    follows_data = len(alike) > 1 or any(_is_number(cell) for other in alike for cell in other.cells)
    return follows_data or _recurs(row, place, rows)


def _body(rows: list[Row]) -> list[Row]:
    """Return the rows from the first that is as wide as most are, and is at least half full."""
    rows = [row for row in rows if not row.cells[0].startswith(_COMMENT_MARKS) or _is_number(row.cells[-1])]
    widths = collections.Counter(_width(row) for row in rows)
    usual = max(widths, key=widths.__getitem__, default=0)
    for index, row in enumerate(rows):
        if usual > 1 and len(row.cells) >= usual and 2 * row.filled > usual:
            return rows[index:]
    return []


def _width(row: Row) -> int:
    return max(place for place, cell in enumerate(row.cells, 1) if cell)


def _likeliest_delimiter(tops: dict[str, list[Row]]) -> str:
    """Return the delimiter that cuts the most rows to one width. Of equals, a comma may be a decimal mark."""

    def evenness(delimiter: str) -> float:
        widths = collections.Counter(_width(row) for row in tops[delimiter] if row.filled > 1)
        return round(max(widths.values(), default=0) / max(1, len(tops[delimiter])), 1)

    preferred = max("\t;|,", key=evenness)
    return preferred if 2 * evenness(preferred) > evenness(" ") else " "


def _named(tops: dict[str, list[Row]], target: str, checked: bool) -> Header | None:
    """Return the first row of several cells to name the target, and if `checked`, to be no row of data."""
    found: list[Header] = []
    for delimiter, rows in tops.items():
        if delimiter == " " and found:  # R writes spaces, but a title has them too
            break
        for index, row in enumerate(rows[:_LEAST_ROWS]):
            names = list(map(folded, row.cells))
            if row.filled < 2 or folded(target) not in names:
                continue
            if delimiter == " " and [len(next_.cells) - len(names) for next_ in rows[index + 1 :][:1]] not in (
                [0],
                [1],
            ):
                continue
            if not (checked and _is_data(rows, index, names.index(folded(target)))):
                titles = [title.number for title in rows[:index]]
                found.append(Header(delimiter=delimiter, row=row.number, names=row.cells, end=row.end, titles=titles))
            break
    return min(found, key=lambda header: (header.row, -len(header.names)), default=None)


def _ambiguous(row: int, why: str) -> ValueError:
    return ValueError(f"row {row} may be a header or may be data: {why}. Say which with --header yes or --header no")


def _looks_like_a_header(body: list[Row]) -> bool:
    """Tell whether the first row has a word above numbers, or has words of which most never stand again."""
    first = body[0]
    below = body[1:]
    recurring = [_recurs(first, place, below) for place, cell in enumerate(first.cells) if _is_word(cell)]
    all_words = len(recurring) == first.filled
    return _names_numbers(first, below) or (all_words and 2 * sum(recurring) < len(recurring))


def _no_such_column(target: str, rows: list[Row], body: list[Row]) -> ValueError:
    """Say why the target names no column, and what it is instead."""
    has_header = not body or _looks_like_a_header(body)
    for row in body[has_header:]:
        cells = list(map(folded, row.cells))
        if folded(target) in cells and not target.isdecimal():
            place = cells.index(folded(target))
            name = repr(body[0].cells[place]) if has_header and place < len(body[0].cells) else place + 1
            return ValueError(
                f"{target!r} is not a column's name, but a value in column {name}, first in row {row.number}. "
                f"If that column holds the labels, use --target {name}"
            )
    if not has_header:
        return ValueError(
            f"it has no header, so no column {target!r}; give --target a column's number, from 1 to {_width(body[0])}"
        )
    names = body[0].cells if body else max(rows, key=lambda row: row.filled).cells
    return ValueError(
        f"no header has a column {target!r} beside others; there are {listed(names, 12)}. "
        "Name the labels' column with --target, or if there is no header, add --header no"
    )


def _declared(text: str, target: str) -> Header | None:
    """Return the names that one of Weka's ARFF files declares, unless the `target` is only a column's number."""
    data = _ARFF_DATA.search(text) if text.lstrip().startswith(("%", "@")) else None
    if data is None:
        return None
    names = [
        re.sub(r"\\(.)", r"\1", name[1:-1]) if name[0] in "'\"" else name
        for name in _ARFF_NAME.findall(text, 0, data.start())
    ]
    rows = _top_rows(text[data.end() :][:_MOST_CHARACTERS], ",")
    if rows and rows[0].cells[0].startswith("{"):
        raise ValueError("it is a sparse ARFF file; save it with every value written out, or in LIBSVM's format")
    if not names or target.strip().isdecimal() and target.strip() not in names:
        return None
    delimiter = _likeliest_delimiter({each: _top_rows(text[data.end() :], each) for each in _DELIMITERS})
    return Header(delimiter, text.count("\n", 0, data.end()), names, data.end(), titles=[], comments="%")


def find_header(text: str, target: str, has_header: bool | None) -> Header:
    """Find the delimiter and the header. Without a header, the `target` must be a column's number, from 1."""
    if has_header is not False and (declared := _declared(text, target)) is not None:
        return declared
    tops = {delimiter: _top_rows(text, delimiter) for delimiter in _DELIMITERS}
    if not any(tops.values()):
        raise ValueError("it holds no data")
    target = target.strip()
    delimiter = _likeliest_delimiter(tops)
    body = _body(tops[delimiter])
    width = max(map(_width, body[:_LEAST_ROWS]), default=0)
    is_place = target.isdecimal() and 1 <= int(target) <= width

    named = None if has_header is False else _named(tops, target, checked=has_header is None)
    if named is not None and (has_header or not is_place or _looks_like_a_header(body)):
        return named
    if not is_place or has_header:
        raise _no_such_column(target, tops[delimiter], body)

    first = body[0]
    if has_header is None:
        if _looks_like_a_header(body):
            raise _no_such_column(target, tops[delimiter], body)
        if _counts_columns(first) and width > 2:
            if named is not None:
                return named
            raise _ambiguous(first.number, "it counts the columns")
        if named is not None and named.row == first.number and len(set(first.cells)) == len(first.cells):
            raise _ambiguous(first.number, f"it holds {target}, which is also a column's number")
        place = min(int(target), len(first.cells)) - 1
        if len(body) > _LEAST_ROWS / 5 and not _recurs(first, place, body) and first.cells[place] not in MISSING:
            raise _ambiguous(first.number, f"no row near it has its label, {first.cells[place][:40]!r}")
    titles = [row.number for row in tops[delimiter] if row.number < first.number]
    names = [str(number) for number in range(1, width + 1)]
    return Header(delimiter=delimiter, row=first.number - 1, names=names, end=first.start, titles=titles, numbered=True)
