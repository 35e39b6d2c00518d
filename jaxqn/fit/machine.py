"""Levenberg and Marquardt's method as a state machine: one evaluation of the residuals and their Jacobian a pass.

A trial is accepted or rejected, the damping follows how well the model predicted it, and the next trial is the
damped model's minimizer. Start reading at `Pass.run`.
"""

import dataclasses
import functools
from collections.abc import Sequence
from typing import NamedTuple, Protocol, Self

import jax.numpy as jnp
from jax import Array

from jaxqn.fit.model import Linear, Quadratic, Sample, per, secant_update
from jaxqn.linalg import block, clip, dot, eye, finite, outer, select, tiny, where
from jaxqn.linalg.control import seldom
from jaxqn.linalg.hints import settled
from jaxqn.linalg.orthogonal import inverse_of_product
from jaxqn.methods.dense import DenseModel
from jaxqn.step import confirm, history, stopping
from jaxqn.step.accuracy import Accuracy, Extents, relative_step
from jaxqn.step.box import Region, region_of
from jaxqn.step.history import History
from jaxqn.step.interface import Objective, Outcome, Problem, running
from jaxqn.step.line import Point, Stride
from jaxqn.step.space import Space
from jaxqn.step.status import Status

_FIRST_DAMPING, _RELIEF = 0.1, 0.1
_PATIENCE = 6  # idle passes


class Residuals(Objective, Protocol):
    """An objective that is a loss of residuals."""

    @property
    def count(self) -> int:
        """The number of real residuals."""

    def sample(self, x: Array, data: Sequence[Array]) -> Sample:
        """Return the residuals and their Jacobian at a flat point."""


class Trust(NamedTuple):
    """What has been learned from the trials so far. A restart forgets it."""

    damping: Array
    growth: Array  # of the damping, at the next rejection
    relief: Array  # the least that it is multiplied by after a good step
    scale: Array
    S: Array
    corrected: Array  # the model includes S
    last: Array  # the last step, scaled
    bend: Array  # see `Quadratic.step`

    @classmethod
    def fresh(cls, linear: Linear) -> "Trust":
        """Return that of a start. A variable that repeats others is damped more, or twins would never part."""
        lengths = where(jnp.diagonal(linear.L) == 0, 2 * linear.lengths, linear.lengths)
        zero, zeros = jnp.zeros((), lengths.dtype), jnp.zeros_like(lengths)
        return cls(
            zero + _FIRST_DAMPING,
            zero + 2,
            zero + _RELIEF,
            lengths,
            zero * eye(lengths),
            jnp.array(False),
            zeros,
            zeros,
        )


class Progress(NamedTuple):
    """What tells progress from rounding."""

    first_f: Array
    best_f: Array
    best_slope: Array  # the least scaled gradient since f last fell
    idle: Array  # passes since either of those improved
    restarted: Array  # and f has not fallen since
    contradicted: Array  # the last probe's value did not fit its slopes


class Probing(NamedTuple):
    """A test of whether the point is a minimum."""

    active: Array
    made: Array
    length: Array
    response: Array


class Fitting(NamedTuple):
    """A least-squares solve in progress."""

    here: Point
    pull: Array  # the derivative of f by each residual
    linear: Linear
    trust: Trust
    trial: Array
    gain: Array  # what the model predicts for it
    progress: Progress
    extents: Extents
    probing: Probing
    status: Array
    nit: Array
    nfev: Array
    history: dict[str, Array] | None

    @property
    def decrease(self) -> Array:
        """How far f has fallen."""
        return jnp.abs(self.progress.first_f - self.here.f).astype(self.gain.dtype)


class Judged(NamedTuple):
    """An evaluation, and what became of it."""

    there: Point
    stride: Stride
    linear: Linear
    fall: Array
    starting: Array
    trying: Array  # it is a trial step, and not the start or a probe
    accepted: Array


