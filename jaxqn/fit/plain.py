"""The textbook Levenberg-Marquardt method, on the normal equations. It is all that most fits need.

It never risks a wrong answer: a fit that is ill-conditioned or slow, or that ends in any doubt, is left `UNFINISHED`.
"""

import dataclasses
from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxqn.fit import covariance
from jaxqn.fit.model import FIRST_DAMPING, Sample, is_reckless, relieved
from jaxqn.fit.state import Fit, FitMachine, free_variables
from jaxqn.linalg import dot, eye, overlaps, padded, select, tiny, where
from jaxqn.linalg.small import solve_definite
from jaxqn.step import history, stopping
from jaxqn.step.interface import UNFINISHED, Problem, descending, paused
from jaxqn.step.status import Status
from jaxqn.verdict import judge
from jaxqn.verdict.covariance import off_the_edges
from jaxqn.verdict.judge import Standing

_MOST_PASSES = 20  # an ordinary fit takes under ten
_MOST_TO_POLISH = 60  # a noisy one gains its last digits only linearly
_POLISHING = 1e-5  # the share of f that is left to gain by then
_LOST = 1e-2  # of a column. A shorter step costs one pass, and a lost variable the careful steps
_MOST_DAMPING = 1e4  # beyond this, the linear model is of no use
_REJECTION = 5  # what a rejected trial multiplies the damping by
_WELL_CONDITIONED = 256  # rounding units: the least pivot of JᵀJ that leaves a step and an error bar two digits
_SYMMETRIC = 100  # rounding units: a cosine between the residuals and a column that only symmetry keeps so small


class Plain(NamedTuple):
    """What the plain steps carry."""

    gram: Array  # JᵀJ
    trial: Array
    gain: Array  # what the model predicts for the trial
    damping: Array
    stirred: Array  # for each variable: its gradient has been more than rounding
    observations: Array | None  # residuals that are not masked, if error bars need their count


