"""The options of the entry points, checked. Those that are shaped like x are checked against it later."""

import dataclasses
from collections.abc import Callable, Sequence
from typing import Any, Self

import jax
import numpy as np
from jax.sharding import Mesh

from jaxqn import _checks as check
from jaxqn._pytrees import PyTree, Real
from jaxqn.batch.devices import as_mesh
from jaxqn.fit.loosening import Loosening
from jaxqn.methods.base import Method
from jaxqn.methods.registry import check_method
from jaxqn.searches.base import LineSearch
from jaxqn.searches.registry import check_search
from jaxqn.step.interface import NO_LIMIT

LONGEST_HISTORY = 10**7


def _count(name: str, value: Any, least: int) -> Any:
    if isinstance(value, jax.core.Tracer):
        return value
    if isinstance(value, jax.Array | np.ndarray) and value.ndim == 0:
        value = value.item()
    if isinstance(value, float) and value.is_integer():
        value = int(value)
    return min(check.whole(name, value, least), NO_LIMIT)


@dataclasses.dataclass(frozen=True, kw_only=True)
class CommonOptions:
    """What `minimize` and `least_squares` both take."""

    gtol: Real | None
    maxiter: int
    maxfev: int | None = None
    has_aux: bool = False
    history: bool = False
    lower: PyTree = None
    upper: PyTree = None

    def checked(self) -> Self:
        """Return the options in their plain forms, or raise an error that names the one at fault."""
        maxiter = _count("maxiter", self.maxiter, 0)
        if check.flag("history", self.history) and (isinstance(maxiter, jax.core.Tracer) or maxiter > LONGEST_HISTORY):
            raise ValueError(
                f"history=True has an entry a step, so maxiter must be static and at most {LONGEST_HISTORY:,}"
            )
        gtol = self.gtol
        if gtol is not None:
            gtol = check.real("gtol", gtol, lambda v: 0 <= v < np.inf, "None, or a finite number of at least 0")
        maxfev = None if self.maxfev is None else _count("maxfev", self.maxfev, 1)
        return dataclasses.replace(
            self, gtol=gtol, maxiter=maxiter, maxfev=maxfev, has_aux=check.flag("has_aux", self.has_aux)
        )


@dataclasses.dataclass(frozen=True, kw_only=True)
class Options(CommonOptions):
    """The options of `minimize` and of `solver`. A pickled solver holds them, so a new one needs a default."""

    method: str | Method = "auto"
    search: LineSearch | None = None
    l1: PyTree = None
    jac: bool | str | Callable[..., PyTree] | None = None
    hess_inv0: PyTree = None
    errors: bool = False

    @property
    def automatic(self) -> bool:
        """Whether the method is ours to choose."""
        return isinstance(self.method, str) and self.method == "auto"

    @property
    def bounded(self) -> bool:
        """Whether there is a box or an L1 penalty."""
        return any(given is not None for given in (self.lower, self.upper, self.l1))

    def checked(self) -> Self:
        jac = self.jac
        if not (jac is None or isinstance(jac, bool) or callable(jac) or (isinstance(jac, str) and jac == "forward")):
            raise ValueError(f"jac={jac!r} is not valid; use None, True, 'forward' or a function")
        return dataclasses.replace(
            super().checked(),
            method=check_method(self.method),
            search=check_search(self.search),
            jac=None if jac is False else jac,
            errors=check.flag("errors", self.errors),
        )


_NOT_WITH_CONSTRAINTS = {
    "gtol": "the gradient does not vanish at their minimum, and the solve needs no tolerance",
    "errors": "the objective's Hessian does not give the error bars. Differentiate the solution, or use a bootstrap",
    "history": "each round descends on another function. Use progress",
    "callback": "each round descends on another function. Use progress",
    "warm_start": "the model is that of a Lagrangian, and is not kept. Start from the earlier x",
    "keep_hess_inv": "the model is that of a Lagrangian, and not of the objective",
    "chain": "the multipliers are not handed along a run. Leave it out",
    "a fixed step": "no one length suits every round. Use a line search",
}


def refuse_with_constraints(options: Options, **others: bool) -> None:
    """Refuse what cannot go with general constraints. `others` tells whether each was given."""
    given = others | {"gtol": options.gtol is not None, "errors": options.errors, "history": options.history}
    given["a fixed step"] = options.search is not None and not options.search.guarded
    for name, reason in _NOT_WITH_CONSTRAINTS.items():
        if given.get(name):
            raise ValueError(f"{name} cannot go with constraints: {reason}")


@dataclasses.dataclass(frozen=True, kw_only=True)
class FitOptions(CommonOptions):
    """The options of `least_squares`. Its callers check `loss`, since they offer different ones."""

    loss: str
    f_scale: Real
    errors: bool | str
    errors_on_bounds: bool = False  # a variable on a bound has an error bar too, as it has in SciPy
    loosening: Loosening | None = None

    def checked(self) -> Self:
        errors = self.errors
        if not isinstance(errors, str):
            errors = check.flag("errors", errors)
        elif errors != "absolute":
            raise ValueError(f"errors={errors!r} is not valid; use True, False or 'absolute'")
        return dataclasses.replace(super().checked(), f_scale=check.positive("f_scale", self.f_scale), errors=errors)


@dataclasses.dataclass(frozen=True, kw_only=True)
class Batch:
    """How a call is batched."""

    in_axes: Any
    chain: int
    lanes: int | None
    mesh: Mesh | None
    progress: bool
    keep_model: bool

    @classmethod
    def checked(
        cls,
        *,
        in_axes: Any,
        chain: int | None,
        lanes: int | None,
        devices: Mesh | Sequence[Any] | None,
        progress: bool,
        keep_hess_inv: bool = False,
    ) -> "Batch":
        """Check a batch's options."""
        return cls(
            in_axes=in_axes,
            chain=1 if chain is None else check.whole("chain", chain, 1),
            lanes=None if lanes is None else check.whole("lanes", lanes, 1),
            mesh=as_mesh(devices),
            progress=check.flag("progress", progress),
            keep_model=check.flag("keep_hess_inv", keep_hess_inv),
        )
