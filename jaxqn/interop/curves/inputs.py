"""Reading the arguments of `curve_fit` as people have them, without copying what may be large."""

import inspect
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from jaxqn._pytrees import PyTree
from jaxqn.posing.foreign import converted, is_labelled, is_table

Shape = tuple[int, ...]


def as_numbers(name: str, given: Any) -> Any:
    """Return an array of real numbers. One that is masked, mapped from a file, or JAX's stays so."""
    if any(isinstance(leaf, jax.core.Tracer) for leaf in jax.tree.leaves(given)):
        return jnp.asarray(given)
    if is_labelled(given) or is_table(given):
        given = converted(given)
    if isinstance(given, list | tuple) and any(map(np.ma.isMaskedArray, given)):
        given = np.ma.asarray(given)
    array = np.asanyarray(given)
    if array.dtype == object:
        try:
            array = array.astype(float)
        except (TypeError, ValueError):
            raise TypeError(f"{name} must hold numbers only") from None
    if array.dtype.kind in "mM":
        raise TypeError(f"{name} holds dates or durations; give numbers, such as (t - t[0]) / np.timedelta64(1, 's')")
    if array.dtype.kind not in "biu" and not jnp.issubdtype(array.dtype.newbyteorder("="), jnp.floating):
        raise TypeError(f"{name} must hold real numbers, not {array.dtype}. For complex data, use least_squares")
    return array


def as_points(xdata: Any) -> PyTree:
    """Return `xdata` with its arrays read. As in SciPy, a list or a tuple becomes one array, and other objects pass."""
    if isinstance(xdata, list | tuple) and len({np.shape(part) for part in xdata}) > 1:
        return tuple(map(as_points, xdata))
    if isinstance(xdata, dict):
        return {name: as_points(part) for name, part in xdata.items()}
    is_array = isinstance(xdata, list | tuple | range | int | float) or hasattr(xdata, "__array__")
    return as_numbers("xdata", xdata) if is_array and not is_table(xdata) else xdata


def is_array(leaf: Any) -> bool:
    """Tell whether a leaf of `xdata` has been read as an array."""
    return isinstance(leaf, np.ndarray | jax.Array)


def in_dtype(tree: PyTree, dtype: np.dtype) -> PyTree:
    """Give every array of a tree the dtype, with NaN where it is masked."""

    def convert(leaf: Any) -> Any:
        if not is_array(leaf):
            return leaf
        with np.errstate(over="ignore"):
            return (
                leaf.astype(dtype)
                if isinstance(leaf, jax.Array)
                else np.ma.filled(leaf.astype(dtype, copy=False), np.nan)
            )

    return jax.tree.map(convert, tree)


def parameter_names(f: Callable[..., Any], count: int | None) -> tuple[str, ...]:
    """Return the names of the model's parameters, of which there are `count`, or else as many as it names."""
    try:
        parameters = list(inspect.signature(f).parameters.values())
    except (TypeError, ValueError):
        parameters = []
    positional = [p for p in parameters if p.kind in (p.POSITIONAL_ONLY, p.POSITIONAL_OR_KEYWORD)][1:]
    rest = [p.name for p in parameters if p.kind is p.VAR_POSITIONAL]
    names = [p.name for p in positional]
    if count is None:
        if not names:
            raise ValueError("the number of parameters cannot be told from the model's signature; give p0")
        return tuple(names)
    required = sum(p.default is p.empty for p in positional)
    if parameters and (count < required or (count > len(names) and not rest)):
        raise ValueError(f"p0 has {count} values on its last axis, but the model's parameters are {', '.join(names)}")
    return (*names[:count], *(f"{(rest or ['p'])[0]}[{i}]" for i in range(count - len(names))))


def as_start(p0: Any) -> Any:
    """Return `p0` with the parameters on its last axis. A list may mix numbers with maps of starts."""
    if isinstance(p0, list | tuple) and len({np.shape(part) for part in p0}) > 1:
        parts = [as_numbers("p0", part) for part in p0]
        xp = jnp if any(isinstance(part, jax.Array) for part in parts) else np
        return xp.stack(xp.broadcast_arrays(*parts), axis=-1)
    start = as_numbers("p0", p0)
    return start if start.ndim else start[None]


def as_bounds(bounds: Any) -> tuple[Any, Any]:
    """Return the lower and the upper bounds, from a pair or from SciPy's `Bounds`."""
    pair = (bounds.lb, bounds.ub) if hasattr(bounds, "lb") else bounds
    if not hasattr(pair, "__len__") or len(pair) != 2:
        raise ValueError("bounds must be a pair (lower, upper), each one number or one for each parameter")
    return as_numbers("bounds", pair[0]), as_numbers("bounds", pair[1])


def usual_start(lower: Any, upper: Any, count: int) -> Any:
    """Return SciPy's start: 1, or the middle of two bounds, or 1 inside a single one."""
    xp = jnp if isinstance(lower, jax.Array) or isinstance(upper, jax.Array) else np
    has_lower = xp.isfinite(lower)
    has_upper = xp.isfinite(upper)
    lower = xp.where(has_lower, lower, 0)
    upper = xp.where(has_upper, upper, 0)
    one_sided = xp.where(has_lower, lower + 1, xp.where(has_upper, upper - 1, 1))
    return xp.where(has_lower & has_upper, (lower + upper) / 2, one_sided) * xp.ones(count)


def broadcasts(shape: Shape, target: Shape) -> bool:
    """Tell whether an array of one shape broadcasts to another."""
    return len(shape) <= len(target) and all(
        have in (1, want) for have, want in zip(shape[::-1], target[::-1], strict=False)
    )


def require_broadcast(name: str, array: Any, target: Shape, meaning: str) -> None:
    """Refuse an array that does not broadcast to a shape."""
    if not broadcasts(array.shape, target):
        raise ValueError(f"{name} has shape {array.shape}, which does not broadcast to {target}, {meaning}")


def batch_shape(data: Shape, curve: Shape) -> Shape:
    """Return the axes of `ydata` in front of one curve."""
    front = len(data) - len(curve)
    if front < 0 or data[front:] != curve:
        raise ValueError(
            f"ydata has shape {data}, which does not end with the shape that the model returns, {curve}. "
            "The axes of a batch go in front: use np.moveaxis if they do not"
        )
    return data[:front]


def whitening(covariance: Any, seen: Any) -> Any:
    """Return W, for which W·r has unit covariance at the points that are `seen`, and is 0 at the others."""
    if isinstance(covariance, jax.Array) or isinstance(seen, jax.Array):
        identity = jnp.eye(len(covariance), dtype=covariance.dtype)
        root = jnp.linalg.cholesky(jnp.where(seen[:, None] & seen[None], covariance, identity))
        return jnp.linalg.inv(root) * seen[:, None].astype(root.dtype)
    kept = np.ix_(seen, seen)
    W = np.zeros(covariance.shape)
    try:
        W[kept] = np.linalg.inv(np.linalg.cholesky(np.asarray(covariance, float)[kept]))
    except np.linalg.LinAlgError:
        raise ValueError(
            f"sigma has shape {covariance.shape}, so it is a covariance, but it is not positive definite"
        ) from None
    return W
