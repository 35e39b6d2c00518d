"""Products at full precision, and the limits of a dtype."""

import functools
import math
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxqn.xla.control import by_device
from jaxqn.xla.hints import JAXLIB, once
from jaxqn.xla.target import in_kernel, known_target

_TINY_PRODUCT = 2**10  # multiply-adds, up to which a product does best to fuse
_SMALL_PRODUCT = 2**20  # and up to which a kernel does without a library
_ROWS_AT_ONCE = 8  # that stay in the nearest cache
_TREE_FROM = 32  # entries
_IN_ORDER_UP_TO = 512  # entries, over which the rounding of a sum in order stays near that of a tree


def _product(a: Array, b: Array) -> Array:
    if a.ndim == b.ndim == 1 and _in_order(a):
        return total(a * b)
    work = a.size * b.shape[1] if a.ndim == b.ndim == 2 else math.inf
    # A kernel can call no library for matrix by matrix, and on an accelerator a tiny one does best to fuse.
    if work <= _TINY_PRODUCT and (in_kernel() or known_target() is False):
        return jnp.sum(a[:, :, None] * b[None], axis=1)
    if work <= _SMALL_PRODUCT and in_kernel():
        return _by_outer_products(a.T, b)
    highest = functools.partial(jnp.matmul, a, b, precision=lax.Precision.HIGHEST)
    # A CPU loses no digit at any precision. But at the highest, jaxlib 0.12.2 adds up each row of a matrix times a
    # vector in order, which takes ten times as long.
    suffers = JAXLIB >= (0, 12) and (known_target() or (a.ndim, b.ndim) == (2, 1) and a.size > _TINY_PRODUCT)
    if not suffers:
        return highest()
    return by_device(functools.partial(jnp.matmul, a, b, precision=lax.Precision.DEFAULT), highest)


def _in_order(v: Array) -> bool:
    """Tell whether to reduce a vector by one plain loop.

    XLA makes a tree of any reduction of more than 32 entries, which is slow to compile and fuses with nothing.
    """
    return in_kernel() and _TREE_FROM < len(v) <= _IN_ORDER_UP_TO


@functools.partial(jax.jit, static_argnums=(1, 2))  # so that it is traced and lowered once
def _reduced(v: Array, first: float, combine: Callable[[Array, Array], Array]) -> Array:
    """Reduce a vector beside a blank one: XLA leaves a reduction of several vectors as it is."""
    start = np.asarray(first, v.dtype)
    pair = v, lax.full_like(v, start)
    return combine(*lax.reduce(pair, (start, start), lambda a, b: tuple(map(combine, a, b)), (0,)))


def total(v: Array) -> Array:
    """Return the sum of a vector."""
    return _reduced(v, 0, lax.add) if _in_order(v) else jnp.sum(v)


def greatest(v: Array) -> Array:
    """Return the largest entry of a vector."""
    return _reduced(v, -np.inf, lax.max) if _in_order(v) else jnp.max(v)


def any_of(mask: Array) -> Array:
    """Tell whether any entry of a mask holds."""
    return _reduced(mask, False, lax.bitwise_or) if _in_order(mask) else jnp.any(mask)


def _by_outer_products(A: Array, B: Array) -> Array:
    """Return Aᵀ·B. It reads B once, a few rows at a time, which stay in the nearest cache."""

    def part(start: Array | int, count: int) -> Array:
        rows = (lax.dynamic_slice_in_dim(M, start, count, allow_negative_indices=False) for M in (A, B))
        return functools.reduce(jnp.add, (outer(a, b) for a, b in zip(*rows, strict=True)))

    blocks, first = divmod(len(B) - 1, _ROWS_AT_ONCE)
    starts = jnp.asarray(first + 1 + _ROWS_AT_ONCE * np.arange(blocks, dtype=np.int32))
    total = part(0, first + 1)
    return lax.scan(lambda t, start: (t + part(start, _ROWS_AT_ONCE), None), total, starts)[0] if blocks else total


