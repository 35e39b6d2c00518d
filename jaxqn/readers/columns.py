"""From one column of a table to features: numbers, truth values, or a 0/1 feature for each word."""

import functools
import shlex

import numpy as np
import pandas as pd

from jaxqn.readers import numbers

MOST_WORDS = 200
NO_VALUE = ("None", "none", "-", "--", ".")  # missing among numbers or truth values, and elsewhere words
_TRUTH = {"true": 1.0, "false": 0.0}


def counted(count: int, thing: str) -> str:
    """Return a count with its noun."""
    return f"{count:,} {thing}{'s' * (count != 1)}"


def listed(names: list[str], most: int = 6) -> str:
    """Return the first few names, in quotes."""
    return ", ".join(repr(name[:40]) for name in names[:most]) + (
        f" and {len(names) - most:,} more" * (len(names) > most)
    )


class Column:
    """A column's cells, by row number. `categorical` says to read them as words, whatever they are."""

    def __init__(self, name: str, cells: pd.Series, categorical: bool = False) -> None:
        self.name, self.cells, self.categorical = name, cells, categorical
        if self.is_text:
            self.cells = cells.cat.remove_unused_categories()
            if self.kind != "words":
                self.cells = self.cells.cat.remove_categories(set(NO_VALUE) & set(self.words))
                del self.words, self.digits

    @property
    def is_text(self) -> bool:
        """Whether pandas left it as text."""
        return isinstance(self.cells.dtype, pd.CategoricalDtype)

    @functools.cached_property
    def words(self) -> list[str]:
        """Its distinct cells, if it is text."""
        return self.cells.cat.categories.tolist() if self.is_text else []

    @functools.cached_property
    def digits(self) -> list[str | None]:
        """Those that look like numbers, and None for the others."""
        return list(map(numbers.digits_of, self.words))

    @functools.cached_property
    def kind(self) -> str:
        """`"numbers"` if at least half of its cells are, or else `"truth"` or `"words"`."""
        if not self.is_text:
            return "numbers"
        told = np.array([word not in NO_VALUE for word in self.words], bool)
        counts = self.cells.value_counts(sort=False).to_numpy() * told
        if 2 * counts @ np.array([cell is not None for cell in self.digits], int) >= max(1, counts.sum()):
            kind = "numbers"
        else:
            kind = "truth" if told.any() and all(w.lower() in _TRUTH or w in NO_VALUE for w in self.words) else "words"
        return "words" if self.categorical else kind

    @property
    def _drop(self) -> str:
        return f"--drop{'=' if self.name[0] == '-' else ' '}{shlex.quote(self.name)}"

    def values(self, mark: str | None) -> pd.Series:
        """Return a column of numbers or truth values as floats, with NaN where it is missing."""
        values = self.cells
        if self.is_text:
            each = [_TRUTH[word.lower()] for word in self.words] if self.kind == "truth" else None
            each = each or [numbers.value_of(cell, mark) for cell in self.digits]
            values = pd.Series(np.array([*each, np.nan])[values.cat.codes], values.index)
        if (bad := self.cells.notna().to_numpy() & ~np.isfinite(values.to_numpy(float))).any():
            row = values.index[bad.argmax()]
            cell = str(self.cells[row])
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
        return values.astype(float)

    def check(self) -> None:
        """Refuse a column that is empty, or that has too many words to be a feature."""
        filled, distinct = self.cells.count(), len(self.words)
        if not filled:
            raise ValueError(f"column {self.name!r} is empty; leave it out with {self._drop}")
        if self.kind == "words" and not self.categorical and distinct > min(MOST_WORDS, max(10, filled // 2)):
            raise ValueError(
                f"column {self.name!r} has {distinct:,} different words in {counted(filled, 'row')}, "
                f"as identifiers and remarks do; leave it out with {self._drop}"
            )
