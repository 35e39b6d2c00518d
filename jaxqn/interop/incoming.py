"""What earlier links of an optax chain have done to the gradient.

The optimizer must end where its incoming updates vanish. If they only reweight the gradient, as clipping does,
that is the minimum of the loss. If they add to it, as weight decay does, the search and the pairs must
see that term too: it is taken to be quadratic, with a curvature for each leaf that is fitted as a decay.

A term that is no decay, such as the other parts of an accumulated gradient, has curvature that the search cannot see,
so its steps may overshoot. The next updates show that by being larger than was foreseen. The search then aims to
remove only a share of them.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from jaxqn.linalg import clip, dot, finite, norm, where
from jaxqn.step.point import Point
from jaxqn.step.region import Region
from jaxqn.step.space import Space

_MISFIT = 0.01  # the share of what was added that a decay may leave unexplained
_SUFFICIENT = 0.25  # the part of the foreseen fall in the updates that must come true, as in a trust region
_LEAST_SHARE = 0.1  # so that updates which jump because the loss has changed, or are noisy, still make progress


def _size(region: Region, point: Point, updates: Array) -> Array:
    """Return the norm of the part of some updates that the bounds leave free."""
    return norm(region.gradient(point._replace(g=updates)))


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
    unknown: Array  # no decay explains it, so its true curvature may be anything
    updates: Array
    share: Array  # of the updates that the search is to remove

    @classmethod
    def inferred(cls, space: Space, region: Region, point: Point, updates: Array, due: Array) -> "AddedTerm":
        """Compare the incoming updates with the loss's own gradient, where they are not frozen at 0.

        `due` is what the last term's `next_due` gave, or 0 if that term was not unknown.
        """
        live = updates != 0
        added = where(live, updates - point.g, 0)
        decay = where(added != 0, _decay_rates(space, where(added != 0, point.x, 0), added), 0)
        explained = norm(added - decay * point.x) <= _MISFIT * norm(added)
        same_signs = jnp.all(~live | (jnp.sign(updates) == jnp.sign(point.g)))
        unknown = ~explained & (~same_signs | (due > 0))  # a chain that has added once does not merely reweight
        adds = explained | unknown
        share = where(unknown & (due > 0), clip(due / _size(region, point, updates), _LEAST_SHARE, 1), 1)
        slope = where(adds, finite(added - (1 - share) * updates), 0)
        return cls(point.x, slope, where(adds, decay, 0), unknown, updates, share)

    def onto(self, space: Space, point: Point) -> Point:
        """Add the term to a point's value and gradient."""
        s = point.x - self.origin
        value = dot(s, self.slope + self.curvature * s / 2).astype(point.f.dtype)
        return Point.at(space, point.x, point.f + value, point.g + (self.slope + self.curvature * s))

    def next_due(self, space: Space, region: Region, start: Point, end: Point) -> Array:
        """Return the size of the next updates at which their share would be 1. Larger ones get less in proportion."""
        foreseen = where(self.updates != 0, self.onto(space, end).g + (1 - self.share) * self.updates, 0)
        before = _size(region, start, self.updates)
        after = _size(region, end, foreseen)
        return finite(self.share * (after + (1 - _SUFFICIENT) * jnp.maximum(before - after, 0)))
