"""SciPy's tolerances, with which a fit may end before its gap is negligible.

SciPy stops once a step has been small, which a damped step may be anywhere. Here such a step only allows a gap of the
same size. That gap is then measured, so a tolerance never ends a fit that is far from its minimum.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxqn._pytrees import Real
from jaxqn.linalg import dot, where
from jaxqn.verdict.judge import Levels


class Loosening(NamedTuple):
    """MINPACK's three tolerances. One that is 0 allows nothing."""

    ftol: Real  # the fall of f in a step, as a share of f
    xtol: Real  # the length of a step, as a share of x, with each variable scaled by its column of J
    gtol: Real  # the cosine of the angle between the residuals and the columns of J

    def allowed_gap(self, levels: Levels, fall: Array, scaled_step: Array) -> Array:
        """Return the gap that may be left after a step."""
        by_value = self.ftol * levels.height
        by_step = self.xtol**2 * levels.energy
        by_angle = self.gtol**2 * levels.height
        by_value = where(fall <= by_value, by_value, 0)
        by_step = where(dot(scaled_step, scaled_step) <= by_step, by_step / 2, 0)
        return jnp.maximum(jnp.maximum(by_value, by_step), by_angle)
