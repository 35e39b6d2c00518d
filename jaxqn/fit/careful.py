"""Levenberg and Marquardt's method for hard fits: by QR, with a secant term, and with geodesic acceleration.

A trial is accepted or rejected, the damping follows how well the model predicted it, and the next trial is the
damped model's minimizer. When nothing is left to gain, or the steps stall, the point is put to `minimize`'s test.
"""

import dataclasses
from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxqn.fit import covariance
from jaxqn.fit.model import FIRST_DAMPING, RELIEF, Linear, Quadratic, Sample, is_reckless, per, relieved, secant_update
from jaxqn.fit.state import Fit, FitMachine, free_variables
from jaxqn.linalg import block, clip, dot, eye, finite, outer, select, tiny, where
from jaxqn.linalg.orthogonal import inverse_of_product
from jaxqn.step import history, stopping
from jaxqn.step.interface import Problem, descending, paused
from jaxqn.step.point import Point, Secant
from jaxqn.step.status import Status
from jaxqn.step.tolerances import FEW_VARIABLES
from jaxqn.verdict import judge
from jaxqn.verdict.examine import Examiner, Verdict
from jaxqn.verdict.krylov import Effort, steps_after
from jaxqn.xla.control import branch, seldom
from jaxqn.xla.hints import settled

_PATIENCE = 6  # idle passes that make a stall
_SUFFICIENT = 1e-4  # the share of the predicted gain that a step must achieve
_LARGE_RESIDUAL = 0.8  # f keeps more than this share of itself over a step, where the residuals stay large
_RECOVERY = 0.8  # how fast the relief returns to its usual strength after a rejection
_LEAST_CAUTION = 0.01  # see `Linear.of`
_STEEPER = 0.9  # a scaled gradient must fall to this share of its best, to count as progress
_SHORT = 1000  # rounding units: a relative step whose rejection may be rounding's doing
_WILD = 100  # times its own value: a variable's step that shows its column to be no guide to its scale
_SHRINKING = 0.9  # at a singular zero, each step takes a half or a third off x
_CREEPING = 1e-3  # and leaves more than this share of f
_MODEL_TOLERANCE = 1e-3  # the square of the standard errors that a model's own inner tolerance may leave a fit off by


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
        zero = jnp.zeros((), lengths.dtype)
        return cls(
            damping=zero + FIRST_DAMPING,
            growth=zero + 2,
            relief=zero + RELIEF,
            scale=lengths,
            S=zero * eye(lengths),
            corrected=jnp.array(False),
            last=jnp.zeros_like(lengths),
            bend=jnp.zeros_like(lengths),
        )


class Careful(NamedTuple):
    """What the careful steps carry."""

    started: Array  # the trial is a step, and not a point to start from
    leaps: Array  # or it is a lower point that a review has found
    pull: Array  # the derivative of f by each residual
    linear: Linear
    trust: Trust
    trial: Array
    gain: Array  # what the model predicts for the trial
    best_f: Array
    best_slope: Array  # the least scaled gradient since f last fell
    idle: Array  # passes since either of those improved
    contradicted: Array  # the last trial was clearly higher, where the slopes at both ends said lower
    vanishing: Array  # see `_is_vanishing`
    last_f: Array  # at the last review
    fruitless: Array  # rounds in a row since a review that did not lower f


class Judged(NamedTuple):
    """An evaluation, and what became of it."""

    point: Point
    secant: Secant
    linear: Linear
    fall: Array
    starting: Array
    trying: Array
    accepted: Array
    contradicted: Array


