"""From a verdict to a status, and to what is done next. Every machine's pause ends here."""

from collections.abc import Sequence
from typing import Any, NamedTuple, TypeVar

import jax.numpy as jnp
from jax import Array

from jaxqn.linalg import any_of, greatest, select, where
from jaxqn.step import history
from jaxqn.step.interface import Problem, State, paused
from jaxqn.step.region import Region
from jaxqn.step.space import Space
from jaxqn.step.status import Grade, Status
from jaxqn.xla.hints import settled_number

S = TypeVar("S", bound=State)
Reason = tuple[Array | bool, Status | Array]


class Verdict(NamedTuple):
    """What a point has turned out to be. With no grade, no lower point and no dead end, there is more to gain."""

    grade: Array
    gap: Array
    dead_end: Array | bool = False  # f levels out with no minimum
    lower_point: Array | None = None
    found_lower: Array | bool = False
    ran_off: Array | bool = False  # for each variable: f levels out along it


class Tries(NamedTuple):
    """What a machine has tried by the time of a pause."""

    first: Array | bool  # only the start has been evaluated
    in_vain: Array | int  # rounds in a row that went on from a pause, and did not lower f
    met_gtol: Array | bool  # at the last pause
    contradicted: Array | bool  # f has lately risen where the slopes said that it would fall
    out_of_range: Array | bool = False  # f has sunk to where nothing else can be told


class Ruling(NamedTuple):
    """How a pause ends. A solve that goes on does so from its own point, unless it `leaps` to another."""

    status: Array
    leaps: Array
    point: Array


def rule(
    problem: Problem,
    space: Space,
    region: Region,
    state: State,
    verdict: Verdict | None,
    tries: Tries,
    failures: Sequence[Reason] = (),
) -> Ruling:
    """Rule on a pause. There is no `verdict` with a named `gtol`. `failures` are the machine's own."""
    current = state.current
    broken = ~jnp.isfinite(current.grad_max)
    spent = problem.evaluations_left(state.nfev) <= 0

    # A start that is not finite on a bound gets a second try, a little way inside.
    point = region.nudged(space, current.x)
    again = problem.constraints is not None and broken & tries.first & any_of(point != current.x) & ~spent

    leaps = broken
    if verdict is None:
        given_up = jnp.asarray(tries.in_vain > 0)
        converged = _meets_gtol(problem, region, state, tried=tries.met_gtol | given_up)
    else:
        can_leap = problem.settings.search is None or problem.settings.search.guarded
        given_up = where(verdict.found_lower, not can_leap, jnp.asarray(tries.in_vain > 1)) | verdict.dead_end
        converged = verdict.grade != int(Grade.NONE)
        leaps |= verdict.found_lower
        point = point if verdict.lower_point is None else where(broken, point, verdict.lower_point)

    status = first_of(
        (region.invalid, Status.INVALID_BOUNDS),
        (again, Status.RUNNING),
        (broken, Status.NON_FINITE_START),
        (converged, Status.CONVERGED),
        *failures,
        (given_up & tries.out_of_range, Status.UNBOUNDED),
        (given_up & tries.contradicted, Status.LINE_SEARCH_FAILED),
        (given_up, Status.PRECISION_LIMIT),
        (state.nit >= problem.settings.maxiter, Status.MAX_ITERATIONS),
        (problem.settings.maxfev is not None and spent, Status.MAX_EVALUATIONS),
    )
    return Ruling(settled_number(status + 1) - 1, leaps, point)


def concluded(state: S, verdict: Verdict | None, **findings: Any) -> S:
    """Give a state that has paused its verdict, its new status, and what else its review has found."""
    now = paused(state)
    if verdict is not None:
        findings |= {"grade": verdict.grade, "gap": verdict.gap}
    return history.with_count(select(now, state._replace(**findings), state), now)


def _meets_gtol(problem: Problem, region: Region, state: State, tried: Array) -> Array:
    """Apply the user's test. A variable within gtol of its bound, and not on it, is first `tried` for arriving."""
    gtol = problem.settings.gtol
    assert gtol is not None
    met = state.current.grad_max <= gtol
    if problem.constraints is None:
        return met
    arrived = greatest(jnp.abs(region.gradient(state.current))) <= gtol
    return met & (arrived | tried | problem.at_limit(state))


def first_of(*reasons: Reason) -> Array:
    """Return the first status whose condition holds, or `RUNNING`."""
    found = jnp.array(int(Status.RUNNING), jnp.int32)
    for holds, reason in reversed(reasons):
        if holds is not False:
            found = where(holds, reason if isinstance(reason, Array) else int(reason), found)
    return found
