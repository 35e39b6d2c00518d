"""The textbook quasi-Newton descent: a line search, an update of the model, and the box.

Each pass takes in one evaluation. The line search is part of the state, so in a batch no problem waits for another's.
The descent pauses when its model promises nothing more, when it stalls, or at a limit. It never decides why:
`review.py` does, and sets it going again.
"""

from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxqn._pytrees import record
from jaxqn.linalg import dot, quotient, select, where
from jaxqn.step import history
from jaxqn.step.interface import Problem, State, descending
from jaxqn.step.point import Point
from jaxqn.step.region import Region
from jaxqn.step.search import Finding, Line, descends, judge_trial, most_noise, secant_pair
from jaxqn.step.space import Space
from jaxqn.step.tolerances import ACCEPTABLE, IDLE, PATIENCE, SLIGHT, SMALL_GRADIENT, Tolerances
from jaxqn.verdict import judge
from jaxqn.verdict.judge import CLEAR, TAIL, Levels
from jaxqn.xla.hints import once, settled

_IDLE_FEW = 2  # in the place of `IDLE` for few variables, where the model is dense and the gradient falls steadily
_STEEPNESS = 32  # the power by which the acceptable gap grows with the wait, so that it is next to nothing at first
_CREEPING = 4 * PATIENCE  # steps that a slow solve waits for a small gradient, before its model starts again


class Progress(NamedTuple):
    """What tells progress from rounding. Progress is a lower f, beyond rounding, or a smaller gradient."""

    decrease: Array  # of f, in all
    best_f: Array
    best_grad_max: Array  # since f last fell
    idle: Array  # steps since the last progress
    slow: Array  # steps since the gap and the gradient first seemed acceptable
    noise: Array  # the error in f that searches have shown
    contradicted: Array  # in this search, f rose where the gradient said that it would fall
    met_minus_infinity: Array


class Terms(NamedTuple):
    """What the last review has set for the descent. It does not change them."""

    unbounded_below: Array  # a value of f
    error: Array  # in f, that searches are to allow for beyond its rounding
    aim: Array  # the share of the goal that the model's promise must fall to


@record
class Descent(State):
    """A descent in progress."""

    line: Line
    progress: Progress
    terms: Terms
    notes: Any  # the review's own
    learns: Array  # the line is the model's own
    satisfied: Array  # it paused since there seems to be nothing left to gain
    stuck: Array  # it paused since the model has failed
    on_a_tail: Array  # its last gradient that was not 0 promised next to nothing, for a long step


