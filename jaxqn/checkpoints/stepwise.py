"""The descent of `minimize`, with a review that takes one evaluation a step.

A stored state has room for one vector beside the model, and the caller gives only gradients. So a pause is followed by
*probes*, evaluations beside x, which ask what `descent/review.py` asks:

1. `SCALES` measures the variables' scales.
2. `GAP` runs conjugate gradients, as quasi-Newton steps on the quadratic model, so that the method is their memory.
3. `WALK` looks both ways along the ray through x, or along a direction that did not curve upward.
"""

import dataclasses
import enum
from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxqn.descent import restart
from jaxqn.descent.machine import QuasiNewton
from jaxqn.descent.steps import Descent, Pass
from jaxqn.linalg import dot, finite, norm, select, tiny, where
from jaxqn.methods.base import make_pair
from jaxqn.step import history
from jaxqn.step.interface import NO_LIMIT, Problem, paused, running
from jaxqn.step.point import Point
from jaxqn.step.region import Box
from jaxqn.step.status import Grade, Status
from jaxqn.step.tolerances import GROWTH, HANDFUL
from jaxqn.verdict import judge, scales, walk
from jaxqn.verdict.judge import Levels
from jaxqn.verdict.krylov import steps_after
from jaxqn.verdict.ruling import Ruling, Verdict
from jaxqn.verdict.site import difference_point, difference_product
from jaxqn.xla.control import branch
from jaxqn.xla.hints import once


class Phase(enum.IntEnum):
    """What the next evaluation is for."""

    DESCENT = 0
    SCALES = 1
    GAP = 2
    WALK = 3
    DISCARD = 4  # an earlier release asked for it, for a purpose of its own
    RESUME = 5  # x again, from which the model gives a new direction


class Probe(NamedTuple):
    """The probes of a pause."""

    phase: Array
    vector: Array  # the scales; the residual of conjugate gradients; or the direction to walk in
    tally: Array  # products left, or the way that is being walked
    judging: Array  # the point may be a minimum
    energy: Array
    gap: Array
    distance: Array

    def in_phase(self, phase: Phase) -> Array:
        """Tell whether it is in a phase."""
        return self.phase == int(phase)

    def to(self, phase: Phase, now: Array, **fields: Array) -> "Probe":
        """Go on to another phase `now`."""
        return select(now, self._replace(phase=jnp.full_like(self.phase, int(phase)), **fields), self)


class Stepwise(NamedTuple):
    """A solve in progress. The descent's notes are only the count of rounds in vain and two flags."""

    descent: Descent
    probe: Probe
    in_vain: Array
    fell: Array  # since the last pause
    met_gtol: Array


class _Difference(NamedTuple):
    """A product that is to be taken by a difference."""

    direction: Array
    reach: Array


