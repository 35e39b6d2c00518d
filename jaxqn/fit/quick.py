"""Steps from the normal equations, which are all that most fits need.

They check only JᵀJ, so a fit that is ill-conditioned or slow, or that ends in any doubt, is left `UNFINISHED`.
"""

import dataclasses
from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxqn.fit import covariance
from jaxqn.fit.machine import Fit, FitMachine, Judged
from jaxqn.fit.model import Sample
from jaxqn.linalg import dot, eye, overlaps, padded, select, tiny, where
from jaxqn.linalg.small import solve_definite
from jaxqn.step.interface import UNFINISHED, Problem
from jaxqn.step.status import Grade, Status
from jaxqn.step.tolerances import FLOOR, PATIENCE, SLIGHT
from jaxqn.verdict import judge
from jaxqn.verdict.covariance import off_the_edges
from jaxqn.verdict.ruling import Tries, Verdict, concluded, rule

_MOST_TO_POLISH = 60  # passes: a noisy fit gains its last digits only linearly
# Rounding units: the least pivot of JᵀJ, or cosine with a column of J, that is known to two digits.
_TWO_DIGITS = FLOOR / SLIGHT


class Quick(NamedTuple):
    """What the quick steps carry."""

    gram: Array  # JᵀJ
    pulled: Array  # for each variable: its gradient has been more than rounding
    observations: Array | None  # residuals that are not masked, if error bars need their count


@dataclasses.dataclass(frozen=True)
class QuickSteps(FitMachine):
    """The machine of quick steps."""

    @property
    def lost_below(self) -> float:
        return SLIGHT  # a shorter step costs one pass, and a lost variable the careful steps

    def first_work(self, x: Array) -> Quick:
        zero = jnp.zeros((), x.dtype)
        return Quick(zero * eye(x), jnp.zeros(len(x), bool), observations=zero if self.errors is True else None)

    def evaluate(self, state: Fit, problem: Problem) -> Sample:
        return self.objective.sample(state.trial, problem, mended=False)

    def factored(self, state: Fit, sample: Sample, free: Array | None) -> tuple[Array, Array]:
        gram = overlaps(sample.Jt, sample.Jt)
        return gram, _lengths(gram) if free is None else where(free, _lengths(gram), 0)

    def learned(self, state: Fit, seen: Judged) -> Quick:
        old = state.work
        point = seen.sample.point
        rounding = _TWO_DIGITS * self.tolerances.eps * _lengths(seen.factor) * jnp.sqrt(point.f).astype(point.g.dtype)
        new = Quick(
            gram=seen.factor,
            pulled=old.pulled | (jnp.abs(point.g) > rounding),
            observations=None if old.observations is None else covariance.observations(seen.sample),
        )
        return select(seen.moved, new, old)

    def proposed(self, state: Fit, problem: Problem, seen: Judged) -> Fit:
        """Minimize the damped model, with each variable scaled by its column's length (Marquardt)."""
        region = self.region(problem)
        current = state.current
        levels = state.levels
        g = region.gradient(current)
        solution, pivot = solve_definite(self._system(state, problem, state.damping.value), g[None])
        step = -solution[0]
        trial = region.clip(self.objective.space.rounded(current.x + step))
        s = trial - current.x
        predicted_fall = -dot(s, g + dot(state.work.gram, s) / 2)

        if problem.settings.gtol is None:
            # The step must be short too, beside the free variables, since most of f may be beyond their reach.
            short = self.tolerances.eps * levels.energy + SLIGHT * self.tolerances.ftol * levels.height
            if problem.constraints is not None:  # a bound keeps the residuals large, and then JᵀJ may understate a gap
                short = where(jnp.any(state.lengths == 0), short / judge.CLEAR, short)
            done = -dot(g, step) <= jnp.minimum(judge.goal(levels, self.tolerances, self.tolerances.negligible), short)
            if state.tolerated is not None:
                done |= -dot(g, step) <= state.tolerated
        else:
            done = jnp.max(jnp.abs(g)) <= problem.settings.gtol
        polishing = (predicted_fall < SLIGHT**2 * levels.height) & (state.damping.value < 1)
        slow = state.nfev >= where(polishing, _MOST_TO_POLISH, jnp.int32(PATIENCE))
        hard = slow | ~jnp.isfinite(predicted_fall) | (pivot <= _TWO_DIGITS * self.tolerances.eps)
        return state._replace(trial=trial, predicted_fall=predicted_fall, paused=done | hard)

    def review(self, state: Fit, problem: Problem) -> Fit:
        """Measure by JᵀJ, whose pivots tell whether it can be trusted."""
        region = self.region(problem)
        current = state.current
        g = region.gradient(current)
        system = self._system(state, problem, damping=0.0)
        inverse, least = solve_definite(system, eye(g))
        in_range = jnp.min(jnp.diagonal(system)) > tiny(g) / self.tolerances.eps**2
        verdict = self._verdict(state, gap=dot(g, inverse, g) / 2) if problem.settings.gtol is None else None

        errors = None
        if self.errors:
            errors_region = self.region(self.for_errors(problem))
            spread = inverse
            if problem.constraints is not None:
                spread, pivot = solve_definite(padded(state.work.gram, off_the_edges(errors_region, current.x)), eye(g))
                least = jnp.minimum(least, pivot)
            errors = covariance.of_gram(spread, current, errors_region, state.work.observations)

        tries = Tries(first=True, in_vain=0, met_gtol=True, contradicted=False)
        status = rule(problem, self.objective.space, region, state, verdict, tries).status
        trusted = (least > _TWO_DIGITS * self.tolerances.eps) & in_range & jnp.isfinite(current.grad_max)
        ends = (status != int(Status.RUNNING)) & (trusted | ~jnp.isfinite(current.f) | region.invalid)
        model = inverse if self.keep_model else None
        return concluded(state, verdict, status=where(ends, status, UNFINISHED), model=model, covariance=errors)

    def _verdict(self, state: Fit, gap: Array) -> Verdict:
        negligible = judge.goal(state.levels, self.tolerances, self.tolerances.negligible)
        # JᵀJ cannot show a saddle, and a variable whose gradient was never more than rounding may be on one.
        no_saddle = jnp.all(state.work.pulled | (state.lengths == 0)) | (state.levels.height <= negligible)
        grade = jnp.int32(Grade.NONE)
        if state.tolerated is not None:
            grade = where(gap <= state.tolerated, int(Grade.BY_GTOL), grade)
        # Where the rounding of x changes f by less than underflow does, any gap looks negligible.
        resolved = self.tolerances.eps * judge.resolution(state.levels, self.tolerances) > tiny(gap)
        resolved |= jnp.all(state.current.g == 0)
        grade = where(gap <= negligible, where(resolved, int(Grade.STRICT), jnp.int32(Grade.ROUGH)), grade)
        grade = where(no_saddle, grade, int(Grade.NONE))
        return Verdict(grade, where(gap >= 0, gap, state.gap))

    def _system(self, state: Fit, problem: Problem, damping: Array | float) -> Array:
        """Return JᵀJ + damping·diag(JᵀJ), with the identity for the variables that a bound holds."""
        gram = state.work.gram
        system = gram * (1 + damping * eye(gram))
        return system if problem.constraints is None else padded(system, self.region(problem).free(state.current))


def _lengths(gram: Array) -> Array:
    """Return the lengths of the columns of J."""
    return jnp.sqrt(jnp.sum(gram * eye(gram), axis=1))
