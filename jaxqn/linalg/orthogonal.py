"""Gram-Schmidt sweeps, which solve with W·Wᵀ without forming it, and so keep the digits that its square would lose."""

from typing import Any

import jax.numpy as jnp
from jax import Array, lax

from jaxqn.linalg.masks import finite, where
from jaxqn.linalg.products import dot, eps, eye, outer, tiny
from jaxqn.linalg.small import row_at
from jaxqn.xla.control import through_rows

_FEW = 32  # rows for which sweeps are faster than LAPACK


def unit_rows(A: Array) -> tuple[Array, Array]:
    """Return the rows of A at length 1, and their lengths. No square can overflow, or underflow to 0."""
    largest = jnp.max(jnp.abs(A), axis=1)
    A = A * reciprocal(largest)[:, None]
    length = jnp.sqrt(jnp.maximum(jnp.sum(A * A, axis=1), 1))  # a row of zeros would have no derivative
    return A * reciprocal(length)[:, None], largest * length


def reciprocal(v: Array) -> Array:
    """Return 1 / v where v is positive, and else 0."""
    return where(v > tiny(v), 1 / where(v > tiny(v), v, 1), 0)


def factor(A: Array, b: Array, negligible: float) -> tuple[Array, Array]:
    """Return L and Q·b, where A = L·Q and the rows of Q are orthonormal. The rows of A must be of about size 1.

    A row that is within a `negligible` share of those before it gives a zero column of L.
    """
    n = len(A)
    index = jnp.arange(len(A) + 1, dtype=jnp.int32)
    rows = lax.dynamic_update_slice(jnp.broadcast_to(b, (n + 1, len(b))), A, (0, 0))  # faster than concatenating
    if n > _FEW:
        floor = jnp.eye(n, n + 1, dtype=A.dtype) * negligible * len(b) ** -0.5
        R = jnp.linalg.qr(jnp.concatenate([finite(rows.T), floor]), mode="r")
        return R[:n, :n].T, R[:n, n]

    def sweep(carry: tuple[Array, Array], k: Array) -> tuple[tuple[Array, Array], Array]:
        rows, explained = carry
        v = row_at(rows, k)
        products = dot(rows, v)
        square = row_at(products, k)
        inverse = where(square > negligible**2 * row_at(explained, k) + tiny(A), lax.rsqrt(square), 0)
        column = where(index >= k, products * inverse, 0)
        return (rows - outer(column * inverse, v), explained + column * column), column

    columns = through_rows(sweep, (rows, jnp.zeros(n + 1, A.dtype)), n)[1]
    return columns[:, :n].T, columns[:, n]


def inverse_root(W: Array, shift: Array, S: Array) -> Array:
    """Return T with TᵀT = (W·Wᵀ + shift·I + S)⁻¹. Where S would take nearly all the curvature, a tenth is kept."""
    index = jnp.arange(len(W), dtype=jnp.int32)

    def sweep(carry: Any, k: Array) -> tuple[Any, Array]:
        TW, T, TS = carry  # the rows of T are made conjugate
        w, t, u = (row_at(rows, k)[None] for rows in carry)
        products = jnp.sum(TW * w + T * (shift * t + u), axis=1)
        inverse = lax.rsqrt(jnp.maximum(row_at(products, k), jnp.sum(w * w + shift * t * t) / 10))
        shares = where(index > k, products * inverse * inverse, 0)[:, None]
        return (TW - shares * w, T - shares * t, TS - shares * u), t[0] * inverse

    return through_rows(sweep, (W, eye(W), S), len(W))[1]


def inverse_of_product(A: Array, B: Array, negligible: Array | float) -> tuple[Array, Array]:
    """Return a generalized inverse of the symmetric A·Bᵀ, whose diagonal is at most 1, and what it leaves open.

    Sweeps take the largest pivot first, and stop at a `negligible` one. The directions that are left have no
    curvature, and a variable that has a part in any of them is undetermined.
    """

    def sweep(carry: Any, _: Array) -> tuple[Any, Array]:
        T, A, B, left = carry
        pivots = where(left, jnp.sum(A * B, axis=1), 0)
        k = jnp.argmax(pivots).astype(jnp.int32)
        usable = row_at(pivots, k) > negligible
        is_pivot = jnp.arange(len(T), dtype=jnp.int32) == k
        pivot = where(usable, row_at(pivots, k), 1)
        shares = where(left & ~is_pivot & usable, dot(A, row_at(B, k)) / pivot, 0)
        root = where(usable, row_at(T, k) * lax.rsqrt(pivot), 0)
        return (*(rows - outer(shares, row_at(rows, k)) for rows in (T, A, B)), left & ~(is_pivot & usable)), root

    (T, _, _, left), roots = through_rows(sweep, (eye(A), A, B, jnp.ones(len(A), bool)), len(A))
    part = jnp.sqrt(jnp.maximum(jnp.asarray(negligible, A.dtype), 64 * eps(A)))
    return dot(roots.T, roots), jnp.any(left[:, None] & (jnp.abs(T) > part), axis=0)