@dataclasses.dataclass(frozen=True)
class Stepper:
    """The transitions of one problem's solve."""

    machine: QuasiNewton
    problem: Problem

    @property
    def descent(self) -> Pass:
        return self.machine.descent(self.problem)

    @property
    def _judges(self) -> bool:
        return self.problem.settings.gtol is None

    def point(self, state: Stepwise) -> Array:
        """Return the flat point to evaluate next. A solve that has finished gives its solution."""
        own = state.descent
        region = self.descent.region
        x = own.current.x
        # The step is rounded before it is added, so that `ask` and `tell` find the same point.
        ray = own.line.ray
        ray = ray._replace(direction=once(ray.step * ray.direction, own.nfev), step=jnp.ones_like(ray.step))
        trial = region.trial_point(self.descent.space, x, ray)

        def probe_point() -> Array:
            difference = self._difference(state)
            beside = difference_point(
                region, x, once(difference.reach * difference.direction, own.nfev), self.descent.tolerances
            )
            walked = region.cell(x, False).clip(x + once(state.probe.distance * state.probe.vector, own.nfev))
            point = where(state.probe.in_phase(Phase.WALK), walked, beside)
            point = where(state.probe.phase >= int(Phase.DISCARD), x, point)
            return region.clip(self.descent.space.rounded(where(jnp.isfinite(point), point, x)))

        return where(running(own), branch(~state.probe.in_phase(Phase.DESCENT), probe_point, trial), x)

    def _free(self, v: Array, point: Point) -> Array:
        return where(self.descent.region.free(point), v, 0)

    def _difference(self, state: Stepwise) -> _Difference:
        current = state.descent.current
        probe = state.probe
        direction = self._free(probe.vector * scales.random_signs(probe.vector, probe.tally), current)
        reach = jnp.sum(scales.sizes_of(current.x, probe.vector) / probe.vector) / len(direction)
        if not self._judges:
            return _Difference(direction, reach)
        p = self._free(-self.problem.settings.method.apply(state.descent.model, probe.vector), current)
        slope = jnp.abs(dot(probe.vector, p))
        height = jnp.abs(current.f).astype(slope.dtype)
        length = jnp.maximum(
            dot(jnp.abs(probe.vector), jnp.abs(current.x)) / slope, jnp.sqrt(probe.energy + height) / jnp.sqrt(slope)
        )
        return select(probe.in_phase(Phase.GAP), _Difference(p, length), _Difference(direction, reach))

    def absorb(self, state: Stepwise, trial: Point) -> Stepwise:
        """Move on from the evaluation at `point`."""
        old = state.descent
        probe = state.probe
        resumes = probe.in_phase(Phase.RESUME)
        descends = probe.in_phase(Phase.DESCENT) | resumes
        own = self.descent.run(old._replace(paused=~descends, started=old.started & ~resumes), trial)
        own = own._replace(paused=own.paused & descends & (~resumes | self.problem.at_limit(own) | own.stuck))
        own = own._replace(nfev=old.nfev + running(old).astype(jnp.int32))
        state = state._replace(
            descent=own,
            probe=probe.to(Phase.DESCENT, resumes),
            fell=state.fell | (own.progress.best_f < old.progress.best_f),
        )
        unusual = running(own) & (own.paused | ~descends)
        return branch(unusual, lambda: self._review(state, trial, beginning=~old.started), state)

    def _review(self, state: Stepwise, trial: Point, beginning: Array) -> Stepwise:
        own = state.descent
        region = self.descent.region
        now = paused(own)
        discards = state.probe.in_phase(Phase.DISCARD)
        own = select(now & beginning, restart.at_start(own), own)
        cold = now & beginning & (self.problem.model is None)
        state = state._replace(descent=own._replace(paused=jnp.array(False), stuck=own.stuck & ~cold))
        g = region.gradient(own.current)

        # Take in a probe.
        minimum = running_off = jnp.array(False)
        asked = state
        difference = self._difference(asked)
        product = difference_product(difference.direction, trial.x - own.current.x, trial.g - own.current.g)
        product = self._free(product, own.current)
        if isinstance(region, Box):
            product += region.barrier(own.current) * difference.direction
        state, lengths, rescales, refused = self._balance(
            state, asked.probe.in_phase(Phase.SCALES), difference, product
        )
        if self._judges:
            state, too_much = self._conjugate(state, asked.probe.in_phase(Phase.GAP), difference.direction, product)
            state, minimum, running_off, lower = self._walk(state, asked.probe.in_phase(Phase.WALK), trial)
            refused |= too_much
            discards |= lower
            minimum |= now & beginning & jnp.all(g == 0)

        # Or begin to probe.
        own = state.descent
        guess, unlike = scales.first_guess(own.current.x, region.gradient(own.current), self.descent.tolerances)
        hopeful = now & ~cold & (own.stuck | own.satisfied)
        in_vain = where(hopeful, where(state.fell | (own.terms.aim == 1), 0, state.in_vain + 1), state.in_vain)
        probes = (hopeful | discards | cold & unlike & self.machine.scales_early) & jnp.isfinite(own.current.grad_max)
        probes &= self._judges or self.problem.settings.search.guarded
        most = jnp.full_like(own.nit, scales.MOST_PRODUCTS)
        state = state._replace(
            probe=state.probe.to(Phase.SCALES, probes, vector=guess, tally=most, judging=hopeful & self._judges),
            in_vain=in_vain,
            fell=state.fell & ~hopeful,
        )
        refused |= hopeful & (not self._judges)

        ruling = self._ruling(state, minimum, running_off, refused)
        own = history.with_count(own._replace(status=ruling.status), ruling.status != int(Status.RUNNING))
        early = 1 + scales.MOST_PRODUCTS  # evaluations by which the scales at the start have been measured
        afresh = restart.Afresh(rescales | cold, lengths, measured=rescales, cold=(own.nit == 0) & (own.nfev <= early))
        own = restart.restarted(self.descent, own, afresh, None, ruling)
        own = restart.after_refusal(
            self.descent, own, refused, self.descent.tolerances.rounding * own.progress.decrease
        )
        gtol = self.problem.settings.gtol
        return state._replace(descent=own, met_gtol=state.met_gtol if gtol is None else own.current.grad_max <= gtol)

    def _levels(self, state: Stepwise) -> Levels:
        return self.descent.levels(state.descent, retried=state.in_vain > 0)._replace(energy=state.probe.energy)

    def _balance(
        self, state: Stepwise, now: Array, difference: _Difference, product: Array
    ) -> tuple[Stepwise, Array, Array, Array]:
        """Take in a probe of the scales. Also returns them, whether the model is to start from them, and a refusal."""
        own = state.descent
        probe = state.probe
        lengths, balanced = scales.rebalanced(probe.vector, difference.direction, product)
        done = now & (balanced | (probe.tally <= 1))
        energy = jnp.sum(jnp.square(own.current.x / lengths))
        probe = probe.to(Phase.SCALES, now, vector=lengths, tally=probe.tally - 1, energy=energy)

        g = self.descent.region.gradient(own.current)
        allowed = judge.allowed_gap(self._levels(state._replace(probe=probe)), self.descent.tolerances)
        goes_on = done & probe.judging & (judge.least_gap(g, lengths) <= allowed)
        steps = jnp.minimum(steps_after(own.nit, least=HANDFUL), len(g) + 1)
        probe = probe.to(Phase.DESCENT, done).to(Phase.GAP, goes_on, vector=g, tally=steps, gap=0 * energy)
        guarded = self.problem.settings.search.guarded
        rescales = done & (~goes_on | own.stuck) & guarded
        probe = probe.to(Phase.RESUME, done & ~goes_on & (not guarded))
        return state._replace(probe=probe), lengths, rescales, done & probe.judging & ~goes_on

    def _conjugate(self, state: Stepwise, now: Array, p: Array, product: Array) -> tuple[Stepwise, Array]:
        """Take in a step of conjugate gradients. Also tells whether it has shown too much left to gain."""
        own = state.descent
        probe = state.probe
        method = self.problem.settings.method
        tolerances = self.descent.tolerances
        r = probe.vector
        slope = dot(r, p)
        curvature = dot(p, product)
        curved = (curvature > tiny(r)) & (slope < 0)
        alpha = where(curved, -slope / curvature, 0)
        pair = make_pair(
            alpha * p, alpha * product, -alpha * slope, Bs=-alpha * r, g=r, excess=0 * alpha, taken=now & curved
        )
        gap = probe.gap + where(curved, -alpha * slope, jnp.abs(slope)) / 2

        levels = self._levels(state)
        too_much = now & ~(gap <= judge.allowed_gap(levels, tolerances))
        solved = (probe.tally <= 1) | ~curved | (gap - probe.gap <= tolerances.eps * probe.gap)
        x = own.current.x
        radial = self._free(where(dot(self.descent.region.gradient(own.current), x) > 0, -x, x), own.current)
        across = finite(p * (norm(x) / norm(p)))
        probe = probe.to(Phase.GAP, now, vector=r + alpha * finite(product), tally=probe.tally - 1, gap=gap)
        direction = where(curvature < 0, across, radial)
        probe = probe.to(
            Phase.WALK, now & solved, vector=direction, tally=0 * probe.tally, distance=self._first_stride(levels)
        )
        own = own._replace(model=method.update(own.model, pair))
        return state._replace(descent=own, probe=probe.to(Phase.RESUME, too_much)), too_much

    def _first_stride(self, levels: Levels) -> Array:
        tolerances = self.descent.tolerances
        bend = jnp.maximum(levels.decrease, levels.energy)
        return walk.first_stride(bend, judge.least_change(levels, tolerances), tolerances.eps)

    def _walk(self, state: Stepwise, now: Array, trial: Point) -> tuple[Stepwise, Array, Array, Array]:
        """Take in a stride. Also tells whether x is a minimum, whether it runs off, and whether it has moved lower."""
        own = state.descent
        probe = state.probe
        region = self.descent.region
        levels = self._levels(state)
        trial = region.measured(own.current, trial, jnp.full_like(probe.gap, -1))
        rise = where(jnp.isfinite(trial.grad_max), trial.f - own.current.f, jnp.inf).astype(probe.gap.dtype)
        lower, higher = walk.compared(rise, judge.least_change(levels, self.descent.tolerances))
        lower &= now
        turns = now & ~lower & (higher | (probe.distance >= judge.FARTHEST))
        slope = dot(region.gradient(own.current), probe.vector)
        outward = (probe.tally == 0) & (dot(own.current.x, probe.vector) > 0)
        running_off = turns & ~higher & outward & judge.is_running_off(slope, probe.gap, underflowed=own.on_a_tail)

        moves = lower & (own.nit < self.problem.settings.maxiter) & self.problem.settings.search.guarded
        moved = own._replace(current=select(moves, trial, own.current), nit=own.nit + moves.astype(jnp.int32))
        moved = history.recorded(moved, probe.distance, self.problem.settings.method.diagnostics(own.model), moves)
        further = probe.to(Phase.WALK, now, distance=GROWTH * probe.distance)
        further = further.to(
            Phase.WALK, turns, vector=-probe.vector, tally=probe.tally + 1, distance=self._first_stride(levels)
        )
        state = state._replace(descent=moved, probe=further, fell=state.fell | moves)
        return state, turns & (probe.tally > 0), running_off | lower & ~moves, moves

    def _ruling(self, state: Stepwise, minimum: Array, running_off: Array, refused: Array) -> Ruling:
        """Rule as `minimize` does, but let a test that has begun go on past `maxiter`."""
        probe = state.probe
        verdict = None
        if self._judges:
            grade = where(minimum, int(Grade.UNCONFIRMED), jnp.int32(Grade.NONE))
            verdict = Verdict(grade, probe.gap, dead_end=running_off)
        testing = (probe.phase > int(Phase.DESCENT)) & (probe.phase <= int(Phase.WALK)) & probe.judging
        settings = self.problem.settings
        problem = self.problem._replace(settings=settings._replace(maxiter=where(testing, NO_LIMIT, settings.maxiter)))
        in_vain = where(refused, state.in_vain, 0)
        return restart.ruling(self.descent._replace(problem=problem), state.descent, verdict, in_vain, state.met_gtol)
