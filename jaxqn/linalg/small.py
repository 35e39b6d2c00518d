"""Factorizations of matrices of a few rows, written as plain array operations."""

from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxqn.linalg.masks import block, where
from jaxqn.linalg.products import dot, eps, eye, outer, row_sums, tiny
from jaxqn.xla.control import iterate, over_rows, through_rows


def row_at(a: Array, k: Array) -> Array:
    """Return a[k] for a k that is at least 0."""
    return lax.dynamic_index_in_dim(a, k, keepdims=False, allow_negative_indices=False)


def tail_sums(a: Array) -> Array:
    """Return, for each i, the sum of a[i:] along the first axis."""
    return lax.cumsum(a, axis=0, reverse=True)


def leading_sums(a: Array) -> Array:
    """Return the sum over each leading block of a matrix, or the running sums of a vector. No entry may be negative.

    One that is not finite counts as huge, so that it spoils only the blocks that hold it.
    """
    inside = np.indices(a.shape).max(axis=0).ravel()[None] <= np.arange(len(a))[:, None]
    return row_sums(jnp.asarray(inside, a.dtype), _capped(a))


def squared_norms(stack: Array, weights: Array) -> Array:
    """Return the squared Frobenius norm of each matrix of a stack, with its entries multiplied by `weights`."""
    return row_sums(stack * stack, _capped(weights * weights))


def _capped(a: Array) -> Array:
    huge = float(jnp.finfo(a.dtype).max)
    return where(a < huge, a, huge)


def leading_inverses(a: Array) -> tuple[Array, Array]:
    """Invert every leading block of a small matrix by one elimination.

    Returns the inverses, stacked and padded with zeros, and the pivots, whose running
    product is each block's determinant. A singular block spoils the larger ones, so
    callers reject what is not finite.
    """
    index = jnp.arange(len(a), dtype=jnp.int32)

    def sweep(m: Array, k: Array) -> tuple[Array, tuple[Array, Array]]:
        pivot = m[k, k]
        is_pivot = index == k
        column = where(is_pivot, -1, m[:, k])
        row = where(is_pivot, 1, m[k])
        m = block(m, ~is_pivot) - outer(column, row / pivot)
        return m, (block(m, index <= k), pivot)

    return over_rows(sweep, a)


def polar(A: Array, A_inv: Array) -> Array:
    """Return the orthogonal polar factor of a matrix, given its inverse.

    One scaled Newton step takes the square root of the condition number. Scaled
    Newton-Schulz steps, which are products only, finish in about eight more.
    """
    size, size_inv = (jnp.sqrt(jnp.sum(row_sums(a * a))) for a in (A, A_inv))

    def widened(low: Any) -> tuple[Any, Any]:
        """Return the factor for singular values in [low, 1], and the bound after the step."""
        alpha = (3 / (1 + low + low * low)) ** 0.5
        return alpha, 0.5 * alpha * low * (3 - (alpha * low) ** 2)

    def step(carry: tuple[Array, Array], _: Any) -> tuple[Array, Array]:
        X = carry[0]
        alpha, low = widened(carry[1])
        return dot(X, 1.5 * alpha * eye(X) - 0.5 * alpha**3 * dot(X.T, X)), low

    floor = eps(A) ** 0.5
    done = 1 - 4 * eps(A)
    most = 0
    worst = floor
    while worst < done:
        most = most + 1
        worst = widened(worst)[1]
    start = (A / size + A_inv.T / size_inv) / 2, jnp.maximum(lax.rsqrt(size * size_inv), floor)
    return iterate(lambda carry: carry[1] < done, step, start, most)[0]


def low_rank_solve(gamma: Array, W: Array, M: Array, v: Array) -> Array:
    """Solve (γ·I + Wᵀ·M·W)·x = v, where M may be singular."""
    inner = gamma * eye(M) + dot(M, dot(W, W.T))
    return (v - dot(jnp.linalg.solve(inner, dot(M, dot(W, v))), W)) / gamma


def pivots(a: Array) -> Array:
    """Return the pivots of a symmetric matrix's elimination."""

    def sweep(m: Array, k: Array) -> tuple[Array, Array]:
        row = row_at(m, k)
        pivot = row_at(row, k)
        return m - outer(row, row / pivot), pivot

    return over_rows(sweep, a)


