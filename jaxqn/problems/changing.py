"""Liu and Vander Wiel's convex functions whose Hessians change in a known way (their appendix D).

Each has its minimum, 0, at the origin. `eta` sets how fast the curvature changes along each
column of the orthogonal matrix `U`. They default to 1, 2, 4, ... and to the identity.
"""

import jax.numpy as jnp
from jax import Array

from jaxqn._pytrees import Real
from jaxqn.linalg import dot


def _coordinates(x: Array, eta: Array | None, U: Array | None) -> tuple[Array, Array]:
    rates = 2 ** jnp.arange(len(x), dtype=x.dtype) if eta is None else jnp.asarray(eta, x.dtype)
    return x if U is None else dot(x, U), rates


def decreasing_hessian(x: Array, eta: Array | None = None, U: Array | None = None) -> Array:
    """Return the function with curvatures 1 + (η·uᵀx)², which fall towards the minimum."""
    t, eta = _coordinates(x, eta, U)
    return jnp.sum(t**2 / 2 + eta**2 * t**4 / 12)


def increasing_hessian(x: Array, eta: Array | None = None, U: Array | None = None) -> Array:
    """Return the function with curvatures 1 / (1 + (η·uᵀx)²), which rise towards the minimum."""
    t, eta = _coordinates(x, eta, U)
    safe = jnp.where(eta == 0, 1, eta)
    z = safe * t
    return jnp.sum(jnp.where(eta == 0, t**2 / 2, (z * jnp.arctan(z) - jnp.log1p(z**2) / 2) / safe**2))


def sinusoidal_hessian(x: Array, eta: Array | None = None, U: Array | None = None, rho: Real = 1.0) -> Array:
    """Return the function with curvatures 1 + ρ·sin(η·uᵀx)."""
    t, eta = _coordinates(x, eta, U)
    z = eta * t
    return jnp.sum(t**2 / 2 + rho * (z - jnp.sin(z)) / jnp.where(eta == 0, 1, eta) ** 2)
