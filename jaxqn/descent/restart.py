"""Ending a paused descent, or setting it going again: the model that it starts from, and its first line."""

import jax.numpy as jnp
from jax import Array

from jaxqn.descent.steps import Descent, Pass
from jaxqn.linalg import dot, select, tiny, where
from jaxqn.step import stopping
from jaxqn.step.interface import Problem, running
from jaxqn.step.point import Point
from jaxqn.step.search import Line, descends, first_scale, preconditioned_length
from jaxqn.step.status import Status
from jaxqn.step.tolerances import FEW_VARIABLES
from jaxqn.verdict.judge import Standing

_FIRST_STEP = 0.2  # the most, as a share of a variable's value: far from a minimum, a longer step may land on a plateau
DEPTH = {4: 1e20, 8: 1e30}  # by the bytes of a float: how many times its first size f must sink, to be unbounded


def at_start(state: Descent) -> Descent:
    """Begin the records of a descent whose start has just been evaluated."""
    current = state.current
    magnitude = jnp.maximum(jnp.maximum(jnp.abs(current.f), current.grad_max.astype(current.f.dtype)), 1)
    floor = where(state.nit == 0, -DEPTH[current.x.dtype.itemsize] * magnitude, state.terms.floor)
    progress = state.progress._replace(best_f=current.f, best_grad_max=current.grad_max)
    return state._replace(progress=progress, terms=state.terms._replace(floor=floor))


def standing(state: Descent, problem: Problem, fruitless: Array) -> Standing:
    """Return where a descent stands, less its energy, which is still to be measured."""
    progress = state.progress
    return Standing(
        height=jnp.abs(state.current.f).astype(progress.noise.dtype),
        decrease=progress.decrease,
        energy=jnp.zeros_like(progress.noise),
        noise=progress.noise,
        grad_max=state.current.grad_max,
        slow=progress.slow,
        last_chance=problem.near_limit(state),
        fruitless=fruitless > 0,
    )


def endings(descent: Pass, state: Descent, nudged: Array, converged: Array, given_up: Array) -> list[stopping.Reason]:
    """Return the reasons for which a paused descent ends, but for the user's limits."""
    guarded = descent.problem.settings.search.guarded
    f = state.current.f
    sunk = f * descent.tolerances.eps < state.terms.floor / DEPTH[state.current.x.dtype.itemsize]
    return [
        *stopping.bad_start(descent.problem, descent.region, state, nudged, first_try=state.nfev == 1),
        (converged, Status.CONVERGED),
        (not guarded and state.stuck, Status.DIVERGED),
        (guarded and f < state.terms.floor, Status.UNBOUNDED),
        (given_up & (sunk | state.progress.met_minus_infinity), Status.UNBOUNDED),  # out of range, not of precision
        (given_up & state.progress.contradicted, Status.LINE_SEARCH_FAILED),
        (given_up, Status.PRECISION_LIMIT),
    ]


def usable_scales(scales: Array, sizes: Array, current: Point, g: Array, decrease: Array) -> Array:
    """Give a variable with no curvature the scale at which its whole size would matter as much as all of f."""
    level = jnp.abs(current.f).astype(g.dtype) + decrease + dot(jnp.abs(g), sizes)
    return where(jnp.isfinite(scales) & (scales > 0), scales, sizes / jnp.sqrt(where(level > tiny(g), level, 1)))


def from_scales(descent: Pass, state: Descent, now: Array, scales: Array, measured: Array, cold: Array) -> Descent:
    """Start the model again `now`: from the `scales` if they were `measured`, and else knowing nothing.

    At a `cold` start, which may be far from a minimum, the first step is kept short.
    """
    method = descent.problem.settings.method
    search = descent.problem.settings.search
    current = state.current
    g = descent.region.gradient(current)

    # Variables that move together add up, so each gets less than its own Newton step.
    diagonal = scales * scales / min(len(g), FEW_VARIABLES)
    diagonal = where(cold & (current.x != 0), jnp.minimum(diagonal, _FIRST_STEP * jnp.abs(current.x / g)), diagonal)
    preconditioned = method.seed(g)
    length = preconditioned_length(method, g)
    scale = jnp.square(jnp.sqrt(dot(g * diagonal, g)) / length)
    measured &= descends(-scale)
    shape = where(measured, diagonal / scale, 1)
    if preconditioned is not g:  # `hess_inv0` has given a shape
        shape = jnp.ones_like(g)
    scale = where(measured, scale, first_scale(method, where(running(state), length, 1), search.guarded))

    direction = descent.region.feasible(current, -scale * shape * preconditioned)
    line = Line.along(search, g, direction, jnp.ones_like(scale), fresh=jnp.array(True))
    return state._replace(model=method.restart(state.model, now, g, scale, shape), line=select(now, line, state.line))


def along(descent: Pass, state: Descent, now: Array, direction: Array) -> Descent:
    """Search `now` along a direction that is not the model's own, if it leads downhill."""
    current = state.current
    direction = descent.region.feasible(current, direction)
    step = jnp.ones_like(state.line.slope)
    line = Line.along(
        descent.problem.settings.search, descent.region.gradient(current), direction, step, jnp.array(False)
    )
    now &= descends(line.slope)
    return state._replace(line=select(now, line, state.line), learns=state.learns & ~now)


def leap(state: Descent, now: Array, x: Array) -> Descent:
    """Start again `now` from another point, which the next pass takes as it is."""
    bracket = state.line.bracket
    bracket = bracket._replace(step=jnp.ones_like(bracket.step), high=bracket.high._replace(rise=0 * bracket.best_rise))
    line = state.line._replace(direction=x - state.current.x, bracket=bracket)
    return state._replace(line=select(now, line, state.line), started=state.started & ~now)


def after_refusal(state: Descent, now: Array, error: Array) -> Descent:
    """Set the terms of the next round, `now` that a pause has been refused.

    A small f may be the difference of large terms, so after a failure the searches allow for a further `error`.
    """
    progress = state.progress._replace(idle=0 * state.progress.idle, contradicted=jnp.array(False))
    terms = state.terms._replace(error=where(state.stuck, error, 0), refusals=state.terms.refusals + 1)
    return state._replace(progress=select(now, progress, state.progress), terms=select(now, terms, state.terms))
