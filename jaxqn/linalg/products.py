"""Products at full precision, and the limits of a dtype."""

import contextvars
import functools
import math

import jax.numpy as jnp
from jax import Array, lax

IN_KERNEL = contextvars.ContextVar("in_kernel", default=False)  # set by `control.inside_kernel`
_TINY_PRODUCT, _SMALL_PRODUCT = 2**10, 2**20  # multiply-adds


def _product(a: Array, b: Array) -> Array:
    work = a.size * b.shape[1] if IN_KERNEL.get() and a.ndim == b.ndim == 2 else math.inf
    # A kernel can call no library for matrix by matrix, but has fast code of its own for vector by matrix.
    if work <= _TINY_PRODUCT:
        return jnp.sum(a[:, :, None] * b[None], axis=1)
    if work <= _SMALL_PRODUCT:
        return lax.map(lambda row: _product(row, b), a)
    return jnp.matmul(a, b, precision=lax.Precision.HIGHEST)


def dot(first: Array, *rest: Array) -> Array:
    """Multiply from left to right. Accelerators would otherwise round float32 to 10 bits or fewer."""
    return functools.reduce(_product, rest, first)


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
