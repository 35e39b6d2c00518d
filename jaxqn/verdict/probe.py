"""The test that sets a strict minimum apart: does the measured curvature hold as far as f can tell points apart?

The *probe* is a step that goes twice as far as Newton's, and moves every variable by enough to matter.
At a regular minimum the gradient changes over it as the Hessian says. On a plateau, a tail or a flat minimum it does
not, nor if the Hessian is wrong, or the gradient is mostly rounding.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from jaxqn.linalg import any_of, dot, greatest, where
from jaxqn.step.region import Box
from jaxqn.step.tolerances import GROWTH
from jaxqn.verdict import judge
from jaxqn.verdict.judge import CLEAR, FARTHEST
from jaxqn.verdict.site import Site

AGREEMENT = 0.1  # the share by which a change may differ from the one that was predicted
_STRIDES = 4  # enough to rise above the rounding of terms that cancel in the gradient


class Probe(NamedTuple):
    """A step, and the change in the gradient that the Hessian predicts for it."""

    step: Array
    change: Array
    unit: Array  # the root of the rise in f that each variable's part is meant to give
    rounding: Array  # the most error in f that is no sign of noise
    fits: Array  # the box has room for the step


def probe_step(
    site: Site, spread: Array, newton: Array, gap: Array, scales: Array
) -> tuple[Probe, tuple[Array, Array]]:
    """Return a probe, less its change, and its multiples of `spread` and of Newton's step.

    `spread` moves each variable at random, by what would raise f by about 1.
    The random part is as large as Newton's, so that whichever variable is in doubt, one of them takes it too far.
    It is otherwise only large enough to outweigh rounding, since each variable's move disturbs all the others' slopes.
    """
    x = site.point.x
    levels = site.levels_at(site.sizes, scales)
    resolution = judge.resolution(levels, site.tolerances)
    share = resolution / jnp.maximum(gap, resolution)  # of a gap that is too large for a strict minimum
    rise = GROWTH * share * gap + CLEAR * site.tolerances.rounding**2 * levels.energy + resolution / len(x)
    unit = jnp.sqrt(rise / len(x))
    overshoot = FARTHEST * jnp.sqrt(share)
    step = site.masked(unit * spread + overshoot * newton)
    fits = jnp.array(True)
    if isinstance(site.region, Box):
        step = site.region.inward(x, step)
        fits = ~any_of(~site.region.contains(x + step))
    cancellation = site.tolerances.rounding * jnp.minimum(levels.decrease, levels.energy)
    rounding = CLEAR * resolution + cancellation
    return Probe(step, step, unit, rounding, fits), (unit, overshoot)


class Trial(NamedTuple):
    """What the strides along a probe have shown."""

    length: Array  # of the next
    gradient_agrees: Array
    holds: Array  # the value agrees too
    evaluations: Array


def confirm(site: Site, probe: Probe, metric: Array, wanted: Array, budget: Array) -> Trial:
    """Evaluate along a probe, in ever longer strides, until the gradient changes as predicted.

    The `metric` is H⁻¹, or the scales. The value must agree too, but for its rounding. Where the gradient may be wrong
    that is not enough, and the last stride is one that is just long enough for f to tell.
    """
    point = site.point

    def stride(last: Trial) -> Trial:
        there = site.objective.evaluate(site.placed(point.x + last.length * probe.step), site.problem)
        s = there.x - point.x
        y = site.masked(there.g - point.g)
        miss = (y / last.length - probe.change) / probe.unit
        if metric.ndim == 2:
            agrees = dot(miss, metric, miss) <= AGREEMENT**2
        else:
            own_part = jnp.abs(probe.change / probe.unit) * metric
            agrees = greatest(jnp.abs(miss) * metric / (2 * own_part + 1)) <= AGREEMENT

        rise = (there.f + jnp.asarray(site.region.penalty(point.x), point.f.dtype) - point.f).astype(s.dtype)
        error = jnp.maximum(jnp.abs(rise - dot(s, site.masked(point.g) + y / 2)), site.levels.noise)
        if site.objective.exact:
            holds = agrees & (error <= AGREEMENT * dot(s, y) + probe.rounding)
            return Trial(GROWTH * last.length, agrees, holds, last.evaluations + 1)
        clear = jnp.maximum(jnp.sqrt(GROWTH * probe.rounding / dot(probe.step, probe.change)), 1)
        agrees |= last.gradient_agrees
        holds = agrees & (error <= AGREEMENT * dot(s, y)) & (last.length <= clear)
        length = where(agrees, where(last.length == clear, 0, clear), GROWTH * last.length)
        return Trial(length, agrees, holds, last.evaluations + 1)

    def going(last: Trial) -> Array:
        return (
            wanted & probe.fits & ~last.holds & (last.length > 0) & (last.evaluations < jnp.minimum(budget, _STRIDES))
        )

    needless = wanted & probe.fits & ~any_of(probe.step != 0)  # as when bounds hold every variable
    return lax.while_loop(going, stride, Trial(jnp.ones_like(probe.unit), needless, needless, jnp.zeros((), jnp.int32)))
