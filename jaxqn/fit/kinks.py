"""A minimum on a kink, as where the breakpoint of a model falls on a data point.

No gradient vanishes there, and the steps stall, since each crosses the kink. But some mean of the gradients on its two
sides vanishes. The least such mean takes the gradient's place, as in a bundle method, and its step runs along the kink.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxqn.fit.machine import Fit, Judged
from jaxqn.linalg import clip, dot, finite, select, where
from jaxqn.step.tolerances import SLIGHT


class Kink(NamedTuple):
    """What the trials have shown of a kink beside the current point."""

    met: Array
    beyond: Array  # the gradient on its other side

    @classmethod
    def none(cls, like: Array) -> "Kink":
        """Return that of a start."""
        return cls(jnp.array(False), jnp.zeros_like(like))

    def after(self, state: Fit, seen: Judged, gap: Array, slack: Array) -> "Kink":
        """Take in a trial. It has crossed a kink if the slope turns within a slight part of the model's `gap`.

        Only one whose predicted fall is within the `slack` is near enough to tell.
        """
        trial = seen.sample.point
        near = jnp.abs(state.predicted_fall) <= jnp.minimum(SLIGHT * gap, slack)
        crossed = seen.trying & near & (dot(trial.g, seen.secant.s) > 0) & jnp.isfinite(trial.grad_max)
        found = Kink(crossed, where(seen.accepted, state.current.g, trial.g))
        return select(crossed, found, self._replace(met=self.met & (near | ~seen.moved)))

    def step(self, g: Array, free: Array, inverse: Array) -> tuple[Array, Array]:
        """Return Gauss and Newton's step along the kink in the `free` variables, and its predicted fall."""
        jump = where(free, self.beyond - g, 0)
        g = where(free, g, 0)
        share = clip(finite(-dot(g, inverse, jump) / dot(jump, inverse, jump)), 0, 1)
        least = g + share * jump
        step = where(free, -dot(inverse, least), 0)
        return step, -dot(least, step) / 2
