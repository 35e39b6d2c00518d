"""Reading a CSV or TSV table into features and labels, with an account of all that was done to it."""

import collections
import re
import shlex
import unicodedata
import warnings
from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from jaxqn.readers import numbers
from jaxqn.readers.cells import check_quotes, read_cells
from jaxqn.readers.columns import NO_VALUE, Column, counted, listed
from jaxqn.readers.headers import Header, find_header, folded

LARGEST_MATRIX = 4 * 2**30  # bytes
_WHOLE = re.compile(r"[-+]?(0|[1-9]\d{0,14})([.,]0*)?")


class Choices(NamedTuple):
    """The command's flags for a table."""

    target: str
    drop: Sequence[str] = ()
    categorical: Sequence[str] = ()
    missing: str | None = None  # "drop" or "fill"
    decimal: str | None = None  # "point" or "comma"
    header: str | None = None  # "yes" or "no"
    missing_is_a_class: bool = False  # a label such as NA is, in a sweep that began in format 1 or 2
    keeps_quotes: bool = False  # single quotes are part of a cell, in a sweep that began in format 1, 2 or 3


class Dataset(NamedTuple):
    """Features and labels, the features' names if the file has them, and what was left out or changed."""

    X: Any
    y: np.ndarray
    names: list[str] | None = None
    notes: Sequence[str] = ()


def _places(names: list[str], wanted: str, flag: str) -> list[int]:
    """Find the columns of a name: as it is spelled or, failing that, whatever its case and spacing."""
    places = [i for i, name in enumerate(names) if name == wanted.strip()]
    if not (places := places or [i for i, name in enumerate(names) if name and folded(name) == folded(wanted)]):
        raise ValueError(f"{flag} names no column {wanted!r}; there are {listed([n for n in names if n], 20)}")
    return places


def _shift(cells: pd.DataFrame, header: Header, notes: list[str]) -> int:
    """Return 1 if the header is one name short because each row begins with its own name, as R writes them."""
    names = header.names
    overflows = 2 * cells[len(names)].count() > len(cells)
    shift = int(not header.numbered and bool(names[0]) and overflows and cells[0].is_unique)
    names = [""] * shift + names
    if not names[0] and cells[0].count():
        notes.append("the first column has no name, and is taken for the rows' names")
    for place in cells.columns[1:]:
        if (place >= len(names) or not names[place]) and (row := cells[place].first_valid_index()) is not None:
            raise ValueError(
                f"row {row}, column {place + 1}: {str(cells[place][row])[:40]!r} has no name in the header; "
                "name the column, or put quotes around a cell that holds the delimiter"
            )
    return shift


def _labels(cells: pd.Series, keep_all: bool) -> pd.Series:
    """Return the labels: as numbers if that loses nothing, so that 1 and 1.0 are one class, and else as text."""
    words = [word for word in cells.cat.categories if keep_all or word not in NO_VALUE]
    if words and all(map(_WHOLE.fullmatch, words)):
        return cells.astype(object).map({word: float(word.replace(",", ".")) for word in words})
    return cells.astype(object)


def _rows_note(rows: pd.Index, why: str) -> str:
    some = ", ".join(map(str, rows[:5])) + ", ..." * (len(rows) > 5)
    return f"left out {counted(len(rows), 'row')} {why} (row{'s' * (len(rows) > 1)} {some})"


def _columns(cells: pd.DataFrame, names: dict[int, str], words: set[int]) -> list[Column]:
    return [Column(name, cells[place], place in words) for place, name in names.items()]


def _mark(columns: list[Column], header: Header, choices: Choices) -> str | None:
    if choices.decimal is not None:
        return {"point": ".", "comma": ","}[choices.decimal]
    digits = (cell for column in columns if column.kind == "numbers" for cell in column.digits if cell)
    return numbers.decimal_mark(digits, header.delimiter)


