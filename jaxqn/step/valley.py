"""The second half of the test of a minimum, for a few variables: looking along narrow valleys.

The slope along such a valley is smaller than the one that the rounding of x causes across it, so neither a step nor a
random probe shows it. One probe for each variable, each conjugate to those before, separates the two without moving x.
If a probe promises a fall, the next evaluation leaps there, and the solve goes on from any lower point that it finds.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxqn.linalg import clip, dot, eye, finite, outer, sums, tiny, where
from jaxqn.linalg.small import row_at
from jaxqn.step.box import Region
from jaxqn.step.line import Point, Stride

_LONGEST = 100  # leap, in the variables' sizes
_RETREAT = 1 / 16, 1 / 2  # of a leap that found nothing


class Resolution(NamedTuple):
    """What can be told from rounding, at the point under test."""

    probe: Array  # the length at which rounding and the bend of a valley do equal harm
    fall: Array  # the least that counts
    slope: Array  # the most that a level valley shows, over the variables' sizes
    curvature: Array  # the rounding of a probe's sᵀy


class Valley(NamedTuple):
    """The search around a point that the first half has confirmed."""

    size: Array  # of each variable that can move both ways, and else 0
    least: Resolution
    directions: Array  # in rows
    row: Array  # the one that is being tried
    rest: Array  # the gradient that would be left at the lowest point along those before it
    doubtful: Array  # along one of them f slopes, and curves too little to tell where that ends

    @classmethod
    def blank(cls, like: Array) -> "Valley":
        """Return one that holds a place."""
        least = Resolution(*[jnp.zeros((), like.dtype)] * 4)
        return cls(like, least, eye(like), jnp.zeros((), jnp.int32), like, jnp.array(False))

    @classmethod
    def around(cls, region: Region, here: Point, sizes: Array, response: Array, eps: float) -> "Valley":
        """Take over from the first half, which has measured the `response` to a change of x by its `sizes`."""
        up, down = (region.feasible(here, jnp.full_like(sizes, way)) for way in (1, -1))
        free, g = (up != 0) & (down != 0), region.downhill(here).g
        pulls = where(free, response * jnp.abs(here.x), 0)
        # Each variable moves by a share of its value. One that is too small to matter that way moves by more.
        enough = jnp.minimum(finite(jnp.max(pulls) / response) / 10, 16 * sizes)
        size = where(free, jnp.maximum(jnp.abs(here.x), enough), 0)
        actual, assumed, across = sums(g, pulls, where(free, response * sizes, 0), jnp.abs(g) * size)
        energy = finite(actual * (actual / assumed))  # about the rise of f if x changed by its own value

        probe, height = eps**0.5, jnp.abs(here.f).astype(g.dtype)
        negligible = max(1e-10, 4 * eps) ** 2 * energy
        fall = negligible + probe * height
        noise = probe * jnp.minimum(across, eps * energy) + eps * jnp.sqrt(energy) * jnp.sqrt(height)
        least = Resolution(jnp.full_like(fall, probe), fall, jnp.maximum(2 * noise, fall), eps**2 * energy)
        # An f that has all but vanished did not do so by chance, and leaves nothing to look for.
        return cls.blank(g)._replace(size=size, least=least, rest=where(height > negligible, g, 0))

    @property
    def spent(self) -> Array:
        """Whether every direction has been tried, or the slope that is left could gain nothing over x's whole size."""
        return (self.row >= len(self.size)) | ~(dot(jnp.abs(self.rest), self.size) > self.least.fall)

    def direction(self) -> Array:
        """Return d, for a probe downhill at x - length·d. No variable moves by more than `length` times its size."""
        d = where(self.size > 0, row_at(self.directions, self.row), 0)
        d = finite(d / jnp.max(where(self.size > 0, jnp.abs(d) / self.size, 0)))
        return where(dot(self.rest, d) < 0, -d, d)

    def accepts(self, here: Point, there: Point, length: Array) -> Array:
        """Tell whether a leap has found a lower point."""
        fall = (here.f - there.f).astype(length.dtype)
        return self._is_leap(length) & jnp.isfinite(there.largest) & (fall > self.least.fall / 2)

    def read(self, stride: Stride, length: Array) -> tuple["Valley", Array]:
        """Take in a probe, or a leap that found nothing. Also returns the length of the next."""
        (s, y, sy), least, probed = stride, self.least, ~self._is_leap(length)
        slope = dot(self.rest, s)
        lowest = finite(-slope / jnp.maximum(jnp.abs(sy), tiny(s)))  # as a multiple of s
        stretch = where(probed, clip(lowest, 0, _LONGEST / least.probe), clip(lowest, *_RETREAT))
        leap = (-slope * stretch > 2 * least.fall) & self._is_leap(stretch * length)
        doubtful = probed & (jnp.abs(sy) <= 4 * least.curvature) & (-slope > least.probe * least.slope)

        change = where(probed & (sy > least.curvature / 10), finite(y / sy), 0)
        shares = where(jnp.arange(len(s), dtype=jnp.int32) > self.row, dot(self.directions, change), 0)
        following = self._replace(
            directions=self.directions - outer(shares, s),
            row=where(leap, self.row, self.row + 1),
            rest=where(leap, self.rest, self.rest - slope * change),
            doubtful=self.doubtful | doubtful,
        )
        return following, where(leap, stretch * length, least.probe)

    def _is_leap(self, length: Array) -> Array:
        return length > 2 * self.least.probe