@dataclasses.dataclass(frozen=True)
class CarefulSteps(FitMachine):
    """The machine of careful steps. `interface.Machine` describes its methods."""

    def first_work(self, x: Array) -> Careful:
        zeros = jnp.zeros_like(x)
        zero = jnp.zeros((), x.dtype)
        count = jnp.zeros((), jnp.int32)
        no = jnp.array(False)
        linear = Linear(lengths=zeros, L=outer(zeros, zeros), c=zeros, error=zero, exhausted=no)
        f = self.objective.unevaluated(x).f
        return Careful(
            started=no,
            leaps=no,
            pull=jnp.zeros(self.objective.count, x.dtype),
            linear=linear,
            trust=Trust.fresh(linear),
            trial=x,
            gain=zero,
            best_f=f,
            best_slope=zero,
            idle=count,
            contradicted=no,
            vanishing=no,
            last_f=f + jnp.inf,
            fruitless=count,
        )

    def evaluate(self, state: Fit, problem: Problem) -> Sample:
        return self.objective.sample(state.work.trial, problem)

    def absorb(self, state: Fit, problem: Problem, sample: Sample) -> Fit:
        """`settled` changes no value: it has XLA compute a stage's decisions once."""
        seen = settled(self._judge(state, problem, sample))
        new = settled(self._learn(state, sample, seen))
        new = settled(self._note_progress(new, problem, seen, self._is_vanishing(state, seen)))
        proposed = self._propose(new, problem, wary=seen.trying & ~jnp.isfinite(seen.point.grad_max))
        return new._replace(work=select(descending(state), proposed, new.work))

    def _judge(self, state: Fit, problem: Problem, sample: Sample) -> Judged:
        """Accept a trial if f fell. Once f is flat to rounding, the slopes at the two ends say by how much."""
        region = self.region(problem)
        tolerances = self.tolerances
        current = state.current
        work = state.work
        error = work.linear.error
        starting = descending(state) & ~work.started
        trying = descending(state) & work.started
        origin = self.objective.space.flatten(problem.x0)
        point = region.measured(current, sample.point, where(starting, -1, tolerances.xtol * jnp.abs(origin)))
        s = point.x - current.x
        y = where(s != 0, finite(point.g - current.g), 0)

        caution = clip(work.trust.damping / FIRST_DAMPING, _LEAST_CAUTION, 1)
        free = None if problem.constraints is None else free_variables(region, point)
        linear = Linear.of(sample._replace(point=point), free, caution, tolerances)
        fall = (current.f - point.f).astype(s.dtype)
        by_slopes = -dot(s, region.gradient(current) + y / 2)
        contradicted = (fall < -error) & (by_slopes > 0)
        fall = where((jnp.abs(fall) <= error) & (jnp.abs(by_slopes) <= 4 * error), by_slopes, fall)

        reckless = is_reckless(
            current=current,
            trial=point,
            region=region,
            before=work.linear.lengths,
            after=linear.lengths,
            gain=work.gain,
            lost_below=tolerances.eps,
        )
        accepted = trying & jnp.isfinite(point.grad_max) & (fall > _SUFFICIENT * jnp.maximum(work.gain, 0))
        return Judged(
            point=point,
            secant=Secant(s, y, dot(s, y)),
            linear=linear,
            fall=fall,
            starting=starting,
            trying=trying,
            accepted=accepted & ~(reckless & (current.f - point.f > error.astype(point.f.dtype))),
            contradicted=contradicted,
        )

    def _learn(self, state: Fit, sample: Sample, seen: Judged) -> Fit:
        """Take an accepted step, and adjust the damping, the scales and the secant term."""
        work = state.work
        moved = seen.accepted | seen.starting
        trust = select(seen.trying, self._after_rejection(state, seen), work.trust)
        trust = select(seen.accepted, self._after_step(state, sample, seen), trust)
        trust = select(seen.starting, Trust.fresh(seen.linear), trust)
        state = state._replace(
            current=select(moved, seen.point, state.current),
            first_f=where(seen.starting & (state.nit == 0) & ~work.leaps, seen.point.f, state.first_f),
            work=work._replace(
                started=work.started | moved,
                pull=where(moved, sample.pull, work.pull),
                linear=select(moved, seen.linear, work.linear),
                trust=trust,
            ),
            nit=state.nit + (seen.accepted | seen.starting & work.leaps).astype(jnp.int32),
            nfev=state.nfev + descending(state).astype(jnp.int32),
        )
        return history.recorded(state, jnp.ones_like(seen.fall), {"damping": trust.damping}, moved)

    def _after_step(self, state: Fit, sample: Sample, seen: Judged) -> Trust:
        work = state.work
        old = work.trust
        s, y, _ = seen.secant

        # S is used if it predicted this step better, and f falls as slowly as it does where residuals stay large.
        correction = dot(old.scale * s, dot(old.S, old.scale * s)) / 2
        miss = work.gain - seen.fall
        other_miss = miss + where(old.corrected, correction, -correction)
        slow = seen.point.f > _LARGE_RESIDUAL * state.current.f
        corrected = (old.corrected ^ (jnp.abs(other_miss) < jnp.abs(miss))) & slow

        scale = jnp.maximum(old.scale, seen.linear.lengths)
        shrink = per(old.scale, scale)
        target = where(s != 0, finite(dot(sample.Jt, work.pull) - state.current.g), 0)  # like y, of what has moved
        s = scale * s
        y = per(y, scale)
        target = per(target, scale)
        W = Quadratic.of(seen.linear, scale, old.S).W
        damping = relieved(old.damping, seen.fall / jnp.maximum(work.gain, tiny(s)), old.relief)
        return Trust(
            damping=jnp.maximum(damping, self.tolerances.eps**2),
            growth=jnp.full_like(damping, 2),
            relief=jnp.maximum(_RECOVERY * old.relief, RELIEF),
            scale=scale,
            S=secant_update(old.S * outer(shrink, shrink), s, y, target),
            corrected=corrected,
            last=s,
            bend=where(slow, dot(W, dot(s, W)) + target - y, 0),
        )

    def _after_rejection(self, state: Fit, seen: Judged) -> Trust:
        """Damp more. A variable that hardly matters yet gets a wild step, so its own scale grows to tame that."""
        work = state.work
        old = work.trust
        wildness = finite(jnp.abs(seen.secant.s / state.current.x)) / _WILD
        correction = dot(old.scale * seen.secant.s, dot(old.S, old.scale * seen.secant.s)) / 2
        miss = work.gain - seen.fall
        return old._replace(
            damping=jnp.minimum(old.damping * old.growth, self.tolerances.eps**-4),
            growth=2 * old.growth,
            relief=jnp.full_like(old.relief, 1 / 2),
            scale=old.scale * jnp.sqrt(where(wildness > 1, _WILD * wildness, 1)),
            corrected=old.corrected
            & ~(jnp.abs(miss + correction) < jnp.abs(miss))
            & (seen.point.f > _LARGE_RESIDUAL * state.current.f),
        )

    def _is_vanishing(self, state: Fit, seen: Judged) -> Array:
        """Tell whether a fit is creeping to a singular zero at x = 0, which no rounding would ever end.

        A signal that is merely far below the start differs: f plunges to it, and its shape does not shrink with it.
        """
        shrinking = (jnp.abs(seen.point.x) <= _SHRINKING * jnp.abs(state.current.x)) | (seen.linear.lengths == 0)
        creeping = seen.point.f > _CREEPING * state.current.f
        return jnp.all(shrinking) & creeping & (seen.point.f <= self.tolerances.eps**2 * state.first_f)

    def _note_progress(self, state: Fit, problem: Problem, seen: Judged, vanishing: Array) -> Fit:
        """Count a pass as idle if it gains nothing, and pause if there is a reason to."""
        work = state.work
        current = state.current
        eps = self.tolerances.eps
        g = self.region(problem).gradient(current)
        slope = jnp.max(jnp.abs(per(g, work.trust.scale)))
        fell = seen.starting | ((work.best_f - current.f).astype(slope.dtype) > work.linear.error + tiny(slope))
        improved = fell | (slope < _STEEPER * work.best_slope)
        short = dot(jnp.abs(g), jnp.abs(seen.secant.s)) <= max(_SHORT * eps, eps**0.4) * dot(
            jnp.abs(g), jnp.abs(current.x)
        )
        spent = seen.accepted | seen.trying & (short | (work.trust.damping >= eps**-3))
        idle = where(improved, 0, work.idle + spent.astype(jnp.int32))
        work = work._replace(
            best_f=where(fell, current.f, work.best_f),
            best_slope=where(improved, slope, work.best_slope),
            idle=idle,
            vanishing=where(seen.accepted, vanishing, work.vanishing),
            contradicted=where(seen.trying, seen.contradicted | work.contradicted & ~seen.accepted, work.contradicted),
        )

        moved = seen.accepted | seen.starting
        if problem.settings.gtol is None:
            # `exhausted` charges one variable's rounding to all, so it is asked only once.
            done = work.linear.exhausted & (work.last_f == jnp.inf) | work.vanishing
        else:
            done = current.grad_max <= problem.settings.gtol
        pauses = moved & done | (idle >= _PATIENCE) | ~jnp.isfinite(current.grad_max) | problem.at_limit(state)
        return state._replace(work=work, paused=state.paused | descending(state) & pauses)

    def _propose(self, state: Fit, problem: Problem, wary: Array) -> Careful:
        """Choose the damped model's minimizer, kept in the box. A `wary` step keeps short of the bounds."""
        region = self.region(problem)
        space = self.objective.space
        x = state.current.x
        trust = state.work.trust
        cell = region.cell(x, wary)
        S = trust.S if problem.constraints is None else block(trust.S, free_variables(region, state.current))
        model = Quadratic.of(state.work.linear, trust.scale, where(trust.corrected, S, 0))
        straight, turn = model.step(trust.damping, trust.last, trust.bend)
        ahead = x + per(finite(straight + turn), trust.scale)
        trial = cell.clip(ahead)
        if problem.constraints is not None:  # what would cross a bound stops on it, and the rest make up for that
            pinned = trial != ahead

            def bent() -> Array:
                s = finite(model.pinned_step(trust.damping, pinned, trust.scale * (trial - x)))
                return where(pinned, trial, cell.clip(x + per(s, trust.scale)))

            trial = seldom(jnp.any(pinned), bent, trial)
        trial = region.clip(space.rounded(trial))
        turned = where(jnp.all(trial == space.rounded(ahead)), turn, 0)
        return state.work._replace(trial=trial, gain=model.gain(trust.scale * (trial - x) - turned))

    def review(self, state: Fit, problem: Problem) -> Fit:
        return branch(paused(state), lambda: self._review(state, problem), state)

    def _review(self, state: Fit, problem: Problem) -> Fit:
        region = self.region(problem)
        now = paused(state)
        current = state.current
        work = state.work
        fell = current.f < work.last_f - self.tolerances.rounding * current.f
        fruitless = where(fell, 0, work.fruitless + 1)
        nudged = region.nudged(self.objective.space, current.x)
        broken = ~jnp.isfinite(current.grad_max)
        target = nudged
        leaps = jnp.array(False)
        if problem.settings.gtol is None:
            hopeful = work.started & (work.linear.exhausted | work.vanishing | (work.idle >= _PATIENCE))
            verdict = self._examine(state, problem, now & hopeful & ~broken, fruitless > 0)
            state = state._replace(nfev=state.nfev + verdict.evaluations)
            converged = verdict.minimum
            given_up = hopeful & (fruitless > 1) & ~verdict.found_lower | verdict.running_off
            leaps = verdict.found_lower
            target = where(broken, nudged, verdict.lower_point)
        else:
            converged = stopping.meets_gtol(region, current, problem, state, tried=work.last_f < jnp.inf)
            given_up = fruitless > 0
        again = broken & (work.last_f == jnp.inf)
        status = stopping.first_of(
            *stopping.bad_start(problem, region, state, nudged, first_try=again),
            (converged, Status.CONVERGED),
            (given_up & work.contradicted, Status.LINE_SEARCH_FAILED),
            (given_up, Status.PRECISION_LIMIT),
            *stopping.limits(problem, state),
        )
        state = history.with_count(state._replace(status=where(now, status, state.status)), now)

        # Whatever comes next starts afresh, so that no scale remembers where the fit began.
        restarted = self.first_work(where(leaps | broken, target, current.x))
        restarted = restarted._replace(leaps=leaps, last_f=where(broken, 0, current.f), fruitless=fruitless)
        state = state._replace(work=select(paused(state), restarted, work), paused=state.paused & ~now)
        if not (self.errors or self.keep_model):
            return state
        found = None
        if self.errors:
            sample = self.objective.sample(current.x, problem)
            found = covariance.of_jacobian(
                sample, self.region(self.for_errors(problem)), self.tolerances.eps, self.errors == "absolute"
            )
        return self.keeping(state, now, self._inverse(work.linear), found)

    def _examine(self, state: Fit, problem: Problem, wanted: Array, fruitless: Array) -> Verdict:
        """Measure the true Hessian, and judge the point. The verdict counts the products among its evaluations."""
        linear = state.work.linear
        current = state.current
        scales = where(linear.lengths > tiny(linear.c), 1 / linear.lengths, 1)
        examiner = Examiner.at(self.objective, problem, self.region(problem), current, scales)
        standing = state.standing(energy=jnp.zeros_like(linear.error))._replace(fruitless=fruitless)
        granted = where(state.work.vanishing, 2 * standing.height, 0)
        if not self.objective.plain:  # an inner solver's tolerance makes f rough
            granted += where(fruitless, _MODEL_TOLERANCE * standing.height / self.objective.count, 0)
        standing = standing._replace(granted=granted)
        budget = problem.evaluations_left(state.nfev)
        if len(scales) <= FEW_VARIABLES:
            curvature, products = examiner.measure_matrix(wanted, budget)
        else:
            inverse = self._inverse(linear)
            steps = where(wanted, steps_after(state.nit, jnp.array(False)), 0)
            effort = Effort(scales=wanted, steps=steps, negligible=judge.negligible_gain(standing, self.tolerances))
            curvature, products = examiner.measure_in_part(scales, lambda r: dot(inverse, r), effort, budget)
        underflowed = (current.f == 0) & jnp.any(state.work.pull != 0)
        verdict = examiner.judge(curvature, standing, wanted, jnp.array(False), budget - products, underflowed)
        return verdict._replace(evaluations=verdict.evaluations + products)

    def _inverse(self, linear: Linear) -> Array:
        """Return about (JᵀJ)⁻¹, and positive definite."""
        inverse, undetermined = inverse_of_product(linear.L, linear.L, self.tolerances.rounding**2)
        units = where(linear.lengths > 0, 1 / linear.lengths, 1)
        return (inverse + eye(units) * undetermined[None].astype(units.dtype)) * outer(units, units)
