"""The Moré-Garbow-Hillstrom functions of Liu and Vander Wiel's table 1, with their starts and minima."""

import functools
from collections.abc import Callable, Mapping, Sequence
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxqn import _checks as check
from jaxqn.problems import residuals


class Benchmark(NamedTuple):
    """A test function, its standard start, and its published minimum (None if there is none for this n).

    From that start, `biggs` may also end at its local minimum of 5.65565e-3, and `trigonometric`
    at one of many.
    """

    name: str
    fun: Callable[[Array], Array]
    x0: Array
    minimum: float | None


class _Entry(NamedTuple):
    start: Sequence[float] | Callable[[np.ndarray], np.ndarray]  # or a function of 1, ..., n
    minimum: float | Mapping[int, float] = 0.0
    n: int = 4  # the default, where n can vary
    multiple: int = 1


_TABLE = {
    "helical_valley": _Entry([-1, 0, 0]),
    "biggs": _Entry([1, 2, 1, 1, 1, 1]),
    "gaussian": _Entry([0.4, 1, 0], 1.12793e-8),
    "powell_badly_scaled": _Entry([0, 1]),
    "box": _Entry([0, 10, 20]),
    "variably_dimensioned": _Entry(lambda j: 1 - j / len(j)),
    "watson": _Entry(lambda j: 0 * j, {6: 2.28767e-3, 9: 1.39976e-6, 12: 4.72238e-10}, n=6),
    "penalty_1": _Entry(lambda j: j, {4: 2.24997e-5, 10: 7.08765e-5}),
    "penalty_2": _Entry(lambda j: 0 * j + 0.5, {4: 9.37629e-6, 10: 2.93660e-4}),
    "brown_badly_scaled": _Entry([1, 1]),
    "brown_dennis": _Entry([25, 5, -5, -1], 85822.2),
    "gulf": _Entry([5, 2.5, 0.15]),
    "trigonometric": _Entry(lambda j: 0 * j + 1 / len(j)),
    "rosenbrock": _Entry(lambda j: np.resize([-1.2, 1], len(j)), multiple=2),
    "powell_singular": _Entry(lambda j: np.resize([3, -1, 0, 1], len(j)), multiple=4),
    "beale": _Entry([1, 1]),
    "wood": _Entry([-3, -1, -3, -1]),
    "chebyquad": _Entry(lambda j: j / (len(j) + 1), dict.fromkeys((2, 3, 4, 5, 6, 7, 9), 0.0) | {8: 3.51687e-3}),
}

MGH = tuple(_TABLE)
"""The names of the 18 functions, in the order of the table."""


@functools.cache
def _sum_of_squares(name: str) -> Callable[[Array], Array]:
    """Return the same function object every time, so that its compiled solvers are reused."""
    return lambda x: jnp.sum(jnp.square(getattr(residuals, name)(x)))


def mgh(name: str, n: int | None = None) -> Benchmark:
    """Return one of the functions in `MGH`.

    Args:
        name: Its name.
        n: The number of variables, for those that allow a choice. None is the table's smallest.
    """
    entry = _TABLE[check.choice("name", name, MGH)]
    if callable(entry.start):
        n = entry.n if n is None else check.whole("n", n, 2)
        if n % entry.multiple:
            raise ValueError(f"{name} needs n to be a multiple of {entry.multiple}, not {n}")
        start = entry.start(np.arange(1.0, n + 1))
    else:
        start = np.array(entry.start)
        if n not in (None, len(start)):
            raise ValueError(f"{name} has n={len(start)} only, not {n}")
    minimum = entry.minimum.get(len(start)) if isinstance(entry.minimum, Mapping) else entry.minimum
    return Benchmark(name, _sum_of_squares(name), jnp.asarray(start, float), minimum)
