"""Products at full precision, and the masks that give changing windows a static shape."""

from typing import TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.typing import ArrayLike

T = TypeVar("T")


def dot(first: Array, *rest: Array) -> Array:
    """Multiply from left to right. Accelerators would otherwise round float32 to 10 bits or fewer."""
    for factor in rest:
        first = jnp.matmul(first, factor, precision=lax.Precision.HIGHEST)
    return first


def outer(a: Array, b: Array) -> Array:
    """Return a·bᵀ as an elementwise product, which fuses with its neighbours."""
    return a[:, None] * b[None, :]


def eye(like: Array) -> Array:
    """Return the identity with as many rows as `like`."""
    return jnp.eye(len(like), dtype=like.dtype)


def sym(a: Array) -> Array:
    """Return the symmetric part."""
    return (a + a.T) / 2


def eps(like: Array) -> float:
    """Return the rounding unit of an array's dtype."""
    return float(jnp.finfo(like.dtype).eps)


def tiny(like: Array) -> float:
    """Return the smallest normal number of an array's dtype."""
    return float(jnp.finfo(like.dtype).tiny)


def norm(v: Array, largest: Array | None = None) -> Array:
    """Return ‖v‖₂ even where its square overflows. Pass max|v| as `largest` if it is known."""
    largest = jnp.maximum(jnp.max(jnp.abs(v)) if largest is None else largest, tiny(v))
    return largest * jnp.sqrt(jnp.sum(jnp.square(v / largest)))


def where(condition: ArrayLike, yes: ArrayLike, no: ArrayLike) -> Array:
    """Return `jnp.where`, giving a Python number the other side's dtype: else it enters the program as float64."""
    dtype = jnp.result_type(no if isinstance(yes, int | float) else yes)
    yes, no = (np.asarray(v, dtype) if isinstance(v, int | float) else v for v in (yes, no))
    return jnp.where(condition, yes, no)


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


def tail_sums(a: Array) -> Array:
    """Return, for each i, the sum of a[i:] along the first axis."""
    return lax.cumsum(a, axis=0, reverse=True)


def leading_inverses(a: Array) -> tuple[Array, Array]:
    """Invert every leading block of a small matrix by one elimination.

    Returns the inverses, stacked and padded with zeros, and the pivots, whose running
    product is each block's determinant. A singular block spoils the larger ones, so
    callers reject what is not finite.
    """
    index = jnp.arange(len(a), dtype=jnp.int32)

    def sweep(m: Array, k: Array) -> tuple[Array, tuple[Array, Array]]:
        pivot, here = m[k, k], index == k
        column, row = where(here, -1, m[:, k]), where(here, 1, m[k])
        m = block(m, ~here) - outer(column, row / pivot)
        return m, (block(m, index <= k), pivot)

    return lax.scan(sweep, a, index)[1]


def largest_passing(passes: Array) -> Array:
    """Return the largest size whose entry `passes[size - 1]` holds, or 1 if none does."""
    return jnp.max(where(passes, jnp.arange(1, len(passes) + 1, dtype=jnp.int32), 1))
