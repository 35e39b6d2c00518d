"""Levenberg and Marquardt's method, less the factorization of J that gives its steps.

A trial is accepted or rejected, the damping follows how well the model predicted it, and the next trial is the
damped model's minimizer.
"""

import dataclasses
from typing import Any, NamedTuple, Protocol

import jax.numpy as jnp
from jax import Array

from jaxqn._pytrees import record
from jaxqn.fit.damping import Damping, is_reckless
from jaxqn.fit.model import Sample
from jaxqn.linalg import dot, eye, finite, select, where
from jaxqn.methods.dense import DenseModel
from jaxqn.step import history
from jaxqn.step.interface import Machine, Objective, Problem, State, descending
from jaxqn.step.point import Secant
from jaxqn.step.region import Box, Constraints, Region, region_of
from jaxqn.step.tolerances import Tolerances
from jaxqn.verdict import judge
from jaxqn.verdict.covariance import Covariance
from jaxqn.verdict.judge import Levels
from jaxqn.xla.hints import settled


class SumOfSquares(Objective, Protocol):
    """An objective that is a loss of residuals."""

    count: int  # of real residuals

    def sample(self, x: Array, problem: Problem, mended: bool = True, checked: bool = False) -> Sample:
        """Return the residuals and their Jacobian at a flat point."""


@record
class Fit(State):
    """A least-squares solve in progress. Its model is about (JᵀJ)⁻¹ at the end, if that is to be kept."""

    first_f: Array
    lengths: Array  # of the columns of J, or 0 for a variable that a bound holds
    trial: Array
    predicted_fall: Array  # in f, at the trial
    damping: Damping
    tolerated: Array | None  # the gap that the caller's tolerances allow, if there are any
    work: Any  # what its factorization carries

    @property
    def levels(self) -> Levels:
        """The levels of f."""
        return Levels(
            height=self.current.f.astype(self.predicted_fall.dtype),
            decrease=jnp.abs(self.first_f - self.current.f).astype(self.predicted_fall.dtype),
            energy=jnp.sum(jnp.square(self.lengths * self.current.x)),
        )

    def begun_at(self, x: Array) -> "Fit":
        """Return the fit, about to start from a point."""
        return self._replace(trial=x, damping=Damping.first(x), started=jnp.array(False))


class Judged(NamedTuple):
    """An evaluation, and what became of it."""

    sample: Sample
    factor: Any  # of its J
    secant: Secant
    fall: Array
    error: Array  # the rounding to expect in f
    starting: Array
    trying: Array
    accepted: Array
    contradicted: Array  # it was clearly higher, where the slopes at both ends said lower

    @property
    def moved(self) -> Array:
        """Whether the fit goes to its point."""
        return self.accepted | self.starting


