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
from jaxqn.linalg import dot, finite, where
from jaxqn.linalg.conjugate import Operator, solve_symmetric
from jaxqn.posing.objective import TracedObjective
from jaxqn.programs.cache import cached
from jaxqn.step.interface import Outcome, Problem
from jaxqn.step.region import Box
from jaxqn.step.space import gathered

Rule = Callable[[TracedObjective, Problem, Outcome, dict[int, Array]], tuple[Any, ...]]  # such as `change`


def _zero(like: Array) -> Any:
    """Return the tangent of a value that does not change."""
    if jnp.issubdtype(like.dtype, jnp.inexact):
        return jnp.zeros_like(like)
    return np.zeros(like.shape, jax.dtypes.float0)


def _in_box(
    box: Box, moved: Box, x: Array, g: Array, dg: Array, hessian: Operator, guess: Operator | None, eps: float
) -> tuple[Array, Array]:
    """Return dx, and what the limits add to df. A held variable follows its bound, and the rest are solved for."""
    free = ~box.edge(x)
    df = jnp.zeros((), x.dtype)
    on_lower = (x <= box.lower) & ((x < box.upper) | (g > 0))
    on_upper = x >= box.upper
    if box.l1 is not None and moved.l1 is not None:
        kink = (x == 0) & (jnp.abs(g) < box.l1) & (box.lower < box.upper)  # the penalty holds it, bound or no bound
        on_lower = on_lower & ~kink
        on_upper = on_upper & ~kink
        g = g + jnp.sign(x) * box.l1
        dg = dg + jnp.sign(x) * moved.l1
        df = dot(jnp.abs(x), moved.l1)
    held = where(on_lower, moved.lower, where(on_upper, moved.upper, 0))

    def reduced(operator: Operator) -> Operator:
        return lambda v: where(free, operator(where(free, v, 0)), v)

    dx = solve_symmetric(reduced(hessian), where(free, -dg - hessian(held), 0), guess and reduced(guess), eps, x)
    return where(free, dx, held), df + dot(where(free, 0, finite(g)), held)


def change(
    objective: TracedObjective, problem: Problem, outcome: Outcome, changes: dict[int, Array]
) -> tuple[Any, ...]:
    """Return how one problem's x, fun and aux change. `changes` is by place among the problem's leaves."""
    space = objective.space
    leaves, tree = jax.tree.flatten(problem)
    x = space.flatten(outcome.x)
    theta = {i: leaves[i] for i in changes}

    def changed(theta: dict[int, Array]) -> Problem:
        return jax.tree.unflatten(tree, [theta.get(i, leaf) for i, leaf in enumerate(leaves)])

    def gradient_and_value(x: Array, theta: dict[int, Array]) -> tuple[Array, Array, Any]:
        point = objective.evaluate(x, changed(theta))
        return point.g, point.f, point.aux

    (g, _, _), (dg, df, _) = jax.jvp(functools.partial(gradient_and_value, x), (theta,), (changes,))
    method, model = lax.stop_gradient((problem.settings.method, outcome.model))
    _, hessian = objective.hessian(x, problem)
    guess = functools.partial(method.apply, model) if method.definite else None
    if (constraints := problem.constraints) is None:
        dx = solve_symmetric(hessian, -dg, guess, space.eps, x)
    else:
        box, moved = jax.jvp(
            lambda theta: Box.of(space, changed(theta).constraints or constraints), (theta,), (changes,)
        )
        dx, more = _in_box(box, moved, x, g, dg, hessian, guess, space.eps)
        df += more.astype(df.dtype)
    aux = jax.jvp(gradient_and_value, (x, theta), (dx, changes))[1][2] if objective.aux.num_leaves else outcome.aux
    # The free variables' gradient is zero at a minimizer, so the value's derivative needs no linear solve.
    return space.unflatten(dx), df.astype(outcome.fun.dtype), aux


def _changes(
    rule: Rule, objective: TracedObjective, grid: Grid, problem: Problem, outcome: Outcome, changes: dict[int, Array]
) -> Any:
    one = functools.partial(rule, objective)
    if not grid.shape:
        return one(problem, outcome, changes)
    axes = [0 if varies else None for (varies,) in grid.axes]
    problem, outcome, changes = jax.tree.map(gathered, (problem, outcome, changes))
    leaves, tree = jax.tree.flatten(problem)
    each = jax.vmap(
        lambda leaves, *rest: one(jax.tree.unflatten(tree, leaves), *rest), (axes, 0, {i: axes[i] for i in changes})
    )
    return each(leaves, outcome, changes)


def tangent(
    rule: Rule, objective: TracedObjective, grid: Grid, problem: Problem, tangents: Problem, outcome: Outcome
) -> Outcome:
    """Return how an outcome changes with the data and the limits. Only `x`, `fun` and `aux` are taken to."""
    unchanged = jax.tree.map(_zero, outcome)
    changes = {
        i: leaf
        for i, (path, leaf) in enumerate(jax.tree.leaves_with_path(tangents))
        if path[0].name in ("data", "constraints", "f_scale")
        and not isinstance(leaf, SymbolicZero)
        and jnp.issubdtype(jax.typeof(leaf).dtype, jnp.inexact)
    }
    if not changes:
        return unchanged
    if objective.expired:
        raise ValueError(
            "this solution has no derivative: a custom derivative in the objective closes over an argument, "
            "and JAX cannot differentiate that. Make the value an argument of the function that has the rule"
        )
    make = functools.partial(jax.jit, functools.partial(_changes, rule, objective, grid))
    function = cached((_changes, rule, objective, grid), make, version=objective.program.rules)
    x, fun, aux = function(problem, outcome, changes)
    return unchanged._replace(x=x, fun=fun, aux=aux)
