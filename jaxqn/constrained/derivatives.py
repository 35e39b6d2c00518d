"""Derivatives of a constrained solution.

For fixed multipliers, the solution minimizes the last round's Lagrangian, and changes as any minimizer does. The
multipliers then change by what keeps the residuals at 0. That system is well conditioned, as the rounds were quick.
"""

from typing import Any

import jax
import jax.numpy as jnp
from jax import Array

from jaxqn.constrained.lagrangian import Penalty
from jaxqn.constrained.machine import Kept
from jaxqn.derivatives import implicit
from jaxqn.linalg.conjugate import solve_symmetric
from jaxqn.posing.objective import TracedObjective
from jaxqn.step.interface import Outcome, Problem


def change(
    objective: TracedObjective, problem: Problem, outcome: Outcome, changes: dict[int, Array]
) -> tuple[Any, ...]:
    """Return how one problem's x, fun and aux change, as `implicit.change` does."""
    kept = outcome.aux
    weights, rho = jax.lax.stop_gradient((kept.weights, kept.rho))
    penalty = Penalty(weights, -kept.multipliers / weights / rho, rho, jnp.ones_like(rho), jnp.zeros_like(rho))
    problem = penalty.posed(problem)
    shift = len(problem.x0) + len(problem.data) - len(penalty) + Penalty._fields.index("shift")  # among the leaves

    def response(changes: dict[int, Array]) -> tuple[Any, ...]:
        return implicit.change(objective, problem, outcome, changes)

    def fall_of_residuals(dshift: Array) -> Array:
        return -response({shift: dshift})[2].residuals

    dshift = solve_symmetric(fall_of_residuals, response(changes)[2].residuals, None, objective.space.eps**0.8)
    dx, _, found = response(changes | {shift: dshift})
    df = response(changes)[1]  # the value needs none of those solves
    zero = jnp.zeros_like(rho)
    return dx, df, Kept(found.aux, -rho * weights * dshift, zero, jnp.zeros_like(weights), zero)
