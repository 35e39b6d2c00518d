"""Factorizations of matrices of a few rows, written as plain array operations."""

import jax.numpy as jnp
from jax import Array, lax

from jaxqn.linalg.masks import block, where
from jaxqn.linalg.products import dot, eps, eye, outer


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


def polar(A: Array, A_inv: Array) -> Array:
    """Return the orthogonal polar factor of a matrix, given its inverse.

    One scaled Newton step takes the square root of the condition number. Scaled
    Newton-Schulz steps, which are products only, finish in about eight more.
    """
    size, size_inv = jnp.linalg.norm(A), jnp.linalg.norm(A_inv)

    def step(carry: tuple[Array, Array]) -> tuple[Array, Array]:
        X, low = carry  # the singular values of X lie in [low, 1], or are 0 in the padding
        alpha = jnp.sqrt(3 / (1 + low + low * low))
        X = 1.5 * alpha * X - 0.5 * alpha**3 * dot(X, X.T, X)
        return X, 0.5 * alpha * low * (3 - (alpha * low) ** 2)

    low = jnp.maximum(lax.rsqrt(size * size_inv), eps(A))  # the floor caps the loop, and NaN ends it
    start = (A / size + A_inv.T / size_inv) / 2
    return lax.while_loop(lambda carry: carry[1] < 1 - 4 * eps(A), step, (start, low))[0]


def low_rank_solve(gamma: Array, W: Array, M: Array, v: Array) -> Array:
    """Solve (γ·I + Wᵀ·M·W)·x = v, where M may be singular."""
    inner = gamma * eye(M) + dot(M, dot(W, W.T))
    return (v - dot(jnp.linalg.solve(inner, dot(M, dot(W, v))), W)) / gamma
