"""Selections and masks, which give changing windows a static shape."""

from typing import TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.typing import ArrayLike

from jaxqn.linalg.products import eye, outer

T = TypeVar("T")


def where(condition: ArrayLike, yes: ArrayLike, no: ArrayLike) -> Array:
    """Return `jnp.where`, giving a Python number the other side's dtype: else it enters the program as float64."""
    dtype = jnp.result_type(no if isinstance(yes, int | float) else yes)
    yes, no = (np.asarray(v, dtype) if isinstance(v, int | float) else v for v in (yes, no))
    kinds = [jax.typeof(v) for v in (condition, yes, no)]
    alike = kinds[1].shape == kinds[2].shape and kinds[1].dtype == kinds[2].dtype
    if alike and kinds[0].dtype == bool and kinds[0].shape in ((), kinds[1].shape):
        return lax.select(condition, yes, no)  # one equation, where `jnp.where` is a call to trace and to lower
    return jnp.where(condition, yes, no)


def clip(a: Array, low: Array | float, high: Array | float) -> Array:
    """Return `jnp.clip`, with Python numbers in the array's dtype."""
    return jnp.minimum(jnp.maximum(a, low), high)


def finite(a: Array) -> Array:
    """Replace what is not finite by zero: LAPACK's iterations may never end on it."""
    return where(jnp.isfinite(a), a, 0)


def select(condition: ArrayLike, yes: T, no: T) -> T:
    """Choose between two pytrees of the same structure."""
    return jax.tree.map(lambda a, b: a if a is b else where(condition, a, b), yes, no)


def first(count: ArrayLike, size: int) -> Array:
    """Return the mask of the first `count` of `size` places."""
    return jnp.arange(size, dtype=jnp.int32) < count


def rows(a: Array, used: Array) -> Array:
    """Zero the rows that are not in use."""
    return where(used[:, None], a, 0)


def block(a: Array, used: Array) -> Array:
    """Zero the rows and columns that are not in use."""
    return where(outer(used, used), a, 0)


def padded(a: Array, used: Array) -> Array:
    """Put the identity in the unused rows and columns, so that inverses keep the used block apart."""
    return where(outer(used, used), a, eye(a))


def with_rows(a: Array, start: Array, rows: Array, keep: Array) -> Array:
    """Overwrite some rows in place if `keep`. No other row is touched either way."""
    old = lax.dynamic_slice_in_dim(a, start, len(rows), allow_negative_indices=False)
    return lax.dynamic_update_slice_in_dim(a, where(keep, rows, old), start, 0, allow_negative_indices=False)


def push(window: Array, newest: Array) -> Array:
    """Put an entry first and drop the last."""
    return jnp.concatenate([newest[None], window[:-1]])


def border(a: Array, row: ArrayLike, column: ArrayLike, corner: ArrayLike) -> Array:
    """Give a matrix a new first row and column, and drop its last.

    `row` and `column` are indexed as `a` is: their last entries are dropped too.
    """
    row, column = (jnp.broadcast_to(jnp.asarray(v, a.dtype), a.shape[:1]) for v in (row, column))
    top = push(row, jnp.asarray(corner, a.dtype))
    return push(jnp.concatenate([column[:, None], a[:, :-1]], axis=1), top)


def largest_passing(passes: Array) -> Array:
    """Return the largest size whose entry `passes[size - 1]` holds, or 1 if none does."""
    return jnp.max(where(passes, jnp.arange(1, len(passes) + 1, dtype=jnp.int32), 1))
