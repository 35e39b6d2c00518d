"""The tolerances of the default stopping rule. All but `SMALL_GRADIENT` are shares of f or of x, with no units."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array
from jax.typing import DTypeLike

from jaxqn.linalg import where
from jaxqn.step.space import Space

FEW_VARIABLES = 32  # up to here a Hessian costs about as much as a descent, and more digits only a step or two
HANDFUL = 8  # variables: fewer than the smallest networks have, and no more than a warm start takes steps
SMALL_GRADIENT = 1e-5  # SciPy's default gtol. A default success meets it too, if the dtype can
ROUNDING_UNITS = 16  # how many of them a computed value may be off by
FLOOR = 4  # and the fewest that can be told from 0
SLIGHT = 1e-2  # a share that is clearly less than the whole, and far above rounding in any dtype
MOST = 0.8  # a share that is most of the whole
GROWTH = 8  # the ratio by which two lengths clearly differ, and so that of one stride to the last
PATIENCE = 20  # steps to wait for progress. An ordinary fit takes under ten in all
IDLE = 8  # steps to wait once the model's promise is lost in rounding, since the gradient falls unsteadily
NOISY_DIGITS = 1 / 3  # the share of f's digits that noise usually takes at most, and that it always leaves

_DIGITS = 1.17  # times those of the dtype, that a descent aims at in f: slopes lead on where values no longer do
_MODESTY = 20  # times what a model promised, that the measured gap may be

# The share of f's fall that a slow solve may leave, as at Ipopt's acceptable level.
ACCEPTABLE = 1e-6
_ACCEPTABLE_HANDFUL = 1e-22  # a small model will get through any valley, so this ends only a flat minimum at 0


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
    def ftol(self) -> float:
        """The gap, as a share of f, that a descent aims at: 5e-19 in float64, and 8e-9 in float32.

        With many variables each further digit costs several steps, so there float64 asks no more than float32.
        """
        return max(self.eps, 0 if self.few else float(jnp.finfo(jnp.float32).eps)) ** _DIGITS

    @property
    def negligible(self) -> float:
        """A measured gap, as a share of f, that needs no further try."""
        return max(FLOOR * self.eps, _MODESTY * self.ftol)

    @property
    def unreachable(self) -> float:
        """The same, once Newton's step has failed to close it: the noise that is usual in f."""
        return max(self.eps ** (1 - NOISY_DIGITS), self.rounding)

    def acceptable(self, last_chance: Array) -> Array:
        """Return the share of f's fall that a slow solve may leave. It is more when the steps are running out."""
        share = _ACCEPTABLE_HANDFUL if self.variables <= HANDFUL else ACCEPTABLE
        return where(last_chance, ACCEPTABLE / SLIGHT, jnp.float32(share))