class Pass(NamedTuple):
    """The stages of a pass, for one problem."""

    space: Space
    problem: Problem
    region: Region
    accuracy: Accuracy
    exact: bool
    analytic: bool

    def run(self, old: Fitting, sample: Sample) -> Fitting:
        """Move on from an evaluation. `settled` changes no value: it has XLA compute a stage's decisions once."""
        seen = settled(self.judge(old, sample))
        state = settled(self.learn(old, sample, seen))
        state = settled(self.decide(old, state, seen))
        return self.propose(state, wary=seen.trying & ~jnp.isfinite(seen.there.largest))

    def judge(self, state: Fitting, sample: Sample) -> Judged:
        """Accept a trial if f fell. Once f is flat to rounding, the slopes at the two ends say by how much."""
        here, error, accuracy = state.here, state.linear.error, self.accuracy
        starting = running(state) & ((state.nfev == 0) | ~jnp.isfinite(here.largest))
        trying = running(state) & ~starting & ~state.probing.active
        there = self.region.measured(here, sample.point, where(starting, -1, accuracy.step * state.extents.reach))
        s, downhill = there.x - here.x, self.region.downhill(here)
        y = where(s != 0, finite(there.g - here.g), 0)
        stride = Stride(s, y, dot(s, y))

        # Once the residuals have all but vanished, a variable on its way to 0 keeps a size.
        vanished = there.f <= accuracy.eps**2 * state.progress.first_f
        sizes = jnp.maximum(jnp.abs(there.x), where(vanished, accuracy.eps**0.5 * state.extents.reach, 0))
        caution = clip(state.trust.damping / _FIRST_DAMPING, 0.01, 1)
        linear = Linear.of(sample._replace(point=there), self._free(there), sizes, caution, accuracy)
        fall, by_slopes = (here.f - there.f).astype(s.dtype), -dot(s, downhill.g + y / 2)
        fall = where((jnp.abs(fall) <= error) & (jnp.abs(by_slopes) <= 4 * error), by_slopes, fall)

        # A variable that leaps to where it no longer matters cannot find its way back.
        leaps = (jnp.abs(s) > jnp.abs(here.x) / 2) & (linear.lengths < accuracy.eps * state.linear.lengths)
        lost = jnp.any(leaps) & (there.f > 0) if self.analytic else False
        # A long step to the other sign may have jumped a pole, if neither the model nor the slopes account for it.
        flips = (jnp.sign(here.x) * jnp.sign(there.x) < 0) & (jnp.abs(s) > state.extents.reach / 2)
        jumped = jnp.any(flips) & (fall < 0.75 * state.gain) & (jnp.abs(fall - by_slopes) > fall / 2)
        accepted = trying & jnp.isfinite(there.largest) & (fall > 1e-4 * jnp.maximum(state.gain, 0)) & ~(jumped | lost)
        if self.problem.settings.gtol is None:
            saddle = running(state) & state.probing.active
            saddle &= confirm.leaves_saddle(here, there, stride, -by_slopes, error)
            accepted |= saddle & (state.nit < self.problem.settings.maxiter)
        return Judged(there, stride, linear, fall, starting, trying, accepted)

    def learn(self, state: Fitting, sample: Sample, seen: Judged) -> Fitting:
        """Take an accepted step, and adjust the damping, the scales and the secant term."""
        old, (s, y, _), moved = state.trust, seen.stride, seen.accepted | seen.starting
        scaled, ratio = old.scale * s, seen.fall / jnp.maximum(state.gain, tiny(s))
        miss, correction = state.gain - seen.fall, dot(scaled, dot(old.S, scaled)) / 2
        other_miss = miss + where(old.corrected, correction, -correction)
        # S is used if it predicted this step better, and f falls as slowly as it does where residuals stay large.
        slow = seen.there.f > 0.8 * state.here.f
        corrected = (old.corrected ^ (jnp.abs(other_miss) < jnp.abs(miss))) & slow

        scale = jnp.maximum(old.scale, seen.linear.lengths)
        shrink = per(old.scale, scale)
        target = where(s != 0, finite(dot(sample.Jt, state.pull) - state.here.g), 0)  # like y, of what has moved
        s, y, target = scale * s, per(y, scale), per(target, scale)
        S, W = secant_update(old.S * outer(shrink, shrink), s, y, target), Quadratic.of(seen.linear, scale, old.S).W
        bend = where(slow, dot(W, dot(s, W)) + target - y, 0)
        damping = old.damping * clip(1 - (2 * jnp.minimum(ratio, 1) - 1) ** 3, old.relief, 2)
        damping, two = jnp.maximum(damping, self.accuracy.eps**2), jnp.full_like(damping, 2)
        taken = Trust(damping, two, jnp.maximum(0.8 * old.relief, _RELIEF), scale, S, corrected, s, bend)
        damping = jnp.minimum(old.damping * old.growth, self.accuracy.eps**-4)
        rejected = old._replace(
            damping=damping, growth=2 * old.growth, relief=1 / two, corrected=corrected & old.corrected
        )
        trust = select(seen.accepted, taken, select(seen.trying, rejected, old))

        here, pull, linear = select(moved, (seen.there, sample.pull, seen.linear), state[:3])
        extents = state.extents.after(state.here, here, state.linear.error, self.analytic)
        state = state._replace(
            here=here,
            pull=pull,
            linear=linear,
            trust=select(seen.starting, Trust.fresh(linear), trust),
            extents=select(seen.starting, Extents.at(here.x), extents),
            nit=state.nit + seen.accepted.astype(jnp.int32),
            nfev=state.nfev + running(state).astype(jnp.int32),
        )
        return history.recorded(state, jnp.ones_like(ratio), {"damping": state.trust.damping}, moved)

    def decide(self, old: Fitting, state: Fitting, seen: Judged) -> Fitting:
        """Stop if there is a reason to. A solve that stalls tests for a minimum, and else starts again, once."""
        gtol, here, no = self.problem.settings.gtol, state.here, jnp.array(False)
        progress = self._progress(old, state, seen)
        stalled, probing = progress.idle >= _PATIENCE, state.probing
        if gtol is None:
            done = (seen.accepted | seen.starting) & state.linear.exhausted
            sure = done & ~jnp.any(state.extents.faded) if self.exact else seen.starting & (here.f == 0)
            answer = self._answer(old, seen, lenient=old.linear.exhausted | stalled & progress.restarted)
            tested = probing.active & ~seen.accepted
            converged, refused = sure | tested & answer.confirmed, tested & answer.refused
            active = where(tested, ~answer.refused, done | stalled)
            count = where(tested, probing.made + 1, 0)
            length = where(tested, answer.length, self.accuracy.probe)
            probing = Probing(active, count, length, where(tested, answer.response, 0))
            progress = progress._replace(contradicted=tested & (progress.contradicted | answer.contradicted))
        else:
            last_chance = (old.here.largest <= gtol) & seen.trying | (state.nit >= self.problem.settings.maxiter)
            last_chance |= self.problem.exhausted(state.nfev)
            converged, refused, active = stopping.meets_gtol(self.region, here, gtol, last_chance), stalled, no
        status = stopping.first_of(
            [
                *stopping.bad_start(self.problem, self.space, self.region, state, seen.starting),
                (converged, Status.CONVERGED),
                (refused & progress.restarted & progress.contradicted, Status.LINE_SEARCH_FAILED),
                (refused & progress.restarted, Status.PRECISION_LIMIT),
                *stopping.limits(self.problem, state, active),
            ]
        )
        return history.with_probes(state, running(old) & converged)._replace(
            trust=select(refused, Trust.fresh(state.linear), state.trust),
            progress=progress._replace(idle=where(refused, 0, progress.idle), restarted=progress.restarted | refused),
            probing=probing,
            status=where(running(old), status, old.status),
        )

    def propose(self, state: Fitting, wary: Array) -> Fitting:
        """Choose the next point: the damped model's minimizer, kept in the box, or else a probe.

        After a trial that was not finite it is `wary`, and keeps short of the bounds.
        """
        cell = self.region.cell(state.here.x, wary)
        x, trust, free = state.here.x, state.trust, self._free(state.here)
        S = where(trust.corrected, trust.S if free is None else block(trust.S, free), 0)
        model = Quadratic.of(state.linear, trust.scale, S)
        straight, turn = model.step(trust.damping, trust.last, trust.bend)
        ahead = x + per(finite(straight + turn), trust.scale)
        trial = cell.clip(ahead)
        if free is not None:  # what would cross a bound stops on it, and the rest make up for that

            def bent() -> Array:
                s = finite(model.pinned_step(trust.damping, trial != ahead, trust.scale * (trial - x)))
                return where(trial != ahead, trial, cell.clip(x + per(s, trust.scale)))

            trial = seldom(jnp.any(trial != ahead), bent, trial)
        if self.problem.settings.gtol is None:
            test = self._test(state, state.probing.made)
            trial = seldom(state.probing.active, lambda: x - state.probing.length * test.direction(), trial)
        trial = self.region.clip(self.space.rounded(trial))
        return state._replace(
            trial=trial,
            gain=model.gain(trust.scale * (trial - x) - where(jnp.all(trial == self.space.rounded(ahead)), turn, 0)),
        )

    def _free(self, point: Point) -> Array | None:
        """Tell which variables no bound holds, if there are bounds."""
        return (
            None if self.problem.limits is None else self.region.feasible(point, where(point.g == 0, 1, point.g)) != 0
        )

    def _progress(self, old: Fitting, state: Fitting, seen: Judged) -> Progress:
        """Count a pass as idle if it gains nothing. A rejection counts once the step is too short to blame."""
        last, here, no = old.progress, self.region.downhill(state.here), jnp.array(False)
        slope = jnp.max(jnp.abs(per(here.g, state.trust.scale)))
        fell = (last.best_f - here.f).astype(slope.dtype) > state.linear.error + tiny(slope)
        improved = fell | (slope < 0.9 * last.best_slope)
        short = relative_step(here, seen.stride.s, state.extents) <= self.accuracy.short
        spent = seen.accepted | seen.trying & (short | (state.trust.damping >= self.accuracy.eps**-3))
        idle = where(improved, 0, last.idle + spent.astype(jnp.int32))
        best = where(fell, here.f, last.best_f), where(improved, slope, last.best_slope)
        kept = Progress(last.first_f, *best, idle, last.restarted & ~fell, last.contradicted)
        return select(seen.starting, Progress(here.f, here.f, slope, jnp.zeros_like(idle), no, no), kept)

    def _test(self, state: Fitting, count: Array) -> confirm.Test:
        return confirm.Test(self.region, self.accuracy, state.here, state.extents, state.decrease, count)

    def _answer(self, old: Fitting, seen: Judged, lenient: Array) -> confirm.Answer:
        """Read a probe. It is `lenient` on the gradient's size once the model has nothing left to gain."""
        active, count, length, response = old.probing
        read, noise = self._test(old, count).read, where(lenient, jnp.inf, jnp.zeros_like(length))
        unread = confirm.Answer(response, no := jnp.array(False), no, no, length)
        return seldom(
            active, functools.partial(read, seen.there, seen.stride, length, old.linear.error, response, noise), unread
        )