class Pass(NamedTuple):
    """A pass of the descent, for one problem."""

    space: Space
    problem: Problem
    region: Region
    tolerances: Tolerances

    def trial_point(self, state: Descent) -> Array:
        """Return the point to evaluate. At the start the line has no length, so that is x itself."""
        return self.region.trial_point(self.space, state.current.x, state.line.ray)

    def run(self, state: Descent, trial: Point) -> Descent:
        """Move on from an evaluation. `settled` changes no value: it has XLA compute a few decisions once."""
        method = self.problem.settings.method
        search = self.problem.settings.search
        line = state.line
        active = descending(state)
        searching = active & state.started

        # The line search accepts the trial, gives up, or names another.
        error = self._error(state)
        reached = self.region.reached(self.space, state.current, line.ray, trial, self._near(state))
        finding = judge_trial(search, line, state.current, reached, error)
        final = self._ends_solve(state, reached.point)  # such a point needs no curvature condition
        accepted = searching & (finding.accepted | finding.descended & final)
        failed = searching & ~accepted & finding.failed
        moved = accepted | active & ~state.started
        leapt = moved & (line.bracket.step > 0) & jnp.isfinite(state.current.grad_max)  # as a review may have it do
        stepped = accepted | leapt
        stepped, failed, moved, learns = settled((stepped, failed, moved, accepted & state.learns))

        # The model learns from the step, and gives the next direction.
        pair = secant_pair(
            region=self.region,
            g=self.region.gradient(state.current),
            step=line.bracket.step,
            reached=reached,
            excess=finding.excess,
            taken=learns,
        )
        current = select(moved, reached.point, state.current)
        model, direction = self.region.advance(method, state.model, pair, current, line.direction)
        g = self.region.gradient(current)
        next_line = Line.along(search, g, direction, method.first_trial(model, g, -direction), fresh=jnp.array(False))
        same_line = line._replace(bracket=select(searching, finding.bracket, line.bracket))

        new = state._replace(
            current=current,
            line=select(moved, next_line, same_line),
            model=model,
            started=state.started | moved,
            learns=state.learns | moved,
            nit=state.nit + stepped.astype(jnp.int32),
            nfev=state.nfev + active.astype(jnp.int32),
        )
        new = history.recorded(new, line.bracket.step, method.diagnostics(model), moved)
        fall = (state.current.f - current.f).astype(error.dtype)
        fall = where(fall > error, fall, jnp.abs(reached.trapezoid))
        progress = self._progress(new, finding, where(stepped, fall, 0), stepped, error)
        new = new._replace(progress=select(searching | stepped, progress, state.progress))

        promise = jnp.abs(new.line.slope) / 2
        leverage = dot(jnp.abs(g), jnp.abs(current.x))  # about the change in f, if x changed by its own value
        if self.problem.settings.gtol is None:
            # Near a minimum the promise goes as the square of the step, so it cannot be this small for so long a one.
            on_a_tail = (promise <= TAIL**2 / CLEAR * new.progress.decrease) & (promise > TAIL * leverage)
            new = new._replace(on_a_tail=where(promise > 0, on_a_tail, state.on_a_tail))
        satisfied = self._is_satisfied(new, promise, leverage, moved, error)
        stuck = failed | self._has_stalled(new)
        paused = satisfied | stuck | ~state.started | moved & final | self.problem.at_limit(new)
        flags = select(active, settled((paused, satisfied, stuck)), (state.paused, state.satisfied, state.stuck))
        return new._replace(paused=flags[0], satisfied=flags[1], stuck=flags[2])

    def _error(self, state: Descent) -> Array:
        """Return the change in f that means nothing."""
        rounding = self.tolerances.rounding * jnp.abs(state.current.f).astype(state.progress.noise.dtype)
        return rounding + state.progress.noise + state.terms.error

    def _near(self, state: Descent) -> Array:
        """Return how near to a bound a variable must be, for an infinite gradient on that bound to be no fault."""
        near = self.problem.settings.gtol
        if near is None:
            near = self.tolerances.eps**0.5 * state.progress.decrease / jnp.abs(state.current.g)
        return where(state.started, near, -1)

    def _ends_solve(self, state: Descent, point: Point) -> Array:
        unbounded = point.f < state.terms.unbounded_below
        gtol = self.problem.settings.gtol
        return unbounded if gtol is None else unbounded | (point.grad_max <= gtol)

    def _progress(self, state: Descent, finding: Finding, fall: Array, accepted: Array, error: Array) -> Progress:
        """Take in a trial. One that was rejected counts as idle only if rounding may have sunk it."""
        last = state.progress
        current = state.current
        fell = current.f < last.best_f - self.tolerances.rounding * jnp.abs(last.best_f)
        improved = fell | (current.grad_max < last.best_grad_max)
        spent = accepted | (-state.line.slope <= error) & (finding.bracket.high.step > 0)
        share = jnp.maximum(self.tolerances.acceptable(self.problem.near_limit(state)), ACCEPTABLE).astype(error.dtype)
        acceptable = (-state.line.slope / 2 <= share * last.decrease) & self.has_smallish_gradient(state)
        slowing = accepted & ((last.slow > 0) | acceptable)
        return Progress(
            decrease=last.decrease + fall,
            best_f=where(fell, current.f, last.best_f),
            best_grad_max=where(improved, current.grad_max, last.best_grad_max),
            idle=where(improved, 0, last.idle + spent.astype(jnp.int32)),
            slow=last.slow + slowing.astype(jnp.int32),
            noise=jnp.minimum(jnp.maximum(last.noise, finding.noise), most_noise(current, self.tolerances.eps)),
            contradicted=(last.contradicted | finding.contradicted) & ~accepted,
            met_minus_infinity=(last.met_minus_infinity | finding.minus_infinity)
            & ~(current.grad_max < last.best_grad_max),
        )

    def _has_stalled(self, state: Descent) -> Array:
        """Tell whether the model leads uphill, or has made no progress for too long. A fixed step never stalls."""
        if not self.problem.settings.search.guarded:
            return jnp.array(False)
        return ~descends(state.line.slope) | (state.progress.idle >= _patience(state))

    def has_smallish_gradient(self, state: Descent) -> Array:
        """Tell whether the gradient is about small enough. A dense model's dips below `SMALL_GRADIENT` only seldom."""
        return state.current.grad_max <= (SMALL_GRADIENT / SLIGHT if self.tolerances.few else SMALL_GRADIENT)

    def wait(self, state: Descent) -> Array:
        """Return the slow steps after which an acceptable gap will do. An ordinary solve reaches its goal sooner."""
        return where(self.problem.near_limit(state), PATIENCE, _patience(state))

    def acceptable_gap(self, state: Descent) -> Array:
        """Return the gap that is not worth more waiting for."""
        decrease = state.progress.decrease
        near_limit = self.problem.near_limit(state)
        share = self.tolerances.acceptable(near_limit).astype(decrease.dtype)
        waited = state.progress.slow.astype(decrease.dtype) / self.wait(state).astype(decrease.dtype)
        waited = where(near_limit & (state.nit >= self.problem.settings.maxiter), 1, jnp.minimum(waited, 1))
        return once(jnp.minimum(share, jnp.maximum(share, ACCEPTABLE) * waited**_STEEPNESS) * decrease)

    def levels(self, state: Descent, retried: Array | bool = False) -> Levels:
        """Return the levels of f, less the energy. A slow solve ends with a small gradient, or having `retried`."""
        progress = state.progress
        may_end = (state.current.grad_max <= SMALL_GRADIENT) | retried
        return Levels(
            height=jnp.abs(state.current.f).astype(progress.noise.dtype),
            decrease=progress.decrease,
            energy=jnp.zeros_like(progress.noise),
            noise=progress.noise,
            acceptable=where(may_end, self.acceptable_gap(state), 0),
            retried=retried,
        )

    def _is_satisfied(self, state: Descent, promise: Array, leverage: Array, moved: Array, error: Array) -> Array:
        """Tell whether the model promises nothing more that is worth having, or that can be had."""
        if self.problem.settings.gtol is not None:
            return jnp.array(False)
        tolerances = self.tolerances
        progress = state.progress
        levels = self.levels(state)._replace(energy=where(promise > 0, leverage / promise * leverage / 2, 0))
        goal = state.terms.aim * jnp.maximum(judge.goal(levels, tolerances, tolerances.ftol), levels.acceptable)
        wait = self.wait(state)
        goal = where(progress.slow >= wait, jnp.maximum(goal, levels.acceptable), goal)
        finished = (promise <= goal) & (state.current.grad_max <= SMALL_GRADIENT)
        creeping = (promise <= self.acceptable_gap(state)) & (progress.slow >= wait + _CREEPING)
        patience: Array | int = _IDLE_FEW
        if not tolerances.few:  # after a refusal, the model may need a step for each variable to learn a valley
            patience = where(state.terms.aim < 1, jnp.minimum(tolerances.variables, _patience(state)), IDLE)
        rounded_off = (promise <= error + tolerances.rounding * leverage) & (progress.idle >= patience)
        return moved & (finished | creeping) | rounded_off


def _patience(state: Descent) -> Array:
    return PATIENCE + quotient(state.nit, 3)  # a long solve is given longer
