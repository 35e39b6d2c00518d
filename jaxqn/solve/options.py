"""The options that every entry point takes, checked and turned into a machine and its problem."""

import dataclasses
from typing import Any

import jax
import numpy as np

from jaxqn import _settings as check
from jaxqn._settings import Real
from jaxqn.methods.base import Method, Model
from jaxqn.methods.registry import check_method, resolve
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

    def settings(self, layout: Layout, warm: InverseHessian | None = None) -> Settings:
        """Choose the method and the search for a problem of this size."""
        method = self.method
        if warm is not None and isinstance(method, str) and method == "auto":
            first = (0,) * warm.marker.ndim
            method = jax.tree.map(lambda leaf: leaf[first], warm.method) if first else warm.method
        method = resolve(method, layout.size, layout.dtype)
        gtol: Any = self.gtol
        method, search, gtol = check.narrowed((method, resolve_search(self.search), gtol), layout.dtype)
        return Settings(method, search, gtol, check.narrowed(self.maxiter, np.int32))

    def machine(self, objective: Objective, keep_model: bool = True) -> Machine:
        """Return the machine for an objective."""
        return Machine(
            objective, self.history, keep_model, quiet=self.history is not None and jax.config.jax_debug_nans
        )


def check_options(
    method: str | Method, line_search: LineSearch | None, gtol: Real, maxiter: Any, has_aux: bool, history: bool
) -> Options:
    """Raise a ValueError for any option that is wrong."""
    traced = isinstance(maxiter, jax.core.Tracer)
    if not traced:
        if isinstance(maxiter, jax.Array | np.ndarray) and maxiter.ndim == 0:
            maxiter = maxiter.item()
        if isinstance(maxiter, float) and maxiter.is_integer():
            maxiter = int(maxiter)
        maxiter = min(check.whole("maxiter", maxiter, 0), _MOST_ITERATIONS)
    if check.flag("history", history) and (traced or maxiter > LONGEST_HISTORY):
        raise ValueError(f"history=True has an entry a step, so maxiter must be static and at most {LONGEST_HISTORY:,}")
    return Options(
        check_method(method),
        check_search(line_search),
        check.real("gtol", gtol, lambda v: 0 <= v < np.inf, "a finite number of at least 0"),
        maxiter,
        check.flag("has_aux", has_aux),
        maxiter + 1 if history else None,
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


def warm_model(warm: InverseHessian | None, method: Method, batch: tuple[int, ...], chain: int) -> Model:
    """Return the model to start from, if `method` can use it."""
    if warm is None:
        return None
    if len({jax.tree.structure(warm.method), jax.tree.structure(method)}) > 1:
        raise ValueError(
            "warm_start holds the model of a different method; leave method='auto' to continue with that one"
        )
    if batch and chain > 1 and warm.marker.shape == (-(-batch[0] // chain),):  # one for each run
        return jax.tree.map(lambda leaf: leaf[np.arange(batch[0]) // chain], warm.model)
    if warm.marker.shape not in ((), batch):
        raise ValueError(f"warm_start holds a batch of shape {warm.marker.shape}, but this solve has shape {batch}")
    return jax.tree.map(as_array, warm.model)
