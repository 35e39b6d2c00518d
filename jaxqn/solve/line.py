"""Moving along one direction: the part of a step that the solver and the optax transform share."""

import functools
from typing import NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from jaxqn._settings import PyTree
from jaxqn.methods.base import Method, Model, Pair, make_pair
from jaxqn.methods.fusion import settled
from jaxqn.methods.linalg import dot, eps, norm, tiny, where
from jaxqn.searches.base import Bracket, LineSearch, Trial, Verdict
from jaxqn.solve.layout import Layout

ROUNDING_UNITS = 16  # how many of them a computed value may be off by
_WORTH_A_BRANCH = 1024  # variables from which it pays to skip a norm
_LONG = 2**17  # variables from which a step's vectors no longer fit in a core's cache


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

    def checked(self, stride: "Stride") -> "Point":
        """Make `largest` infinite unless x, f and g are all finite.

        sᵀy of the step to this point tells, and costs nothing: the update needs it anyway.
        """
        return self._replace(largest=where(jnp.isfinite(self.f) & jnp.isfinite(stride.sy), self.largest, jnp.inf))


class Stride(NamedTuple):
    """A step between two points, and the change in the gradient."""

    s: Array
    y: Array
    sy: Array

    @classmethod
    def between(cls, here: Point, there: Point) -> "Stride":
        """Return the step as it was taken, after rounding."""
        s, y = there.x - here.x, there.g - here.g
        return cls(s, y, dot(s, y))

    def pair(self, here: Point, Bs: Array, excess: Array, taken: Array) -> Pair:
        """Return what a method learns from a step that began `here`."""
        return make_pair(self.s, self.y, Bs, here.g, excess, taken, self.sy)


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

    def stride(self, layout: Layout, here: Point, there: Point) -> Stride:
        """Return the step to the trial point.

        Where memory traffic is the cost, it is the step as it was meant, before rounding.
        sᵀy is then the change in the slope, which the search has computed already.
        """
        if layout.size < _LONG or layout.eps > eps(here.x):
            return Stride.between(here, there)
        step, finite_x = self.bracket.step, jnp.sum(0 * there.x)
        return Stride(-step * self.Hg, there.g - here.g, step * (self.fall - dot(there.g, self.Hg)) + finite_x)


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
    measure = functools.partial(norm, here.g, here.largest)
    length = measure() if len(Hg) < _WORTH_A_BRANCH else lax.cond(fresh, measure, lambda: here.largest)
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


def noise(here: Point, first_f: Array, widened: Array, unit: float) -> Array:
    """Return the rounding error to expect in f.

    A small f may be the difference of large terms. Once a search has failed, the estimate is
    `widened`: those terms are taken to be as large as f was at the start.
    """
    size = jnp.maximum(jnp.abs(here.f).astype(first_f.dtype), where(widened, first_f, 0))
    return (unit * size).astype(here.x.dtype)


def probe(search: LineSearch, line: Line, here: Point, there: Point, error: Array) -> Probe:
    """Show a trial to the search. Changes in f up to `error` are not believed: slopes stand in for them."""
    step, slope = line.bracket.step, -dot(there.g, line.Hg)
    rise, trapezoid = (there.f - here.f).astype(step.dtype), step * (slope - line.fall) / 2
    finite = jnp.isfinite(there.largest) & (jnp.isfinite(slope) if search.guarded else True)
    flat = finite & (jnp.abs(rise) <= error)
    excess = where(flat | (jnp.abs(rise - trapezoid) <= error) | ~finite, 0, rise - trapezoid)
    fall = line.fall if search.guarded else jnp.ones_like(step)
    relative = where(finite, where(flat, trapezoid, rise) / fall, jnp.inf)
    bracket, verdict = search.judge(
        line.bracket, Trial(step, relative, where(finite, slope / fall, 0)), flat, line.fresh
    )
    contradicted = ~finite | (rise > error) & (slope < -0.5 * line.fall)
    return Probe(bracket, verdict, finite & (rise <= 0), contradicted, excess)
