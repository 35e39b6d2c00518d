"""The test that a point is a minimum, which every machine's default stopping rule can call on.

A probe moves every variable at once, each by a small share of its own size, and so shows how each gradient
responds to a relative change in x. At a minimum, no gradient is larger than a tiny such change would make it.
That does not depend on the units of f or of any variable, nor on what the model believes.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from jaxqn.linalg import clip, finite, sums, tiny, where
from jaxqn.step.accuracy import Accuracy, Extents, sizes
from jaxqn.step.box import Region
from jaxqn.step.line import Point, Stride

_MOST_PROBES = 4
_BEND = 0.4  # how far f may be from a parabola: x⁴ gives 1/4, and an exponential wall nearly 1/2
_SLIGHT = 1e-2  # no variable of many is held to less than this share of what the typical one is
RETREAT = 1 / 32  # of a probe that went too far


class Answer(NamedTuple):
    """What the probes so far say. If the point is neither confirmed nor refused, another follows."""

    response: Array  # each gradient's largest change, for a relative change of 1 in x
    confirmed: Array
    refused: Array
    contradicted: Array  # the value at the last probe does not fit the slopes
    length: Array  # of the next


def scatter(like: Array, count: Array) -> Array:
    """Return numbers of size 1/2 to 1 and of either sign, which look random and depend on the count alone."""
    mixed = (lax.iota(jnp.uint32, len(like)) + 1) * (2 * jnp.maximum(count, 1).astype(jnp.uint32) + 1)
    mixed *= jnp.uint32(0x9E3779B1)
    centred = ((mixed ^ mixed >> 15) * jnp.uint32(0x85EBCA6B) >> 16).astype(like.dtype) / 2**16 - 0.5
    return centred + where(centred < 0, -0.5, jnp.full_like(like, 0.5))


class Test(NamedTuple):
    """A point under test, after the probes that have been `made`."""

    region: Region
    accuracy: Accuracy
    here: Point
    extents: Extents
    decrease: Array  # of f, since the start
    made: Array

    def direction(self) -> Array:
        """Return d, for a probe at x - length·d. The first goes downhill, the second back, and the rest at random."""
        here, usual, g = self.here, self.accuracy.probe, self.region.downhill(self.here).g
        shares = scatter(g, self.made)
        shares = where((self.made < 2) & (g != 0), jnp.sign(g) * jnp.abs(shares), shares)
        move = usual * sizes(here.x, self.extents) * where(self.made == 1, -shares, shares)
        return self.region.feasible(here, self.region.inward(here.x, move)) / usual

    def read(self, there: Point, stride: Stride, length: Array, error: Array, response: Array, noise: Array) -> Answer:
        """Take in a probe. `error` is the rounding of f.

        Once nothing better can be found, `noise` is how much noise f may have, and until then 0.
        """
        here, accuracy, (reach, faded), count = self.here, self.accuracy, self.extents, self.made + 1
        g, y, moved = self.region.downhill(here).g, finite(there.g - here.g), stride.s != 0
        size = sizes(here.x, self.extents)
        energies, shrunk = jnp.abs(stride.s * y), size > jnp.abs(here.x)
        terms, worth, slope, fades, flats = sums(
            g,
            energies * jnp.square(where(moved, reach / stride.s, 0)),
            where(shrunk, energies, 0),
            stride.s * g,
            faded,
            faded & moved & (jnp.abs(y) <= tiny(y) / accuracy.eps**2),
        )
        # The slopes at the two ends must account for the rise of f. They do not if the gradient is wrong.
        misfit = jnp.abs((there.f - here.f).astype(g.dtype) - slope - stride.sy / 2)
        error = where(length < accuracy.probe, 0, (error + accuracy.unit * terms) * (accuracy.probe / length))
        fits = jnp.isfinite(there.largest) & (misfit <= _BEND * stride.sy + error) & (length > accuracy.unit)

        # A variable that has shrunk is taken to be on its way to 0, and keeps a size. If that size is worth more
        # than all that f has fallen, then it is small and not 0, and the response is cut down to match.
        cut = where(worth > 0, jnp.minimum(1 / length, jnp.sqrt(self.decrease / worth)), 1 / length)
        response = jnp.maximum(response, where(fits & (length <= accuracy.probe), jnp.abs(y) * cut, 0))
        # Noise excuses a gradient whose gain it would hide, unless it is range that has run out, and not precision.
        hidden = clip(length * jnp.sqrt(noise / stride.sy) / 10, *accuracy.noisy_gradients)
        noisy = (noise > 0) & (stride.sy > accuracy.eps**1.5 * self.decrease)
        tolerance = where(noisy, hidden, accuracy.gradient)
        allowed = jnp.minimum(tolerance, length / 4) * response
        if not accuracy.few:  # some of many variables matter so little that rounding in the others keeps them back
            share = _SLIGHT * accuracy.gradient * sums(g, response * size, size)[0] / len(g)
            allowed = jnp.maximum(allowed, where(size > 0, share / size, 0))
        large, far = sums(g, ~(jnp.abs(g) <= allowed), jnp.abs(g) > 1000 * allowed)

        # A gradient that has faded to 0 must come back on both sides. Else this is the tail of a slope without end.
        # And a misfit that only rounding excuses must not grow with the probe, as a wrong gradient's does.
        doubtful = (misfit > _BEND * stride.sy) & (stride.sy > 0) & (count == 1)
        confirmed = fits & (stride.sy >= 0) & (large == 0) & (flats == 0) & ((fades == 0) | (count > 1)) & ~doubtful
        hopeless = (flats > 0) | fits & ((stride.sy < 0) | (far > 0) & (count > 1))
        usual = jnp.minimum(length, accuracy.probe)
        length = where(fits, where(doubtful, 8 * length, usual), RETREAT * usual)
        return Answer(response, confirmed, ~confirmed & (hopeless | (count >= _MOST_PROBES)), ~fits, length)


def leaves_saddle(here: Point, there: Point, stride: Stride, trapezoid: Array, error: Array) -> Array:
    """Tell whether a probe found f curving down, and lower. The solve then goes on from there."""
    lower = ((there.f - here.f).astype(error.dtype) < -error) & (trapezoid < 0)
    return jnp.isfinite(there.largest) & (stride.sy < 0) & lower


def as_tested(region: Region, accuracy: Accuracy, extents: Extents, decrease: Array) -> Region:
    """Return the region as the default rule sees it, where a negligible distance from a bound is none."""
    return region.holding_near(accuracy.step * extents.reach, accuracy.eps**1.5 * decrease)
