"""The reasons to stop that every machine shares."""

import jax.numpy as jnp
from jax import Array

from jaxqn.linalg import any_of, greatest, where
from jaxqn.step.interface import Problem, State
from jaxqn.step.point import Point
from jaxqn.step.region import Region
from jaxqn.step.status import Status

Reason = tuple[Array | bool, Status]


def bad_start(problem: Problem, region: Region, state: State, nudged: Array, first_try: Array) -> list[Reason]:
    """Name a start that cannot be solved from. One that is not finite on a bound gets a second try, `nudged` inside."""
    broken = ~jnp.isfinite(state.current.grad_max)
    again: Array | bool = False
    if problem.constraints is not None:
        again = broken & first_try & any_of(nudged != state.current.x) & (problem.evaluations_left(state.nfev) > 0)
    return [(region.invalid, Status.INVALID_BOUNDS), (again, Status.RUNNING), (broken, Status.NON_FINITE_START)]


def limits(problem: Problem, state: State) -> list[Reason]:
    """Name the user's limit that has been reached."""
    return [
        (state.nit >= problem.settings.maxiter, Status.MAX_ITERATIONS),
        (problem.settings.maxfev is not None and problem.evaluations_left(state.nfev) <= 0, Status.MAX_EVALUATIONS),
    ]


def meets_gtol(region: Region, point: Point, problem: Problem, state: State, tried: Array) -> Array:
    """Apply the user's test. A variable within gtol of its bound, and not on it, is first `tried` for arriving."""
    gtol = problem.settings.gtol
    assert gtol is not None
    if problem.constraints is None:
        return point.grad_max <= gtol
    arrived = greatest(jnp.abs(region.gradient(point))) <= gtol
    return (point.grad_max <= gtol) & (arrived | tried | problem.at_limit(state))


def first_of(*reasons: Reason) -> Array:
    """Return the first status whose condition holds, or `RUNNING`."""
    found = jnp.array(int(Status.RUNNING), jnp.int32)
    for holds, reason in reversed(reasons):
        if holds is not False:
            found = where(holds, int(reason), found)
    return found
