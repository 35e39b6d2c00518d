"""The stored pairs of a limited-memory method, and the compact matrix built on them."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from jaxqn.methods.linalg import dot, eye, first, where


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
        """Store a pair if `keep`. Only its two rows are touched either way."""
        old = lax.dynamic_slice_in_dim(self.vectors, 2 * self.slot, 2, allow_negative_indices=False)
        new = where(keep, where(first(1, 2)[:, None], s[None], y[None]), old)  # faster than stacking
        vectors = lax.dynamic_update_slice_in_dim(self.vectors, new, 2 * self.slot, 0, allow_negative_indices=False)
        return Ring(vectors, where(keep, (self.slot + 1) % self.memory, self.slot))

    def project(self, v: Array) -> tuple[Array, Array]:
        """Return Sᵀv and Yᵀv, by slot, in one pass."""
        both = dot(self.vectors, v).reshape(-1, 2)
        return both[:, 0], both[:, 1]

    def combine(self, a: Array, b: Array) -> Array:
        """Return S·a + Y·b in one pass."""
        return dot(jnp.stack([a, b], axis=1).reshape(-1), self.vectors)


def low_rank_solve(gamma: Array, W: Array, M: Array, v: Array) -> Array:
    """Solve (γ·I + Wᵀ·M·W)·x = v, where M may be singular."""
    inner = gamma * eye(M) + dot(M, dot(W, W.T))
    return (v - dot(jnp.linalg.solve(inner, dot(M, dot(W, v))), W)) / gamma
