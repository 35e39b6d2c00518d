"""Error bars that are worked out after a solve: for their derivatives, or where the solve has not measured them."""

import functools
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxqn._pytrees import owned
from jaxqn.batch.grid import Grid
from jaxqn.fit.covariance import of_jacobian
from jaxqn.fit.state import FitMachine
from jaxqn.linalg import ceil_div, eye, sym
from jaxqn.posing.objective import TracedObjective
from jaxqn.posing.residuals import Residuals
from jaxqn.programs import jaxprs
from jaxqn.programs.cache import cached
from jaxqn.step.interface import Machine, Outcome, Problem
from jaxqn.step.region import region_of
from jaxqn.step.space import gathered
from jaxqn.step.tolerances import Tolerances
from jaxqn.verdict.covariance import Covariance, of_hessian

Bars = tuple[Array, list[Array]]  # the covariance, and the standard errors as the leaves of x
_AT_ONCE = 2**22  # bytes that the problems in hand should stay within
_COLUMNS = 64  # of a Hessian, worked out at once
_MATRIX_BYTES = 32  # for each entry of a Hessian: about four copies in float64


def _of_one(objective: TracedObjective, fit: FitMachine | None, problem: Problem, leaves: list[Array]) -> Covariance:
    x = objective.space.flatten(leaves)
    eps = Tolerances.of(objective.space, objective.dtype).eps
    if fit is not None and isinstance(objective, Residuals):
        return of_jacobian(
            objective.sample(x, problem), fit.region(fit.for_errors(problem)), eps, fit.errors == "absolute"
        )
    region = region_of(objective.space, problem.constraints)
    _, multiply = (objective.linearized if objective.twice_differentiable else objective.hessian)(x, problem)
    assert multiply is not None
    matrix = sym(lax.map(multiply, eye(x), batch_size=min(len(x), _COLUMNS)))
    point = objective.evaluate(x, problem)
    return of_hessian(region, point, matrix, sizes=jnp.ones_like(x), eps=eps, ran_off=jnp.zeros(len(x), bool))


def _of_all(objective: TracedObjective, fit: FitMachine | None, grid: Grid, problem: Problem, x: list[Array]) -> Bars:
    """Go through a batch in equal parts, so that memory does not grow with it."""
    if not grid.shape:
        return _of_one(objective, fit, problem, x).shaped(objective.space)
    problem, x = jax.tree.map(gathered, (problem, x))
    n = objective.space.size
    if not grid.size:
        return jnp.zeros((0, n, n), objective.space.dtype), x
    each = min(n, _COLUMNS) * jaxprs.intermediate_bytes(objective.program) + _MATRIX_BYTES * n * n
    width = max(1, min(grid.size, _AT_ONCE // each))
    numbers = jnp.minimum(jnp.arange(ceil_div(grid.size, width) * width, dtype=jnp.int32), grid.size - 1)

    def one(number: Array) -> Bars:
        own = grid.join(problem, grid.own(problem, number))
        return _of_one(objective, fit, own, [leaf[number] for leaf in x]).shaped(objective.space)

    parts = lax.map(jax.vmap(one), numbers.reshape(-1, width))
    return jax.tree.map(lambda leaf: leaf.reshape(len(numbers), *leaf.shape[2:])[: grid.size], parts)


def _compiled(objective: TracedObjective, fit: FitMachine | None, grid: Grid) -> Any:
    def make() -> Any:
        return jax.jit(functools.partial(_of_all, objective, fit, grid))

    return cached((_of_all, objective, fit, grid), make, version=objective.program.rules)


def error_bars(machine: Machine, source: TracedObjective, grid: Grid, problem: Problem, outcome: Outcome) -> Bars:
    """Return the covariance of an outcome. Its derivatives come from the `source`, which has the custom rules."""
    objective: Any = machine.objective
    fit = machine if isinstance(machine, FitMachine) else None

    @jax.custom_jvp
    def covariance(problem: Problem, x: list[Array], measured: Bars | None) -> Bars:
        if measured is not None:
            return measured
        return _compiled(objective if objective.twice_differentiable else source, fit, grid)(problem, x)

    @covariance.defjvp
    def _(primals: tuple[Any, ...], tangents: tuple[Any, ...]) -> tuple[Bars, Bars]:
        _, change = jax.jvp(_compiled(source, fit, grid), primals[:2], tangents[:2])
        return covariance(*primals), change

    if outcome.covariance is not None and not isinstance(outcome.fun, jax.core.Tracer):
        return outcome.covariance
    with jax.debug_nans(False), jax.debug_infs(False), jax.transfer_guard("allow"):
        return covariance(owned(problem), list(outcome.x), outcome.covariance)
