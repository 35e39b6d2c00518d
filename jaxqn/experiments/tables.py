"""Reading a CSV or TSV table, as people and spreadsheets save them."""

import csv
import io
import itertools
import math
import re
import unicodedata
from collections.abc import Iterator

import numpy as np

_DELIMITERS = ",;\t|"
_HEADER_WITHIN = 50  # rows
_SPACES = re.compile(
    r"(?<=\d)[ '\N{NARROW NO-BREAK SPACE}\N{THIN SPACE}\N{RIGHT SINGLE QUOTATION MARK}](?=\d{3}(\D|$))"
)
_GROUPED = {mark: re.compile(rf"[-+]?[1-9]\d{{0,2}}(\{mark}\d{{3}})+(\{other}\d*)?") for mark, other in (",.", ".,")}

Row = tuple[int, list[str]]  # the number that a spreadsheet shows, and the cells


def _rows(text: str, delimiter: str) -> Iterator[Row]:
    reader = csv.reader(io.StringIO(text), delimiter=delimiter, skipinitialspace=True)
    number = 0
    try:
        for number, cells in enumerate(reader, 1):
            if any(cells := [cell.strip() for cell in cells]):
                yield number, cells
    except csv.Error as error:
        raise ValueError(f"row {number + 1} is not part of a table; is a quote left open? ({error})") from None


def _plain(name: str) -> str:
    return " ".join(unicodedata.normalize("NFC", name).casefold().split())


def _header(text: str, target: str) -> tuple[str, Row]:
    """Find the delimiter and the header: the first row of several cells to name the target, below any title."""
    tops = [(d, row) for d in _DELIMITERS for row in itertools.islice(_rows(text, d), _HEADER_WITHIN)]
    named = [(d, row) for d, row in tops if sum(map(bool, row[1])) > 1 and _plain(target) in map(_plain, row[1])]
    if not tops:
        raise ValueError("it holds no data")
    if not named:
        names = max((row[1] for _, row in tops), key=lambda cells: sum(map(bool, cells)))
        raise ValueError(
            f"no header has a column {target!r} beside others; the widest row begins {[n[:30] for n in names[:12]]}"
        )
    return min(named, key=lambda found: (found[1][0], -len(found[1][1])))


def _decimal_mark(cells: set[str], delimiter: str) -> str | None:
    """Tell the decimal mark from the numbers that can be read only one way. None if the table does not say."""
    marks = {mark for cell in cells for mark in ",." if mark in cell and not _GROUPED[mark].fullmatch(cell)}
    if len(marks) == 1:
        return marks.pop()
    if not any("," in cell for cell in cells) or not marks and delimiter == ",":
        return "."
    return "," if not marks and delimiter == ";" and not any("." in cell for cell in cells) else None


def _number(cell: str, mark: str | None) -> float:
    if not cell:
        raise ValueError("the value is missing")
    if mark is None and sum(m in cell for m in ",.") == 1 and any(p.fullmatch(cell) for p in _GROUPED.values()):
        raise ValueError(f"{cell!r} may hold a decimal mark or a thousands separator; save it with decimal points only")
    mark = mark or ("," if cell.rfind(",") > cell.rfind(".") else ".")
    group = "." if mark == "," else ","
    digits = cell.replace(group, "") if _GROUPED[group].fullmatch(cell) else cell
    try:
        value = math.nan if "_" in digits else float(digits.replace(mark, "."))
    except ValueError:
        value = math.nan
    if not math.isfinite(value):
        raise ValueError(f"{cell[:40]!r} is not a finite number")
    return value


def _features(rows: list[Row], columns: dict[int, str], delimiter: str) -> np.ndarray:
    distinct = {row[column] for _, row in rows for column in columns}
    cleaned = {cell: _SPACES.sub("", cell) for cell in distinct}
    mark, values = _decimal_mark({c for c in cleaned.values() if c[-1:].isdigit()}, delimiter), dict[str, float]()
    X = np.empty((len(rows), len(columns)))
    for i, (number, row) in enumerate(rows):
        for column, name in columns.items():
            try:
                if row[column] not in values:
                    values[row[column]] = _number(cleaned[row[column]], mark)
            except ValueError as error:
                raise ValueError(f"row {number}, column {name!r}: {error}") from None
        X[i] = [values[row[column]] for column in columns]
    return X


def _labels(rows: list[Row], column: int, name: str) -> np.ndarray:
    """Return the labels: as numbers if that loses nothing, so that 1 and 1.0 are one class, and else as text."""
    for number, row in rows:
        if not row[column]:
            raise ValueError(f"row {number}, column {name!r}: the label is missing")
    labels = [unicodedata.normalize("NFC", row[column]) for _, row in rows]
    if all(re.fullmatch(r"[-+]?(0|[1-9]\d{0,14})([.,]0*)?", label) for label in set(labels)):
        return np.array([float(label.replace(",", ".")) for label in labels])
    return np.array(labels)


def read_table(text: str, target: str) -> tuple[np.ndarray, np.ndarray, list[str]]:
    """Return the features, the labels in the column `target`, and the features' names."""
    delimiter, (top, names) = _header(text, target)
    matches = [i for i, name in enumerate(names) if name == target.strip()]
    matches = matches or [i for i, name in enumerate(names) if _plain(name) == _plain(target)]
    if len(matches) > 1:
        raise ValueError(f"{len(matches)} columns are named {target!r}")
    rows = [(number, row + [""] * (len(names) - len(row))) for number, row in _rows(text, delimiter) if number > top]
    for number, row in rows:
        # A first column with no name holds row names, as pandas and R write them.
        if stray := [i for i, cell in enumerate(row) if i and cell and (i >= len(names) or not names[i])]:
            raise ValueError(f"row {number}, column {stray[0] + 1}: {row[stray[0]][:40]!r} has no name in the header")
    columns = {i: name for i, name in enumerate(names) if name and i != matches[0]}
    return _features(rows, columns, delimiter), _labels(rows, matches[0], names[matches[0]]), list(columns.values())
