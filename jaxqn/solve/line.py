"""Moving along one direction: the part of a step that the solver and the optax transform share."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from jaxqn._settings import PyTree
from jaxqn.methods.base import Method, Model, Pair, make_pair
from jaxqn.methods.fusion import settled
from jaxqn.methods.linalg import dot, norm, tiny, where
from jaxqn.searches.base import Bracket, LineSearch, Trial, Verdict
from jaxqn.solve.layout import Layout

ROUNDING_UNITS = 16  # how many of them a computed value may be off by


class Point(NamedTuple):
    """A flat point and what the objective gave there."""

    x: Array
    f: Array
    g: Array
    largest: Array  # max|g|
    aux: PyTree

    @classmethod
    def at(cls, layout: Layout, x: Array, f: Array, g: Array, aux: PyTree = None) -> "Point":
        """Make a point. The value keeps its precision if it has more than x."""
        f = f if f.dtype == jnp.float64 else f.astype(x.dtype)
        return cls(x, f, g, jnp.max(layout.magnitudes(g)), aux)

    def checked(self, before: "Point") -> "Point":
        """Make `largest` infinite unless x, f and g are all finite.

        sᵀy from the point `before` tells, and costs nothing: the update needs it anyway.
        """
        finite = jnp.isfinite(self.f) & jnp.isfinite(dot(self.x - before.x, self.g - before.g))
        return self._replace(largest=where(finite, self.largest, jnp.inf))


class Line(NamedTuple):
    """A search along x - t·Hg."""

    Hg: Array
    fall: Array  # gᵀHg: the rate at which f falls at t = 0
    bracket: Bracket
    fresh: Array  # the model has just been reset

    @property
    def descends(self) -> Array:
        """Whether there is anything to search for."""
        return _descends(self.fall)

    def trial_point(self, layout: Layout, x: Array) -> Array:
        """Return the next point to evaluate."""
        return layout.rounded(x - self.bracket.step * self.Hg)


class Probe(NamedTuple):
    """What one trial showed."""

    bracket: Bracket
    verdict: Verdict
    descended: Array
    contradicted: Array  # f rose by more than rounding, though the slope was downhill at both ends
    excess: Array  # see `Pair`


def _descends(fall: Array) -> Array:
    return jnp.isfinite(fall) & (fall > tiny(fall))


def aim(
    method: Method,
    search: LineSearch,
    model: Model,
    here: Point,
    Hg: Array,
    *,
    cold: Array,
    failed: Array,
    moving: Array,
    recent_fall: Array,
    aimed: Array | None = None,
    careful: bool = False,
) -> tuple[Model, Line]:
    """Begin a search along -Hg, where `Hg` is H times `aimed`, by default the gradient.

    The model is reset on a `cold` start, where the first trial has length 1 unless the method
    sets a scale. It is also reset after a `failed` search and if -Hg does not descend; then
    `recent_fall`, the last step's |sᵀy|, sizes a step of steepest descent. A fixed step
    starts from H = I and never restarts, unless `careful`. Nothing is reset unless `moving`.
    """
    guarded = search.guarded or careful
    fall = dot(here.g, Hg)
    fresh = settled(moving & (cold | (failed | ~_descends(fall) if guarded else False)))
    length = lax.cond(fresh, lambda: norm(here.g, here.largest), lambda: here.largest)
    unit = 1 / jnp.maximum(length, tiny(length)) if guarded else jnp.ones_like(length)
    scale = unit if method.initial_scale is None else jnp.asarray(method.initial_scale)
    if guarded:
        scale = where(cold | (recent_fall == 0), scale, recent_fall / length / length)
        scale = where(_descends(scale * length * length), scale, where(_descends(unit), unit, 1))
    step = where(fresh, 1, method.first_trial(model, here.g if aimed is None else aimed, Hg))
    if aimed is None:
        Hg, fall = where(fresh, scale * here.g, Hg), where(fresh, scale * length * length, fall)
    else:
        Hg = where(fresh, scale * where(cold, aimed, here.g), Hg)
        fall = dot(here.g, Hg)
    return method.reset(model, fresh, here.g, scale), Line(Hg, fall, search.start(step, Hg), fresh)


def probe(search: LineSearch, line: Line, here: Point, there: Point, noise: Array) -> Probe:
    """Show a trial to the search. Changes in f up to `noise` are not believed: slopes stand in for them."""
    step, slope = line.bracket.step, -dot(there.g, line.Hg)
    rise, trapezoid = (there.f - here.f).astype(step.dtype), step * (slope - line.fall) / 2
    finite = jnp.isfinite(there.largest) & (jnp.isfinite(slope) if search.guarded else True)
    flat = finite & (jnp.abs(rise) <= noise)
    excess = where(flat | (jnp.abs(rise - trapezoid) <= noise) | ~finite, 0, rise - trapezoid)
    fall = line.fall if search.guarded else jnp.ones_like(step)
    relative = where(finite, where(flat, trapezoid, rise) / fall, jnp.inf)
    bracket, verdict = search.judge(
        line.bracket, Trial(step, relative, where(finite, slope / fall, 0)), flat, line.fresh
    )
    contradicted = ~finite | (rise > noise) & (slope < -0.5 * line.fall)
    return Probe(bracket, verdict, finite & (rise <= 0), contradicted, excess)


def secant_pair(here: Point, there: Point, Bs: Array, excess: Array, taken: Array) -> Pair:
    """Return the pair for a step between two points."""
    return make_pair(there.x - here.x, there.g - here.g, Bs, here.g, excess, taken)