@dataclasses.dataclass(frozen=True)
class LevenbergMarquardt:
    """The machine behind `least_squares` and `least_squares_batch`. `interface.Machine` describes its methods."""

    objective: Residuals
    history: History | None
    exact: bool  # JAX derives the Jacobian with no custom rule, so it needs no probe to bear it out
    analytic: bool  # a column of it that vanishes has underflowed
    keep_model: bool = False

    @property
    def space(self) -> Space:
        return self.objective.space

    def blank(self, problem: Problem) -> Fitting:
        x = region_of(self.space, problem.limits).clip(problem.start(self.space))
        here, no, count = self.objective.unevaluated(x), jnp.array(False), jnp.zeros((), jnp.int32)
        zeros, zero, pull = here.g, here.largest, jnp.zeros(self.objective.count, x.dtype)
        linear = Linear(zeros, outer(zeros, zeros), zeros, zero, no)
        trust = Trust.fresh(linear)
        progress, probing = Progress(here.f, here.f, zero, count, no, no), Probing(no, count, zero, zeros)
        status = count + int(Status.RUNNING)
        state = Fitting(
            here, pull, linear, trust, x, zero, progress, Extents.at(x), probing, status, count, count, None
        )
        return history.begun(self.history, state, {"damping": zero})

    def load(self, state: Fitting, problem: Problem, now: Array) -> Fitting:
        return select(now, self.blank(problem)._replace(pull=state.pull), state)

    def evaluate(self, state: Fitting, problem: Problem) -> Sample:
        region, again = region_of(self.space, problem.limits), ~jnp.isfinite(state.here.largest)
        return self.objective.sample(region.next_point(self.space, state.here.x, state.trial, again), problem.data)

    def absorb(self, state: Fitting, problem: Problem, there: Sample) -> Fitting:
        region, accuracy = region_of(self.space, problem.limits), Accuracy.of(self.space, self.objective.dtype)
        if problem.settings.gtol is None:
            region = confirm.as_tested(region, accuracy, state.extents, state.decrease)
        return Pass(self.space, problem, region, accuracy, self.exact, self.analytic).run(state, there)

    def outcome(self, state: Fitting) -> Outcome:
        return Outcome.of(self.space, self.objective.dtype, state, self.model(state))

    def model(self, state: Fitting) -> DenseModel | None:
        """Return about (JᵀJ)⁻¹, and definite, as a dense method's model. It preconditions derivatives."""
        if not self.keep_model:
            return None
        lengths, L = state.linear[:2]
        inverse, undetermined = inverse_of_product(L, L, (16 * self.space.eps) ** 2)
        units = where(lengths > 0, 1 / lengths, 1)
        return DenseModel(
            (inverse + eye(L) * undetermined[None].astype(L.dtype)) * outer(units, units), jnp.array(False), {}
        )

    def keeping_model(self) -> Self:
        return dataclasses.replace(self, keep_model=True)

    def misfits(self, state: Fitting, there: Sample) -> bool:
        return False

    def intricate(self, problem: Problem) -> bool:
        return True