@dataclasses.dataclass(frozen=True)
class PlainSteps(FitMachine):
    """The machine of plain steps. `interface.Machine` describes its methods."""

    def first_work(self, x: Array) -> Plain:
        zero = jnp.zeros((), x.dtype)
        return Plain(
            gram=zero * eye(x),
            trial=x,
            gain=zero,
            damping=zero + FIRST_DAMPING,
            stirred=jnp.zeros(len(x), bool),
            observations=zero if self.errors is True else None,
        )

    def evaluate(self, state: Fit, problem: Problem) -> Sample:
        return self.objective.sample(state.work.trial, problem, mended=False)

    def absorb(self, state: Fit, problem: Problem, sample: Sample) -> Fit:
        region = self.region(problem)
        eps = self.tolerances.eps
        old = state.work
        active = descending(state)
        starting = state.nfev == 0

        # Accept the trial if f fell, or if the step is too short for f to tell.
        trial = region.measured(state.current, sample.point, near=jnp.full_like(old.gain, -1))
        gram = overlaps(sample.Jt, sample.Jt)
        lengths = _lengths(gram)
        fall = (state.current.f - trial.f).astype(old.gain.dtype)
        standing = self._standing(state)
        error = judge.rounding_of_f(standing, self.tolerances)
        flat = (jnp.abs(fall) <= error) & (jnp.abs(old.gain) <= error)
        reckless = is_reckless(
            current=state.current,
            trial=trial,
            region=region,
            before=_lengths(old.gram),
            after=lengths,
            gain=old.gain,
            lost_below=_LOST,
        )
        accepted = ~starting & jnp.isfinite(trial.grad_max) & (flat | (fall > 0) & ~reckless)
        moved = active & (accepted | starting)

        damping = where(accepted, relieved(old.damping, where(flat, 1, fall / old.gain)), _REJECTION * old.damping)
        height = jnp.sqrt(trial.f).astype(fall.dtype)
        work = old._replace(
            gram=gram,
            stirred=old.stirred | (jnp.abs(trial.g) > _SYMMETRIC * eps * lengths * height),
            observations=None if old.observations is None else covariance.observations(sample),
        )
        work = select(moved, work, old)._replace(damping=where(active & ~starting, damping, old.damping))
        state = state._replace(
            current=select(moved, trial, state.current),
            first_f=where(starting, trial.f, state.first_f),
            work=work,
            nit=state.nit + (active & accepted).astype(jnp.int32),
            nfev=state.nfev + active.astype(jnp.int32),
        )
        state = history.recorded(state, jnp.ones_like(fall), {"damping": work.damping}, moved)

        # The next trial minimizes the damped model, with each variable scaled by its column's length (Marquardt).
        current = state.current
        g = region.gradient(current)
        solution, pivot = solve_definite(self._system(state, problem, work.damping), g[None])
        step = -solution[0]
        ahead = region.clip(self.objective.space.rounded(current.x + step))
        s = ahead - current.x
        work = work._replace(trial=ahead, gain=-dot(s, g + dot(work.gram, s) / 2))

        if problem.settings.gtol is None:
            done = -dot(g, step) <= self._goal(state, problem)
        else:
            done = jnp.max(jnp.abs(g)) <= problem.settings.gtol
        polishing = (work.gain < _POLISHING * current.f.astype(work.gain.dtype)) & (work.damping < 1)
        slow = (state.nfev >= _MOST_TO_POLISH) | (state.nfev >= _MOST_PASSES) & ~polishing
        hard = ~jnp.isfinite(work.gain) | (work.damping > _MOST_DAMPING) | slow
        hard |= pivot <= _WELL_CONDITIONED * eps
        return state._replace(work=work, paused=state.paused | done | hard | problem.at_limit(state))

    def review(self, state: Fit, problem: Problem) -> Fit:
        """Measure by JᵀJ, whose pivots tell whether it can be trusted, and judge as `minimize` does."""
        region = self.region(problem)
        current = state.current
        now = paused(state)
        g = region.gradient(current)
        system = self._system(state, problem, damping=0.0)
        inverse, least = solve_definite(system, eye(g))
        in_range = jnp.min(jnp.diagonal(system)) > tiny(g) / self.tolerances.eps**2
        if problem.settings.gtol is None:
            converged = self._is_minimum(state, problem, gain=dot(g, inverse, g) / 2)
        else:
            converged = current.grad_max <= problem.settings.gtol

        found = None
        if self.errors:
            errors_region = self.region(self.for_errors(problem))
            spread = inverse
            if problem.constraints is not None:
                spread, pivot = solve_definite(padded(state.work.gram, off_the_edges(errors_region, current.x)), eye(g))
                least = jnp.minimum(least, pivot)
            found = covariance.of_gram(spread, current, errors_region, state.work.observations)

        trusted = (least > _WELL_CONDITIONED * self.tolerances.eps) & in_range & jnp.isfinite(current.grad_max)
        status = stopping.first_of(
            (region.invalid, Status.INVALID_BOUNDS),
            (~jnp.isfinite(current.f) & ~self._is_on_an_edge(state, problem), Status.NON_FINITE_START),
            (converged, Status.CONVERGED),
            *stopping.limits(problem, state),
        )
        settled = (status != int(Status.RUNNING)) & (
            trusted | (status == int(Status.NON_FINITE_START)) | region.invalid
        )
        state = state._replace(status=where(now, where(settled, status, UNFINISHED), state.status))
        return self.keeping(state, now, inverse, found)

    def _goal(self, state: Fit, problem: Problem) -> Array:
        """Return the gain to stop at: a negligible one, whose step is also short beside the free variables.

        The second matters where most of f is beyond their reach, as when a bound holds the others.
        """
        eps = self.tolerances.eps
        standing = self._standing(state)
        free = free_variables(self.region(problem), state.current)
        energy = jnp.sum(where(free, jnp.square(_lengths(state.work.gram) * state.current.x), 0))
        short = eps * energy + eps**1.5 * standing.height
        return jnp.minimum(judge.negligible_gain(standing, self.tolerances), short)

    def _is_minimum(self, state: Fit, problem: Problem, gain: Array) -> Array:
        standing = self._standing(state)
        negligible = judge.negligible_gain(standing, self.tolerances)
        # JᵀJ cannot show a saddle, and a variable whose gradient was never more than rounding may be on one.
        stirred = jnp.all(state.work.stirred | ~free_variables(self.region(problem), state.current))
        # A Jacobian that JAX does not vouch for must have predicted the falls in f.
        borne_out = self.objective.exact or (state.work.damping < FIRST_DAMPING) & (state.nit > 1)
        return (gain <= negligible) & (stirred & borne_out | (standing.height <= negligible))

    def _is_on_an_edge(self, state: Fit, problem: Problem) -> Array:
        x = state.current.x
        return jnp.any(self.region(problem).nudged(self.objective.space, x) != x)

    def _system(self, state: Fit, problem: Problem, damping: Array | float) -> Array:
        """Return JᵀJ + damping·diag(JᵀJ), with the identity for the variables that a bound holds."""
        gram = state.work.gram
        system = gram * (1 + damping * eye(gram))
        if problem.constraints is None:
            return system
        return padded(system, free_variables(self.region(problem), state.current))

    def _standing(self, state: Fit) -> Standing:
        return state.standing(energy=jnp.sum(jnp.square(_lengths(state.work.gram) * state.current.x)))


def _lengths(gram: Array) -> Array:
    """Return the lengths of the columns of J."""
    return jnp.sqrt(jnp.sum(gram * eye(gram), axis=1))
