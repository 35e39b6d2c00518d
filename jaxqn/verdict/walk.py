"""Looking around a minimum that is not strict, along the few directions where its curvature can mislead.

Each walk goes one way and then the other, in ever longer strides, until f is clearly higher or clearly lower.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from jaxqn.linalg import any_of, clip, dot, finite, greatest, quotient, select, sums, where
from jaxqn.linalg.small import row_at
from jaxqn.step.region import Box
from jaxqn.step.status import Grade
from jaxqn.step.tolerances import FLOOR, GROWTH, SLIGHT
from jaxqn.verdict import judge
from jaxqn.verdict.curvature import Curvature
from jaxqn.verdict.judge import CLEAR, FARTHEST, Levels
from jaxqn.verdict.ruling import Verdict
from jaxqn.verdict.site import Site
from jaxqn.xla.hints import once, settled_number

_CLEARLY_NEGATIVE = 1e-3  # a curvature, beside that of each variable alone, that is more than a valley's bend gives
_ONWARD, _BACK, _ACROSS, _ACROSS_REVERSED, _DRIFT_ONWARD, _DRIFT_BACK, _OVER = range(7)  # two legs to a direction


def first_stride(curvature: Array, change: Array, eps: float) -> Array:
    """Return the multiple of a direction that should show a clear change, if f has about this `curvature` along it."""
    first = jnp.sqrt(CLEAR * change / curvature)
    longest = FARTHEST / GROWTH  # so that it does not step over what is near
    return where(first > 0, clip(first, eps, longest), longest)


def compared(rise: Array, change: Array) -> tuple[Array, Array]:
    """Tell whether a point is clearly lower, and whether it is clearly higher. One that is not finite is higher."""
    lower = jnp.isfinite(rise) & (rise < -change)
    return lower, ~lower & ~(jnp.abs(rise) <= change)


def _of_leg(rows: Array, leg: Array) -> Array:
    """Return the row of a leg's direction."""
    return row_at(rows, quotient(leg, 2))


class _Walked(NamedTuple):
    """Where the walks have got to."""

    leg: Array
    distance: Array
    lower: Array  # a lower point has been found, at that distance on that leg
    rose: Array  # a bit for each leg
    evaluations: Array

    def rose_on(self, leg: int) -> Array:
        return self.rose & (1 << leg) != 0

    def point(self, site: Site, directions: Array) -> Array:
        x = site.point.x
        direction = _of_leg(directions, self.leg)
        move = where(self.leg & 1 == 0, self.distance, -self.distance) * direction
        past_the_start = (self.leg == _DRIFT_BACK) & (self.distance > 1) & (direction != 0)
        move = where(past_the_start, (2 - self.distance) * (x - direction) - x, move)
        return site.region.cell(x, False).clip(site.objective.space.rounded(x + move))


def _walk(site: Site, directions: Array, wanted: Array, firsts: Array, changes: Array, budget: Array) -> _Walked:
    """Walk until a point is clearly lower, or every leg is done. The arrays have an entry for each direction."""

    def after(leg: Array | int) -> Array:
        legs = jnp.arange(_OVER, dtype=jnp.int32)
        return jnp.min(where(jnp.repeat(wanted, 2) & (legs > leg), legs, _OVER))

    def stride(walked: _Walked) -> _Walked:
        x = walked.point(site, directions)
        f = site.objective.value(x, site.problem)
        rise = (f + jnp.asarray(site.region.penalty(x), f.dtype) - site.point.f).astype(x.dtype)
        lower, higher = compared(rise, _of_leg(changes, walked.leg))
        # The way back leads to the start, and since that may be on the plateau too, on to 0. Each stride goes halfway.
        back = walked.leg == _DRIFT_BACK
        stage = jnp.ceil(walked.distance + SLIGHT)
        further = where(back, (walked.distance + stage) / 2, GROWTH * walked.distance)
        turns = higher | ~lower & where(back, stage > 2, walked.distance >= FARTHEST)
        leg = where(turns, after(walked.leg), walked.leg)
        distance = where(turns, _of_leg(firsts, leg), where(lower, walked.distance, further))
        rose = walked.rose | higher.astype(jnp.int32) << walked.leg
        return _Walked(leg, distance, lower, rose, walked.evaluations + 1)

    leg = after(-1)
    start = _Walked(leg, _of_leg(firsts, leg), jnp.array(False), rose=jnp.int32(0), evaluations=jnp.int32(0))
    return lax.while_loop(lambda last: (last.leg < _OVER) & ~last.lower & (last.evaluations < budget), stride, start)


