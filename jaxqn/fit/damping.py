"""Levenberg and Marquardt's control of a step: which trials are taken, and how much the next is damped."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxqn.linalg import clip, dot, finite, select, tiny
from jaxqn.step.point import Point
from jaxqn.step.region import Free, Region
from jaxqn.step.tolerances import MOST

FIRST_DAMPING = 0.1  # beside the diagonal of JᵀJ: near Gauss and Newton's step, but safe from a rough start
_RELIEF = 0.1  # what a step that was well predicted multiplies the damping by


class Damping(NamedTuple):
    """Nielsen's damping, which is relieved more slowly for a while after a trial has been rejected."""

    value: Array
    growth: Array  # what the next rejection multiplies it by
    relief: Array  # the least that a step may multiply it by

    @classmethod
    def first(cls, like: Array) -> "Damping":
        """Return that of a start."""
        zero = jnp.zeros((), like.dtype)
        return cls(value=zero + FIRST_DAMPING, growth=zero + 2, relief=zero + _RELIEF)

    def after(self, accepted: Array, ratio: Array) -> "Damping":
        """Return it after a trial that achieved this `ratio` of its predicted fall."""
        factor = clip(1 - (2 * jnp.minimum(ratio, 1) - 1) ** 3, self.relief, 2)
        relieved = Damping(self.value * factor, jnp.full_like(factor, 2), jnp.maximum(MOST * self.relief, _RELIEF))
        raised = Damping(self.value * self.growth, 2 * self.growth, jnp.full_like(factor, 1 / 2))
        new = select(accepted, relieved, raised)
        least = tiny(ratio) ** 0.5  # so that its products stay in range
        return new._replace(value=clip(new.value, least, 1 / least))


def is_reckless(
    current: Point, trial: Point, region: Region, before: Array, after: Array, predicted_fall: Array, lost_below: float
) -> Array:
    """Tell whether a step should be rejected though f fell. `before` and `after` are the lengths of J's columns.

    A variable no longer matters once its column is `lost_below` a share of what it was.
    """
    s = trial.x - current.x
    fall = (current.f - trial.f).astype(s.dtype)
    # A variable that leaps to where it no longer matters cannot find its way back. Another's bound may do that too.
    leaps = (jnp.abs(s) > jnp.abs(current.x) / 2) & (after < lost_below * before)
    lost = isinstance(region, Free) and jnp.any(leaps) & (trial.f > lost_below * current.f)
    # A step to the other sign that changes the variable's own column may have jumped a pole. Both the model and the
    # slopes must account for it.
    flips = (jnp.sign(current.x) * jnp.sign(trial.x) < 0) & (jnp.abs(after - before) > (1 - MOST) * before)
    by_slopes = -dot(s, finite(current.g + trial.g)) / 2
    return jnp.any(flips) & ((fall < MOST * predicted_fall) | (jnp.abs(fall - by_slopes) > fall / 2)) | lost