@dataclasses.dataclass(frozen=True)
class FitMachine(Machine):
    """The method. A subclass adds the factorization and the review."""

    objective: SumOfSquares
    errors_on_bounds: bool

    @property
    def tolerances(self) -> Tolerances:
        """Those of one variable, however many there are: with the Jacobian, more digits cost only a step."""
        return Tolerances.of(self.objective.space, self.objective.dtype)._replace(variables=1)

    def region(self, problem: Problem) -> Region:
        return region_of(self.objective.space, problem.constraints)

    def for_errors(self, problem: Problem) -> Problem:
        """Return the problem as its error bars see it. A variable between equal bounds never has one."""
        if not self.errors_on_bounds or problem.constraints is None:
            return problem
        box = Box.of(self.objective.space, problem.constraints)
        fixed = box.lower == box.upper
        limits = where(fixed, box.lower, -jnp.inf), where(fixed, box.upper, jnp.inf)
        lower, upper = map(self.objective.space.unflatten, limits)
        return problem._replace(constraints=Constraints(lower, upper, None))

    @property
    def lost_below(self) -> float:
        """The share of its column that a variable may not lose in one step."""
        raise NotImplementedError

    def first_work(self, x: Array) -> Any:
        """Return what the factorization carries, before x has been evaluated."""
        raise NotImplementedError

    def factored(self, state: Fit, sample: Sample, free: Array | None) -> tuple[Any, Array]:
        """Return the factorization of a sample's J, and the lengths of the `free` columns."""
        raise NotImplementedError

    def learned(self, state: Fit, seen: Judged) -> Any:
        """Return the work after a trial."""
        raise NotImplementedError

    def proposed(self, state: Fit, problem: Problem, seen: Judged) -> Fit:
        """Choose the next trial, with its predicted fall, and tell whether to pause."""
        raise NotImplementedError

    def absorb(self, state: Fit, problem: Problem, sample: Sample) -> Fit:
        active = descending(state)
        seen, lengths = self._judge(state, problem, sample)
        damping = state.damping.after(seen.accepted, seen.fall / jnp.maximum(state.predicted_fall, seen.fall))
        new = state._replace(
            current=select(seen.moved, seen.sample.point, state.current),
            first_f=where(seen.starting & (state.nit == 0), seen.sample.point.f, state.first_f),
            lengths=where(seen.moved, lengths, state.lengths),
            damping=select(seen.trying, damping, state.damping),
            started=state.started | active,
            work=self.learned(state, seen),
            nit=state.nit + seen.accepted.astype(jnp.int32),
            nfev=state.nfev + active.astype(jnp.int32),
        )
        if state.tolerated is not None:
            allowed = problem.loosening.allowed_gap(new.levels, seen.fall, lengths * seen.secant.s)
            new = new._replace(tolerated=where(seen.accepted, allowed, state.tolerated))
        new = history.recorded(new, jnp.ones_like(seen.fall), {"damping": new.damping.value}, seen.moved)
        new = self.proposed(new, problem, seen)
        pauses = new.paused | ~jnp.isfinite(new.current.grad_max) | problem.at_limit(new)
        return new._replace(trial=where(active, new.trial, state.trial), paused=state.paused | active & pauses)

    def _judge(self, state: Fit, problem: Problem, sample: Sample) -> tuple[Judged, Array]:
        """Accept a trial if f fell. Once f is flat to rounding, the slopes at the two ends say by how much."""
        region = self.region(problem)
        current = state.current
        trying = descending(state) & state.started
        near = self.tolerances.ftol**0.5 * jnp.abs(self.objective.space.flatten(problem.x0))
        point = region.measured(current, sample.point, where(trying, near, -1))
        sample = sample._replace(point=point)
        factor, lengths = self.factored(state, sample, None if problem.constraints is None else region.free(point))

        s = point.x - current.x
        y = where(s != 0, finite(point.g - current.g), 0)
        error = 2 * judge.rounding_of_f(state.levels, self.tolerances)  # of a difference of two values
        fall = (current.f - point.f).astype(s.dtype)
        by_slopes = -dot(s, region.gradient(current) + y / 2)
        flat = (jnp.abs(fall) <= error) & (jnp.abs(by_slopes) <= 2 * error)
        reckless = is_reckless(current, point, region, state.lengths, lengths, state.predicted_fall, self.lost_below)
        seen = Judged(
            sample=sample,
            factor=factor,
            secant=Secant(s, y, dot(s, y)),
            fall=where(flat, by_slopes, fall),
            error=error,
            starting=descending(state) & ~state.started,
            trying=trying,
            accepted=trying & jnp.isfinite(point.grad_max) & where(flat, by_slopes > 0, (fall > 0) & ~reckless),
            contradicted=(fall < -error) & (by_slopes > 0),
        )
        return settled(seen), lengths

    def blank(self, problem: Problem) -> Fit:
        x = self.region(problem).clip(problem.start(self.objective.space))
        current = self.objective.unevaluated(x)
        state = Fit.first(
            problem=problem,
            current=current,
            first_f=current.f,
            lengths=jnp.zeros_like(x),
            trial=x,
            predicted_fall=jnp.zeros((), x.dtype),
            damping=Damping.first(x),
            tolerated=None if problem.loosening is None else jnp.zeros((), x.dtype),
            work=self.first_work(x),
            model=eye(x) if self.keep_model else None,
            covariance=Covariance.unknown(x) if self.errors else None,
            history=None,
        )
        return history.begun(self.history, state, {"damping": state.damping.value})

    def kept(self, model: Array | None) -> DenseModel | None:
        if model is None:
            return None
        return DenseModel(where(jnp.isfinite(model).all(), model, eye(model)), jnp.array(False), {})
