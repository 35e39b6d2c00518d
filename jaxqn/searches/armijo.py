"""Backtracking, as in section 5 of Gubarev."""

import jax.numpy as jnp
from jax import Array

from jaxqn import _checks as check
from jaxqn._pytrees import Real, record
from jaxqn.linalg import where
from jaxqn.searches.base import Bracketing, LineSearch, Trial, parabola

_GOLDSTEIN = 0.25  # Gubarev's constant for the first step


@record
class Armijo(Bracketing):
    """The settings of `armijo`."""

    c1: Real

    def classify(self, trial: Trial, flat: Array, fresh: Array) -> tuple[Array, Array]:
        achieved = -trial.rise / trial.step
        # A step that changes neither the value nor the slope shows no progress, so it is too short.
        short = fresh & (achieved > 1 - _GOLDSTEIN) | flat & (trial.slope < -0.9)
        return short, achieved < where(fresh, jnp.maximum(self.c1, _GOLDSTEIN), self.c1)

    def interpolate(self, low: Trial, high: Trial) -> Array:
        return jnp.minimum(jnp.maximum(parabola(low, high), 0.1), 0.5)


def armijo(c1: Real = 1e-4, *, max_step: Real | None = None) -> LineSearch:
    """Backtrack by quadratic interpolation until f(t) ≤ f(0) + c1·t·f'(0).

    The first step, and the first after a restart, may also grow: it must achieve between a
    quarter and three quarters of the predicted decrease (Goldstein's rule).

    Args:
        c1: The share of the predicted decrease that a step must achieve, below 0.5.
        max_step: The longest step allowed, as a Euclidean length.
    """
    return Armijo(check.optional("max_step", max_step), check.between("c1", c1, 0, 0.5))
