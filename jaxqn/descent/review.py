"""What follows a pause of the descent: measure the curvature, judge the point, and stop or go on.

A pause at the start measures only if the variables' scales look unlike. With a named `gtol` there is no verdict
to reach, and the scales are all that is ever measured.
"""

import functools
from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxqn.descent import restart
from jaxqn.descent.restart import Afresh
from jaxqn.descent.steps import Descent, Pass
from jaxqn.linalg import any_of, dot, finite, select, tiny, where
from jaxqn.step.interface import HELD, Objective, paused
from jaxqn.step.status import Grade, Status
from jaxqn.step.tolerances import HANDFUL, SLIGHT, SMALL_GRADIENT
from jaxqn.verdict import scales
from jaxqn.verdict.covariance import of_hessian
from jaxqn.verdict.curvature import Curvature, by_matrix
from jaxqn.verdict.examine import Measure, examine, examine_briefly, site_of
from jaxqn.verdict.krylov import Effort, by_products
from jaxqn.verdict.ruling import Ruling, concluded
from jaxqn.verdict.site import ExactSite, Site
from jaxqn.xla.hints import settled


class Notes(NamedTuple):
    """What one review leaves for the next."""

    beginning: Array  # the next pause is at a start
    scales: Array
    last_f: Array  # at the last pause that was not at a start
    in_vain: Array  # rounds in a row that went on from a measurement, and did not lower f
    trusted: Array  # the model and the scales were measured nearby: for the batch, or for the last member of a chain
    met_gtol: Array


class Needs(NamedTuple):
    """What a pause calls for."""

    now: Array  # the descent has paused
    cold: Array  # at a start, with a model that knows nothing
    judged: Array  # the point may be a minimum
    rescaled: Array  # the model is to start again from measured scales
    in_vain: Array
    guess: Array  # at the scales


