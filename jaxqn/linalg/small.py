"""Factorizations of matrices of a few rows, written as plain array operations."""

import math

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxqn.linalg.control import iterate, over_rows
from jaxqn.linalg.masks import block, where
from jaxqn.linalg.products import dot, eps, eye, outer, tiny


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

    return over_rows(sweep, a)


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

    low = jnp.maximum(lax.rsqrt(size * size_inv), eps(A) ** 0.5)  # the floor caps the loop, and NaN ends it
    start = (A / size + A_inv.T / size_inv) / 2
    most = 6 + round(math.log(eps(A) ** -0.5, 2.5))  # each early step multiplies `low` by more than 2.5
    return iterate(lambda carry: carry[1] < 1 - 4 * eps(A), step, (start, low), most)[0]


def low_rank_solve(gamma: Array, W: Array, M: Array, v: Array) -> Array:
    """Solve (γ·I + Wᵀ·M·W)·x = v, where M may be singular."""
    inner = gamma * eye(M) + dot(M, dot(W, W.T))
    return (v - dot(jnp.linalg.solve(inner, dot(M, dot(W, v))), W)) / gamma


def is_definite(a: Array) -> Array:
    """Tell whether a symmetric matrix is positive definite, from the pivots of its elimination."""

    def sweep(m: Array, k: Array) -> tuple[Array, Array]:
        row = lax.dynamic_index_in_dim(m, k, keepdims=False, allow_negative_indices=False)
        pivot = lax.dynamic_index_in_dim(row, k, keepdims=False, allow_negative_indices=False)
        return m - outer(row, row / pivot), pivot > 0

    return jnp.all(over_rows(sweep, a))


def triangle(D: Array) -> Array:
    """Return the R of Dᵀ = Q·R, by modified Gram-Schmidt. It is as accurate as Householder's, whatever the rank."""
    index, size = jnp.arange(len(D), dtype=jnp.int32), jnp.max(jnp.abs(D))
    size = where(size > tiny(D), size, 1)

    def sweep(rest: Array, k: Array) -> tuple[Array, Array]:
        v = lax.dynamic_index_in_dim(rest, k, keepdims=False, allow_negative_indices=False)
        products = where(index >= k, dot(rest, v), 0)
        square = lax.dynamic_index_in_dim(products, k, keepdims=False, allow_negative_indices=False)
        inverse = where(square > tiny(D), 1 / square, 0)
        return rest - outer(products * inverse, v), products * jnp.sqrt(inverse)

    return size * over_rows(sweep, D / size)


def eigen(a: Array) -> tuple[Array, Array]:
    """Return a symmetric matrix's eigenvalues, in no order, and its eigenvectors as columns, by Jacobi's method.

    Each round rotates disjoint pairs of rows at once, and the rounds of a sweep pair every row with every other.
    """
    n, rounds = len(a), len(a) - 1 + len(a) % 2
    partners = (np.arange(rounds)[:, None] - np.arange(n)[None, :]) % rounds
    if n % 2 == 0:  # the last row takes the place of the one that would sit out
        idle = partners[:, :-1] == np.arange(n - 1)
        partners = np.column_stack([np.where(idle, n - 1, partners[:, :-1]), idle.argmax(axis=1)])
    pairings = jnp.asarray((partners[:, :, None] == np.arange(n)) & ~np.eye(n, dtype=bool), a.dtype)
    order, most = np.sign(np.arange(n)[None, :] - np.arange(n)[:, None]).astype(a.dtype), rounds * (8 + n.bit_length())

    def rotate(carry: tuple[Array, Array, Array]) -> tuple[Array, Array, Array]:
        m, Q, count = carry
        P, diagonal = lax.dynamic_index_in_dim(pairings, count % rounds, keepdims=False), jnp.sum(m * eye(m), axis=1)
        off, gap = jnp.sum(P * (m + m.T), axis=1), dot(P, diagonal) - diagonal
        sign = where(gap == 0, jnp.sum(P * order, axis=1), jnp.sign(gap))
        tangent = where(off == 0, 0, sign * off / (jnp.abs(gap) + jnp.hypot(gap, off)))
        J = lax.rsqrt(1 + tangent * tangent)[:, None] * (eye(m) + tangent[:, None] * P)
        return dot(J.T, m, J), dot(Q, J), count + 1

    def going(carry: tuple[Array, Array, Array]) -> Array:
        m = jnp.abs(carry[0])
        return (jnp.max(m * (1 - eye(m))) > eps(m) * jnp.max(m)) & (carry[2] < most)

    m, Q, _ = iterate(going, rotate, (a, eye(a), jnp.zeros((), jnp.int32)), most)
    return jnp.diagonal(m), Q
