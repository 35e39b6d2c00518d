"""Derivatives of a minimizer by the implicit function theorem: ∇²f·dx = -∂(∇f)/∂θ·dθ."""

import functools
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.custom_derivatives import SymbolicZero

from jaxqn.batch.grid import Grid
from jaxqn.linalg.conjugate import solve_symmetric
from jaxqn.programs.cache import cached
from jaxqn.solve.objective import Objective
from jaxqn.step.state import Outcome, Problem


def _zero(like: Array) -> Any:
    """Return the tangent of a value that does not change."""
    if jnp.issubdtype(like.dtype, jnp.inexact):
        return jnp.zeros_like(like)
    return np.zeros(like.shape, jax.dtypes.float0)


def _hessian(objective: Objective, x: Array, problem: Problem) -> Callable[[Array], Array]:
    def gradient(x: Array) -> Array:
        return objective.evaluate(x, problem.data).g

    if not objective.reverse_only:
        return jax.linearize(gradient, x)[1]
    pull = jax.vjp(gradient, x)[1]  # the Hessian is symmetric
    return lambda v: pull(v)[0]


def _change(objective: Objective, problem: Problem, outcome: Outcome, changes: dict[int, Array]) -> tuple[Any, ...]:
    """Return how one problem's x, fun and aux change. `changes` is by place among the problem's leaves."""
    space, (leaves, tree) = objective.space, jax.tree.flatten(problem)
    x, theta = space.flatten(outcome.x), {i: leaves[i] for i in changes}

    def changed(theta: dict[int, Array]) -> Problem:
        return tree.unflatten([theta.get(i, leaf) for i, leaf in enumerate(leaves)])

    push = jax.jvp(lambda theta: objective.evaluate(x, changed(theta).data), (theta,), (changes,))[1]
    method, model = lax.stop_gradient((problem.settings.method, outcome.model))
    guess = functools.partial(method.apply, model) if method.definite else None
    dx = solve_symmetric(_hessian(objective, x, problem), -push.g, guess, space.eps)
    aux = jax.jvp(lambda x, theta: objective.evaluate(x, changed(theta).data).aux, (x, theta), (dx, changes))[1]
    # The gradient is zero at a minimizer, so the value's derivative needs no linear solve.
    return space.unflatten(dx), push.f.astype(outcome.fun.dtype), aux


def _changes(objective: Objective, grid: Grid, problem: Problem, outcome: Outcome, changes: dict[int, Array]) -> Any:
    one = functools.partial(_change, objective)
    if not grid.shape:
        return one(problem, outcome, changes)
    axes = [0 if varies else None for (varies,) in grid.axes]
    leaves, tree = jax.tree.flatten(problem)
    each = jax.vmap(lambda leaves, *rest: one(tree.unflatten(leaves), *rest), (axes, 0, {i: axes[i] for i in changes}))
    return each(leaves, outcome, changes)


def tangent(objective: Objective, grid: Grid, problem: Problem, tangents: Problem, outcome: Outcome) -> Outcome:
    """Return how an outcome changes with the data. `x`, `fun` and `aux` do; the rest is taken as constant."""
    unchanged = jax.tree.map(_zero, outcome)
    changes = {
        i: change
        for i, (path, change) in enumerate(jax.tree.leaves_with_path(tangents))
        if path[0].name == "data" and not isinstance(change, SymbolicZero) and jnp.issubdtype(change.dtype, jnp.inexact)
    }
    if not changes:
        return unchanged
    key = _changes, objective, objective.program.rules, grid
    function = cached(
        key, lambda: jax.jit(functools.partial(_changes, objective, grid)), lambda _: objective.program.lasting
    )
    x, fun, aux = function(problem, outcome, changes)
    return unchanged._replace(x=x, fun=fun, aux=aux)
