"""Derivatives of a minimizer by the implicit function theorem: ∇²f·dx = -∂(∇f)/∂θ·dθ."""

from collections.abc import Callable, Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.custom_derivatives import SymbolicZero
from jax.scipy.sparse.linalg import cg

from jaxqn.linalg import tiny
from jaxqn.solve.objective import Objective
from jaxqn.step.state import Outcome, Problem


def _zero(like: Array) -> Any:
    """Return the tangent of a value that does not change."""
    if jnp.issubdtype(like.dtype, jnp.inexact):
        return jnp.zeros_like(like)
    return np.zeros(like.shape, jax.dtypes.float0)


def _solve(hessian: Callable[[Array], Array], b: Array, model: Callable[[Array], Array] | None, eps: float) -> Array:
    """Solve by conjugate gradients. Both sides are scaled first, since squares may leave the range."""

    def solver(hessian: Callable[[Array], Array], b: Array) -> Array:
        size = jnp.maximum(jnp.max(jnp.abs(b)), tiny(b))
        x, _ = cg(hessian, b / size, tol=eps**0.75, maxiter=max(100, 10 * len(b)), M=model)
        return x * size

    return lax.custom_linear_solve(hessian, b, solver, symmetric=True)


def tangent(objective: Objective, problem: Problem, changes: Sequence[Any], outcome: Outcome) -> Outcome:
    """Return how an outcome changes with the data. `x`, `fun` and `aux` do; the rest is taken as constant."""
    layout, unchanged = objective.layout, jax.tree.map(_zero, outcome)
    moving = [i for i, change in enumerate(changes) if not isinstance(change, SymbolicZero)]
    moving = [i for i in moving if jnp.issubdtype(problem.data[i].dtype, jnp.inexact)]
    if not moving:
        return unchanged
    theta, dtheta = [problem.data[i] for i in moving], [changes[i] for i in moving]

    def data(theta: list[Array]) -> list[Array]:
        replaced = dict(zip(moving, theta, strict=True))
        return [replaced.get(i, leaf) for i, leaf in enumerate(problem.data)]

    x = layout.flatten(outcome.x)
    push = jax.jvp(lambda theta: objective.evaluate(x, data(theta)), (theta,), (dtheta,))[1]
    hessian = jax.linearize(lambda x: objective.evaluate(x, problem.data).g, x)[1]
    method, model = lax.stop_gradient((problem.settings.method, outcome.model))
    dx = layout.unflatten(
        _solve(hessian, -push.g, (lambda v: method.apply(model, v)) if method.definite else None, layout.eps)
    )
    aux = jax.jvp(lambda x, theta: objective(x, data(theta))[1], (list(outcome.x), theta), (dx, dtheta))[1]
    # The gradient is zero at a minimizer, so the value's derivative needs no linear solve.
    return unchanged._replace(x=dx, fun=push.f.astype(outcome.fun.dtype), aux=aux)
