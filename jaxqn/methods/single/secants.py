"""Changes to the gradient difference y, from section 4 of Gill and Runnoe.

Biggs's rule is not in the report: it gives y the curvature of Zhang's, without turning it.
"""

from collections.abc import Callable

import jax.numpy as jnp
from jax import Array

from jaxqn._pytrees import Real
from jaxqn.linalg import dot, norm, where
from jaxqn.methods.base import Pair


def _yuan(pair: Pair) -> Array:
    """Match the parabola through both values of f and the new slope."""
    gamma = 1 - 2 * pair.excess
    return where(gamma > 0, gamma, 1)


def _biggs(pair: Pair) -> Array:
    """Match the cubic through both values and both slopes, at its new end."""
    return jnp.minimum(jnp.maximum(1 - 6 * pair.excess, 0.1), 10)


def _andrei(pair: Pair) -> Array:
    """Shrink by Andrei's adaptive factor."""
    slope = dot(pair.s, pair.g) / pair.size + pair.sy
    return jnp.minimum(1, 1 / (dot(pair.y, pair.y) + jnp.abs(slope)))


# The rules that only multiply y. They cost no further product with the model.
MULTIPLES: dict[str, Callable[[Pair], Array]] = {
    "plain": lambda pair: jnp.ones_like(pair.sy),
    "yuan": _yuan,
    "andrei": _andrei,
    "biggs": _biggs,
}
SECANTS = (*MULTIPLES, "zhang")


def multiple(secant: str, pair: Pair) -> Array:
    """Return the number that a rule in `MULTIPLES` multiplies y by."""
    return where(pair.sy > 0, MULTIPLES[secant](pair), 1)


def zhang(pair: Pair) -> Array:
    """Shift y along s by (4.12), unless that leaves no positive curvature."""
    gamma = -6 * pair.excess
    ss = dot(pair.s, pair.s)
    return pair.y + where((pair.sy > 0) & (1 + gamma >= 1e-18 * ss), gamma / ss, 0) * pair.s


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
