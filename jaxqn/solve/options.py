"""The options that every entry point takes, checked and turned into a machine and its problem."""

import dataclasses
from typing import Any

import jax
import numpy as np

from jaxqn import _settings as check
from jaxqn._settings import PyTree, Real, jax_setting
from jaxqn.methods.base import Method, Model
from jaxqn.methods.registry import Work, check_method, resolve
from jaxqn.methods.seeded import Seeded
from jaxqn.searches.base import LineSearch
from jaxqn.searches.registry import check_search, resolve_search
from jaxqn.solve.layout import Layout, as_array
from jaxqn.solve.result import InverseHessian, Result
from jaxqn.step.machine import Machine
from jaxqn.step.state import Objective, Settings

_MOST_ITERATIONS = 2**31 - 1
LONGEST_HISTORY = 10**7


@dataclasses.dataclass(frozen=True)
class Options:
    """Checked options. `history` is the number of entries to record."""

    method: str | Method
    search: LineSearch | None
    gtol: Real
    maxiter: Any
    has_aux: bool
    history: int | None
    lower: PyTree = None
    upper: PyTree = None
    l1: PyTree = None
    jac: Any = None
    hess_inv0: PyTree = None
    maxfev: Any = None

    def choose(self, layout: Layout, warm: InverseHessian | None, work: Work | None) -> Method:
        """Return the method for a problem of this size. `"auto"` goes on with a warm start's, or weighs the `work`."""
        if warm is not None and self.hess_inv0 is not None:
            raise ValueError("give hess_inv0 or warm_start, not both: each sets the first model")
        automatic = isinstance(self.method, str) and self.method == "auto"
        if warm is None:
            matrix = self.hess_inv0 is not None and getattr(self.hess_inv0, "shape", ())[-2:] == (layout.size,) * 2
            bounded = any(limit is not None for limit in (self.lower, self.upper, self.l1))
            return resolve(self.method, layout.size, layout.dtype, work, matrix, bounded)
        first = (0,) * warm.marker.ndim
        earlier = jax.tree.map(lambda leaf: leaf[first], warm.method) if first else warm.method
        method = resolve(earlier if automatic else self.method, layout.size, layout.dtype)
        if isinstance(earlier, Seeded) and not isinstance(method, Seeded):
            return Seeded.of(method, earlier.root, earlier.inverse_root)
        return method

    def settings(self, layout: Layout, method: Method) -> Settings:
        """Return the settings, in the solve's dtypes."""
        gtol: Any = self.gtol
        return Settings(
            *check.narrowed((method, resolve_search(self.search), gtol), layout.dtype),
            *check.narrowed((self.maxiter, self.maxfev), np.int32),
        )

    def machine(self, objective: Objective, keep_model: bool = True) -> Machine:
        """Return the machine for an objective."""
        return Machine(
            objective, self.history, keep_model, quiet=self.history is not None and jax_setting("jax_debug_nans")
        )


def _count(name: str, value: Any, least: int) -> Any:
    if isinstance(value, jax.core.Tracer):
        return value
    if isinstance(value, jax.Array | np.ndarray) and value.ndim == 0:
        value = value.item()
    if isinstance(value, float) and value.is_integer():
        value = int(value)
    return min(check.whole(name, value, least), _MOST_ITERATIONS)


def check_options(
    method: str | Method,
    line_search: LineSearch | None,
    gtol: Real,
    maxiter: Any,
    has_aux: bool,
    history: bool,
    *,
    jac: Any = None,
    maxfev: Any = None,
    **shaped: PyTree,
) -> Options:
    """Raise a ValueError for any option that is wrong. Those that are `shaped` like x are checked against it later."""
    maxiter, traced = _count("maxiter", maxiter, 0), isinstance(maxiter, jax.core.Tracer)
    if not (jac is None or isinstance(jac, bool) or callable(jac) or isinstance(jac, str) and jac == "forward"):
        raise ValueError(f"jac={jac!r} is not valid; use None, True, 'forward' or a function")
    if check.flag("history", history) and (traced or maxiter > LONGEST_HISTORY):
        raise ValueError(f"history=True has an entry a step, so maxiter must be static and at most {LONGEST_HISTORY:,}")
    return Options(
        check_method(method),
        check_search(line_search),
        check.real("gtol", gtol, lambda v: 0 <= v < np.inf, "a finite number of at least 0"),
        maxiter,
        check.flag("has_aux", has_aux),
        maxiter + 1 if history else None,
        jac=None if jac is False else jac,
        maxfev=None if maxfev is None else _count("maxfev", maxfev, 1),
        **shaped,
    )


def curvature(warm_start: Result | None, layout: Layout) -> InverseHessian | None:
    """Return the model of an earlier result, if it is for parameters like these."""
    if warm_start is None:
        return None
    if not isinstance(warm_start, Result) or warm_start.hess_inv is None:
        raise ValueError("warm_start must be a result with its hess_inv; a batch needs keep_hess_inv=True for that")
    old = warm_start.hess_inv.layout
    if (old.shapes, old.dtypes) != (layout.shapes, layout.dtypes):
        raise ValueError(
            f"warm_start is for parameters of shapes {old.shapes} and dtypes {old.dtypes}, "
            f"not {layout.shapes} and {layout.dtypes}"
        )
    return warm_start.hess_inv


def _kind(settings: Any) -> Any:
    """Return the structure of a method, less the settings that make no difference to what its model holds."""
    if not dataclasses.is_dataclass(settings):
        return settings is None
    fields = [(f.metadata, getattr(settings, f.name)) for f in dataclasses.fields(settings)]
    return type(settings), *(v if about.get("static") else _kind(v) for about, v in fields if not about.get("passing"))


def warm_model(warm: InverseHessian | None, method: Method, batch: tuple[int, ...], chain: int) -> Model:
    """Return the model to start from, if `method` can use it."""
    if warm is None:
        return None
    if _kind(warm.method) != _kind(method):
        raise ValueError(
            "warm_start holds the model of a different method; leave method='auto' to continue with that one"
        )
    if batch and chain > 1 and warm.marker.shape == (-(-batch[0] // chain),):  # one for each run
        return jax.tree.map(lambda leaf: leaf[np.arange(batch[0]) // chain], warm.model)
    if warm.marker.shape not in ((), batch):
        raise ValueError(f"warm_start holds a batch of shape {warm.marker.shape}, but this solve has shape {batch}")
    return jax.tree.map(as_array, warm.model)
