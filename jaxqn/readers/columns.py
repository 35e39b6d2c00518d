"""From one column of a table to features: numbers, truth values, or a 0/1 feature for each word."""

import shlex

import numpy as np
import pandas as pd

from jaxqn.readers import numbers

MOST_WORDS = 200
MISSING = ("", "NA", "N/A", "n/a", "#N/A", "<NA>", "NaN", "nan", "NAN", "NULL", "null", "Null", "?", r"\N")
NO_VALUE = ("None", "none", "-", "--", ".")  # missing among numbers or truth values, and elsewhere words
_TRUTH = {"true": 1.0, "false": 0.0}


def counted(count: int, thing: str) -> str:
    """Return a count with its noun."""
    return f"{count:,} {thing}{'' if count == 1 else 's'}"


def listed(names: list[str], most: int = 6) -> str:
    """Return the first few names, in quotes."""
    return ", ".join(repr(name[:40]) for name in names[:most]) + (
        f" and {len(names) - most:,} more" * (len(names) > most)
    )


class Column:
    """A column's cells. `categorical` says to read them as words, whatever they are.

    Where pandas left it as text, `cells` holds places in `words`, its distinct cells, and -1 for a missing one.
    """

    def __init__(self, name: str, cells: pd.Series, categorical: bool = False) -> None:
        self.name = name
        self.rows = cells.index
        self.categorical = categorical
        self.is_text = isinstance(cells.dtype, pd.CategoricalDtype)
        self.kind = "numbers"
        self.words = list[str]()
        if self.is_text:
            cells = cells.cat.remove_unused_categories()
            self.words = cells.cat.categories.tolist()
        self.cells = cells.cat.codes.to_numpy(int) if self.is_text else cells.to_numpy(float)
        self.digits = list(map(numbers.digits_of, self.words))  # None for a word that does not look like a number
        if self.is_text:
            told = np.array([word not in NO_VALUE for word in self.words] + [False])
            self.kind = "words" if categorical else self._kind(told)
            self.cells = self.cells if self.kind == "words" else np.where(told[self.cells], self.cells, -1)
        self.missing = self.cells < 0 if self.is_text else np.isnan(self.cells)

    def _kind(self, told: np.ndarray) -> str:
        """Return `"numbers"` if at least half of the cells are, or else `"truth"` or `"words"`."""
        numeric = np.array([cell is not None for cell in self.digits] + [False])
        if 2 * numeric[self.cells].sum() >= max(1, told[self.cells].sum()):
            return "numbers"
        return "truth" if told.any() and all(w.lower() in _TRUTH or w in NO_VALUE for w in self.words) else "words"

    @property
    def _drop(self) -> str:
        return f"--drop{'=' if self.name[0] == '-' else ' '}{shlex.quote(self.name)}"

    def values(self, mark: str | None) -> np.ndarray:
        """Return a column of numbers or truth values as floats, with NaN where it is missing."""
        values = self.cells
        if self.is_text:
            each = [_TRUTH.get(word.lower(), np.nan) for word in self.words] if self.kind == "truth" else None
            values = np.array([*(each or [numbers.value_of(cell, mark) for cell in self.digits]), np.nan])[values]
        if (bad := ~self.missing & ~np.isfinite(values)).any():
            row = self.rows[bad.argmax()]
            cell = self.cells[bad.argmax()]
            cell = self.words[cell] if self.is_text else str(cell)
            place = f"row {row}, column {self.name!r}: {cell[:40]!r}"
            if mark is None and numbers.is_ambiguous(cell):
                raise ValueError(
                    f"{place} may hold a decimal mark or a thousands separator; say which the mark is with "
                    "--decimal point or --decimal comma"
                )
            raise ValueError(
                f"{place} is not a finite number; correct it, or leave the column out with {self._drop}, "
                f"or read its cells as words with {self._drop.replace('--drop', '--categorical', 1)}"
            )
        return values

    def check(self) -> None:
        """Refuse a column that is empty, or that has too many words to be a feature."""
        filled = int(np.sum(~self.missing))
        distinct = len(self.words)
        if not filled:
            raise ValueError(f"column {self.name!r} is empty; leave it out with {self._drop}")
        if self.kind == "words" and not self.categorical and distinct > min(MOST_WORDS, max(10, filled // 2)):
            raise ValueError(
                f"column {self.name!r} has {distinct:,} different words in {counted(filled, 'row')}, "
                f"as identifiers and remarks do; leave it out with {self._drop}"
            )
