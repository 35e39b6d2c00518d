"""The textbook quasi-Newton descent: a line search, an update of the model, and the box.

Each pass takes in one evaluation. The line search is part of the state, so in a batch no problem waits for another's.
The descent pauses when its model promises nothing more, when it stalls, or at a limit. It never decides why:
`review.py` does, and sets it going again.
"""

from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxqn.linalg import dot, select, where
from jaxqn.methods.base import Model
from jaxqn.step import history
from jaxqn.step.interface import Problem, descending
from jaxqn.step.point import Point
from jaxqn.step.region import Region
from jaxqn.step.search import Finding, Line, descends, judge_trial, secant_pair
from jaxqn.step.space import Space
from jaxqn.step.tolerances import SMALL_GRADIENT, Tolerances
from jaxqn.xla.hints import settled

_PATIENCE = 20  # steps with no progress that make a stall, and a third of all steps so far on top
_PATIENCE_FEW = 2  # the same once the model's promise is lost in rounding, for few variables
_PATIENCE_MANY = 8  # and for many, where the gradient falls less steadily
_ROUND = 20  # slow steps for each measurement that they may ask for
_LONG_ROUND = 80  # and for each while the gradient is not small
_TAIL_GAIN = 1e-9  # of all that f has fallen. At a minimum, so small a gain means a step of 3e-5 of x
_TAIL_STEP = 1e-4  # and on an exponential tail the step stays above this share of x
_STRICTER_BITS = 6  # each refused pause makes the next ask for 2⁶ times less
_MOST_REFUSALS = 5  # that count for this


class Progress(NamedTuple):
    """What tells progress from rounding. Progress is a lower f, beyond rounding, or a smaller gradient."""

    decrease: Array  # of f, in all
    best_f: Array
    best_grad_max: Array  # since f last fell
    idle: Array  # steps since the last progress
    slow: Array  # steps since the gradient first became small
    noise: Array  # the error in f that searches have shown
    contradicted: Array  # in this search, f rose where the gradient said that it would fall
    met_minus_infinity: Array


class Terms(NamedTuple):
    """What the last review has set for the descent. It does not change them."""

    floor: Array  # f below this is unbounded
    error: Array  # in f, that searches are to allow for beyond its rounding
    refusals: Array  # pauses so far that were not at a minimum


class Descent(NamedTuple):
    """A descent in progress."""

    current: Point
    line: Line
    model: Model
    progress: Progress
    terms: Terms
    notes: Any  # the review's own
    started: Array  # `current` has been evaluated
    learns: Array  # the line is the model's own
    paused: Array
    satisfied: Array  # it paused since there seems to be nothing left to gain
    stuck: Array  # it paused since the model has failed
    on_a_tail: Array  # its last gradient that was not 0 promised next to nothing, for a long step
    status: Array
    nit: Array
    nfev: Array
    history: dict[str, Array] | None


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
            on_a_tail = (promise <= _TAIL_GAIN * new.progress.decrease) & (promise > _TAIL_STEP * leverage)
            new = new._replace(on_a_tail=where(promise > 0, on_a_tail, state.on_a_tail))
        satisfied = self._is_satisfied(new, promise, leverage, moved, error)
        stuck = failed | self._has_stalled(new)
        paused = satisfied | stuck | ~state.started | moved & final | self.problem.at_limit(new)
        flags = select(active, (paused, satisfied, stuck), (state.paused, state.satisfied, state.stuck))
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
        unbounded = point.f < state.terms.floor
        gtol = self.problem.settings.gtol
        return unbounded if gtol is None else unbounded | (point.grad_max <= gtol)

    def _progress(self, state: Descent, finding: Finding, fall: Array, accepted: Array, error: Array) -> Progress:
        """Take in a trial. One that was rejected counts as idle only if rounding may have sunk it."""
        last = state.progress
        current = state.current
        fell = current.f < last.best_f - self.tolerances.rounding * jnp.abs(last.best_f)
        improved = fell | (current.grad_max < last.best_grad_max)
        spent = accepted | (-state.line.slope <= error) & (finding.bracket.high.step > 0)
        slowing = accepted & ((last.slow > 0) | (current.grad_max <= self.tolerances.smallish_gradient))
        most_noise = self.tolerances.eps ** (1 / 3) * jnp.abs(current.f).astype(error.dtype)
        return Progress(
            decrease=last.decrease + fall,
            best_f=where(fell, current.f, last.best_f),
            best_grad_max=where(improved, current.grad_max, last.best_grad_max),
            idle=where(improved, 0, last.idle + spent.astype(jnp.int32)),
            slow=last.slow + slowing.astype(jnp.int32),
            noise=jnp.minimum(jnp.maximum(last.noise, finding.noise), most_noise),
            contradicted=(last.contradicted | finding.contradicted) & ~accepted,
            met_minus_infinity=(last.met_minus_infinity | finding.minus_infinity)
            & ~(current.grad_max < last.best_grad_max),
        )

    def _has_stalled(self, state: Descent) -> Array:
        """Tell whether the model leads uphill, or has made no progress for too long. A fixed step never stalls."""
        if not self.problem.settings.search.guarded:
            return jnp.array(False)
        return ~descends(state.line.slope) | (state.progress.idle >= _PATIENCE + state.nit // 3)

    def _is_satisfied(self, state: Descent, promise: Array, leverage: Array, moved: Array, error: Array) -> Array:
        """Tell whether the model promises nothing more that is worth having, or that can be had."""
        if self.problem.settings.gtol is not None:
            return jnp.array(False)
        tolerances = self.tolerances
        current = state.current
        progress = state.progress
        refusals = jnp.minimum(state.terms.refusals, _MOST_REFUSALS)

        goal = tolerances.ftol * jnp.abs(current.f).astype(promise.dtype) + tolerances.xtol * leverage
        goal = jnp.minimum(goal, tolerances.ftol * progress.decrease)
        finished = promise * (1 << _STRICTER_BITS * refusals).astype(promise.dtype) <= goal

        share = tolerances.acceptable(progress.slow.astype(promise.dtype), self.problem.near_limit(state))
        acceptable = promise <= share * progress.decrease
        slow = acceptable & (progress.slow >= _ROUND * state.terms.refusals)
        creeping = acceptable & (progress.slow >= _LONG_ROUND * (1 + state.terms.refusals))

        patience = (_PATIENCE_FEW if tolerances.few else _PATIENCE_MANY) * (1 + refusals)
        rounded_off = (promise <= error + tolerances.rounding * leverage) & (progress.idle >= patience)
        return moved & (creeping | (finished | slow) & (current.grad_max <= SMALL_GRADIENT)) | rounded_off
