"""Changes to the gradient difference y, from section 4 of Gill and Runnoe.

Each takes a pair with sᵀy > 0, except Powell's damping, which takes any.
"""

from collections.abc import Callable

import jax.numpy as jnp
from jax import Array

from jaxqn._settings import Real
from jaxqn.methods.base import Pair
from jaxqn.methods.linalg import dot, norm, where


def _yuan(pair: Pair) -> Array:
    """Scale y so that the model interpolates the previous value of f."""
    gamma = 1 - 2 * pair.excess
    return where(gamma > 0, gamma, 1) * pair.y


def _andrei(pair: Pair) -> Array:
    """Shrink y by Andrei's adaptive factor."""
    slope = dot(pair.s, pair.g) / pair.size + pair.sy
    return jnp.minimum(1, 1 / (dot(pair.y, pair.y) + jnp.abs(slope))) * pair.y


def _zhang(pair: Pair) -> Array:
    """Shift y along s by (4.12), unless that leaves no positive curvature."""
    gamma, ss = -6 * pair.excess, dot(pair.s, pair.s)
    return pair.y + where(1 + gamma < 1e-18 * ss, 0, gamma / ss) * pair.s


SECANTS: dict[str, Callable[[Pair], Array]] = {
    "plain": lambda pair: pair.y,
    "yuan": _yuan,
    "andrei": _andrei,
    "zhang": _zhang,
}


def powell(y: Array, sy: Array, Bs: Array, sBs: Array, mu: Real) -> tuple[Array, Array]:
    """Mix y with B·s until sᵀy ≥ (1 - μ)·sᵀBs. Returns the new y, and whether it changed."""
    damped = sy < (1 - mu) * sBs
    theta = where(damped, mu * sBs / (sBs - sy), 1)
    return theta * y + (1 - theta) * Bs, damped


def cautious(pair: Pair, sy: Array, epsilon: Real, alpha: Real | None) -> Array:
    """Tell whether sᵀy / sᵀs ≥ ε·‖g‖^α, the test of Li and Fukushima."""
    length = norm(pair.g)
    power = where(length >= 1, length**0.01, length**3) if alpha is None else length**alpha
    return sy >= epsilon * power * dot(pair.s, pair.s)
