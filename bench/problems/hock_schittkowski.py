"""Hock and Schittkowski's constrained problems, as sif2jax has them."""

import importlib
import importlib.util
import sys
import types
from collections.abc import Callable
from pathlib import Path
from typing import Any, NamedTuple

import jax
import numpy as np
from jax.flatten_util import ravel_pytree

_PACKAGE = "sif2jax.cutest._constrained_minimisation"
_MOVE = 0.3  # the deviation of a moved start, as a share of each variable's size or of 1


class Problem(NamedTuple):
    """Minimize `fun` in a box, with `equalities(x) = 0` and `inequalities(x) >= 0`."""

    name: str
    fun: Callable[[Any], jax.Array]
    equalities: Callable[[Any], jax.Array]
    inequalities: Callable[[Any], jax.Array]
    x0: np.ndarray
    lower: np.ndarray
    upper: np.ndarray
    least: float

    def starts(self, count: int) -> np.ndarray:
        """Return its own start, and then moved ones."""
        moves = np.random.default_rng(int(self.name[2:])).normal(0, _MOVE, (count, len(self.x0)))
        moves[0] = 0
        return np.clip(self.x0 + moves * np.maximum(np.abs(self.x0), 1), self.lower, self.upper)


def _classes() -> list[type]:
    """Import only these problems' modules. The packages around them import hundreds more, which takes a minute."""
    folder = Path(importlib.util.find_spec("sif2jax").submodule_search_locations[0]).parent
    parts = _PACKAGE.split(".")
    stubs = [name for name in (".".join(parts[: 1 + i]) for i in range(len(parts))) if name not in sys.modules]
    for name in stubs:
        sys.modules[name] = types.ModuleType(name)
        sys.modules[name].__path__ = [str(folder.joinpath(*name.split(".")))]
    files = folder.joinpath(*parts).glob("hs*.py")
    listed = folder.joinpath(*parts, "__init__.py").read_text().split("constrained_minimisation_problems =")[1]
    names = sorted((file.stem for file in files if file.stem[2:].isdigit()), key=lambda name: int(name[2:]))
    names = [name for name in names if f"\n    {name.upper()}()" in listed]  # it leaves out those that are in doubt
    classes = [getattr(importlib.import_module(f"{_PACKAGE}.{name}"), name.upper()) for name in names]
    for name in stubs:
        del sys.modules[name]
    return classes


def _read(p: Any) -> Problem:
    x0 = np.asarray(p.y0, float)
    lower, upper = (np.broadcast_to(np.asarray(side, float), x0.shape) for side in p.bounds or (-np.inf, np.inf))
    return Problem(
        name=p.name,
        fun=lambda x: p.objective(x, p.args),
        equalities=lambda x: ravel_pytree(p.constraint(x)[0])[0].astype(float),
        inequalities=lambda x: ravel_pytree(p.constraint(x)[1])[0].astype(float),
        x0=x0,
        lower=lower,
        upper=upper,
        least=float(p.expected_objective_value),
    )


def problems() -> list[Problem]:
    """Return those whose least value is known."""
    return [_read(p) for p in (kind() for kind in _classes()) if p.expected_objective_value is not None]
