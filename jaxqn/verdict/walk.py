"""Looking beyond a point that its curvature calls a minimum, along the few directions where that can mislead.

Each walk goes outward in ever longer strides, until f is clearly higher or clearly lower.
"""

from collections.abc import Callable, Sequence
from typing import NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from jaxqn.linalg import clip, where
from jaxqn.linalg.small import row_at

GROWTH = 8  # of the distance, at each stride
FARTHEST = 2  # an outward walk ends once it has passed this multiple of its direction
_CLEAR = 10  # times the least change, that the first stride is expected to change f by
_LONGEST_FIRST = 1 / 4  # of a direction, so that the first stride does not step over what is near
_ALMOST_BACK = 0.99  # a walk back halves what is left of the way, until it has gone this share of it


class Way(NamedTuple):
    """A direction to walk in."""

    wanted: Array
    direction: Array
    first: Array  # the multiple of it to go to first
    back: bool = False  # it leads back to the start, and the walk ends there


def first_stride(curvature: Array, change: Array, eps: float) -> Array:
    """Return the multiple of a direction that should show a clear change, if f has about this `curvature` along it."""
    first = jnp.sqrt(_CLEAR * change / curvature)
    return where(first > 0, clip(first, eps, _LONGEST_FIRST), _LONGEST_FIRST)


def compared(rise: Array, change: Array) -> tuple[Array, Array]:
    """Tell whether a point is clearly lower, and whether it is clearly higher. One that is not finite is higher."""
    lower = jnp.isfinite(rise) & (rise < -change)
    return lower, ~lower & ~(jnp.abs(rise) <= change)


class Walked(NamedTuple):
    """Where the walks have got to."""

    way: Array  # past the last, when they are over
    distance: Array
    lower: Array  # a lower point has been found, at that distance along that way
    rose: Array  # for each way
    evaluations: Array


class Walks(NamedTuple):
    """Some ways from a point, to be walked in turn."""

    ways: Sequence[Way]
    place: Callable[[Array], Array]  # the point that a move leads to

    def point(self, walked: Walked) -> Array:
        """Return the point that has been got to."""
        direction = self.ways[0].direction
        for number, way in enumerate(self.ways[1:], 1):
            direction = where(walked.way == number, way.direction, direction)
        return self.place(walked.distance * direction)

    def run(self, rise: Callable[[Array], Array], change: Array, budget: Array) -> Walked:
        """Walk until a point is lower by more than `change`, or every way is done. `rise(x)` is f there less f here."""
        total = len(self.ways)
        numbers = jnp.arange(total, dtype=jnp.int32)
        wanted = jnp.stack([way.wanted for way in self.ways])
        firsts = jnp.stack([way.first for way in self.ways])
        ends = jnp.array([1 if way.back else jnp.inf for way in self.ways], change.dtype)

        def next_way(way: Array | int) -> Array:
            return jnp.min(where(wanted & (numbers > way), numbers, total))

        def stride(walked: Walked) -> Walked:
            lower, higher = compared(rise(self.point(walked)), change)
            end = row_at(ends, walked.way)
            turns = higher | ~lower & (walked.distance >= jnp.minimum(FARTHEST, _ALMOST_BACK * end))
            way = where(turns, next_way(walked.way), walked.way)
            further = where(lower, walked.distance, jnp.minimum(GROWTH * walked.distance, (walked.distance + end) / 2))
            return Walked(
                way=way,
                distance=where(turns, row_at(firsts, way), further),
                lower=lower,
                rose=walked.rose | higher & (numbers == walked.way),
                evaluations=walked.evaluations + 1,
            )

        def going(walked: Walked) -> Array:
            return (walked.way < total) & ~walked.lower & (walked.evaluations < budget)

        way = next_way(-1)
        start = Walked(
            way=way,
            distance=row_at(firsts, way),
            lower=jnp.array(False),
            rose=jnp.zeros(total, bool),
            evaluations=jnp.zeros((), jnp.int32),
        )
        return lax.while_loop(going, stride, start)
