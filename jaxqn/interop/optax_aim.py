"""Beginning an optax update's search: whether to trust the model, and where to go if not."""

import functools
from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxqn.linalg import dot, norm, tiny, where
from jaxqn.linalg.control import branch, seldom
from jaxqn.linalg.hints import settled
from jaxqn.methods.base import Method, Model
from jaxqn.searches.base import LineSearch
from jaxqn.step.box import Region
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

    def afresh() -> tuple[Array, Array]:
        seeded = method.seed(here.g)
        measure = (
            functools.partial(norm, here.g, here.largest) if seeded is here.g else lambda: jnp.sqrt(dot(here.g, seeded))
        )
        length = measure() if len(Hg) < _WORTH_A_BRANCH else branch(now, measure, here.largest)
        unit = 1 / jnp.maximum(length, tiny(length)) if guarded else jnp.ones_like(length)
        scale = unit if method.initial_scale is None else jnp.asarray(method.initial_scale)
        if guarded:
            scale = where(cold | (recent == 0), scale, recent / length / length)
            scale = where(descends(scale * length * length), scale, where(descends(unit), unit, 1))
        return scale, scale * length * length

    return Restart(now, *seldom(now, afresh, (jnp.ones_like(fall), fall)))


def aim(
    method: Method, search: LineSearch, region: Region, model: Model, here: Point, Hg: Array, reset: Restart
) -> tuple[Model, Line]:
    """Carry out a reset if there is one, and begin a search along -Hg."""
    g = region.downhill(here).g
    step, steepest = where(reset.now, 1, method.first_trial(model, g, Hg)), method.seed(g)
    allowed = g if steepest is g else region.feasible(here, steepest)
    Hg = where(reset.now, reset.scale * allowed, Hg)
    line = Line(Hg, reset.fall if allowed is steepest else dot(g, Hg), search.start(step, Hg), reset.now)
    return method.reset(model, reset.now, g, reset.scale), line
