"""Reading the arguments of `curve_fit` as people have them, without copying what may be large."""

import inspect
import math
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from jaxqn._pytrees import PyTree
from jaxqn.posing.foreign import converted, is_labelled, is_table
from jaxqn.step.tolerances import SLIGHT

Shape = tuple[int, ...]


class Mismatch(TypeError, ValueError):
    """An argument that does not suit the call. Programs catch it as either type."""


class Unfittable(Mismatch, RuntimeError):
    """A fit that cannot begin. SciPy raises any of the three types, by its method and the cause."""


def array_module(*arrays: Any) -> Any:
    """Return `jax.numpy` if any of the arrays is JAX's, and else NumPy."""
    return jnp if any(isinstance(array, jax.Array) for array in arrays) else np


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
            raise Mismatch(f"{name} must hold numbers only") from None
    if array.dtype.kind in "mM":
        raise TypeError(f"{name} holds dates or durations; give numbers, such as (t - t[0]) / np.timedelta64(1, 's')")
    if array.dtype.kind not in "biu" and not jnp.issubdtype(array.dtype.newbyteorder("="), jnp.floating):
        raise Mismatch(f"{name} must hold real numbers, not {array.dtype}. For complex data, use least_squares")
    return array


def as_points(xdata: Any) -> PyTree:
    """Return `xdata` with its arrays read. As in SciPy, a list or a tuple becomes one array, and other objects pass."""
    if isinstance(xdata, list | tuple) and len({np.shape(part) for part in xdata}) > 1:
        return tuple(map(as_points, xdata))
    if isinstance(xdata, dict):
        return {name: _as_entry(part) for name, part in xdata.items()}
    is_array = isinstance(xdata, list | tuple | range | int | float) or hasattr(xdata, "__array__")
    return as_numbers("xdata", xdata) if is_array and not is_table(xdata) else xdata


def _as_entry(part: Any) -> PyTree:
    """Read an entry of a dict, which may hold words."""
    try:
        return as_points(part)
    except Mismatch:
        return np.asarray(part)


def is_array(leaf: Any) -> bool:
    """Tell whether a leaf of `xdata` has been read as an array of numbers."""
    return isinstance(leaf, jax.Array) or isinstance(leaf, np.ndarray) and leaf.dtype.kind not in "USO"


def in_dtype(tree: PyTree, dtype: np.dtype, keeps_labels: bool = False) -> PyTree:
    """Give every array of a tree the dtype, with NaN where it is masked. Labels are integers and truth values."""

    def convert(leaf: Any) -> Any:
        if not is_array(leaf) or keeps_labels and leaf.dtype.kind in "biu" and not np.ma.is_masked(leaf):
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
        raise Mismatch(f"p0 has {count} values on its last axis, but the model's parameters are {', '.join(names)}")
    return (*names[:count], *(f"{(rest or ['p'])[0]}[{i}]" for i in range(count - len(names))))


def as_start(p0: Any) -> Any:
    """Return `p0` with the parameters on its last axis. A list may mix numbers with maps of starts."""
    if isinstance(p0, list | tuple) and len({np.shape(part) for part in p0}) > 1:
        parts = [as_numbers("p0", part) for part in p0]
        xp = array_module(*parts)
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
    xp = array_module(lower, upper)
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


def as_curves(y: Any, returned: Shape) -> tuple[Any, Shape, Shape]:
    """Return `ydata`, its axes in front of one curve, and a curve's, given the shape that the model has `returned`.

    A model that returns one number is a level line, and data that is one number holds at every point.
    """
    curve = y.shape[-1:] if returned in ((), (1,)) else returned
    if 0 in curve or y.shape == (0,):
        raise Mismatch("ydata is empty")
    if y.shape in ((), (1,)):
        y = array_module(y).broadcast_to(y.reshape(()), curve)
    front = y.ndim - len(curve)
    if front < 0 or y.shape[front:] != curve:
        raise ValueError(
            f"ydata has shape {y.shape}, which does not end with the shape that the model returns, {curve}. "
            "The axes of a batch go in front: use np.moveaxis if they do not"
        )
    return y, y.shape[:front], curve


def as_noise(sigma: Any, batch: Shape, curve: Shape) -> tuple[Any, Any]:
    """Return `sigma` as standard deviations or as a covariance, and None for the other."""
    if sigma is None:
        return None, None
    sigma = as_numbers("sigma", sigma)
    shape = batch + curve
    square = (math.prod(curve),) * 2
    if sigma.shape == square and not broadcasts(square, shape):
        return None, sigma
    if sigma.shape == square and sigma.size > 1:
        either = _is_covariance(sigma)
        if isinstance(either, jax.core.Tracer):  # too late to refuse, so the fits fail
            return jnp.where(either, jnp.nan, sigma), None
        if either:
            raise ValueError(
                f"sigma is ambiguous: with shape {square} it may be the covariance of a curve's points, or a row of "
                f"standard deviations for each curve. For the first, pass ydata[..., None, :], of shape "
                f"{(*batch, 1, *curve)}. For the second, pass sigma[None], of shape {(1, *square)}"
            )
    while sigma.ndim > len(shape) and len(sigma) == 1:
        sigma = sigma[0]
    require_broadcast("sigma", sigma, shape, f"ydata's. A covariance would have shape {square}")
    return sigma, None


def _is_covariance(matrix: Any) -> Any:
    """Tell whether a matrix is symmetric and positive definite."""
    xp = jnp if isinstance(matrix, jax.core.Tracer) else np
    matrix = xp.asarray(matrix, float)
    asymmetry = xp.abs(matrix - matrix.T)
    symmetric = xp.all(asymmetry <= SLIGHT**2 * xp.abs(matrix).max())
    if xp is np and not symmetric:
        return False
    # Equal rows of deviations give a symmetric matrix too, whose least eigenvalue is only rounding.
    eigenvalues = xp.linalg.eigvalsh(matrix)
    return symmetric & (eigenvalues[0] > len(matrix) * xp.finfo(matrix.dtype).eps * eigenvalues[-1])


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
