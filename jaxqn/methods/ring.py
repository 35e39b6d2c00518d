"""The stored pairs of a limited-memory method, and the compact matrix built on them."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxqn.linalg.masks import block, first, where, with_rows
from jaxqn.linalg.products import dot, minor_product


def with_column(R_inv: Array, used: Array, slot: Array, Sy: Array) -> tuple[Array, Array]:
    """Put a pair with sᵀy = 1 into a slot of R⁻¹, where R is the triangle of SᵀY. Also returns the slots in use."""
    new = jnp.arange(len(used), dtype=jnp.int32) == slot
    kept = used & ~new
    R_inv = block(R_inv, kept)
    column = where(new, 1, -minor_product(R_inv, where(kept, Sy, 0)))
    return where(new[None, :], column[:, None], R_inv), kept | new


class Ring(NamedTuple):
    """The last m pairs. A new pair overwrites the oldest in place."""

    vectors: Array  # (2m, n): s and y of slot i are rows 2i and 2i + 1
    slot: Array  # where the next pair goes

    @classmethod
    def empty(cls, memory: int, like: Array) -> "Ring":
        """Return a ring of zeros."""
        return cls(jnp.zeros((2 * memory, len(like)), like.dtype), jnp.zeros((), jnp.int32))

    @property
    def memory(self) -> int:
        """The number of slots."""
        return len(self.vectors) // 2

    def write(self, s: Array, y: Array, keep: Array) -> "Ring":
        """Store a pair if `keep`."""
        both = where(first(1, 2)[:, None], s[None], y[None])  # faster than stacking
        vectors = with_rows(self.vectors, 2 * self.slot, both, keep)
        return Ring(vectors, where(keep, (self.slot + 1) % self.memory, self.slot))

    def project(self, v: Array) -> tuple[Array, Array]:
        """Return Sᵀv and Yᵀv, by slot, in one pass."""
        both = dot(self.vectors, v).reshape(-1, 2)
        return both[:, 0], both[:, 1]

    def combine(self, a: Array, b: Array) -> Array:
        """Return S·a + Y·b in one pass."""
        return dot(jnp.stack([a, b], axis=1).reshape(-1), self.vectors)
