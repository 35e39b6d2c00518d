"""The options that every entry point takes, checked and turned into a machine and its problem."""

import dataclasses
from collections.abc import Mapping
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from jaxqn import _settings as check
from jaxqn._settings import PyTree, Real, jax_setting
from jaxqn.fit.losses import LOSSES
from jaxqn.methods.base import Method, Model
from jaxqn.methods.registry import Work, check_method, resolve
from jaxqn.methods.seeded import Rescaled, RescaledModel, Seeded
from jaxqn.searches.base import LineSearch
from jaxqn.searches.registry import check_search, resolve_search
from jaxqn.searches.wolfe import Wolfe
from jaxqn.solve.layout import Layout, as_array
from jaxqn.solve.result import InverseHessian, Result
from jaxqn.step.history import History
from jaxqn.step.interface import Objective, Settings
from jaxqn.step.machine import QuasiNewton

_MOST_ITERATIONS = 2**31 - 1
LONGEST_HISTORY = 10**7


@dataclasses.dataclass(frozen=True)
class Options:
    """Checked options. `history` is the number of entries to record."""

    method: str | Method
    search: LineSearch | None
    gtol: Real | None
    maxiter: Any
    has_aux: bool
    history: int | None
    lower: PyTree = None
    upper: PyTree = None
    l1: PyTree = None
    jac: Any = None
    hess_inv0: PyTree = None
    maxfev: Any = None
    errors: bool | str = False
    loss: str | None = None  # given for least squares
    f_scale: Any = None

    @property
    def automatic(self) -> bool:
        """Whether the method is ours to choose."""
        return isinstance(self.method, str) and self.method == "auto"

    @property
    def bounded(self) -> bool:
        """Whether there is a box or an L1 penalty."""
        return any(limit is not None for limit in (self.lower, self.upper, self.l1))

    def choose(self, layout: Layout, warm: InverseHessian | None, work: Work | None) -> Method:
        """Return the method for a problem of this size. `"auto"` goes on with a warm start's, or weighs the `work`."""
        if warm is not None and self.hess_inv0 is not None:
            raise ValueError("give hess_inv0 or warm_start, not both: each sets the first model")
        if warm is None:
            matrix = self.hess_inv0 is not None and getattr(self.hess_inv0, "shape", ())[-2:] == (layout.size,) * 2
            return resolve(self.method, layout.size, layout.dtype, work, matrix, self.bounded)
        first = (0,) * warm.marker.ndim
        earlier = jax.tree.map(lambda leaf: leaf[first], warm.method) if first else warm.method
        earlier = earlier.inner if isinstance(earlier, Rescaled) else earlier
        method = resolve(earlier if self.automatic else self.method, layout.size, layout.dtype)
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

    def history_of(self, objective: Objective) -> History | None:
        """Return how the history is to be kept."""
        return None if self.history is None else History(self.history, objective.dtype, jax_setting("jax_debug_nans"))

    def machine(
        self, objective: Objective, method: Method, keep_model: bool = True, analytic: bool = False
    ) -> QuasiNewton:
        """Return the machine for an objective.

        It may measure scales before its first step, unless a first H or the search says to take a paper's steps.
        """
        search = resolve_search(self.search)
        usual = isinstance(search, Wolfe) or self.automatic and search.guarded
        early = usual and method.unit_free and method.initial_scale is None
        analytic &= self.gtol is None and not self.bounded  # a bound can leave another variable with no effect
        return QuasiNewton(objective, self.history_of(objective), keep_model, early, analytic)


def _count(name: str, value: Any, least: int) -> Any:
    if isinstance(value, jax.core.Tracer):
        return value
    if isinstance(value, jax.Array | np.ndarray) and value.ndim == 0:
        value = value.item()
    if isinstance(value, float) and value.is_integer():
        value = int(value)
    return min(check.whole(name, value, least), _MOST_ITERATIONS)


def check_options(given: Mapping[str, Any]) -> Options:
    """Check the options of any entry point, which passes its arguments by name. One that it lacks is not used.

    Those that are shaped like x are checked against it later.
    """
    maxiter, gtol, jac = _count("maxiter", given["maxiter"], 0), given["gtol"], given.get("jac")
    if not (jac is None or isinstance(jac, bool) or callable(jac) or isinstance(jac, str) and jac == "forward"):
        raise ValueError(f"jac={jac!r} is not valid; use None, True, 'forward' or a function")
    if check.flag("history", given["history"]) and (isinstance(maxiter, jax.core.Tracer) or maxiter > LONGEST_HISTORY):
        raise ValueError(f"history=True has an entry a step, so maxiter must be static and at most {LONGEST_HISTORY:,}")
    errors, fit = given.get("errors", False), dict[str, Any]()
    if "loss" in given:
        fit = {
            "loss": check.choice("loss", given["loss"], LOSSES),
            "f_scale": check.positive("f_scale", given["f_scale"]),
        }
    if not fit or not isinstance(errors, str):
        errors = check.flag("errors", errors)
    elif errors != "absolute":
        raise ValueError(f"errors={errors!r} is not valid; use True, False or 'absolute'")
    return Options(
        check_method(given.get("method", "auto")),
        check_search(given.get("line_search")),
        None
        if gtol is None
        else check.real("gtol", gtol, lambda v: 0 <= v < np.inf, "None, or a finite number of at least 0"),
        maxiter,
        check.flag("has_aux", given.get("has_aux", False)),
        maxiter + 1 if given["history"] else None,
        jac=None if jac is False else jac,
        maxfev=None if given.get("maxfev") is None else _count("maxfev", given["maxfev"], 1),
        **{name: given.get(name) for name in ("lower", "upper", "l1", "hess_inv0")},
        errors=errors,
        **fit,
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


def _in_form_of(method: Method, warm: InverseHessian) -> InverseHessian:
    """Add or remove a model's place for scales, to suit a method. Without its scales, a model starts again."""
    if isinstance(method, Rescaled) == isinstance(warm.method, Rescaled):
        return warm
    if isinstance(warm.method, Rescaled):
        inner, (model, root) = warm.method.inner, warm.model
        model = inner.reset(model, jnp.any(root != 1), root, jnp.ones((), root.dtype)) if root.ndim == 1 else model
        return dataclasses.replace(warm, method=inner, model=model)
    root = np.ones(warm.shape[:-1], warm.layout.dtype)
    return dataclasses.replace(warm, method=Rescaled.of(warm.method), model=RescaledModel(warm.model, root))  # type: ignore[arg-type]


def warm_model(warm: InverseHessian | None, method: Method, batch: tuple[int, ...], chain: int) -> Model:
    """Return the model to start from, if `method` can use it."""
    if warm is None:
        return None
    warm = _in_form_of(method, warm)
    if _kind(warm.method) != _kind(method):
        raise ValueError(
            "warm_start holds the model of a different method; leave method='auto' to continue with that one"
        )
    if batch and chain > 1 and warm.marker.shape == (-(-batch[0] // chain),):  # one for each run
        return jax.tree.map(lambda leaf: leaf[np.arange(batch[0]) // chain], warm.model)
    if warm.marker.shape not in ((), batch):
        raise ValueError(f"warm_start holds a batch of shape {warm.marker.shape}, but this solve has shape {batch}")
    return jax.tree.map(as_array, warm.model)
