"""Giving batches of nearby sizes the same shapes, so that they share a program.

A batch is padded to a power of two. The queue is told the real size, so padding is never solved.
"""

import math
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

_LARGEST_COPY = 2**20  # bytes
_ALIGNMENT = 64  # bytes, and so rows, at which XLA takes a view of host memory without copying it


class Rows(NamedTuple):
    """A large batched leaf, as two overlapping views of half the capacity, and a copy of the few rows after them."""

    head: Any
    tail: Any  # from row `shift` on
    rest: Any
    shift: Any


def row(leaf: Array | Rows, i: Array) -> Array:
    """Return a row of a batched leaf. An index past its end gives the last."""
    if not isinstance(leaf, Rows):
        return lax.dynamic_index_in_dim(leaf, i, keepdims=False, allow_negative_indices=False)
    half = len(leaf.head)
    later = jnp.maximum(i - leaf.shift, 0)
    last = lax.select(later < half, row(leaf.tail, later), row(leaf.rest, jnp.maximum(later - half, 0)))
    return lax.select(i < half, row(leaf.head, i), last)


def capacity(size: int) -> int:
    """Return the power of two that a batch is padded to."""
    return 1 << (size - 1).bit_length()


def is_large(leaf: Any, rows: int) -> bool:
    """Tell whether a leaf is too large to copy."""
    return rows * math.prod(leaf.shape[1:]) * leaf.dtype.itemsize > _LARGEST_COPY


def _filled(leaf: np.ndarray, rows: int) -> Any:
    """Copy into more rows. The system gives no memory to zeros that are never touched."""
    out = np.zeros((rows, *leaf.shape[1:]), leaf.dtype)
    out[: len(leaf)] = leaf
    return out


def padded(leaf: Any, rows: int) -> Any:
    """Return a batched leaf with shapes that depend on the capacity alone."""
    if jax.dtypes.issubdtype(leaf.dtype, jax.dtypes.extended):
        return jax.random.wrap_key_data(
            _filled(jax.device_get(jax.random.key_data(leaf)), rows), impl=jax.random.key_impl(leaf)
        )
    if rows == 1 or not is_large(leaf, rows):
        return _filled(jax.device_get(leaf), rows)
    half = rows // 2
    leaf = np.asarray(leaf) if len(leaf) >= half else _filled(np.asarray(leaf), half)
    step = _ALIGNMENT // math.gcd(_ALIGNMENT, leaf[0].nbytes)
    shift = (len(leaf) - half) // step * step
    return Rows(
        leaf[:half], leaf[shift : shift + half], _filled(leaf[shift + half :], min(step, half)), np.int32(shift)
    )
