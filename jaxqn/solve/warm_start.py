"""The model that a solve begins with: the choice of a method, and what a warm start hands on."""

import dataclasses
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from jaxqn.linalg import ceil_div
from jaxqn.methods.base import Method, Model
from jaxqn.methods.preconditioned import Preconditioned, Rescaled, RescaledModel
from jaxqn.methods.registry import Work, resolve
from jaxqn.posing.layout import Layout, as_array
from jaxqn.solve.options import Options
from jaxqn.solve.result import InverseHessian, Result


def choose_method(options: Options, layout: Layout, warm: InverseHessian | None, work: Work | None) -> Method:
    """Return the method for a problem of this size. `"auto"` goes on with a warm start's, or weighs the `work`."""
    if warm is None:
        matrix = getattr(options.hess_inv0, "shape", ())[-2:] == (layout.size, layout.size)
        return resolve(options.method, layout.size, layout.dtype, work, dense=matrix, bounded=options.bounded)
    if options.hess_inv0 is not None:
        raise ValueError("give hess_inv0 or warm_start, not both: each sets the first model")
    first = (0,) * warm.marker.ndim
    earlier = jax.tree.map(lambda leaf: leaf[first], warm.method) if first else warm.method
    if isinstance(earlier, Rescaled):
        earlier = earlier.inner
    method = resolve(earlier if options.automatic else options.method, layout.size, layout.dtype)
    if isinstance(earlier, Preconditioned) and not isinstance(method, Preconditioned):
        return Preconditioned.of(method, earlier.root, earlier.inverse_root)
    return method


def earlier_model(warm_start: Result | None, layout: Layout) -> InverseHessian | None:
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
        inner = warm.method.inner
        model, root = warm.model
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
    if batch and chain > 1 and warm.marker.shape == (ceil_div(batch[0], chain),):  # one for each run
        return jax.tree.map(lambda leaf: leaf[np.arange(batch[0]) // chain], warm.model)
    if warm.marker.shape not in ((), batch):
        raise ValueError(f"warm_start holds a batch of shape {warm.marker.shape}, but this solve has shape {batch}")
    return jax.tree.map(as_array, warm.model)
