"""Beginning a search: whether to trust the model, and where to go if not."""

import functools
from typing import NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from jaxqn.linalg import dot, norm, tiny, where
from jaxqn.linalg.barriers import settled
from jaxqn.methods.base import Method, Model
from jaxqn.searches.base import LineSearch
from jaxqn.step.line import Line, Point, descends

_WORTH_A_BRANCH = 1024  # variables from which it pays to skip a norm


class Restart(NamedTuple):
    """Whether the model is to become scale·I, and the gᵀHg that results either way."""

    now: Array
    scale: Array
    fall: Array


def restart(
    method: Method, here: Point, Hg: Array, guarded: bool, cold: Array, failed: Array, turning: Array, recent: Array
) -> Restart:
    """Decide on a reset, which happens only when `turning` to a new search.

    On a `cold` start, the first trial has length 1 unless the method sets a scale. After a
    `failed` search, or if -Hg does not descend, the last step's |sᵀy|, `recent`, sizes a step of
    steepest descent. A search that is not `guarded` starts from H = I and never restarts.
    """
    fall = dot(here.g, Hg)
    now = settled(turning & (cold | (failed | ~descends(fall) if guarded else False)))
    measure = functools.partial(norm, here.g, here.largest)
    length = measure() if len(Hg) < _WORTH_A_BRANCH else lax.cond(now, measure, lambda: here.largest)
    unit = 1 / jnp.maximum(length, tiny(length)) if guarded else jnp.ones_like(length)
    scale = unit if method.initial_scale is None else jnp.asarray(method.initial_scale)
    if guarded:
        scale = where(cold | (recent == 0), scale, recent / length / length)
        scale = where(descends(scale * length * length), scale, where(descends(unit), unit, 1))
    return Restart(now, scale, where(now, scale * length * length, fall))


def aim(method: Method, search: LineSearch, model: Model, here: Point, Hg: Array, reset: Restart) -> tuple[Model, Line]:
    """Carry out a reset if there is one, and begin a search along -Hg."""
    step = where(reset.now, 1, method.first_trial(model, here.g, Hg))
    Hg = where(reset.now, reset.scale * here.g, Hg)
    return method.reset(model, reset.now, here.g, reset.scale), Line(Hg, reset.fall, search.start(step, Hg), reset.now)
