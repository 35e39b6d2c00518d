"""What follows a pause of the descent: measure the curvature, judge the point, and stop or go on.

A pause at the start measures only if the variables' scales look unlike. With a named `gtol` there is no verdict
to reach, and the scales are all that is ever measured.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxqn.descent import restart
from jaxqn.descent.steps import Descent, Pass
from jaxqn.linalg import any_of, finite, select, total, where
from jaxqn.step import history, stopping
from jaxqn.step.interface import Objective, paused
from jaxqn.step.tolerances import SMALL_GRADIENT
from jaxqn.verdict import judge, scales
from jaxqn.verdict.covariance import Covariance, of_hessian
from jaxqn.verdict.curvature import Curvature
from jaxqn.verdict.examine import Examiner, Verdict
from jaxqn.verdict.judge import Standing
from jaxqn.verdict.krylov import Effort, steps_after

_FAR_OFF = 1e4  # a model that promised this many times less than the true gain is not worth keeping


class Notes(NamedTuple):
    """What one review leaves for the next."""

    beginning: Array  # the next pause is at a start
    scales: Array
    last_f: Array  # at the last pause that was not at a start
    fruitless: Array  # rounds in a row that went on from a measurement, and did not lower f
    met_gtol: Array
    covariance: Covariance | None


class Occasion(NamedTuple):
    """What a pause calls for."""

    now: Array  # the descent has paused
    cold: Array  # at a start, with a model that knows nothing
    judged: Array  # the point may be a minimum
    rescaled: Array  # the model is to start again from measured scales
    vouched: Array  # a neighbour in a chain has been measured in full, and its model has led straight here
    fruitless: Array


def _with_covariance(state: Descent, now: Array, examiner: Examiner, curvature: Curvature, verdict: Verdict) -> Descent:
    """Work out the error bars from the measurement, if they are wanted."""
    if state.notes.covariance is None or curvature.matrix is None:
        return state
    found = of_hessian(
        region=examiner.region,
        point=state.current,
        matrix=curvature.matrix,
        sizes=examiner.sizes,
        eps=examiner.tolerances.eps,
        ran_off=verdict.ran_off,
    )
    return state._replace(notes=state.notes._replace(covariance=select(now, found, state.notes.covariance)))


class Review(NamedTuple):
    """The review, for one problem."""

    descent: Pass
    objective: Objective
    forms_matrix: bool
    scales_early: bool

    def run(self, state: Descent) -> Descent:
        """Review a descent if it has paused."""
        now = paused(state)
        state = select(now & state.notes.beginning, restart.at_start(state), state)
        occasion, guess = self._occasion(state, now)
        examiner = Examiner.at(self.objective, self.descent.problem, self.descent.region, state.current, guess)

        standing = restart.standing(state, self.descent.problem, occasion.fruitless)
        curvature, products = self._measure(examiner, state, occasion, standing, guess)
        state = self._counted(state, products)
        verdict = None
        if self.descent.problem.settings.gtol is None:
            budget = self.descent.problem.evaluations_left(state.nfev)
            verdict = examiner.judge(curvature, standing, occasion.judged, occasion.vouched, budget, state.on_a_tail)
            state = self._counted(state, verdict.evaluations)
            state = _with_covariance(state, now, examiner, curvature, verdict)

        nudged = self.descent.region.nudged(self.descent.space, state.current.x)
        status = self._status(state, occasion, verdict, nudged)
        state = history.with_count(state._replace(status=where(now, status, state.status)), now)
        return self._go_on(state, occasion, standing, examiner.sizes, guess, curvature, verdict, nudged)

    def _occasion(self, state: Descent, now: Array) -> tuple[Occasion, Array]:
        """Tell what the pause calls for, and what is known or guessed of the scales."""
        problem = self.descent.problem
        notes = state.notes
        current = state.current
        g = self.descent.region.gradient(current)
        sound = now & jnp.isfinite(current.grad_max) & (current.f >= state.terms.floor)
        inherits = False if problem.sequel is None else problem.sequel.keeps_model
        warm = (state.nit == 0) & (inherits | (problem.model is not None))
        cold = now & notes.beginning & ~warm

        guess, unlike = scales.first_guess(current.x, g, self.descent.tolerances)
        guess = where(now & notes.beginning & (state.nit == 0) & jnp.logical_not(inherits), guess, notes.scales)
        stuck = state.stuck & ~cold & problem.settings.search.guarded
        hopeful = where(cold, ~any_of(g != 0), state.satisfied | stuck)
        if problem.settings.gtol is None:
            at_limit = (state.nit >= problem.settings.maxiter) & (state.progress.slow > 0)
            judged = sound & (hopeful | at_limit)
            wanted = sound & ~problem.at_limit(state)
        else:
            judged = jnp.array(False)
            wanted = sound & ~problem.at_limit(state) & (current.grad_max > problem.settings.gtol)
        rescaled = wanted & (stuck | cold & (unlike & self.scales_early | (state.nit > 0)))

        fell = current.f < notes.last_f - self.descent.tolerances.rounding * jnp.abs(current.f)
        occasion = Occasion(
            now=now,
            cold=cold,
            judged=judged,
            rescaled=rescaled & problem.settings.search.guarded,
            vouched=inherits & ~stuck & (state.terms.refusals == 0),
            fruitless=where(fell, 0, notes.fruitless + hopeful.astype(jnp.int32)),
        )
        return occasion, guess

    def _measure(
        self, examiner: Examiner, state: Descent, occasion: Occasion, standing: Standing, guess: Array
    ) -> tuple[Curvature, Array]:
        """Measure the curvature as far as the occasion calls for. Also returns the number of products."""
        problem = self.descent.problem
        method = problem.settings.method
        budget = problem.evaluations_left(state.nfev)
        if self.forms_matrix:
            wanted = occasion.judged | occasion.rescaled
            if state.notes.covariance is not None:  # error bars are owed however the solve ends
                wanted |= occasion.now & (problem.at_limit(state) | ~occasion.cold)
                budget = jnp.full_like(budget, len(guess) + 1)
            return examiner.measure_matrix(wanted, budget)

        def model(r: Array) -> Array:
            return where(occasion.cold | ~trusted, 0, finite(method.apply(state.model, r)))

        trusted = (state.line.slope <= 0) & method.definite
        steps = where(occasion.judged, steps_after(state.nit, occasion.vouched), 0)
        effort = Effort(
            scales=occasion.rescaled | occasion.judged & ~occasion.vouched,
            steps=steps if problem.settings.gtol is None else None,
            negligible=judge.negligible_gain(standing, self.descent.tolerances),
        )
        return examiner.measure_in_part(guess, model, effort, budget)

    def _counted(self, state: Descent, evaluations: Array) -> Descent:
        left = self.descent.problem.evaluations_left(state.nfev)
        return state._replace(nfev=state.nfev + jnp.minimum(evaluations, left))

    def _status(self, state: Descent, occasion: Occasion, verdict: Verdict | None, nudged: Array) -> Array:
        """Return the first reason to stop that holds, or `RUNNING`."""
        problem = self.descent.problem
        region = self.descent.region
        current = state.current
        guarded = problem.settings.search.guarded
        if verdict is None:
            given_up = occasion.fruitless > 0
            converged = stopping.meets_gtol(region, current, problem, state, state.notes.met_gtol | given_up)
        else:
            given_up = (occasion.fruitless > 1) & ~verdict.found_lower | verdict.running_off
            given_up |= verdict.found_lower & (not guarded)
            converged = verdict.minimum & ~verdict.blurred
        endings = restart.endings(self.descent, state, nudged, converged, given_up)
        return stopping.first_of(*endings, *stopping.limits(problem, state))

    def _go_on(
        self,
        state: Descent,
        occasion: Occasion,
        standing: Standing,
        sizes: Array,
        guess: Array,
        curvature: Curvature,
        verdict: Verdict | None,
        nudged: Array,
    ) -> Descent:
        """Set the descent going again, from what was measured."""
        descent = self.descent
        problem = descent.problem
        method = problem.settings.method
        current = state.current
        going = paused(state)
        broken = ~jnp.isfinite(current.grad_max)
        refused = going & (occasion.judged | occasion.rescaled & ~occasion.cold)
        steered = going & occasion.judged & problem.settings.search.guarded

        g = descent.region.gradient(current)
        usable = restart.usable_scales(curvature.scales, sizes, current, g, state.progress.decrease)
        # Long steps along a bent valley keep the gradient large. If that is all that is wrong, a new model takes short
        # ones, down to the floor.
        creeping = (current.grad_max > SMALL_GRADIENT) & (
            curvature.gain < judge.slow_gain(standing, descent.tolerances)
        )
        poor = steered & (self.forms_matrix or creeping | (curvature.gain > -_FAR_OFF * state.line.slope))
        measured = going & occasion.rescaled | poor
        again = measured | occasion.cold & going | occasion.cold & (state.nit == 0)
        new = restart.from_scales(descent, state, again, usable, measured=measured, cold=occasion.cold)

        target = nudged
        leaps = going & broken
        if verdict is not None:
            newton = steered & (occasion.fruitless == 0) & ~verdict.found_lower & ~creeping
            new = restart.along(descent, new, newton, curvature.newton)
            if curvature.inverse is not None and problem.constraints is None and method.adopts_matrices:
                new = new._replace(
                    model=method.adopt(new.model, ~new.learns & newton, curvature.inverse), learns=new.learns | newton
                )
            target = where(broken, nudged, verdict.lower_point)
            leaps |= going & verdict.found_lower
        if verdict is not None or problem.constraints is not None:
            new = restart.leap(new, leaps, target)

        terms = jnp.minimum(total(jnp.square(current.x / curvature.scales)), state.progress.decrease)
        new = restart.after_refusal(new, refused, error=descent.tolerances.rounding * terms)
        return new._replace(
            paused=state.paused & ~occasion.now,
            notes=state.notes._replace(
                beginning=where(occasion.now, leaps, state.notes.beginning),
                scales=where(occasion.judged | occasion.rescaled, usable, guess),
                last_f=where(refused, current.f, state.notes.last_f),
                fruitless=where(refused, occasion.fruitless, state.notes.fruitless),
                met_gtol=self._met_gtol(state, occasion.now),
            ),
        )

    def _met_gtol(self, state: Descent, now: Array) -> Array:
        gtol = self.descent.problem.settings.gtol
        if gtol is None:
            return state.notes.met_gtol
        return where(now, state.current.grad_max <= gtol, state.notes.met_gtol)
