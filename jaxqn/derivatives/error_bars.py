"""Error bars that are worked out after a solve: for their derivatives, or where the solve has not measured them."""

import functools
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxqn._pytrees import owned
from jaxqn.batch import host
from jaxqn.batch.grid import Grid
from jaxqn.batch.place import place_of
from jaxqn.fit.covariance import of_jacobian
from jaxqn.fit.machine import FitMachine
from jaxqn.linalg import block, ceil_div, diagonal, dot, eye, sym, tiny, where
from jaxqn.posing.objective import TracedObjective
from jaxqn.posing.residuals import Residuals
from jaxqn.programs import jaxprs
from jaxqn.programs.cache import cached
from jaxqn.step.interface import Machine, Outcome, Problem
from jaxqn.step.region import region_of
from jaxqn.step.space import gathered
from jaxqn.step.status import Grade
from jaxqn.step.tolerances import Tolerances
from jaxqn.verdict.covariance import Covariance, of_hessian, off_the_edges
from jaxqn.verdict.curvature import columns
from jaxqn.verdict.examine import site_of
from jaxqn.verdict.judge import Levels
from jaxqn.verdict.probe import AGREEMENT
from jaxqn.verdict.scales import random_signs
from jaxqn.verdict.site import Site, difference_point, difference_product

Bars = tuple[Array, list[Array]]  # the covariance, and the standard errors as the leaves of x
_AT_ONCE = 2**22  # bytes that the problems in hand should stay within
_COLUMNS = 64  # of a Hessian, worked out at once
_MATRIX_BYTES = 32  # for each entry of a Hessian: about four copies in float64


def _checked(site: Site, H: Array) -> tuple[Site, Array]:
    """Return the site with sizes, and times those JAX's Hessian; or if it is not finite or not right, differences."""
    objective, problem, region, point = site.objective, site.problem, site.region, site.point
    x = point.x
    stiffness = jnp.abs(diagonal(H))
    scales = where(jnp.isfinite(stiffness) & (stiffness > tiny(x)), lax.rsqrt(stiffness), 1)
    site = site_of(objective, problem, region, point, site.levels, scales)._replace(free=site.free)
    sizes = site.sizes
    H = block(H, off_the_edges(region, x))
    right = jnp.all(jnp.isfinite(H))
    if not objective.exact:
        v = site.masked(jnp.minimum(scales * jnp.mean(sizes / scales), sizes) * random_signs(x, jnp.int32(0)))
        beside = site.placed(difference_point(region, x, v, site.tolerances))
        product = site.masked(difference_product(v, beside - x, objective.evaluate(beside, problem).g - point.g))
        parts = jnp.abs(v * product)
        right &= jnp.all(jnp.abs(v * (product - dot(H, v))) <= AGREEMENT * (parts + jnp.mean(parts)))
    measured, _, _ = columns(site, ~right, exact=jnp.array(False), budget=jnp.int32(len(x)))
    return site, where(right, H * sizes[:, None] * sizes[None], measured)


class _Job(NamedTuple):
    """What error bars are to be worked out."""

    objective: Any  # the solver's, or its source
    fit: FitMachine | None
    grid: Grid
    checked: bool  # JAX's Hessian is checked, which rules out derivatives


def _of_one(job: _Job, problem: Problem, leaves: list[Array], strict: Array) -> Covariance:
    objective, fit, _, checked = job
    x = objective.space.flatten(leaves)
    tolerances = Tolerances.of(objective.space, objective.dtype)
    if fit is not None and isinstance(objective, Residuals):
        region = fit.region(fit.for_errors(problem))
        return of_jacobian(objective.sample(x, problem), region, tolerances.eps, fit.errors == "absolute")
    region = region_of(objective.space, problem.constraints)
    _, multiply = (objective.linearized if objective.twice_differentiable else objective.hessian)(x, problem)
    assert multiply is not None
    matrix = sym(lax.map(multiply, eye(x), batch_size=min(len(x), _COLUMNS)))
    point = objective.evaluate(x, problem)
    levels = Levels(*[jnp.zeros_like(x[0])] * 3)
    site = Site(objective, problem, region, tolerances, point, levels, jnp.ones_like(x), off_the_edges(region, x))
    site, matrix = _checked(site, matrix) if checked else (site, matrix)
    return of_hessian(site, matrix, strict)


def _of_all(job: _Job, problem: Problem, x: list[Array], strict: Array) -> Bars:
    """Go through a batch in equal parts, so that memory does not grow with it."""
    objective, _, grid, _ = job
    if not grid.shape:
        return _of_one(job, problem, x, strict).shaped(objective.space)
    problem, x, strict = jax.tree.map(gathered, (problem, x, strict))
    n = objective.space.size
    if not grid.size:
        return jnp.zeros((0, n, n), objective.space.dtype), x
    each = min(n, _COLUMNS) * jaxprs.intermediate_bytes(objective.program) + _MATRIX_BYTES * n * n
    width = max(1, min(grid.size, _AT_ONCE // each))
    numbers = jnp.minimum(jnp.arange(ceil_div(grid.size, width) * width, dtype=jnp.int32), grid.size - 1)

    def one(number: Array) -> Bars:
        own = grid.join(problem, grid.own(problem, number))
        return _of_one(job, own, [leaf[number] for leaf in x], strict[number]).shaped(objective.space)

    parts = lax.map(jax.vmap(one), numbers.reshape(-1, width))
    return jax.tree.map(lambda leaf: leaf.reshape(len(numbers), *leaf.shape[2:])[: grid.size], parts)


def _compiled(job: _Job) -> Any:
    def make() -> Any:
        return jax.jit(functools.partial(_of_all, job))

    return cached((_of_all, job), make, version=job.objective.program.rules)


def _work_out(job: _Job, *inputs: Any) -> Bars:
    """Run a job. In an eager call its program is kept on disk, as the solver's is."""
    place = place_of(inputs)
    if place is None or not job.objective.self_contained:
        return _compiled(job)(*inputs)
    key = _of_all, job
    version = job.objective.program.rules
    return host.call(functools.partial(_of_all, job), inputs, job.objective, place, key, version, heavy=True)


def error_bars(machine: Machine, source: TracedObjective, grid: Grid, problem: Problem, outcome: Outcome) -> Bars:
    """Return the covariance of an outcome. Its derivatives come from the `source`, which has the custom rules."""
    objective: Any = machine.objective
    fit = machine if isinstance(machine, FitMachine) else None

    @jax.custom_jvp
    def covariance(problem: Problem, x: list[Array], strict: Array, measured: Bars | None) -> Bars:
        if measured is not None:
            return measured
        job = _Job(objective if objective.twice_differentiable else source, fit, grid, checked=True)
        return _work_out(job, problem, x, strict)

    @covariance.defjvp
    def _(primals: tuple[Any, ...], tangents: tuple[Any, ...]) -> tuple[Bars, Bars]:
        _, change = jax.jvp(_compiled(_Job(source, fit, grid, checked=False)), primals[:3], tangents[:3])
        return covariance(*primals), change

    if outcome.covariance is not None and not isinstance(outcome.fun, jax.core.Tracer):
        return outcome.covariance
    with jax.debug_nans(False), jax.debug_infs(False), jax.transfer_guard("allow"):
        return covariance(owned(problem), list(outcome.x), outcome.grade == int(Grade.STRICT), outcome.covariance)
