"""One Hessian, measured at the start that a batch shares, as every problem's first model.

Resamples and folds of one data set have nearly the same curvature, which each would otherwise learn from nothing.
A problem puts off its opening review, and tries Newton's step by that matrix. If the gradient there does not change
in the way that the matrix said, it has its opening review after all, and goes on as it would have alone.
"""

from collections.abc import Callable

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.scipy.linalg import cho_solve

from jaxqn.descent import restart
from jaxqn.descent.steps import Descent, Pass
from jaxqn.linalg import ceil_div, diagonal, dot, eye, outer, select, sym, where
from jaxqn.step.interface import Objective, Problem, Shared, descending
from jaxqn.step.point import Point
from jaxqn.step.region import region_of
from jaxqn.step.tolerances import FEW_VARIABLES, FLOOR, MOST, Tolerances
from jaxqn.verdict.judge import FLAT
from jaxqn.verdict.scales import random_signs
from jaxqn.xla.control import iterate
from jaxqn.xla.hints import settled

_FITTING = 4  # steps, after which self-scaling gains no more where the matrix suits, and does harm where it does not


def _at_start(objective: Objective, problem: Problem) -> tuple[Array, Callable[[Array], Array]]:
    """Return a problem's start, and the product with its Hessian there."""
    x = region_of(objective.space, problem.constraints).clip(problem.start(objective.space))
    _, multiply = objective.linearized(x, problem)
    assert multiply is not None
    return x, multiply


def sketch(objective: Objective, problem: Problem) -> Array:
    """Return Hutchinson's estimate of that Hessian's diagonal, from one product. Every problem has the same signs."""
    x, multiply = _at_start(objective, problem)
    signs = random_signs(x, jnp.int32(0))
    return signs * multiply(signs)


def _hessian(objective: Objective, problem: Problem) -> Array:
    """Return the whole of it. Its columns come a block at a time, which bounds the memory."""
    x, multiply = _at_start(objective, problem)
    blocks = ceil_div(len(x), FEW_VARIABLES)
    units = jnp.eye(blocks * ceil_div(len(x), blocks), len(x), dtype=x.dtype).reshape(blocks, -1, len(x))
    return lax.map(jax.vmap(multiply), units).reshape(-1, len(x))[: len(x)]


def measure(objective: Objective, problem: Problem, problems: Array | int) -> Shared:
    """Invert one problem's Hessian for so many `problems`. If it is not usable, the matrix is a stand-in."""
    hessian = _hessian(objective, problem)
    scales = lax.rsqrt(diagonal(hessian))
    units = outer(scales, scales)
    factor = jnp.linalg.cholesky(hessian * units, symmetrize_input=True)
    inverse = sym(cho_solve((factor, True), eye(scales)))
    left = 1 / diagonal(inverse)  # the curvature that is left to each variable, if the others give way
    curved = left > FLAT * Tolerances.of(objective.space, objective.dtype).eps
    usable = jnp.all(curved & jnp.isfinite(scales * scales / left))  # no entry is larger than those of the diagonal
    return Shared(
        inverse=where(usable, inverse * units, eye(scales)),
        scales=where(usable, scales, 1),
        usable=usable,
        spent=jnp.asarray(len(scales) // problems, jnp.int32),
    )


def _misfits(descent: Pass, shared: Shared, state: Descent, trial: Point, now: Array) -> Array:
    """Tell whether the gradient has changed along another line than was predicted. How far is left to the scaling.

    The angle is taken in the matrix's own metric, where a direction of little curvature counts as much as any.
    A trial tells nothing if it has run up a wall, as of an exponential. The search then tries a shorter one.
    """
    start = state.current
    s, y, sy = descent.region.secant(start, trial)
    slope = dot(s, descent.region.gradient(start))
    sBs = -state.line.bracket.step * slope
    yHy = iterate(lambda _: now, lambda *_: dot(y, dot(y, shared.inverse)), sy, most=1)  # which a CPU can skip
    bend = trial.f + descent.region.penalty(trial.x) - start.f - slope  # sᵀy / 2, if f is a quadratic
    return now & (sy < MOST * jnp.sqrt(sBs) * jnp.sqrt(yHy)) & (sy < FLOOR * bend)


def _has_work(descent: Pass, state: Descent) -> Array:
    """Tell whether a start is an ordinary one, at which its review would do no more than begin the descent."""
    problem = descent.problem
    gtol = problem.settings.gtol
    sound = jnp.isfinite(state.current.grad_max) & jnp.logical_not(descent.region.invalid)
    solved = state.satisfied if gtol is None else state.current.grad_max <= gtol
    return sound & ~solved & ~state.stuck & ~problem.at_limit(state)


def _is_trying(state: Descent) -> Array:
    """Tell whether a descent is on its first search, and has had no review."""
    return descending(state) & state.started & state.notes.beginning


def is_fitting(state: Descent) -> Array:
    """Tell whether a descent is still fitting the matrix to its own scale."""
    return _is_trying(state) | state.notes.trusted & (state.nit < _FITTING)


def run(descent: Pass, shared: Shared, state: Descent, trial: Point) -> Descent:
    """Take a pass, in a descent that may yet have to try the shared matrix."""
    notes = state.notes
    starting = descending(state) & (state.nfev == 0)
    trying = _is_trying(state)
    unsuited = settled(_misfits(descent, shared, state, trial, trying))

    state = state._replace(nfev=where(starting, shared.spent, state.nfev))
    new = descent.run(state, trial._replace(f=where(unsuited, jnp.inf, trial.f)))
    new = select(starting, restart.at_start(new), new)
    sets_out = starting & shared.usable & _has_work(descent, new)
    suited = trying & (new.nit > 0)
    trusted = (notes.trusted | suited) & (new.nit <= FEW_VARIABLES)  # by then the model is its own
    notes = notes._replace(beginning=notes.beginning & ~suited, trusted=trusted)
    return new._replace(paused=new.paused & ~sets_out | unsuited, notes=notes)
