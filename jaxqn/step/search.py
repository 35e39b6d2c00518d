"""One line search, a trial at a time, and the model to start again from. The solvers and optax's face share these."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxqn.linalg import dot, eps, norm, tiny, where
from jaxqn.methods.base import Method, Pair, make_pair
from jaxqn.searches.base import Bracket, LineSearch, Trial
from jaxqn.step.point import Point
from jaxqn.step.region import Ray, Reached, Region
from jaxqn.step.tolerances import NOISY_DIGITS

_SAFETY = 4  # times what has been seen, of noise or of a fall in f, that is clearly more
_BEYOND_SLOPES = 10  # a change in f that is this many times what the slopes allow is noise, if it is small


class Line(NamedTuple):
    """A search along x + t·direction."""

    direction: Array
    slope: Array  # gᵀ·direction
    bracket: Bracket
    fresh: Array  # the model knows nothing yet, so the first trial is a guess

    @classmethod
    def along(cls, search: LineSearch, g: Array, direction: Array, step: Array, fresh: Array) -> "Line":
        """Begin a search, with a first trial at `step`."""
        return cls(direction, dot(g, direction), search.start(step, direction), fresh)

    @property
    def ray(self) -> Ray:
        """The next trial."""
        return Ray(self.direction, self.slope, self.bracket.step, wary=self.bracket.high.rise == jnp.inf)


class Finding(NamedTuple):
    """What one trial showed."""

    bracket: Bracket
    accepted: Array
    failed: Array
    descended: Array
    contradicted: Array  # f rose by more than rounding, though the slope was downhill at both ends
    minus_infinity: Array
    excess: Array  # see `Pair`
    noise: Array  # the error to expect in f, if this trial showed noise, and else 0


def descends(slope: Array) -> Array:
    """Tell whether a slope is negative and in range."""
    return jnp.isfinite(slope) & (slope < -tiny(slope))


def most_noise(point: Point, unit: float) -> Array:
    """Return the largest error in f that can be put down to rounding."""
    return unit**NOISY_DIGITS * jnp.abs(point.f).astype(point.x.dtype)


def judge_trial(search: LineSearch, line: Line, current: Point, reached: Reached, error: Array) -> Finding:
    """Show a trial to the search. Changes in f up to `error` are not believed: slopes stand in for them."""
    step = line.bracket.step
    rise = (reached.point.f - current.f).astype(step.dtype)
    sound = jnp.isfinite(reached.point.grad_max)
    if search.guarded:
        sound &= jnp.isfinite(reached.slope)
    flat = sound & (jnp.abs(rise) <= error)

    unit = -line.slope if search.guarded else jnp.ones_like(step)
    believed = where(flat, reached.trapezoid, rise)
    trial = Trial(step, where(sound, believed / unit, jnp.inf), where(sound, reached.slope / unit, 0))
    # A step that has gone far out onto a level, where nothing more can be learned, is too long.
    stranded = (reached.point.grad_max == 0) & (_SAFETY * (error - rise) < -reached.trapezoid)
    trial = trial._replace(slope=where(stranded, 1, trial.slope))
    bracket, ruling = search.judge(line.bracket, trial, flat, line.fresh)

    excess = rise - reached.trapezoid
    unexplained = jnp.abs(rise) > _BEYOND_SLOPES * step * jnp.maximum(jnp.abs(reached.slope), -line.slope)
    small = jnp.abs(rise) <= most_noise(current, eps(step))
    noisy = sound & ~flat & unexplained & small
    return Finding(
        bracket=bracket,
        accepted=ruling.accepted,
        failed=ruling.failed,
        descended=sound & (rise <= 0),
        contradicted=~sound | (rise > error) & (reached.slope < line.slope / 2) & ~noisy,
        minus_infinity=reached.point.f == -jnp.inf,
        excess=where(sound & ~flat & (jnp.abs(excess) > error), excess, 0),
        noise=where(noisy, _SAFETY * jnp.abs(rise), 0),
    )


def secant_pair(region: Region, g: Array, step: Array, reached: Reached, excess: Array, taken: Array) -> Pair:
    """Return what a method learns from a step along -H·g."""
    secant = reached.secant
    Bs = region.hessian_step(g, step, secant)
    return make_pair(secant.s, secant.y, secant.sy, Bs=Bs, g=g, excess=excess, taken=taken)


def preconditioned_length(method: Method, g: Array) -> Array:
    """Return the length of a gradient in the metric of the method's first matrix H₀."""
    preconditioned = method.seed(g)
    return norm(g) if preconditioned is g else jnp.sqrt(dot(g, preconditioned))


def first_scale(method: Method, length: Array, guarded: bool) -> Array:
    """Return c for the model H = c·H₀ that knows nothing yet, given the gradient's `preconditioned_length`.

    The first trial has length 1, unless the method sets a scale, or the search is not `guarded` and H₀ is kept.
    """
    if method.initial_scale is not None:
        return jnp.asarray(method.initial_scale)
    if not guarded:
        return jnp.ones_like(length)
    return where(descends(-length), 1 / jnp.maximum(length, tiny(length)), 1)
