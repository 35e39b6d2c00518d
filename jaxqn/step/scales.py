"""Measuring the variables' scales, before the first step or after a model has failed.

A probe moves every variable at once, each by its own length. From the change y in the gradient, the lengths are
adjusted until every variable's |s·y| is about the same. Their squares are then the diagonal of a first model.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxqn.linalg import finite, tiny, where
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
    return jnp.log(jnp.clip(jnp.abs(v), tiny(v), 1 / tiny(v)))


def _mean(v: Array, used: Array) -> Array:
    return jnp.sum(where(used, v, 0)) / jnp.maximum(jnp.sum(used.astype(v.dtype)), 1)


def _spread(logs: Array, used: Array) -> Array:
    return jnp.sqrt(_mean(jnp.square(logs - _mean(logs, used)), used))


def look_unlike(x: Array, g: Array) -> Array:
    """Tell whether a start or its gradient has entries of very different sizes, or the start is far from size 1."""
    sizes = _log(x)
    spread = jnp.maximum(_spread(_log(g), g != 0), _spread(sizes, x != 0))
    return (spread > _UNLIKE) | (jnp.abs(_mean(sizes, x != 0)) > 4.5)


def first_lengths(sizes: Array, g: Array, accuracy: Accuracy) -> Array:
    """Return a share of each variable's size. One with no size gets what would change f as much as the others do."""
    logs, slopes, sized, sloped = _log(sizes), _log(g), sizes > 0, g != 0
    worth = where(jnp.any(sized & sloped), _mean(logs + slopes, sized & sloped), _mean(slopes, sloped))
    logs = where(sized, logs, worth - where(sloped, slopes, _mean(slopes, sloped)))
    return max(_SHARE / 10, accuracy.probe) * jnp.exp(logs)


def direction(region: Region, x: Array, lengths: Array, count: Array) -> Array:
    """Return d, for a probe at x - d."""
    return region.inward(x, jnp.sign(scatter(x, count)) * lengths)


def read(here: Point, there: Point, stride: Stride, lengths: Array, count: Array, accuracy: Accuracy) -> Scales:
    """Take in a probe, which follows `count` others."""
    g, sound = here.g, jnp.isfinite(there.largest)
    response = jnp.abs(stride.y) + accuracy.unit * jnp.abs(g)
    used = (stride.s != 0) & (response > 0)
    energies = _log(stride.s) + _log(response)
    energy = _mean(energies, used)
    excess = where(used, energies - energy, 0)
    logs = where(used, _log(stride.s), _log(lengths)) - excess / 2

    # The next probe changes the gradient by a small share, and x by much more than its rounding.
    pull = jnp.log(_SHARE * _mean(jnp.exp(_log(g) + logs - energy), used))
    least = jnp.max(where(used, _log(16 * accuracy.unit * here.x) - logs, -jnp.inf))
    stretch = jnp.clip(finite(jnp.maximum(pull, least)), -12, 12)
    ahead = where(sound, jnp.exp(logs + where(used, stretch, 0)), RETREAT**2 * lengths)
    balanced = (_spread(excess, used) <= _BALANCED) & (jnp.max(jnp.abs(excess)) <= 3 + jnp.log(len(g)))
    known = (count + 1 >= _MOST_PROBES) | sound & balanced & (jnp.abs(stretch) < 5)

    # Far from a minimum a variable may have next to no curvature, and a step that trusts it lands on a plateau.
    sized, alike = used & (here.x != 0), _spread(logs, used) <= _ALIKE
    shares = logs - _log(here.x)
    logs -= where(sized, jnp.clip(shares - _mean(shares, sized) - 1, 0, 7), 0)
    centre = _mean(logs, used)
    logs = where(alike, 0, jnp.clip(2 * (logs - centre), -60, 60))
    first_step = _mean(2 * centre - energy + logs + _log(g) - _log(_FIRST_STEP * here.x), sized & (g != 0))
    scale = jnp.exp(jnp.clip(2 * centre - energy - jnp.clip(first_step, 0, 4), -80, 80))
    return Scales(where(known, where(sound, jnp.exp(logs), 1), ahead), where(sound, scale, 1), known)