def look_around(
    site: Site, curvature: Curvature, levels: Levels, wanted: Array, budget: Array, underflowed: Array | bool
) -> tuple[Verdict, Array]:
    """Walk along the solve's way, across the least curvature, and along the way of the variables that are adrift."""
    objective = site.objective
    eps = site.tolerances.eps
    x = site.point.x
    scales = curvature.scales
    change = once(judge.least_change(levels, site.tolerances))

    # The whole way shows a slope without end, or a wrong gradient.
    way = x - site.region.clip(objective.space.flatten(site.problem.x0))
    if isinstance(site.region, Box):
        way = where(site.region.edge(x), 0, way)
    far = jnp.abs(way) >= SLIGHT * site.sizes

    # The least curvature shows a saddle, or a valley that rounding hides.
    room = jnp.maximum(site.sizes, finite(jnp.sqrt(change) / SLIGHT * scales))
    shrink = 1 / greatest(jnp.abs(curvature.weakest) / room)
    saddle = curvature.least < -_CLEARLY_NEGATIVE  # there a search may have taken a hump for noise

    # A variable is adrift if its whole way no longer matters, as on a plateau, or if Newton's step is still long.
    idle = jnp.abs(way) <= jnp.sqrt(change / SLIGHT) * scales
    moving = (jnp.abs(curvature.newton) >= SLIGHT * jnp.abs(x)) & (curvature.newton != 0)
    leaving = far & (idle | moving & (x * curvature.newton > 0))

    directions = jnp.stack([way, finite(shrink * curvature.weakest), where(far & (idle | moving), way, 0)])
    moved = directions != 0
    parts = where(moved, jnp.square(x / scales)[None], 0)  # only the variables that move add their rounding
    counts, energies, lengths = sums(x, moved, parts, jnp.square(directions / scales[None]))
    noise = where(saddle, 0, jnp.full_like(change, levels.noise))
    changes = judge.least_change(levels._replace(energy=energies, noise=noise), site.tolerances)
    across = jnp.maximum(jnp.abs(curvature.least) * shrink**2, FLOOR * eps * lengths[1])
    firsts = first_stride(jnp.stack([jnp.maximum(lengths[0], levels.decrease), across, 0 * change]), changes, eps)
    walked = _walk(site, directions, wanted & (counts > 0), firsts, changes, budget)
    finished = wanted & (walked.leg == _OVER)
    if curvature.matrix is None:
        # Conjugate gradients may find only a poor way down. A descent from beside the saddle finds a better.
        pushed = finished & saddle & jnp.logical_not(levels.retried)
        walked = select(pushed, walked._replace(leg=jnp.int32(_ACROSS), distance=firsts[1], lower=pushed), walked)
        finished &= ~pushed

    # One smooth formula has no level part, though a bound can leave a variable with no effect.
    underflowed |= objective.analytic and site.problem.constraints is None
    gap = jnp.maximum(curvature.gap, judge.least_gap(site.g, scales))
    endless = finished & ~walked.rose_on(_ONWARD) & any_of(far)
    dead_end = endless & judge.is_running_off(dot(site.g, way), gap, underflowed)
    ran_off = finished & leaving & walked.rose_on(_DRIFT_BACK) & ~walked.rose_on(_DRIFT_ONWARD)
    grade = where(curvature.positive, int(Grade.ROUGH), jnp.int32(Grade.FLAT))
    grade = where(any_of(ran_off), int(Grade.RAN_OFF), grade)
    grade = settled_number(where(finished & ~dead_end, grade, int(Grade.NONE)))
    return Verdict(grade, gap, dead_end, walked.point(site, directions), walked.lower, ran_off), walked.evaluations