def _checked(columns: list[Column], mark: str | None, choices: Choices) -> list[np.ndarray]:
    """Return each column's numbers or words. All that is wrong is refused at once, so that one more try is enough."""
    values = []
    faults = []
    gaps = []
    for column in columns:
        try:
            column.check()
            values.append(column.cells if column.kind == "words" else column.values(mark))
            gaps += [column] if choices.missing is None and column.missing.any() else []
        except ValueError as error:
            faults.append(str(error))
    if gaps:
        faults.append(
            f"row {gaps[0].rows[gaps[0].missing.argmax()]}, column {gaps[0].name!r}: the value is missing"
            + (f", as are some in {listed([column.name for column in gaps[1:]])}" if gaps[1:] else "")
            + "; fill such cells with --missing fill, or leave their rows out with --missing drop"
        )
    if faults:
        shown = faults[:4] + faults[4:][-1:]
        raise ValueError(". Also, ".join(shown) + f". {len(faults) - 5:,} more columns are refused" * (len(faults) > 5))
    return values


def _encoded(columns: list[Column], values: list[np.ndarray], notes: list[str]) -> tuple[np.ndarray, list[str]]:
    """Return the matrix of features, and their names. What is still missing is filled."""
    names = list[str]()
    blocks = []
    filled = []
    encoded = []
    for column, cells in zip(columns, values, strict=True):
        gaps = int(np.sum(cells < 0 if column.kind == "words" else np.isnan(cells)))
        if column.kind == "words":
            words = sorted(column.words[code] for code in np.unique(cells[cells >= 0]))
            places = {word: place for place, word in enumerate(words)}
            blocks.append((len(names), np.array([*(places.get(w, 0) for w in column.words), len(words)])[cells]))
            names += [f"{column.name}={word}" for word in words + ["(missing)"] * bool(gaps)]
            encoded.append(f"{column.name[:40]!r} ({len(words):,})")
            filled += [f"{gaps:,} in {column.name[:40]!r} with the word (missing)"] * bool(gaps)
        else:
            median = np.nanmedian(cells) if gaps else 0
            blocks.append((len(names), np.where(np.isnan(cells), median, cells)))
            names.append(column.name)
            filled += [f"{gaps:,} in {column.name[:40]!r} with the median, {median:g}"] * bool(gaps)
    rows = len(values[0])
    if (size := 8 * rows * len(names)) > LARGEST_MATRIX:
        widest = max(columns, key=lambda column: len(column.words) * (column.kind == "words")).name
        raise ValueError(
            f"{rows:,} rows of {len(names):,} features need {size / 1e9:,.1f} GB, and the limit is "
            f"{LARGEST_MATRIX / 1e9:.1f} GB; leave columns out, as with --drop {shlex.quote(widest)}"
        )
    X = np.zeros((rows, len(names)))
    for column, (first, block) in zip(columns, blocks, strict=True):
        if column.kind == "words":
            X[np.arange(rows), first + block] = 1
        else:
            X[:, first] = block
    if truths := [column.name for column in columns if column.kind == "truth"]:
        notes.append(f"true is 1 and false is 0 in {listed(truths)}")
    for title, entries in (("a 0/1 feature for each word in", encoded), ("filled missing cells:", filled)):
        if entries:
            notes.append(
                f"{title} {'; '.join(entries[:12])}" + f"; and {len(entries) - 12:,} more" * (len(entries) > 12)
            )
    return X, names


def _warn_of_oddities(columns: list[Column], values: list[np.ndarray]) -> None:
    """Warn of a column that only counts the rows, and of words that are the same but for their spelling."""
    for column, cells in zip(columns, values, strict=True):
        if column.kind == "numbers" and len(cells) > 20 and np.all(np.diff(cells) == np.diff(column.rows)):
            advice = f"leave it out with --drop {shlex.quote(column.name)}"
            warnings.warn(f"column {column.name!r} only counts the rows; {advice}", stacklevel=2)
        if column.kind == "words" and (alike := _spelled_alike(column.words)):
            warnings.warn(
                f"column {column.name!r} has words that differ only in spelling: {listed(alike)}", stacklevel=2
            )


