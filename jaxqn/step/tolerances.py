"""The tolerances of the default stopping rule. Each is a share of f or of x, so none has units."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array
from jax.typing import DTypeLike

from jaxqn.linalg import where
from jaxqn.step.space import Space

FEW_VARIABLES = 32  # up to here a Hessian costs about as much as a descent, and more digits only a step or two
SMALL_GRADIENT = 1e-5  # SciPy's default gtol. A default success meets it too, if the dtype can
ROUNDING_UNITS = 16  # how many of them a computed value may be off by

# The share of f's fall that a slow solve may leave grows with the steps since its gradient became small.
_ACCEPTABLE = 1e-6  # the most
_ACCEPTABLE_AT_LAST = 1e-4  # or this, when the steps are running out
_ACCEPTABLE_HANDFUL = 1e-22  # a small model will get through any valley, so this ends only a flat minimum at 0
_HANDFUL = 8  # variables: fewer than the smallest networks have
_WAIT = 25  # steps until it has grown to that
_STEEPNESS = 16  # the power by which it grows, so that it is next to nothing at first


class Tolerances(NamedTuple):
    """What can be asked of a solve."""

    eps: float  # the rounding unit of its coarsest dtype
    variables: int

    @classmethod
    def of(cls, space: Space, value_dtype: DTypeLike) -> "Tolerances":
        """Return those for some variables and their objective."""
        return cls(eps=max(space.eps, float(jnp.finfo(value_dtype).eps)), variables=space.size)

    @property
    def few(self) -> bool:
        """Whether there are few variables."""
        return self.variables <= FEW_VARIABLES

    @property
    def rounding(self) -> float:
        """The relative error to expect of a computed value."""
        return ROUNDING_UNITS * self.eps

    @property
    def xtol(self) -> float:
        """The relative change in x that a descent does not go on for: 11 digits, or 7 with many variables."""
        return max(1e-11 if self.few else 1e-7, 4 * self.eps)

    @property
    def ftol(self) -> float:
        """The same for f. It is below the rounding of f, since slopes can lead on where values no longer do."""
        return max(1e-19 if self.few else 1e-11, self.eps**1.2 * (self.eps > 1e-10))

    @property
    def negligible(self) -> float:
        """A measured gain, as a share of f, that needs no further try. It allows for a model that was too modest."""
        return max(4 * self.eps, 100 * self.ftol)

    @property
    def unreachable(self) -> float:
        """The same, once Newton's step has failed to get it: the noise of f if a third of its digits are lost."""
        return max(self.eps ** (2 / 3), self.rounding, self.negligible)

    @property
    def smallish_gradient(self) -> float:
        """The gradient from which steps count as slow. A dense model's dips below `SMALL_GRADIENT` only seldom."""
        return 100 * SMALL_GRADIENT if self.few else SMALL_GRADIENT

    def acceptable(self, steps: Array, last_chance: Array) -> Array:
        """Return the share of f's fall that may be left, so many steps after the gradient first became small."""
        share = _ACCEPTABLE * jnp.minimum(steps / _WAIT, 1) ** _STEEPNESS
        if self.variables <= _HANDFUL:
            share = jnp.minimum(share, _ACCEPTABLE_HANDFUL)
        return where(last_chance, _ACCEPTABLE_AT_LAST, share)
