"""BFGS updates of a Cholesky factor and of a conjugate factor, each in O(n²).

Gill and Runnoe, sections 3.1 and 3.3.
"""

import jax.numpy as jnp
from jax import Array
from jax.scipy.linalg import solve_triangular

from jaxqn.linalg import dot, eps, norm, outer, push, tail_sums, tiny, where
from jaxqn.methods.dense import Form


class CholeskyForm(Form):
    """The upper triangular R with B = RᵀR."""

    inverse = False

    def scaled(self, matrix: Array, factor: Array) -> Array:
        return matrix / jnp.sqrt(factor)

    def of_diagonal(self, entries: Array) -> Array:
        return 1 / (entries * entries)

    def H(self, matrix: Array, v: Array) -> Array:
        return solve_triangular(matrix, solve_triangular(matrix, v, trans="T"))

    def B(self, matrix: Array, v: Array) -> Array:
        return dot(dot(matrix, v), matrix)


class ConjugateForm(Form):
    """Zᵀ, with H = ZZᵀ: the report's columns z are rows here."""

    def scaled(self, matrix: Array, factor: Array) -> Array:
        return matrix * jnp.sqrt(factor)

    def of_diagonal(self, entries: Array) -> Array:
        return entries * entries

    def H(self, matrix: Array, v: Array) -> Array:
        return dot(dot(matrix, v), matrix)

    def B(self, matrix: Array, v: Array) -> Array:
        return jnp.linalg.solve(matrix, jnp.linalg.solve(matrix.T, v))


def _before(v: Array) -> Array:
    """Return, for each i, the sum of v[:i]."""
    return push(jnp.cumsum(v), jnp.zeros((), v.dtype))


def _after(a: Array) -> Array:
    """Return, for each i, the sum of a[i + 1:]."""
    return jnp.concatenate([tail_sums(a)[1:], jnp.zeros_like(a[:1])])


def cholesky_update(R: Array, s: Array, y: Array, sy: Array) -> Array:
    """Return the Cholesky factor of the updated B.

    B⁺ = Rᵀ(I - uuᵀ + wwᵀ)R, and the Cholesky factor of the middle matrix has λ[i] on its
    diagonal and β[i]·u[l] + σ[i]·w[l] above it. The report finds these by plane rotations
    that divide by u[n]. Eliminating instead gives them in closed form, over leading
    minors Δ that are sums of non-negative terms, so zeros in the step do no harm.
    """
    Rs = dot(R, s)
    u = Rs / norm(Rs)
    w = solve_triangular(R, y, trans="T") / jnp.sqrt(sy)
    tau = tail_sums(u * u)
    p = _before(u * w)
    q = 1 + _before(w * w)
    delta = tau * q + p * p
    delta_next = jnp.concatenate([delta[1:], jnp.square(dot(u, w))[None]])
    lam = jnp.sqrt(delta_next / delta)
    beta = (p * w - q * u) / (delta * lam)
    sigma = (p * u + tau * w) / (delta * lam)
    return lam[:, None] * R + beta[:, None] * _after(u[:, None] * R) + sigma[:, None] * _after(w[:, None] * R)


def past_condition_limit(R: Array, limit: Array | None) -> Array:
    """Tell from R's diagonal whether cond(B) is surely above `limit`."""
    diagonal = jnp.abs(jnp.diagonal(R))
    bound = min(1e16, 0.01 / eps(R) ** 2) if limit is None else limit
    return ~(jnp.max(diagonal) <= bound**0.5 * jnp.min(diagonal))


def conjugate_update(Z: Array, s: Array, y: Array, sy: Array, Bs: Array) -> Array:
    """Return the updated conjugate factor: rotate so that z₁ lies along s (modZ), then project."""
    q = dot(Z, Bs)
    q = q / norm(q)
    tau = tail_sums(q * q)
    sigma = tail_sums(q[:, None] * Z)
    rotates = tau[1:] > tiny(q)  # rows past the last non-zero entry of q stay as they are
    below = where(rotates, tau[1:], 1)
    above = where(rotates, tau[:-1], 1)
    rotated = (q[:-1] / jnp.sqrt(below) / jnp.sqrt(above))[:, None] * sigma[1:]
    rotated -= jnp.sqrt(below / above)[:, None] * Z[:-1]
    rest = where(rotates[:, None], rotated, Z[1:])
    return jnp.concatenate([(s / jnp.sqrt(sy))[None], rest - outer(dot(rest, y) / sy, s)])


def autoscale(Z: Array, shortest: Array) -> tuple[Array, Array, Array]:
    """Lengthen each z to the shortest that z₁ has been (Powell's rescaling).

    Returns the factor, the new record, and whether anything was lengthened.
    """
    lengths = jnp.sqrt(jnp.sum(Z * Z, axis=1))
    shortest = jnp.minimum(shortest, lengths[0])
    short = (lengths < (1 - 4 * eps(Z)) * shortest) & (lengths > 0)  # a tie must not depend on rounding
    return Z * where(short, shortest / lengths, 1)[:, None], shortest, jnp.any(short)
