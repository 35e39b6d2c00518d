"""The tolerances of the default stopping rule. Each is a share of a variable's own size, so none has units."""

from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxqn.linalg import sums, tiny
from jaxqn.step.line import ROUNDING_UNITS, Point
from jaxqn.step.space import Space

RAW_GTOL = 1e-5  # a default success meets this too, if the dtype can
NEGLIGIBLE = 1e-10  # a change in f, as a share of all that f has fallen
_FLOOR = 1e-2  # a variable that goes to 0 keeps this share of its largest value as its size
_LONG = 3e-4  # a step, as a share of that value: an exponential underflows after longer ones
_FEW = 32  # variables for which more digits cost only a step or two, and show up a valley that the model has missed


class Accuracy(NamedTuple):
    """What can be asked of a solve, given the rounding unit `eps` of its coarsest dtype."""

    eps: float
    few: bool

    @classmethod
    def of(cls, space: Space, value_dtype: Any) -> "Accuracy":
        """Return that of some variables and their objective."""
        return cls(max(space.eps, float(jnp.finfo(value_dtype).eps)), space.size <= _FEW)

    @property
    def unit(self) -> float:
        """The relative error to expect of a computed value."""
        return ROUNDING_UNITS * self.eps

    @property
    def step(self) -> float:
        """A step that is not worth taking."""
        return max(1e-11 if self.few else 1e-6, 32 * self.eps)

    @property
    def short(self) -> float:
        """A step that may be rounding's doing."""
        return max(1e-6, 1000 * self.eps)

    @property
    def gradient(self) -> float:
        """At a minimum, no gradient is larger than a change of this much in x would make it."""
        return max(1e-10 if self.few else 1e-5, 128 * self.eps)

    @property
    def noisy_gradients(self) -> tuple[float, float]:
        """The least and the most that this may become, once a new model has failed to do better."""
        most = max(self.gradient, 1e-6, 3 * self.eps**0.5)
        return min(most, max(self.gradient, 1e6 * self.eps)), most

    @property
    def residual(self) -> float:
        """The share of the residuals that a least-squares solve may leave for x to explain."""
        return max(1e-8, self.eps**0.5 / 10)

    @property
    def probe(self) -> float:
        """The length of a probe: long enough to change f by more than its rounding."""
        return max(1e-4, self.eps ** (1 / 3))


class Extents(NamedTuple):
    """Where each variable has been."""

    reach: Array  # its largest magnitude
    faded: Array  # its gradient has become exactly 0 by underflow, so it may be on a plateau

    @classmethod
    def at(cls, x: Array) -> "Extents":
        """Return those of a start."""
        return cls(jnp.abs(x), jnp.zeros(x.shape, bool))

    def after(self, old: Point, new: Point, negligible: Array, analytic: bool) -> "Extents":
        """Take in a step. A gradient that vanishes in a long one has underflowed if the gain was `negligible`.

        An `analytic` function has no truly flat part, so there the gain does not matter.
        """
        s = jnp.abs(new.x - old.x)
        idle = jnp.minimum((old.f - new.f).astype(s.dtype), jnp.abs(old.g) * s) <= negligible + tiny(s)
        fades = (old.g != 0) & (s > _LONG * self.reach) & (analytic or idle)
        return Extents(jnp.maximum(self.reach, jnp.abs(new.x)), (self.faded | fades) & (new.g == 0))


def sizes(x: Array, extents: Extents | None) -> Array:
    """Return the size of each variable."""
    return jnp.abs(x) if extents is None else jnp.maximum(jnp.abs(x), _FLOOR * extents.reach)


def relative_step(here: Point, step: Array, extents: Extents | None) -> Array:
    """Return a step's mean share of the variables' sizes, weighted by how much each variable matters to f."""
    weights = jnp.abs(here.g)
    moved, whole = sums(step, weights * jnp.abs(step), weights * sizes(here.x, extents))
    return moved / jnp.maximum(whole, tiny(step))
