"""The method of multipliers, as a machine around `minimize`'s.

A *round* is a descent on one augmented Lagrangian. It ends once it is nearly solved, and the next keeps its model.
Only a round that meets the constraints goes on to the descent's own test of a minimum. So a success is a feasible
local minimum of an augmented Lagrangian, which makes it one of the problem.
"""

import dataclasses
from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxqn.constrained.gauge import moved, surveyed
from jaxqn.constrained.lagrangian import limits_of
from jaxqn.constrained.rounds import Appraisal, Constrained, Rounds
from jaxqn.descent import restart
from jaxqn.descent.machine import QuasiNewton
from jaxqn.linalg import select, where
from jaxqn.step.interface import Machine, Outcome, Problem, descending, paused, running
from jaxqn.step.point import Point
from jaxqn.step.region import Box, region_of
from jaxqn.step.status import NO_GAP, Grade, Status
from jaxqn.step.tolerances import PATIENCE, SLIGHT, Tolerances
from jaxqn.verdict.ruling import first_of
from jaxqn.verdict.scales import random_signs
from jaxqn.xla.control import iterate


class Kept(NamedTuple):
    """The aux of an outcome."""

    aux: Any  # the objective's own
    multipliers: Array  # the derivatives of the least f in the limits
    violation: Array
    weights: Array  # these two give the last round's Lagrangian, for derivatives
    rho: Array


