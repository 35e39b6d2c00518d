"""The strong Wolfe search."""

import jax.numpy as jnp
from jax import Array

from jaxqn import _checks as check
from jaxqn._pytrees import Real, record
from jaxqn.linalg import where
from jaxqn.searches.base import Bracketing, LineSearch, Trial, parabola


def _cubic(low: Trial, high: Trial) -> Array:
    """Return the share of the way to the minimum of the cubic through two values and slopes."""
    theta = low.slope + high.slope - 3 * (high.rise - low.rise) / (high.step - low.step)
    a = low.slope
    b = high.slope
    size = jnp.abs(theta) + jnp.abs(a) + jnp.abs(b)
    root = size * jnp.sqrt(jnp.square(theta / size) - (a / size) * (b / size))
    return (root + theta - a) / (2 * root + b - a)


@record
class Wolfe(Bracketing):
    """The settings of `wolfe`."""

    c1: Real
    c2: Real

    def classify(self, trial: Trial, flat: Array, fresh: Array) -> tuple[Array, Array]:
        return trial.slope < -self.c2, (trial.rise > -self.c1 * trial.step) | (trial.slope > self.c2)

    def interpolate(self, low: Trial, high: Trial) -> Array:
        cubic = _cubic(low, high)
        square = parabola(low, high)
        # Past a steep wall the cubic retreats too little and the parabola too much (Moré and Thuente).
        share = where((high.rise > low.rise) & (cubic > square), (cubic + square) / 2, cubic)
        return jnp.minimum(where(low.step > 0, jnp.maximum(share, 0.1), jnp.maximum(share, 1e-3)), 0.9)


def wolfe(c1: Real = 1e-4, c2: Real = 0.9, *, max_step: Real | None = None) -> LineSearch:
    """Search for a step t with f(t) ≤ f(0) + c1·t·f'(0) and |f'(t)| ≤ c2·|f'(0)|.

    Args:
        c1: The share of the predicted decrease that a step must achieve.
        c2: How far the slope must fall. Smaller is more exact, and costs evaluations.
        max_step: The longest step allowed, as a Euclidean length. A step of that
            length needs to meet the first condition only.
    """
    c1 = check.between("c1", c1, 0, 1)
    c2 = check.between("c2", c2, 0, 1)
    if isinstance(c1, float) and isinstance(c2, float) and c1 >= c2:
        raise ValueError(f"wolfe needs 0 < c1 < c2 < 1, not c1={c1} and c2={c2}")
    return Wolfe(check.optional("max_step", max_step), c1, c2)
