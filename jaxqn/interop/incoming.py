"""What earlier links of an optax chain have done to the gradient.

The optimizer must end where its incoming updates vanish. If they only reweight the gradient, as clipping does,
that is the minimum of the loss. If they add to it, as weight decay does, the search and the pairs must
see that term too: it is taken to be quadratic, with a curvature for each leaf that is fitted as a decay.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from jaxqn.linalg import dot, finite, norm, where
from jaxqn.step.point import Point
from jaxqn.step.space import Space

_MISFIT = 0.01  # the share of what was added that a decay may leave unexplained


def _decay_rates(space: Space, x: Array, added: Array) -> Array:
    """Fit a rate of decay to each leaf. Single numbers share one, since a rate of its own would explain anything."""

    def rate(x: Array, added: Array) -> Array:
        return jnp.maximum(finite(dot(added, x) / dot(x, x)), 0)

    leaves = list(zip(lax.split(x, space.sizes), lax.split(added, space.sizes), strict=True))
    singles = [leaf for leaf in leaves if len(leaf[0]) == 1]
    shared = rate(*map(jnp.concatenate, zip(*singles, strict=True))) if singles else 0
    return jnp.concatenate([jnp.full_like(leaf[0], shared if len(leaf[0]) == 1 else rate(*leaf)) for leaf in leaves])


class AddedTerm(NamedTuple):
    """A quadratic that is 0 at `origin`. It is 0 everywhere if nothing was added."""

    origin: Array
    slope: Array
    curvature: Array

    @classmethod
    def inferred(cls, space: Space, point: Point, updates: Array) -> "AddedTerm":
        """Compare the incoming updates with the loss's own gradient, where they are not frozen at 0."""
        live = updates != 0
        added = where(live, updates - point.g, 0)
        decay = where(added != 0, _decay_rates(space, where(added != 0, point.x, 0), added), 0)
        same_signs = jnp.all(~live | (jnp.sign(updates) == jnp.sign(point.g)))
        adds = ~same_signs | (norm(added - decay * point.x) <= _MISFIT * norm(added))
        return cls(point.x, where(adds, finite(added), 0), where(adds, decay, 0))

    def onto(self, space: Space, point: Point) -> Point:
        """Add the term to a point's value and gradient."""
        s = point.x - self.origin
        value = dot(s, self.slope + self.curvature * s / 2).astype(point.f.dtype)
        return Point.at(space, point.x, point.f + value, point.g + (self.slope + self.curvature * s))