def solve_definite(A: Array, B: Array) -> tuple[Array, Array]:
    """Solve A·x = b for each row b of B, by Gauss-Jordan elimination, where A is symmetric positive definite.

    Also returns the least pivot, as a share of its entry in A, which tells how many digits were lost.
    """
    n = len(A)
    index = jnp.arange(n, dtype=jnp.int32)

    def eliminate(carry: tuple[Array, Array], k: Any) -> tuple[tuple[Array, Array], None]:
        system, least = carry
        row = row_at(system, k)
        pivot = row_at(row, k)
        column = lax.dynamic_index_in_dim(system, k, axis=1, allow_negative_indices=False)
        system = where((index == k)[:, None], (row / pivot)[None], system - column * (row / pivot)[None])
        return (system, jnp.minimum(least, pivot / row_at(row_at(A, k), k))), None

    (system, least), _ = through_rows(eliminate, (jnp.concatenate([A, B.T], axis=1), jnp.ones((), A.dtype)), n)
    return system[:, n:].T, least


def is_definite(a: Array) -> Array:
    """Tell whether a symmetric matrix is positive definite."""
    return jnp.all(pivots(a) > 0)


def triangle(D: Array) -> Array:
    """Return the R of Dᵀ = Q·R, by modified Gram-Schmidt. It is as accurate as Householder's, whatever the rank."""
    index = jnp.arange(len(D), dtype=jnp.int32)
    size = jnp.max(row_sums(jnp.abs(D)))
    size = where(size > tiny(D), size, 1)

    def sweep(rest: Array, k: Array) -> tuple[Array, Array]:
        v = row_at(rest, k)
        products = where(index >= k, dot(rest, v), 0)
        square = row_at(products, k)
        inverse = where(square > tiny(D), 1 / square, 0)
        return rest - outer(products * inverse, v), products * jnp.sqrt(inverse)

    return size * over_rows(sweep, D / size)


def eigen(a: Array) -> tuple[Array, Array]:
    """Return a symmetric matrix's eigenvalues, in no order, and its eigenvectors as columns, by Jacobi's method.

    Each round rotates disjoint pairs of rows at once, and the rounds of a sweep pair every row with every other.
    """
    n = len(a)
    rounds = len(a) - 1 + len(a) % 2
    partners = (np.arange(rounds)[:, None] - np.arange(n)[None, :]) % rounds
    if n % 2 == 0:  # the last row takes the place of the one that would sit out
        idle = partners[:, :-1] == np.arange(n - 1)
        partners = np.column_stack([np.where(idle, n - 1, partners[:, :-1]), idle.argmax(axis=1)])
    index = np.arange(n, dtype=np.int32)
    most = rounds * (3 + n.bit_length() + 2 * (a.dtype == np.float64))

    def rotate(carry: tuple[Array, Array], count: Any) -> tuple[Array, Array]:
        m, Qt = carry
        other = row_at(jnp.asarray(partners, jnp.int32), count % np.int32(rounds))

        def at(a: Array, *place: Any) -> Array:
            return a.at[place].get(mode="promise_in_bounds", wrap_negative_indices=False)

        off = where(other == index, 0, at(m, index, other) + at(m, other, index))
        gap = at(m, other, other) - at(m, index, index)
        sign = where(gap == 0, jnp.sign(other - index).astype(a.dtype), jnp.sign(gap))
        tangent = where(off == 0, 0, sign * off / (jnp.abs(gap) + jnp.hypot(gap, off)))[:, None]
        cosine = lax.rsqrt(1 + tangent * tangent)

        def turned(rows: Array) -> Array:
            return cosine * (rows - tangent * at(rows, other))

        return turned(turned(m).T), turned(Qt)

    def going(carry: tuple[Array, Array]) -> Array:
        m = jnp.abs(carry[0])
        return jnp.max(m * (1 - eye(m))) > eps(m) * jnp.max(m)

    m, Qt = iterate(going, rotate, (a, eye(a)), most)
    return jnp.diagonal(m), Qt.T