@dataclasses.dataclass(frozen=True)
class Multipliers(Machine):
    """The machine behind `minimize` with constraints."""

    inner: QuasiNewton

    @classmethod
    def around(cls, inner: QuasiNewton) -> "Multipliers":
        """Return it for a machine whose objective is a `Lagrangian`."""
        return cls(inner.objective, history=None, errors=False, keep_model=False, inner=inner)

    @property
    def tolerances(self) -> Tolerances:
        """Those of the descent."""
        return Tolerances.of(self.objective.space, self.objective.dtype)

    def _round(self, state: Constrained, problem: Problem) -> Problem:
        """Return the problem of this round. One evaluation is kept back, for f's own gradient at the end."""
        settings = problem.settings
        if settings.maxfev is not None:
            settings = settings._replace(maxfev=jnp.maximum(settings.maxfev - 1, 1))
        return state.rounds.penalty.posed(problem._replace(settings=settings))

    def blank(self, problem: Problem) -> Constrained:
        descent = self.inner.blank(problem)
        return Constrained(**vars(descent), rounds=Rounds.first(descent.current.x, len(descent.current.aux.values)))

    def evaluate(self, state: Constrained, problem: Problem) -> Point:
        return self.inner.evaluate(state, self._round(state, problem))

    def absorb(self, state: Constrained, problem: Problem, trial: Point) -> Constrained:
        """Take the descent's pass. Then pause it if its round is over, and not if it is satisfied too soon."""
        problem = self._round(state, problem)
        new: Any = self.inner.absorb(state, problem, trial)
        starting = descending(state) & ~state.started
        under_way = descending(state) & ~state.notes.beginning
        resumed = starting & under_way  # with the last round's model, so it needs no opening review
        new = select(resumed, _resumed(new), new)
        rounds = state.rounds._replace(before=where(starting, new.distance, state.rounds.before))
        new = new._replace(rounds=rounds)

        met = rounds.is_met(rounds.excess(new.current.aux, rounds.gauge))
        # The gradient leads on long after f's rounding has satisfied the descent. A round that ended there would seem
        # slow, and the stronger penalty that follows would only leave the next one further from solved.
        exhausted = new.satisfied & (new.progress.idle >= PATIENCE)
        solved = (new.nit > state.nit) & new.is_nearly_solved | exhausted
        drifted = new.has_drifted & (new.nit - rounds.began >= PATIENCE)
        over = where(rounds.restoring, met, ~met & solved | drifted) | new.has_strayed
        too_soon = where(new.satisfied, ~met & ~rounds.restoring, resumed)

        current = new.current
        troubled = (
            new.stuck
            | problem.at_limit(new)
            | ~jnp.isfinite(current.grad_max)
            | (current.f < new.terms.unbounded_below)
        )
        ours = under_way & ~troubled
        return new._replace(
            paused=where(ours, over | new.paused & ~too_soon, new.paused),
            rounds=rounds._replace(due=rounds.due | ours & over),
        )

    def review(self, state: Constrained, problem: Problem) -> Constrained:
        now = paused(state)
        over = state.rounds.due | state.rounds.opening
        posed = self._round(state, problem)
        # A CPU skips this loop of one step. A branch would hide the objective from `subroutines.py`.
        state = state._replace(paused=state.paused & ~over)
        state = iterate(paused, lambda state, _: self.inner.review(state, posed), state, most=1)  # type: ignore[arg-type, return-value]
        ended = now & (over | ~running(state))
        return select(ended, self._after_round(state, problem, ended), state)

    def _after_round(self, state: Constrained, problem: Problem, now: Array) -> Constrained:
        """Measure the scales if they no longer hold, and f's own gradient. Then end the solve, or begin a round."""
        rounds = state.rounds
        spent = self._round(state, problem).at_limit(state)
        budget = problem.evaluations_left(state.nfev) - 2  # for the next round's start, and for its end
        budget = where(state.needs_scales & ~spent, budget, 0)
        budget = jnp.maximum(
            budget, (~rounds.opening & (spent | ~running(state) | self._is_worn_out(state))).astype(jnp.int32)
        )
        gauge, own, count = surveyed(
            self.objective, problem, rounds.gauge, rounds.penalty, state.current, where(now, budget, 0)
        )
        appraisal = Appraisal.of(state, gauge, self.tolerances)
        status = self._status(state, problem, appraisal, spent)
        state = state._replace(nfev=state.nfev + count)

        following = appraisal.next_rounds(state, gauge)
        x = where(appraisal.goes_back, following.refuge, state.current.x)
        cold = rounds.opening | rounds.restoring | appraisal.goes_back | appraisal.restores
        begun = self._begun(state, problem, x, cold)._replace(rounds=following)
        begun = select(_may_be_nudged(state), self._nudged(state, problem), begun)
        return select(status == int(Status.RUNNING), begun, self._finished(state, problem, appraisal, own, status))

    def _is_worn_out(self, state: Constrained) -> Array:
        """Tell whether f is lost in the penalty's rounding, so that no minimum could be believed."""
        return state.rounds.strength * self.tolerances.eps > 1

    def _status(self, state: Constrained, problem: Problem, appraisal: Appraisal, spent: Array) -> Array:
        rounds = state.rounds
        invalid = region_of(self.objective.space, problem.constraints).invalid | Box(*limits_of(problem), None).invalid
        broken = ~jnp.isfinite(state.current.grad_max) & (spent | ~_may_be_nudged(state))
        judged = ~running(state)
        stands = judged & ~rounds.restoring & ~appraisal.goes_back & (appraisal.met | state.is_unbounded)
        least_violation = rounds.restoring & judged & (appraisal.excess > 1 / SLIGHT) & (state.grade != int(Grade.SLOW))
        return first_of(
            (invalid, Status.INVALID_BOUNDS),
            (broken & rounds.opening, Status.NON_FINITE_START),
            (broken, Status.PRECISION_LIMIT),
            (least_violation & (state.status == int(Status.CONVERGED)), Status.INFEASIBLE),
            (stands | least_violation, state.status),
            (spent & (state.nit >= problem.settings.maxiter), Status.MAX_ITERATIONS),
            (spent, Status.MAX_EVALUATIONS),
            (self._is_worn_out(state), Status.PRECISION_LIMIT),
        )

    def _finished(
        self, state: Constrained, problem: Problem, appraisal: Appraisal, own: Point, status: Array
    ) -> Constrained:
        """Return the state at the end, with f's `own` value and gradient."""
        l1 = region_of(self.objective.space, problem.constraints).penalty(own.x)
        f = own.aux.f.astype(own.f.dtype) + jnp.asarray(l1, own.f.dtype)
        success = status == int(Status.CONVERGED)
        grade = where(appraisal.excess > 1, int(Grade.ROUGH), state.grade)
        return state._replace(
            current=own._replace(f=f, grad_max=state.current.grad_max),
            status=status,
            grade=where(success, grade, int(Grade.NONE)),
            gap=where(success, state.gap, NO_GAP),
            rounds=state.rounds._replace(multipliers=appraisal.multipliers),
        )

    def _nudged(self, state: Constrained, problem: Problem) -> Constrained:
        """Return the start again, a little way off."""
        x = state.current.x
        move = SLIGHT**2 * where(x == 0, 1, jnp.abs(x)) * random_signs(x, jnp.int32(0))
        x = self.objective.space.rounded(moved(region_of(self.objective.space, problem.constraints), x, move))
        return self._begun(state, problem, x, cold=jnp.array(True))

    def _begun(self, state: Constrained, problem: Problem, x: Array, cold: Array) -> Constrained:
        """Return a descent that is about to evaluate a point. It keeps its counts and, unless `cold`, its model."""
        blank = self.inner.blank(problem)
        return state._replace(
            current=state.current._replace(x=x, g=blank.current.g),
            line=blank.line,
            progress=blank.progress._replace(decrease=where(cold, 0, state.progress.decrease)),
            terms=blank.terms._replace(unbounded_below=state.terms.unbounded_below),
            notes=blank.notes._replace(beginning=cold, scales=state.notes.scales),
            started=blank.started,
            paused=blank.paused,
            status=blank.status,
            satisfied=blank.satisfied,
            stuck=blank.stuck,
            on_a_tail=blank.on_a_tail,
        )

    def outcome(self, state: Any) -> Outcome:
        found = state.current.aux
        rounds = state.rounds
        outcome = super().outcome(state)
        kept = Kept(found.aux, 0 - rounds.multipliers, found.violation, rounds.penalty.weights, rounds.penalty.rho)
        return outcome._replace(fun=where(running(state), found.f, outcome.fun), aux=kept)

    def intricate(self, problem: Problem) -> bool:
        return self.inner.intricate(problem)


def _resumed(state: Any) -> Constrained:
    """Return a descent whose round has had its start evaluated, ready for its first step."""
    bracket = state.line.bracket._replace(step=state.line.bracket.step * state.rounds.first_step)
    return restart.at_start(state)._replace(line=state.line._replace(bracket=bracket))  # type: ignore[return-value]


def _may_be_nudged(state: Constrained) -> Array:
    """Tell whether the first evaluation has a value but no gradient, as a limit on ‖x‖ has at 0."""
    current = state.current
    return state.rounds.opening & (state.nfev == 1) & jnp.isfinite(current.f) & ~jnp.isfinite(current.grad_max)
