"""Numbers as any locale writes them."""

import math
import re
from collections.abc import Iterable

_NUMBER = re.compile(r"[-+]?[.,]?\d[\d.,]*(?:[eE][-+]?\d+)?")
_SPACES = re.compile(
    r"(?<=\d)[ '\N{NARROW NO-BREAK SPACE}\N{THIN SPACE}\N{RIGHT SINGLE QUOTATION MARK}](?=\d{3}(\D|$))"
)
_GROUPED = {mark: re.compile(rf"[-+]?[1-9]\d{{0,2}}(\{mark}\d{{3}})+(\{other}\d*)?") for mark, other in (",.", ".,")}


def digits_of(cell: str) -> str | None:
    """Return a cell without the spaces that group its digits, if it looks like a number."""
    if _NUMBER.fullmatch(cell):
        return cell
    return cell if _NUMBER.fullmatch(cell := _SPACES.sub("", cell)) else None


def decimal_mark(cells: Iterable[str], delimiter: str) -> str | None:
    """Tell the decimal mark from the numbers that can be read only one way. None if the table does not say."""
    seen = set()
    marks = set()
    for cell in cells:
        for mark in ",.":
            if mark not in marks and mark in cell:
                seen.add(mark)
                marks |= set() if _GROUPED[mark].fullmatch(cell) else {mark}
    if len(marks) == 1:
        return marks.pop()
    if "," not in seen or not marks and delimiter == ",":
        return "."
    return "," if not marks and delimiter == ";" and "." not in seen else None


def is_ambiguous(cell: str) -> bool:
    """Tell whether a number's one separator could be a decimal mark, or could group its thousands."""
    return sum(mark in cell for mark in ",.") == 1 and any(pattern.fullmatch(cell) for pattern in _GROUPED.values())


def value_of(cell: str | None, mark: str | None) -> float:
    """Return the number, or NaN. With no `mark`, the last separator is the decimal one."""
    if cell is None or mark is None and is_ambiguous(cell):
        return math.nan
    mark = mark or ("," if cell.rfind(",") > cell.rfind(".") else ".")
    group = "." if mark == "," else ","
    try:
        digits = cell.replace(group, "") if group in cell and _GROUPED[group].fullmatch(cell) else cell
        return math.nan if group in digits else float(digits.replace(mark, "."))
    except ValueError:
        return math.nan
