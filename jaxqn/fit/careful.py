"""Steps for hard fits: by QR, with a secant term, and with geodesic acceleration.

When nothing is left to gain, or the steps stall, the point is put to `minimize`'s test.
"""

import dataclasses
import functools
from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxqn.fit import covariance
from jaxqn.fit.damping import FIRST_DAMPING
from jaxqn.fit.kinks import Kink
from jaxqn.fit.machine import Fit, FitMachine, Judged
from jaxqn.fit.model import Linear, Quadratic, Sample, per, secant_update
from jaxqn.linalg import block, clip, dot, eye, finite, outer, select, tiny, where
from jaxqn.linalg.orthogonal import inverse_of_product
from jaxqn.step.interface import Problem, paused
from jaxqn.step.status import Grade
from jaxqn.step.tolerances import FEW_VARIABLES, IDLE, MOST, SLIGHT, SMALL_GRADIENT
from jaxqn.verdict import judge
from jaxqn.verdict.curvature import by_matrix
from jaxqn.verdict.examine import examine, site_of
from jaxqn.verdict.krylov import Effort, by_products
from jaxqn.verdict.ruling import Tries, Verdict, concluded, rule
from jaxqn.xla.control import branch, seldom
from jaxqn.xla.hints import settled

_ROUGH_MODEL = 1e-3  # the square of the standard errors that a kink, or an inner solver, may leave a fit off by


class Learned(NamedTuple):
    """What the trials so far have added to the linear model."""

    scale: Array
    S: Array
    corrected: Array  # the model includes S
    last: Array  # the last step, scaled
    bend: Array  # see `Quadratic.step`

    @classmethod
    def nothing(cls, linear: Linear) -> "Learned":
        """Return that of a start. A variable that repeats others is damped more, or twins would never part."""
        scale = where(jnp.diagonal(linear.L) == 0, 2 * linear.lengths, linear.lengths)
        zeros = jnp.zeros_like(scale)
        return cls(scale=scale, S=outer(zeros, zeros), corrected=jnp.array(False), last=zeros, bend=zeros)


class Careful(NamedTuple):
    """What the careful steps carry."""

    pull: Array  # the derivative of f by each residual
    linear: Linear
    learned: Learned
    best_f: Array
    best_slope: Array  # the least scaled gradient since f last fell
    idle: Array  # passes since either of those improved
    hopeful: Array  # there seems to be nothing left that can be gained
    contradicted: Array
    vanishing: Array  # see `_is_vanishing`
    kink: Kink | None  # a smooth formula has none
    newton: Array  # the step that the last review measured, which is the first trial after it; or 0
    last_f: Array  # at the last review
    in_vain: Array  # rounds in a row since a review that did not lower f


