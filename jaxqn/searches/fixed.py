"""A constant step length."""

from typing import ClassVar

import jax.numpy as jnp
from jax import Array

from jaxqn import _checks as check
from jaxqn._pytrees import Real, record
from jaxqn.searches.base import Bracket, LineSearch, Ruling, Trial


@record
class FixedStep(LineSearch):
    """The settings of `fixed_step`."""

    a: Real

    guarded: ClassVar[bool] = False

    def start(self, step: Array, direction: Array) -> Bracket:
        return super().start(jnp.asarray(self.a, step.dtype), direction)

    def judge(self, bracket: Bracket, trial: Trial, flat: Array, fresh: Array) -> tuple[Bracket, Ruling]:
        finite = trial.rise != jnp.inf
        return bracket, Ruling(finite, ~finite)


def fixed_step(a: Real) -> LineSearch:
    """Make every step exactly x - a·H·g, uphill or not. The first H is I unless the method sets a scale.

    The last iterate is returned. A step to a non-finite point ends the solve before it,
    with `Status.DIVERGED`.

    Args:
        a: The step length.
    """
    return FixedStep(check.positive("a", a))