class Review(NamedTuple):
    """The review, for one problem."""

    descent: Pass
    objective: Objective
    forms_matrix: bool
    scales_early: bool

    def run(self, state: Descent) -> Descent:
        """Review a descent if it has paused."""
        descent = self.descent
        problem = descent.problem
        now = paused(state)
        state = select(now & state.notes.beginning, restart.at_start(state), state)
        needs = settled(self._needs(state, now))
        levels = descent.levels(state, retried=needs.in_vain > 0)
        site = site_of(self.objective, problem, descent.region, state.current, levels, needs.guess)
        measure = self._measure(site, state, needs)
        budget = problem.evaluations_left(state.nfev)

        verdict = covariance = None
        if problem.settings.gtol is None:
            nearby, brief = self._nearby(state, needs), self._is_brief(state, needs)
            curvature, verdict, evaluations = examine(
                site, measure, needs.judged, budget, nearby, underflowed=state.on_a_tail, brief=brief
            )
            if state.covariance is not None and curvature.matrix is not None:
                strict = verdict.grade == int(Grade.STRICT)
                covariance = of_hessian(site, curvature.matrix, strict, verdict.ran_off)
        else:
            curvature, evaluations = measure(jnp.array(True), jnp.array(self.objective.exact), budget)
        state = state._replace(nfev=state.nfev + jnp.minimum(evaluations, budget))

        ruling = restart.ruling(descent, state, verdict, needs.in_vain, state.notes.met_gtol)
        state = concluded(state, verdict, status=ruling.status, covariance=covariance)
        return self._go_on(state, needs, site, curvature, ruling)

    def confirm(self, state: Descent) -> Descent:
        """End a descent as `run` would, at a start that is not finite or at a strict minimum that is plain at once.

        Hold any other that has paused.
        """
        descent = self.descent
        problem = descent.problem
        now = paused(state)
        no = jnp.array(False)
        judged = settled(now & ~state.notes.beginning & state.satisfied & ~state.stuck & _is_sound(state))
        needs = Needs(now, cold=no, judged=judged, rescaled=no, in_vain=jnp.int32(0), guess=state.notes.scales)
        levels = descent.levels(state)
        site = ExactSite(*site_of(self.objective, problem, descent.region, state.current, levels, needs.guess))
        if (brief := self._is_brief(state, needs)) is False:
            measure = self._measure(site, state, needs)
        else:
            judged &= brief
            measure = self._glimpse(site, state, needs, judged)
        budget = problem.evaluations_left(state.nfev)
        verdict, evaluations = examine_briefly(site, measure, judged, budget)

        ended = state._replace(nfev=state.nfev + jnp.minimum(evaluations, budget))
        status = restart.ruling(descent, ended, verdict, needs.in_vain, state.notes.met_gtol).status
        ended = concluded(ended, verdict, status=status)._replace(paused=no)
        ends = now & ((status == int(Status.CONVERGED)) | (status == int(Status.NON_FINITE_START)))
        return select(ends, ended, state._replace(status=where(now, HELD, state.status)))

    def _needs(self, state: Descent, now: Array) -> Needs:
        problem = self.descent.problem
        notes = state.notes
        current = state.current
        g = self.descent.region.gradient(current)
        sound = now & _is_sound(state)
        inherits = False if problem.sequel is None else problem.sequel.keeps_model
        warm = (state.nit == 0) & (inherits | (problem.model is not None))
        cold = now & notes.beginning & ~warm

        guess, unlike = scales.first_guess(current.x, g, self.descent.tolerances)
        guess = where(now & notes.beginning & (state.nit == 0) & jnp.logical_not(inherits), guess, notes.scales)
        stuck = state.stuck & ~cold & problem.settings.search.guarded
        hopeful = where(cold, ~any_of(g != 0), state.satisfied | stuck)
        wanted = sound & ~problem.at_limit(state)
        if problem.settings.gtol is None:
            last_look = (state.nit >= problem.settings.maxiter) & self.descent.has_smallish_gradient(state)
            judged = sound & (hopeful | last_look & (state.nit > 0))
        else:
            judged = jnp.array(False)
            wanted &= current.grad_max > problem.settings.gtol
        rescaled = wanted & (stuck | cold & (unlike & self.scales_early | (state.nit > 0)))

        fell = current.f < notes.last_f - self.descent.tolerances.rounding * jnp.abs(current.f)
        return Needs(
            now=now,
            cold=cold,
            judged=judged,
            rescaled=rescaled & problem.settings.search.guarded,
            in_vain=where(fell, 0, notes.in_vain + hopeful.astype(jnp.int32)),
            guess=guess,
        )

    def _nearby(self, state: Descent, needs: Needs) -> Array | bool:
        """Tell whether the model has led straight here from a strict minimum, whose scales may then be used."""
        may = self.descent.problem.sequel is not None and self.objective.exact and not self.forms_matrix
        return may and state.notes.trusted & ~needs.rescaled

    def _is_brief(self, state: Descent, needs: Needs) -> Array | bool:
        """Tell whether a few products may stand in for the whole Hessian, since the shared one has led here."""
        may = self.descent.problem.shared is not None and self.forms_matrix and state.covariance is None
        return may and len(state.current.x) > HANDFUL and state.notes.trusted & ~needs.rescaled

    def _measure(self, site: Site, state: Descent, needs: Needs) -> Measure:
        """Return the way to measure the curvature, as far as the pause calls for."""
        problem = self.descent.problem
        wanted = needs.judged | needs.rescaled
        if not self.forms_matrix:
            return self._by_products(site, state, needs, wanted)
        if state.covariance is not None:  # error bars are owed however the solve ends, and whatever is left of `maxfev`
            wanted |= needs.now & (problem.at_limit(state) | ~needs.cold)
            return lambda first, exact, budget: by_matrix(
                site, wanted, first, exact, jnp.full_like(budget, len(site.sizes) + 1)
            )
        brief = self._is_brief(state, needs)
        if brief is False:
            return functools.partial(by_matrix, site, wanted)

        def either(*attempt: Array) -> tuple[Curvature, Array]:
            glimpse, products = self._glimpse(site, state, needs, wanted & brief)(*attempt)
            whole, columns = by_matrix(site, wanted & ~brief, *attempt)
            return select(brief, glimpse._replace(matrix=whole.matrix), whole), products + columns

        return either

    def _glimpse(self, site: Site, state: Descent, needs: Needs, wanted: Array) -> Measure:
        """Return the way to measure by a few products, where the shared matrix stands in for the inverse."""
        shared = self.descent.problem.shared
        assert shared is not None

        def measure(*attempt: Array) -> tuple[Curvature, Array]:
            curvature, products = self._by_products(site, state, needs, wanted)(*attempt)
            return curvature._replace(inverse=shared.inverse), products

        return measure

    def _by_products(self, site: Site, state: Descent, needs: Needs, wanted: Array) -> Measure:
        settings = self.descent.problem.settings

        def model(r: Array) -> Array:
            usable = ~needs.cold & (state.line.slope <= 0) & settings.method.definite
            return where(usable, finite(settings.method.apply(state.model, r)), 0)

        effort = Effort(
            wanted=wanted,
            descent=state.nit,
            model=model,
            nearby=self._nearby(state, needs),
            gap=settings.gtol is None and needs.judged,
        )
        return functools.partial(by_products, site, needs.guess, effort)

    def _go_on(self, state: Descent, needs: Needs, site: Site, curvature: Curvature, ruling: Ruling) -> Descent:
        """Set the descent going again, from what was measured."""
        descent = self.descent
        problem = descent.problem
        method = problem.settings.method
        gtol = problem.settings.gtol
        current = state.current
        going = paused(state)
        refused = going & (needs.judged | needs.rescaled & ~needs.cold)
        steered = going & needs.judged & problem.settings.search.guarded

        # Long steps along a bent valley keep the gradient large. If that is all that is wrong, a new model takes short
        # ones, until f counts as unbounded. Nor is a model worth keeping if its steps are a hundred times too short.
        creeping = (current.grad_max > SMALL_GRADIENT) & (curvature.gap < descent.acceptable_gap(state))
        poor = steered & (self.forms_matrix or creeping | (SLIGHT**2 * curvature.gap > -state.line.slope))
        measured = going & needs.rescaled | poor
        newton = steered & (needs.in_vain == 0) & ~ruling.leaps & ~creeping
        again = measured | needs.cold & (going | (state.nit == 0))
        going, refused, creeping, measured, newton, again = settled((going, refused, creeping, measured, newton, again))
        lengths = _usable_scales(site, curvature.scales)
        afresh = Afresh(again, lengths, measured, needs.cold)
        direction = where(newton, curvature.newton, 0) if gtol is None else None
        new = restart.restarted(descent, state, afresh, direction, ruling)
        if curvature.inverse is not None and problem.constraints is None and method.adopts_matrices:
            model = method.adopt(new.model, newton & ~new.learns, curvature.inverse)
            new = new._replace(model=model, learns=new.learns | newton)

        terms = jnp.minimum(site.levels_at(current.x, curvature.scales).energy, state.progress.decrease)
        new = restart.after_refusal(descent, new, refused, descent.tolerances.rounding * terms, creeping)
        notes = state.notes
        return new._replace(
            paused=state.paused & ~needs.now,
            notes=notes._replace(
                beginning=where(needs.now, going & ruling.leaps, notes.beginning),
                scales=where(needs.judged | needs.rescaled, lengths, needs.guess),
                last_f=where(refused, current.f, notes.last_f),
                in_vain=where(refused, needs.in_vain, notes.in_vain),
                trusted=notes.trusted & ~refused,
                met_gtol=notes.met_gtol if gtol is None else where(needs.now, current.grad_max <= gtol, notes.met_gtol),
            ),
        )


def _is_sound(state: Descent) -> Array:
    """Tell whether a descent's point can be measured."""
    return jnp.isfinite(state.current.grad_max) & (state.current.f >= state.terms.unbounded_below)


def _usable_scales(site: Site, measured: Array) -> Array:
    """Give a variable with no curvature the scale at which its whole size would matter as much as all of f."""
    level = site.levels.height + site.levels.decrease + dot(jnp.abs(site.g), site.sizes)
    fallback = site.sizes / jnp.sqrt(where(level > tiny(level), level, 1))
    return where(jnp.isfinite(measured) & (measured > 0), measured, fallback)