def _spelled_alike(words: Sequence[str]) -> list[str]:
    """Return the words that differ from another only in case, spacing or the marks at their ends."""
    spellings = collections.defaultdict(list)
    for word in words:
        spellings[folded(unicodedata.normalize("NFKC", word)).strip(".,;:!'\" ")].append(word)
    return [word for bare, alike in spellings.items() if bare and len(alike) > 1 for word in alike]


def warn_of_misspelled_labels(y: np.ndarray) -> None:
    """Warn of labels that are likely to be one class, typed in two ways."""
    if y.dtype.kind == "U" and (alike := _spelled_alike(np.unique(y).tolist())):
        warnings.warn(f"labels that differ only in spelling are different classes: {listed(alike)}", stacklevel=2)


def _header(text: str, choices: Choices) -> Header:
    has_header = None if choices.header is None else choices.header == "yes"
    try:
        return find_header(text, choices.target, has_header)
    except ValueError:
        if text.count('"') % 2:  # an open quote may have swallowed the header
            check_quotes(text, 0, ",", 1)
        raise


def _header_notes(header: Header) -> list[str]:
    notes = []
    if header.titles:
        notes.append(_rows_note(pd.Index(header.titles), "above the table, as titles"))
    if header.numbered:
        notes.append(f"there is no header, so the columns are named 1 to {len(header.names):,}")
    return notes


def read_table(text: str, choices: Choices) -> Dataset:
    """Return the features and the labels of a table."""
    header = _header(text, choices)
    notes = list[str]()
    names = header.names
    target, *others = _places(names, choices.target, "--target")
    if others:
        raise ValueError(f"{len(others) + 1} columns are named {choices.target!r}; --target needs a name of its own")
    dropped = {place for name in choices.drop for place in _places(names, name, "--drop")}
    words = {place for name in choices.categorical for place in _places(names, name, "--categorical")}
    if target in dropped | words:
        raise ValueError(f"column {names[target]!r} is the --target, so it cannot go with --drop or --categorical")
    features = {place: name for place, name in enumerate(names) if name and place != target and place not in dropped}
    if not features:
        raise ValueError("no features are left; leave fewer columns out with --drop")

    def read(as_text: set[int]) -> tuple[pd.Series, list[Column]]:
        notes.clear()
        verbatim = [target] * choices.missing_is_a_class
        cells = read_cells(text, header, as_text | {place + 1 for place in as_text}, verbatim, not choices.keeps_quotes)
        cells.columns -= _shift(cells, header, notes)
        labels = _labels(cells[target], choices.missing_is_a_class)
        if labels.hasnans:
            notes.append(_rows_note(labels.index[labels.isna()], "with no label"))
            cells = cells[labels.notna()]
            labels = labels.dropna()
        if labels.empty:
            raise ValueError("it holds no data" + f": column {names[target]!r} has no labels" * bool(notes))
        return labels, _columns(cells, features, words)

    labels, columns = read({target, *words})
    commas = any("," in cell for column in columns if column.kind == "numbers" for cell in column.digits if cell)
    if commas or choices.decimal == "comma":  # then a point may group thousands, which pandas has not allowed for
        labels, columns = read({target, *features})
    values = _checked(columns, _mark(columns, header, choices), choices)
    _warn_of_oddities(columns, values)

    if dropped:
        notes.append(f"left out the column{'s' * (len(dropped) > 1)} {listed([names[i] for i in sorted(dropped)])}")
    if choices.missing == "drop" and (gaps := np.any([column.missing for column in columns], axis=0)).any():
        if gaps.all():
            raise ValueError("every row has a missing feature; use --missing fill, or leave columns out with --drop")
        notes.append(_rows_note(labels.index[gaps], "with a missing feature"))
        labels = labels[~gaps]
        values = [cells[~gaps] for cells in values]
    X, encoded = _encoded(columns, values, notes)
    return Dataset(X, np.array(labels.tolist()), encoded, _header_notes(header) + notes)
