"""From a table's text to its cells, which pandas parses."""

import io
import re
import unicodedata
from collections.abc import Sequence

import pandas as pd

from jaxqn.readers.columns import MISSING
from jaxqn.readers.headers import Header, with_double_quotes

MOST_CELLS = 25 * 10**7
# From pandas 3.1, numbers are read exactly by default.
_EXACT = {"float_precision": "round_trip"} if [*map(int, pd.__version__.split(".")[:2])] < [3, 1] else {}


def check_quotes(text: str, place: int, delimiter: str, width: int) -> None:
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


def read_cells(text: str, header: Header, as_text: set[int], verbatim: Sequence[int], unquote: bool) -> pd.DataFrame:
    """Return the rows below the header that hold anything, by their numbers. A missing cell is NaN.

    The columns in `as_text` are text, and so are those that pandas does not take for plain numbers. In a
    `verbatim` column, only an empty cell is missing. With `unquote`, single quotes around a cell are dropped.
    """
    width = len(header.names) + 1
    rows = text.count("\n", header.end) + 1
    if header.comments is not None:  # they are left as blank lines, so that the rows keep their numbers
        text = text[: header.end] + re.sub(rf"(?m)^[ \t]*{re.escape(header.comments)}.*", "", text[header.end :])
    check_quotes(text, header.end, header.delimiter, len(header.names))
    data = text[header.end :]
    if unquote:
        data = with_double_quotes(data, header.delimiter)
    while width * rows <= MOST_CELLS:
        first = header.delimiter.join(['""'] * width) + "\n"  # pandas takes the width from the first row
        try:
            cells = pd.read_csv(
                io.BytesIO((first + data).encode()),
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
