"""Error bars: the covariance of a solution, from the curvature there."""

import functools
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxqn._settings import owned
from jaxqn.batch.grid import Grid
from jaxqn.linalg import block, eye, finite, outer, rows, sym, tiny, where
from jaxqn.linalg.orthogonal import inverse_of_product, unit_rows
from jaxqn.programs import jaxprs
from jaxqn.programs.cache import cached
from jaxqn.solve.implicit import hessian_at
from jaxqn.solve.objective import Objective
from jaxqn.solve.residuals import Residuals
from jaxqn.step.accuracy import Accuracy
from jaxqn.step.box import Box
from jaxqn.step.interface import Outcome, Problem
from jaxqn.step.space import gathered

_AT_ONCE = 2**22  # bytes that the problems in hand should stay within
_COLUMNS = 64  # of a Hessian, worked out at once


def _of_hessian(source: Objective, x: Array, problem: Problem, free: Array, eps: float) -> tuple[Array, ...]:
    """Return the inverse Hessian in unit variables, what it leaves open, the units, and whether all was finite."""
    hessian = hessian_at(source, x, problem)
    H = sym(
        block(jax.vmap(hessian)(eye(x)) if len(x) <= _COLUMNS else lax.map(hessian, eye(x), batch_size=_COLUMNS), free)
    )
    diagonal = jnp.diagonal(H)
    curved = diagonal > tiny(x)
    units = where(curved, lax.rsqrt(where(curved, diagonal, 1)), 0)
    # Beside a valley of minima, the curvature along it is not 0, but about as large as the distance from it.
    g = source.evaluate(x, problem.data).g
    if problem.limits is not None and (l1 := Box.of(source.space, problem.limits).l1) is not None:
        g += jnp.sign(x) * l1
    distance = finite(jnp.max(jnp.abs(where(curved, g * units, 0))) / jnp.max(jnp.abs(where(curved, x / units, 0))))
    negligible = lax.stop_gradient(32 * eps + jnp.minimum(16 * distance, eps**0.5))
    inverse, undetermined = inverse_of_product(eye(x), finite(H) * units[:, None] * units[None], negligible)
    return inverse, undetermined, units, jnp.all(jnp.isfinite(H))


def _of_jacobian(source: Residuals, x: Array, problem: Problem, free: Array, eps: float, absolute: bool) -> Any:
    """Do the same for (JᵀJ)⁻¹, times the residuals' variance unless they are `absolute`."""
    sample = source.sample(x, problem.data)
    Jt = rows(sample.Jt, free)
    if sample.bend is not None:
        Jt *= jnp.sqrt(jnp.maximum(sample.bend, eps))[None]
    columns, lengths = unit_rows(finite(Jt))
    inverse, undetermined = inverse_of_product(columns, columns, (64 * eps) ** 2)
    if not absolute:
        counted = (sample.r != 0) | jnp.any(sample.Jt != 0, axis=0)  # a point that is masked out is no observation
        freedom = jnp.sum(counted, dtype=x.dtype) - jnp.sum(free, dtype=x.dtype)
        inverse *= 2 * sample.point.f.astype(x.dtype) / jnp.maximum(freedom, 1)
        undetermined |= freedom <= 0
    sound = jnp.all(jnp.isfinite(Jt)) & jnp.isfinite(sample.point.f)
    return inverse, undetermined, 1 / where(lengths > 0, lengths, 1), sound


def _one(source: Objective, absolute: bool, problem: Problem, leaves: list[Array]) -> tuple[Array, list[Array]]:
    space, x = source.space, source.space.flatten(leaves)
    free = jnp.ones(len(x), bool) if problem.limits is None else ~Box.of(space, problem.limits).edge(x)
    eps = Accuracy.of(space, source.dtype).eps
    if isinstance(source, Residuals):
        inverse, undetermined, units, sound = _of_jacobian(source, x, problem, free, eps, absolute)
    else:
        inverse, undetermined, units, sound = _of_hessian(source, x, problem, free, eps)
    known = free & sound & jnp.all(jnp.isfinite(x))
    cov = where(outer(~undetermined, ~undetermined), inverse * units[:, None] * units[None], jnp.inf)
    stderr = where(undetermined, jnp.inf, jnp.sqrt(where(undetermined, 1, jnp.diagonal(inverse))) * units)
    return where(outer(known, known), cov, jnp.nan), space.unflatten(where(known, stderr, jnp.nan))


def _all(source: Objective, absolute: bool, grid: Grid, problem: Problem, x: list[Array]) -> Any:
    """Go through a batch in equal parts, so that memory does not grow with it."""
    if not grid.shape:
        return _one(source, absolute, problem, x)
    problem, x = jax.tree.map(gathered, (problem, x))
    if not grid.size:
        n = source.space.size
        return jnp.zeros((0, n, n), source.space.dtype), x
    each = min(source.space.size, _COLUMNS) * jaxprs.intermediate_bytes(source.program) + 32 * source.space.size**2
    width = max(1, min(grid.size, _AT_ONCE // each))
    numbers = jnp.minimum(jnp.arange(-(-grid.size // width) * width, dtype=jnp.int32), grid.size - 1)

    def one(number: Array) -> Any:
        return _one(source, absolute, grid.join(problem, grid.own(problem, number)), [leaf[number] for leaf in x])

    parts = lax.map(jax.vmap(one), numbers.reshape(-1, width))
    return jax.tree.map(lambda leaf: leaf.reshape(len(numbers), *leaf.shape[2:])[: grid.size], parts)


def error_bars(source: Objective, absolute: bool, grid: Grid, problem: Problem, outcome: Outcome) -> Any:
    """Return the covariance, and the standard errors as the leaves of x."""
    make = functools.partial(jax.jit, functools.partial(_all, source, absolute, grid))
    function = cached((_all, source, absolute, grid), make, version=source.program.rules)
    with jax.debug_nans(False), jax.debug_infs(False):
        return function(owned(problem), list(outcome.x))
