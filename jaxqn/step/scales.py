"""Measuring the variables' scales, before the first step or after a model has failed.

A probe moves every variable at once, each by its own length. From the change y in the gradient, the lengths are
adjusted until every variable's |s·y| is about the same. Their squares are then the diagonal of a first model.
"""

import math
from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxqn.linalg import clip, finite, sums, tiny, where
from jaxqn.step.accuracy import Accuracy
from jaxqn.step.box import Region
from jaxqn.step.confirm import RETREAT, scatter
from jaxqn.step.line import Point, Stride

_FIRST_STEP = 0.2  # the most, as a typical share of a variable's size
_MOST_PROBES = 7
_SHARE = 1e-2  # of the gradient, by which a probe should change it
# Spreads are standard deviations of natural logarithms. That of normal numbers is 1.1.
_UNLIKE, _BALANCED, _ALIKE = 1.8, 1.3, 1.0


class Scales(NamedTuple):
    """The next probe's lengths or, once they are `known`, the model H = scale·diag(measured)."""

    measured: Array
    scale: Array
    known: Array


def _log(v: Array) -> Array:
    return jnp.log(clip(jnp.abs(v), tiny(v), 1 / tiny(v)))


def _means(*pairs: tuple[Array, Array]) -> list[Array]:
    """Return the mean of each vector over its mask, or 0 if that is empty."""
    totals = sums(pairs[0][0], *(part for v, used in pairs for part in (where(used, v, 0), used)))
    return [total / jnp.maximum(count, 1) for total, count in zip(totals[::2], totals[1::2], strict=True)]


def look_unlike(x: Array, g: Array, accuracy: Accuracy) -> Array:
    """Tell whether a start or its gradient has entries of very different sizes, or the start is far from size 1."""
    logs = (_log(x), x != 0), (_log(g), g != 0)
    size, slope, size2, slope2 = _means(*logs, *((v * v, used) for v, used in logs))
    # Rare features spread a regression's gradient too, and there a common scale does better.
    unlike_slopes = slope2 - slope * slope > (_UNLIKE if accuracy.few else 2 * _UNLIKE) ** 2
    return unlike_slopes | (size2 - size * size > _UNLIKE**2) | (jnp.abs(size) > 4.5)


def first_lengths(sizes: Array, g: Array, accuracy: Accuracy) -> Array:
    """Return a share of each variable's size. One with no size gets what would change f as much as the others do."""
    logs, slopes, sized, sloped = _log(sizes), _log(g), sizes > 0, g != 0
    worth, slope = _means((logs + slopes, sized & sloped), (slopes, sloped))
    logs = where(sized, logs, where(worth == 0, slope, worth) - where(sloped, slopes, slope))
    return max(_SHARE / 10, accuracy.probe) * jnp.exp(logs)


def direction(region: Region, x: Array, lengths: Array, count: Array) -> Array:
    """Return d, for a probe at x - d."""
    return region.inward(x, jnp.sign(scatter(x, count)) * lengths)


def read(here: Point, there: Point, stride: Stride, lengths: Array, count: Array, accuracy: Accuracy) -> Scales:
    """Take in a probe, which follows `count` others."""
    g, sound = here.g, jnp.isfinite(there.largest)
    response = jnp.abs(stride.y) + accuracy.unit * jnp.abs(g)
    used = (stride.s != 0) & (response > 0)
    sized, sizes, slopes, logs = used & (here.x != 0), _log(here.x), _log(g), _log(where(used, stride.s, lengths))
    energies = logs + _log(response)
    (energy,) = _means((energies, used))
    excess = where(used, energies - energy, 0)
    logs -= excess / 2  # of lengths that would all have the same energy

    outlying = (jnp.abs(excess) > 3 + math.log(len(g))).astype(g.dtype)
    overall = excess * excess, outlying, jnp.exp(slopes + logs - energy), logs, logs * logs
    imbalance, outliers, pull, centre, square, share = _means(*((v, used) for v in overall), (logs - sizes, sized))
    # The next probe changes the gradient by a small share, and x by much more than its rounding.
    least = math.log(16 * accuracy.unit) + jnp.max(where(sized, sizes - logs, -jnp.inf))
    most = where(least > -jnp.inf, math.log(_FIRST_STEP) - share, 12)  # a penalty's slope never changes
    stretch = clip(finite(jnp.maximum(jnp.minimum(jnp.log(_SHARE * pull), most), least)), -12, 12)
    balanced = (imbalance <= _BALANCED**2) & (outliers == 0) & (jnp.abs(stretch) < 5)
    known = (count + 1 >= _MOST_PROBES) | sound & balanced

    # Far from a minimum a variable may have next to no curvature, and a step that trusts it lands on a plateau.
    capped = logs - where(sized, clip(logs - sizes - share - 1, 0, 7), 0)
    shape = where(square - centre * centre > _ALIKE**2, clip(2 * (capped - centre), -60, 60), 0)
    scale = 2 * centre - energy
    (first_step,) = _means((scale + shape + slopes - sizes - math.log(_FIRST_STEP), sized & (g != 0)))
    scale = where(sound, jnp.exp(clip(scale - clip(first_step, 0, 4), -80, 80)), 1)
    measured = jnp.exp(where(known, shape, logs + where(used, stretch, 0)))
    return Scales(where(sound, measured, where(known, 1, RETREAT**2 * lengths)), scale, known)