@dataclasses.dataclass(frozen=True)
class CarefulSteps(FitMachine):
    """The machine of careful steps."""

    @property
    def lost_below(self) -> float:
        return self.tolerances.eps

    def first_work(self, x: Array) -> Careful:
        zeros = jnp.zeros_like(x)
        count = jnp.zeros((), jnp.int32)
        no = jnp.array(False)
        linear = Linear(lengths=zeros, L=outer(zeros, zeros), c=zeros)
        f = self.objective.unevaluated(x).f
        return Careful(
            pull=jnp.zeros(self.objective.count, x.dtype),
            linear=linear,
            learned=Learned.nothing(linear),
            best_f=f,
            best_slope=zeros[0],
            idle=count,
            hopeful=no,
            contradicted=no,
            vanishing=no,
            kink=None if self.objective.analytic else Kink.none(x),
            newton=zeros,
            last_f=f + jnp.inf,
            in_vain=count,
        )

    def evaluate(self, state: Fit, problem: Problem) -> Sample:
        return self.objective.sample(state.trial, problem)

    def factored(self, state: Fit, sample: Sample, free: Array | None) -> tuple[Linear, Array]:
        linear = Linear.of(sample, free, clip(state.damping.value / FIRST_DAMPING, SLIGHT, 1), self.tolerances)
        return linear, linear.lengths

    def learned(self, state: Fit, seen: Judged) -> Careful:
        """Adjust the scales and the secant term. `settled` changes no value: it has XLA compute decisions once."""
        work = state.work
        old = work.learned
        s = old.scale * seen.secant.s

        # S is used if it predicted this trial better, and f falls as slowly as it does where residuals stay large.
        correction = dot(s, dot(old.S, s)) / 2
        miss = state.predicted_fall - seen.fall
        other_is_better = jnp.abs(miss + where(old.corrected, correction, -correction)) < jnp.abs(miss)
        slow = seen.sample.point.f > MOST * state.current.f
        corrected = (old.corrected ^ other_is_better) & slow & (seen.accepted | old.corrected)

        # A variable that hardly matters yet gets a wild step, so after a rejection its own scale grows to tame that.
        wildness = finite(jnp.abs(seen.secant.s / state.current.x))
        tamed = old._replace(scale=old.scale * jnp.sqrt(where(SLIGHT * wildness > 1, wildness, 1)))
        learned = select(seen.accepted, self._after_step(state, seen, slow), tamed)._replace(corrected=corrected)
        learned = select(seen.starting, Learned.nothing(seen.factor), select(seen.trying, learned, old))
        work = work._replace(
            pull=where(seen.moved, seen.sample.pull, work.pull),
            linear=select(seen.moved, seen.factor, work.linear),
            learned=learned,
            vanishing=where(seen.accepted, self._is_vanishing(state, seen), work.vanishing),
            contradicted=(work.contradicted | seen.trying & seen.contradicted) & ~seen.accepted,
        )
        if work.kink is not None:
            work = work._replace(kink=work.kink.after(state, seen, state.work.linear.gap, self._slack(state)))
        return settled(work)

    def _slack(self, state: Fit) -> Array:
        """Return the gap that is left once a fit of a rough model has stalled."""
        return _ROUGH_MODEL * state.levels.height / self.objective.count

    def _after_step(self, state: Fit, seen: Judged, slow: Array) -> Learned:
        old = state.work.learned
        s, y, _ = seen.secant
        scale = jnp.maximum(old.scale, seen.factor.lengths)
        shrink = per(old.scale, scale)
        target = where(s != 0, finite(dot(seen.sample.Jt, state.work.pull) - state.current.g), 0)  # like y
        s = scale * s
        y = per(y, scale)
        target = per(target, scale)
        W = Quadratic.of(seen.factor, scale, old.S).W
        return old._replace(
            scale=scale,
            S=secant_update(old.S * outer(shrink, shrink), s, y, target),
            last=s,
            bend=where(slow, dot(W, dot(s, W)) + target - y, 0),
        )

    def _is_vanishing(self, state: Fit, seen: Judged) -> Array:
        """Tell whether a fit is creeping to a singular zero at x = 0, which no rounding would ever end.

        There each step takes a half or a third off x, and leaves about a sixteenth of f. A signal that is merely far
        below the start differs: f plunges to it, and its shape does not shrink with it.
        """
        point = seen.sample.point
        shrinking = (jnp.abs(point.x) <= MOST * jnp.abs(state.current.x)) | (seen.factor.lengths == 0)
        creeping = point.f > SLIGHT * state.current.f
        return jnp.all(shrinking) & creeping & (point.f <= self.tolerances.eps**2 * state.first_f)

    def proposed(self, state: Fit, problem: Problem, seen: Judged) -> Fit:
        """Choose the damped model's minimizer, kept in the box. After a trial that was not finite, keep short of it."""
        state = settled(self._note_progress(state, problem, seen))
        region = self.region(problem)
        space = self.objective.space
        x = state.current.x
        damping = state.damping.value
        learned = state.work.learned
        cell = region.cell(x, wary=seen.trying & ~jnp.isfinite(seen.sample.point.grad_max))
        S = learned.S if problem.constraints is None else block(learned.S, region.free(state.current))
        model = Quadratic.of(state.work.linear, learned.scale, where(learned.corrected, S, 0))
        straight, turn = model.step(damping, learned.last, learned.bend)
        step = per(finite(straight + turn), learned.scale)
        ahead = x + where(seen.starting & jnp.any(state.work.newton != 0), state.work.newton, step)
        trial = cell.clip(ahead)
        if problem.constraints is not None:  # what would cross a bound stops on it, and the rest make up for that
            pinned = trial != ahead

            def bent() -> Array:
                s = finite(model.pinned_step(damping, pinned, learned.scale * (trial - x)))
                return where(pinned, trial, cell.clip(x + per(s, learned.scale)))

            trial = seldom(jnp.any(pinned), bent, trial)
        trial = region.clip(space.rounded(trial))
        turned = where(jnp.all(trial == space.rounded(ahead)), turn, 0)
        return state._replace(trial=trial, predicted_fall=model.predicted_fall(learned.scale * (trial - x) - turned))

    def _note_progress(self, state: Fit, problem: Problem, seen: Judged) -> Fit:
        """Count a pass as idle if it gains nothing, and pause if there is a reason to."""
        work = state.work
        current = state.current
        slope = jnp.max(jnp.abs(per(self.region(problem).gradient(current), work.learned.scale)))
        fell = seen.starting | ((work.best_f - current.f).astype(slope.dtype) > seen.error + tiny(slope))
        improved = fell | seen.accepted & (slope < MOST * work.best_slope)
        spent = seen.accepted | seen.trying & ~(jnp.abs(state.predicted_fall) > seen.error)  # rounding may have sunk it
        idle = where(improved, 0, work.idle + spent.astype(jnp.int32))

        if problem.settings.gtol is None:
            goal = judge.goal(state.levels, self.tolerances, self.tolerances.ftol)
            reached = (work.linear.gap <= goal) & (current.grad_max <= SMALL_GRADIENT)
            if state.tolerated is not None:
                reached |= work.linear.gap <= state.tolerated
            done = reached & (work.last_f == jnp.inf) | work.vanishing
        else:
            done = current.grad_max <= problem.settings.gtol
        stalled = idle >= IDLE
        if work.kink is not None:
            stalled |= work.kink.met & (work.last_f == jnp.inf)
        hopeful = where(seen.starting | seen.trying, seen.moved & done | stalled, work.hopeful)
        work = work._replace(
            best_f=where(fell, current.f, work.best_f),
            best_slope=where(improved, slope, work.best_slope),
            idle=idle,
            hopeful=hopeful,
        )
        return state._replace(work=work, paused=hopeful)

    def review(self, state: Fit, problem: Problem) -> Fit:
        return branch(paused(state), lambda: self._review(state, problem), state)

    def _review(self, state: Fit, problem: Problem) -> Fit:
        now = paused(state)
        current = state.current
        work = state.work
        fell = current.f < work.last_f - self.tolerances.rounding * current.f
        in_vain = where(fell, 0, work.in_vain + work.hopeful.astype(jnp.int32))
        broken = ~jnp.isfinite(current.grad_max)
        verdict = None
        newton = jnp.zeros_like(current.x)
        if problem.settings.gtol is None:
            wanted = now & work.hopeful & ~broken
            verdict, newton, evaluations = self._examine(state, problem, wanted, retried=in_vain > 0)
            state = state._replace(nfev=state.nfev + evaluations)
            if work.kink is not None:
                wanted &= (
                    work.kink.met & (verdict.grade == int(Grade.NONE)) & (problem.evaluations_left(state.nfev) > 0)
                )
                verdict = select(wanted, self._on_a_kink(state, problem, verdict, retried=in_vain > 0), verdict)
                state = state._replace(nfev=state.nfev + wanted.astype(jnp.int32))
        first = work.last_f == jnp.inf
        tries = Tries(first=first, in_vain=in_vain, met_gtol=~first, contradicted=work.contradicted)
        ruling = rule(problem, self.objective.space, self.region(problem), state, verdict, tries)

        errors = None
        if self.errors:
            sample = self.objective.sample(current.x, problem, checked=True)
            region = self.region(self.for_errors(problem))
            errors = covariance.of_jacobian(sample, region, self.tolerances.eps, self.errors == "absolute")
        model = self._inverse(work.linear) if self.keep_model else None
        state = concluded(state, verdict, status=ruling.status, model=model, covariance=errors)

        # Whatever comes next starts afresh, so that no scale remembers where the fit began. A leap is a step.
        # JᵀJ misjudges large residuals, so only the failure of Newton's own step lets rounding excuse a gap.
        x = where(ruling.leaps, ruling.point, current.x)
        newton = where(work.hopeful & (in_vain == 0) & ~ruling.leaps, finite(newton), 0)
        again = state.begun_at(x)._replace(
            work=self.first_work(x)._replace(newton=newton, last_f=where(broken, 0, current.f), in_vain=in_vain),
            nit=state.nit + (ruling.leaps & ~broken).astype(jnp.int32),
        )
        return select(paused(state), again, state)._replace(paused=state.paused & ~now)

    def _examine(self, state: Fit, problem: Problem, wanted: Array, retried: Array) -> tuple[Verdict, Array, Array]:
        """Measure the true Hessian, and judge the point. Also returns Newton's step and the number of evaluations."""
        linear = state.work.linear
        levels = state.levels
        levels = levels._replace(acceptable=where(state.work.vanishing, 2 * levels.height, 0), retried=retried)
        if not self.objective.cost_is_known:  # an inner solver's tolerance makes f rough
            levels = levels._replace(noise=self._slack(state))
        if state.tolerated is not None:
            levels = levels._replace(acceptable=jnp.maximum(levels.acceptable, state.tolerated))
        scales = where(linear.lengths > tiny(linear.c), 1 / linear.lengths, 1)
        site = site_of(self.objective, problem, self.region(problem), state.current, levels, scales)
        measure = functools.partial(by_matrix, site, wanted)
        if len(scales) > FEW_VARIABLES:
            effort = Effort(wanted, state.nit, model=functools.partial(dot, self._inverse(linear)))
            measure = functools.partial(by_products, site, scales, effort)
        curvature, verdict, evaluations = examine(
            site=site,
            measure=measure,
            wanted=wanted,
            budget=problem.evaluations_left(state.nfev),
            underflowed=(state.current.f == 0) & jnp.any(state.work.pull != 0),
            least_seen=jnp.min(where(linear.lengths > 0, jnp.abs(jnp.diagonal(linear.L)), 1)),
        )
        if state.tolerated is not None:  # what the caller has allowed is not put down to slowness
            verdict = verdict._replace(grade=where(verdict.grade == int(Grade.SLOW), int(Grade.BY_GTOL), verdict.grade))
        return verdict, curvature.newton, evaluations

    def _on_a_kink(self, state: Fit, problem: Problem, verdict: Verdict, retried: Array) -> Verdict:
        """Try one step along a kink, and go on from there if it is lower. Else the point may be a rough minimum."""
        region = self.region(problem)
        current = state.current
        work = state.work
        step, gap = work.kink.step(current.g, work.linear.lengths > 0, self._inverse(work.linear))
        point = region.clip(self.objective.space.rounded(current.x + step))
        fall = (current.f - self.objective.value(point, problem)).astype(gap.dtype)
        lower = fall > jnp.maximum(SLIGHT * self._slack(state), judge.rounding_of_f(state.levels, self.tolerances))
        found_lower = lower | verdict.found_lower
        minimum = retried & ~found_lower & (gap <= self._slack(state))
        assert verdict.lower_point is not None
        return verdict._replace(
            grade=where(minimum, int(Grade.ROUGH), verdict.grade),
            gap=where(minimum, gap, verdict.gap),
            lower_point=where(lower, point, verdict.lower_point),
            found_lower=found_lower,
        )

    def _inverse(self, linear: Linear) -> Array:
        """Return about (JᵀJ)⁻¹, and positive definite."""
        inverse, undetermined = inverse_of_product(linear.L, linear.L, self.tolerances.rounding**2)
        units = where(linear.lengths > 0, 1 / linear.lengths, 1)
        return (inverse + eye(units) * undetermined[None].astype(units.dtype)) * outer(units, units)
