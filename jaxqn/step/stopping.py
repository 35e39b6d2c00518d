"""Every reason for which a quasi-Newton solve stops."""

import functools
from typing import Any

import jax.numpy as jnp
from jax import Array

from jaxqn.linalg import eps, where
from jaxqn.step.accuracy import NEGLIGIBLE, RAW_GTOL, Accuracy
from jaxqn.step.box import Region
from jaxqn.step.interface import Problem
from jaxqn.step.line import Point
from jaxqn.step.progress import has_stalled
from jaxqn.step.space import Space
from jaxqn.step.state import Descent, Judged, Reading, Records
from jaxqn.step.status import Status

Reasons = list[tuple[Any, Status]]


def status(
    problem: Problem,
    space: Space,
    region: Region,
    old: Descent,
    new: Descent,
    seen: Judged,
    probed: Reading,
    abandoned: Array,
    confirming: Array,
) -> Array:
    """Return the first reason that holds. A model is `abandoned` when it has failed at a point that is no minimum."""
    gtol, records = problem.settings.gtol, new.records
    stalled = abandoned & has_stalled(records, new.nit)
    failures: Reasons = [(seen.failed, Status.DIVERGED)]
    if problem.settings.search.guarded:
        failures = [
            (is_bottomless(new.here, records) | stalled & is_out_of_range(new.here, records), Status.UNBOUNDED),
            (stalled & records.rescaled & records.contradicted, Status.LINE_SEARCH_FAILED),
            (stalled & records.rescaled, Status.PRECISION_LIMIT),
        ]
    failures += limits(problem, new, confirming)
    if gtol is None:
        converged = probed.confirmed | seen.starting & is_stationary(region, new.here)
    else:
        tried = (old.here.largest <= gtol) & (seen.accepted | seen.failed)
        last_chance = functools.reduce(jnp.logical_or, [ends for ends, _ in failures], tried)
        converged = meets_gtol(region, new.here, gtol, last_chance)
    return first_of([*bad_start(problem, space, region, new, seen.starting), (converged, Status.CONVERGED), *failures])


def bad_start(problem: Problem, space: Space, region: Region, state: Any, starting: Array) -> Reasons:
    """Name a start that cannot be solved from. One that is not finite on a bound gets a second try, just inside."""
    broken = starting & ~jnp.isfinite(state.here.largest)
    again = broken & (state.nfev == 1) & region.can_nudge(space, state.here.x)
    again &= jnp.logical_not(problem.exhausted(state.nfev))
    return [(region.invalid, Status.INVALID_BOUNDS), (again, Status.RUNNING), (broken, Status.NON_FINITE_START)]


def limits(problem: Problem, state: Any, confirming: Array) -> Reasons:
    """Name the user's limit that has been reached. A test of the last point takes no further step, so it may finish."""
    return [
        ((state.nit >= problem.settings.maxiter) & ~confirming, Status.MAX_ITERATIONS),
        (problem.exhausted(state.nfev), Status.MAX_EVALUATIONS),
    ]


def meets_gtol(region: Region, here: Point, gtol: Array, last_chance: Array) -> Array:
    """Apply the user's test. A variable within gtol of its bound, and not on it, gets one search to arrive."""
    return (here.largest <= gtol) & ((region.downhill(here).largest <= gtol) | last_chance)


def is_stationary(region: Region, here: Point) -> Array:
    """Tell whether the gradient is exactly 0, so that there is no way to go."""
    return region.downhill(here).largest == 0


def is_worth_testing(state: Descent, step: Array, fall: Array, accuracy: Accuracy) -> Array:
    """Tell whether the default rule should spend a probe on the point.

    That is at once if the model has no more to offer, and else once short steps have stopped making progress.
    It asks for more after each refusal, and waits while the gradient is so near `RAW_GTOL` that it may yet get there.
    """
    largest, records = state.here.largest, state.records
    stricter = (1 << 4 * records.refusals).astype(step.dtype)
    finished = (stricter * step <= accuracy.step) & (fall <= NEGLIGIBLE * records.decrease) & (largest <= RAW_GTOL)
    patience = where((largest > RAW_GTOL) & (largest < 20 * RAW_GTOL), 6, jnp.int32(2)) + 4 * records.refusals
    return finished & (records.refusals < 3) | (step <= accuracy.short) & (records.idle >= patience)


def is_bottomless(point: Point, records: Records) -> Array:
    """Tell whether f is so far below its start that there can hardly be a minimum."""
    return point.f / (1e30 if point.x.dtype == jnp.float64 else 1e20) < -records.magnitude


def is_out_of_range(point: Point, records: Records) -> Array:
    """Tell whether a solve that has stalled ran out of range, and not out of precision."""
    return records.met_minus_infinity | (point.f * eps(point.x) < -records.magnitude)


def first_of(reasons: Reasons) -> Array:
    """Return the first status whose condition holds, or `RUNNING`."""
    found = jnp.array(int(Status.RUNNING), jnp.int32)
    for holds, reason in reversed(reasons):
        found = found if holds is False else where(holds, int(reason), found)
    return found
