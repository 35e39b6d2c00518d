"""Ending a paused descent, or setting it going again from a point, a direction and scales."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxqn.descent.steps import Descent, Pass
from jaxqn.linalg import dot, select, where
from jaxqn.step.interface import running
from jaxqn.step.search import Line, descends, first_scale, preconditioned_length
from jaxqn.step.status import Status
from jaxqn.step.tolerances import FEW_VARIABLES, GROWTH, PATIENCE
from jaxqn.verdict.ruling import Ruling, Tries, Verdict, rule
from jaxqn.xla.hints import once, settled

_FIRST_STEP = 0.2  # the most, as a share of a variable's value: far from a minimum, a longer step may land on a plateau
TIGHTENING = GROWTH**2  # what a refused pause divides the aim by, for a clearly more accurate x
DEPTH = {4: 1e20, 8: 1e30}  # by the bytes of a float: how many times its first size f must sink, to be unbounded


def at_start(state: Descent) -> Descent:
    """Begin the records of a descent whose start has just been evaluated."""
    current = state.current
    magnitude = jnp.maximum(jnp.maximum(jnp.abs(current.f), current.grad_max.astype(current.f.dtype)), 1)
    depth = where(state.nit == 0, -DEPTH[current.x.dtype.itemsize] * magnitude, state.terms.unbounded_below)
    progress = state.progress._replace(best_f=current.f, best_grad_max=current.grad_max)
    return state._replace(progress=progress, terms=state.terms._replace(unbounded_below=depth))


def ruling(descent: Pass, state: Descent, verdict: Verdict | None, in_vain: Array, met_gtol: Array) -> Ruling:
    """Rule on a pause of a descent."""
    f = state.current.f
    sunk = f * descent.tolerances.eps < state.terms.unbounded_below / DEPTH[state.current.x.dtype.itemsize]
    shared = descent.problem.shared
    tries = Tries(
        first=state.nfev == (1 if shared is None else 1 + shared.spent),
        in_vain=in_vain,
        met_gtol=met_gtol,
        contradicted=state.progress.contradicted,
        out_of_range=sunk | state.progress.met_minus_infinity,
    )
    guarded = descent.problem.settings.search.guarded
    failure = (f < state.terms.unbounded_below, Status.UNBOUNDED) if guarded else (state.stuck, Status.DIVERGED)
    return rule(descent.problem, descent.space, descent.region, state, verdict, tries, [failure])


class Afresh(NamedTuple):
    """How the model is to start again."""

    now: Array
    scales: Array
    measured: Array  # if not, the scales are ignored, and the model knows nothing
    cold: Array  # this is a start, which may be far from a minimum, so the first step is kept short


def restarted(descent: Pass, state: Descent, afresh: Afresh, direction: Array | None, ruling: Ruling) -> Descent:
    """Set a descent going. Its first trial is the point that the ruling leaps to, which is taken as it is.

    Failing that, it searches along the `direction` if that leads downhill; and failing that, along its model's.
    """
    method = descent.problem.settings.method
    search = descent.problem.settings.search
    current = state.current
    g = descent.region.gradient(current)

    # Variables that move together add up, so each gets less than its own Newton step.
    diagonal = afresh.scales * afresh.scales / min(len(g), FEW_VARIABLES)
    cautious = jnp.minimum(diagonal, _FIRST_STEP * jnp.abs(current.x / g))
    diagonal = where(afresh.cold & (current.x != 0), cautious, diagonal)
    preconditioned = method.seed(g)
    length = preconditioned_length(method, g)
    scale = jnp.square(jnp.sqrt(dot(g * diagonal, g)) / length)
    measured = afresh.measured & descends(-scale)
    shape = where(measured, diagonal / scale, 1)
    if preconditioned is not g:  # `hess_inv0` has given a shape
        shape = jnp.ones_like(g)
    scale = where(measured, scale, first_scale(method, where(running(state), length, 1), search.guarded))

    direction = jnp.zeros_like(g) if direction is None else descent.region.feasible(current, direction)
    steered = descends(dot(g, direction))
    leaps = ruling.leaps & running(state)
    leaps, steered, turns = settled((leaps, steered, afresh.now | steered | leaps))
    direction = where(steered, direction, descent.region.feasible(current, -once(scale) * shape * preconditioned))
    direction = once(where(leaps, ruling.point - current.x, direction))
    line = Line.along(search, g, direction, jnp.ones_like(scale), fresh=~steered)
    line = line._replace(bracket=line.bracket._replace(step=where(leaps, 1, line.bracket.step)))
    return state._replace(
        model=method.restart(state.model, afresh.now, g, scale, shape),
        line=select(turns, line, state.line),
        learns=state.learns & ~steered,
        started=state.started & ~leaps,
    )


def after_refusal(descent: Pass, state: Descent, now: Array, error: Array, creeping: Array | bool = False) -> Descent:
    """Tighten the terms of the next round, `now` that a pause has been refused.

    A small f may be the difference of large terms, so after a failure the searches allow for a further `error`.
    A slow solve waits again before it asks, unless it is `creeping`, and lacks only a small gradient.
    """
    slow = jnp.minimum(state.progress.slow, descent.wait(state) - where(creeping, 0, jnp.int32(PATIENCE)))
    progress = state.progress._replace(idle=0 * slow, slow=slow, contradicted=jnp.array(False))
    terms = state.terms._replace(error=where(state.stuck, error, 0), aim=state.terms.aim / TIGHTENING)
    return state._replace(progress=select(now, progress, state.progress), terms=select(now, terms, state.terms))