def dot(first: Array, *rest: Array) -> Array:
    """Multiply from left to right. Accelerators would otherwise round float32 to 10 bits or fewer."""
    return functools.reduce(_product, rest, first)


def minor_product(a: Array, b: Array) -> Array:
    """Multiply a vector and a square matrix, in either order, where that is a minor part of a pass.

    In a kernel, jaxlib 0.12 compiles a product several times as slowly as a sum, which is a little slower to run.
    """
    if JAXLIB < (0, 12) or not in_kernel() or max(a.size, b.size) > _TINY_PRODUCT:
        return dot(a, b)
    return jnp.sum(a * b[None], axis=1) if a.ndim == 2 else jnp.sum(a[:, None] * b, axis=0)


def overlaps(A: Array, B: Array) -> Array:
    """Return A·Bᵀ for a few long rows."""
    return lax.map(functools.partial(dot, B), A) if in_kernel() else dot(A, B.T)


def row_sums(A: Array, weights: Array | None = None) -> Array:
    """Sum over every axis but the first. In a kernel, only a product does that with vector instructions."""
    A = A.reshape(len(A), -1)
    weights = jnp.ones(A.shape[1], A.dtype) if weights is None else weights.ravel()
    return dot(A, weights) if in_kernel() else jnp.sum(A * weights[None], axis=1)


def symmetric_update(H: Array, left: Array, right: Array) -> Array:
    """Return H + leftᵀ·right + rightᵀ·left, for a symmetric H and a few rows. A kernel goes over H just once."""
    if not in_kernel():
        return sym(H + dot(left.T, 2 * right))
    left = once(left)
    right = once(right)
    return functools.reduce(lambda H, pair: H + (outer(*pair) + outer(*pair[::-1])), zip(left, right, strict=True), H)


def outer(a: Array, b: Array) -> Array:
    """Return a·bᵀ as an elementwise product, which fuses with its neighbours."""
    return a[:, None] * b[None, :]


def eye(like: Array) -> Array:
    """Return the identity with as many rows as `like`."""
    return jnp.eye(len(like), dtype=like.dtype)


def diagonal(a: Array) -> Array:
    """Return the diagonal as a slice, which fuses with its neighbours."""
    return lax.slice(a.ravel(), (0,), (a.size,), (len(a) + 1,))


def sym(a: Array) -> Array:
    """Return the symmetric part."""
    return (a + a.T) / 2


def ceil_div(a: Any, b: int) -> Any:
    """Divide whole numbers, rounding up."""
    return (a + b - 1) // b


def quotient(count: Array, divisor: int) -> Array:
    """Return `count // divisor` for a count that is at least 0, without the dozen operations that allow for a sign."""
    return lax.div(jnp.asarray(count), jnp.asarray(divisor, jnp.result_type(count)))


def eps(like: Array) -> float:
    """Return the rounding unit of an array's dtype."""
    return float(jnp.finfo(like.dtype).eps)


def tiny(like: Array) -> float:
    """Return the smallest normal number of an array's dtype."""
    return float(jnp.finfo(like.dtype).tiny)


def norm(v: Array, largest: Array | None = None) -> Array:
    """Return ‖v‖₂ even where its square overflows. Pass max|v| as `largest` if it is known."""
    largest = jnp.maximum(greatest(jnp.abs(v)) if largest is None else largest, tiny(v))
    return largest * jnp.sqrt(total(jnp.square(v / largest)))


def sums(like: Array, *vectors: Array) -> list[Array]:
    """Return the sums of several vectors or rows, or counts of several masks, by one loop, which is quick to compile.

    On a CPU it adds in order, so it suits estimates, and not long sums whose last digits matter.
    """
    zeros = [np.zeros((), like.dtype)] * len(vectors)
    terms = [v.astype(like.dtype) for v in vectors]
    return lax.reduce(terms, zeros, lambda a, b: [x + y for x, y in zip(a, b, strict=True)], (terms[0].ndim - 1,))  # type: ignore[return-value]
