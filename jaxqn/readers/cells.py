"""From a table's text to its cells. pandas parses; what it cannot tell is the delimiter and the header's row."""

import csv
import io
import itertools
import re
import unicodedata
from collections.abc import Iterator, Sequence
from typing import NamedTuple

import pandas as pd

MISSING = ("", "NA", "N/A", "n/a", "#N/A", "<NA>", "NaN", "nan", "NAN", "NULL", "null", "Null", "?", r"\N")
MOST_CELLS = 25 * 10**7
_DELIMITERS = ",;\t|"
_HEADER_WITHIN = 50  # rows
_EXACT = (
    {"float_precision": "round_trip"} if [*map(int, pd.__version__.split(".")[:2])] < [3, 1] else {}
)  # then the default


class Header(NamedTuple):
    """The row that names the columns. Rows are numbered as a spreadsheet shows them."""

    delimiter: str
    row: int
    names: list[str]
    end: int  # where the rest of the text begins


def plain(name: str) -> str:
    """Return a name without its case and its spacing."""
    return " ".join(unicodedata.normalize("NFC", name).casefold().split())


def _top_rows(text: str, delimiter: str) -> list[Header]:
    end = 0

    def lines() -> Iterator[str]:
        nonlocal end
        for line in re.finditer(r".*\n|.+", text):
            end = line.end()
            yield line[0]

    limit = csv.field_size_limit(2**31 - 1)  # with the wrong delimiter, a whole row is one field
    try:
        rows = enumerate(csv.reader(lines(), delimiter=delimiter, skipinitialspace=True), 1)
        tops = (Header(delimiter, number, [cell.strip() for cell in cells], end) for number, cells in rows)
        return list(itertools.islice((row for row in tops if any(row.names)), _HEADER_WITHIN))
    finally:
        csv.field_size_limit(limit)


def find_header(text: str, target: str) -> Header:
    """Find the delimiter and the header: the first row of several cells to name the target, below any title."""

    def names_target(row: Header) -> bool:
        return sum(map(bool, row.names)) > 1 and plain(target) in map(plain, row.names)

    tops = [row for delimiter in _DELIMITERS for row in _top_rows(text, delimiter)]
    if not tops:
        raise ValueError("it holds no data")
    named = list(filter(names_target, tops))
    if not named:  # spaces, as R writes. A title has them too, so the next row must fit
        pairs = itertools.pairwise(_top_rows(text, " "))
        named = [row for row, below in pairs if names_target(row) and len(below.names) - len(row.names) in (0, 1)]
    if not named:
        _check_quotes(text[: tops[0].end], 0, ",", 1)
        names = max((row.names for row in tops), key=lambda cells: sum(map(bool, cells)))
        raise ValueError(
            f"no header has a column {target!r} beside others; the widest row begins {[n[:30] for n in names[:12]]}. "
            "Name the labels' column with --target"
        )
    return min(named, key=lambda row: (row.row, -len(row.names)))


def _check_quotes(text: str, place: int, delimiter: str, width: int) -> None:
    """Refuse a quote that is never closed, or that swallows whole rows before another closes it."""
    d = re.escape(delimiter)
    within_a_line = re.compile(rf"""(?:(?: *+"(?:[^"\n]++|"")*+"[^{d}\n]*+|(?! *")[^{d}\n]*+)[{d}\n])*+""")
    quoted = re.compile(rf""" *"((?:[^"]++|"")*+)("([^{d}\n]*))?[{d}\n]?""")
    while text.find('"', place) >= 0 and (cell := quoted.match(text, within_a_line.match(text, place).end())):  # type: ignore[union-attr]
        lines = cell[1].split("\n")[1:]
        swallows = (
            lines and (cell[3] or "").strip() or width > 2 and any(line.count(delimiter) == width - 1 for line in lines)
        )
        if cell[2] is None or swallows:
            line = text.count("\n", 0, cell.start()) + 1
            raise ValueError(
                f"line {line} opens a quote that is not closed, before {cell[1][:30]!r}; close or remove it"
            )
        place = cell.end()


def read_cells(text: str, header: Header, as_text: set[int], verbatim: Sequence[int]) -> pd.DataFrame:
    """Return the rows below the header that hold anything, by their numbers. A missing cell is NaN.

    The columns in `as_text` are text, and so are those that pandas does not take for plain numbers. In a
    `verbatim` column, only an empty cell is missing.
    """
    width, rows = len(header.names) + 1, text.count("\n", header.end) + 1
    _check_quotes(text, header.end, header.delimiter, len(header.names))
    while width * rows <= MOST_CELLS:
        first = header.delimiter.join(['""'] * width) + "\n"  # pandas takes the width from the first row
        try:
            cells = pd.read_csv(
                io.BytesIO((first + text[header.end :]).encode()),
                sep=header.delimiter,
                header=None,
                dtype=dict.fromkeys(as_text, object),
                na_values={i: [""] if i in verbatim else MISSING for i in range(width)} if verbatim else MISSING,
                keep_default_na=False,
                skipinitialspace=True,
                skip_blank_lines=False,
                low_memory=False,
                **_EXACT,
            )
        except pd.errors.ParserError as error:
            if not (longer := re.search(r"saw (\d+)", str(error))):
                raise ValueError(f"it is not a table ({str(error).strip()})") from None
            width = max(int(longer[1]), 2 * width - len(header.names))
            continue
        cells.index += header.row
        for place in cells.columns[[dtype.kind not in "iuf" for dtype in cells.dtypes]]:
            cells[place] = _trimmed(cells[place], ("",) if place in verbatim else MISSING)
        return cells[cells.notna().any(axis=1)]
    raise ValueError(f"it has {rows:,} rows of {width - 1:,} columns, and the limit is {MOST_CELLS:,} cells")


def _trimmed(column: pd.Series, missing: tuple[str, ...]) -> pd.Series:
    """Return text as categories, so that each distinct cell is looked at once."""
    codes, distinct = pd.factorize(column)
    words = [unicodedata.normalize("NFC", str(cell).strip()) for cell in distinct.tolist()]
    merged, distinct = pd.factorize(
        pd.Series([None if word in missing else word for word in words] + [None], dtype=object)
    )
    return pd.Series(pd.Categorical.from_codes(merged[codes], distinct), column.index)
