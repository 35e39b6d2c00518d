"""Gram-Schmidt sweeps, which solve with W·Wᵀ without forming it, and so keep the digits that its square would lose."""

import jax.numpy as jnp
from jax import Array, lax

from jaxqn.linalg.control import through_rows
from jaxqn.linalg.masks import finite, where
from jaxqn.linalg.products import dot, eye, outer, tiny

_FEW = 32  # rows for which sweeps are faster than LAPACK


def _row(a: Array, k: Array) -> Array:
    return lax.dynamic_index_in_dim(a, k, keepdims=False, allow_negative_indices=False)


def unit_rows(A: Array) -> tuple[Array, Array]:
    """Return the rows of A at length 1, and their lengths. No square can overflow, or underflow to 0."""
    largest = jnp.max(jnp.abs(A), axis=1)
    A = A * where(largest > tiny(A), 1 / largest, 0)[:, None]
    length = jnp.sqrt(jnp.sum(A * A, axis=1))
    return A * where(length > 0, 1 / length, 0)[:, None], largest * length


def factor(A: Array, b: Array, negligible: float) -> tuple[Array, Array, Array]:
    """Return L, Q and Q·b, where A = L·Q, the rows of A have length 1 or 0, and those of Q are orthonormal.

    A row of A that is within `negligible` of those before it gives a zero row of Q.
    """
    n, index = len(A), jnp.arange(len(A) + 1, dtype=jnp.int32)
    if n > _FEW:
        Q, R = jnp.linalg.qr(jnp.concatenate([finite(A.T), negligible * eye(A)]))
        return R.T, Q[:-n].T, dot(b, Q[:-n])

    def sweep(rows: Array, k: Array) -> tuple[Array, Array]:
        v = _row(rows, k)
        products = dot(rows, v)
        square = _row(products, k)
        inverse = where(square > negligible**2, lax.rsqrt(square), 0)
        column = where(index >= k, products * inverse, 0)
        kept = where(index == k, 0, jnp.ones_like(column))
        return kept[:, None] * rows - outer(where(index == k, -1, column) * inverse, v), column

    rows, columns = through_rows(sweep, jnp.concatenate([A, b[None]]), n)
    return columns[:, :n].T, rows[:n], columns[:, n]


def solve_shifted(W: Array, shift: Array, S: Array, b: Array) -> Array:
    """Solve (W·Wᵀ + shift·I + S)·x = b. Where S would take nearly all the curvature away, a tenth is kept."""
    n, index = len(W), jnp.arange(len(W), dtype=jnp.int32)

    def sweep(rows: Array, k: Array) -> tuple[Array, Array]:
        v = _row(rows, k)
        w, t = v[:n], v[n:]  # the directions t are made conjugate, and w = Wᵀt
        products = dot(rows, jnp.concatenate([w, shift * t + dot(S, t)]))
        pivot = jnp.maximum(_row(products, k), (dot(w, w) + shift * dot(t, t)) / 10)
        return rows - outer(where(index > k, products / pivot, 0), v), t * (dot(t, b) / pivot)

    return jnp.sum(through_rows(sweep, jnp.concatenate([W, eye(W)], axis=1), n)[1], axis=0)


def inverse_of_product(A: Array, B: Array, negligible: Array | float) -> tuple[Array, Array]:
    """Return a generalized inverse of the symmetric A·Bᵀ, whose diagonal is at most 1, and what it leaves open.

    Sweeps take the largest pivot first, and stop at a `negligible` one. The directions that are left have no
    curvature, and a variable that has a part in any of them is undetermined.
    """

    def sweep(carry: tuple[Array, ...], _: Array) -> tuple[tuple[Array, ...], Array]:
        T, A, B, left = carry
        pivots = where(left, jnp.sum(A * B, axis=1), 0)
        k = jnp.argmax(pivots).astype(jnp.int32)
        usable, here = _row(pivots, k) > negligible, jnp.arange(len(T), dtype=jnp.int32) == k
        pivot = where(usable, _row(pivots, k), 1)
        shares = where(left & ~here & usable, dot(A, _row(B, k)) / pivot, 0)
        root = where(usable, _row(T, k) * lax.rsqrt(pivot), 0)
        return (*(rows - outer(shares, _row(rows, k)) for rows in (T, A, B)), left & ~(here & usable)), root

    (T, _, _, left), roots = through_rows(sweep, (eye(A), A, B, jnp.ones(len(A), bool)), len(A))
    part = jnp.maximum(jnp.sqrt(negligible), 8 * float(jnp.finfo(A.dtype).eps) ** 0.5).astype(A.dtype)
    return dot(roots.T, roots), jnp.any(left[:, None] & (jnp.abs(T) > part), axis=0)
