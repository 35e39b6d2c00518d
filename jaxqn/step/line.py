"""Moving along one direction: the part of a step that the solver and the optax transform share."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxqn._settings import PyTree
from jaxqn.linalg import dot, eps, tiny, where
from jaxqn.methods.base import Method, Model, Pair, make_pair
from jaxqn.searches.base import Bracket, LineSearch, Trial, Verdict
from jaxqn.step.space import Space

ROUNDING_UNITS = 16  # how many of them a computed value may be off by
NOISE_MARGIN = 4  # the error to expect, over the largest noise seen
LONG = 2**17  # variables from which a step's vectors no longer fit in a core's cache


class Point(NamedTuple):
    """A flat point and what the objective gave there."""

    x: Array
    f: Array
    g: Array
    largest: Array  # max|g|
    aux: PyTree

    @classmethod
    def at(cls, space: Space, x: Array, f: Array, g: Array, aux: PyTree = None) -> "Point":
        """Make a point. The value keeps its precision if it has more than x."""
        f = f if f.dtype == jnp.float64 else f.astype(x.dtype)
        return cls(x, f, g, jnp.max(space.magnitudes(g)), aux)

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

    def pair(self, here: Point, Bs: Array, excess: Array, taken: Array) -> Pair:
        """Return what a method learns from a step that began `here`."""
        return make_pair(self.s, self.y, self.sy, Bs, here.g, excess, taken)


class Line(NamedTuple):
    """A search along x - t·Hg."""

    Hg: Array
    fall: Array  # gᵀHg: the rate at which f falls at t = 0
    bracket: Bracket
    fresh: Array  # the model has just been reset

    @property
    def descends(self) -> Array:
        """Whether there is anything to search for."""
        return descends(self.fall)

    def trial_point(self, space: Space, x: Array) -> Array:
        """Return the next point to evaluate."""
        return space.rounded(x - self.bracket.step * self.Hg)


class Slopes(NamedTuple):
    """The slope at a trial, and the rise to it that the slopes at both ends predict."""

    end: Array
    trapezoid: Array

    @classmethod
    def along(cls, line: Line, there: Point) -> "Slopes":
        """Return those of a straight step."""
        slope = -dot(there.g, line.Hg)
        return cls(slope, line.bracket.step * (slope - line.fall) / 2)


class Free:
    """The region with no bounds and no penalty, where a search is a straight line. `box.Box` is the other."""

    invalid = False

    def clip(self, x: Array) -> Array:
        """Return the nearest point of the region."""
        return x

    def cell(self, x: Array, wary: Array | bool) -> "Free":
        """Return the part of the region that a step from x stays in."""
        return self

    def holding_near(self, distance: Array, gain: Array) -> "Free":
        """Return the region in which a variable that is all but on a bound is held."""
        return self

    def can_nudge(self, space: Space, x: Array) -> Array | bool:
        """Tell whether a start that is not finite has a second chance."""
        return False

    def next_point(self, space: Space, x: Array, trial: Array, again: Array) -> Array:
        """Return the trial, or that second chance if it is to be taken."""
        return trial

    def inward(self, x: Array, Hg: Array) -> Array:
        """Turn or shorten the entries of a probe's direction so that x - Hg is inside."""
        return Hg

    def measured(self, here: Point, there: Point, near: Array) -> Point:
        """Return a point whose `largest` is what `gtol` tests, or infinite if the point is not finite."""
        return there.checked(self.stride(here, there))

    def downhill(self, here: Point) -> Point:
        """Return the point as a search sees it."""
        return here

    def feasible(self, here: Point, Hg: Array) -> Array:
        """Return the part of a direction that may be followed."""
        return Hg

    def trial_point(self, space: Space, line: Line, x: Array) -> Array:
        """Return the next point to evaluate."""
        return line.trial_point(space, x)

    def update_to(self, space: Space, line: Line, start: Array, x: Array) -> Array:
        """Return the optax update that takes the parameters from `start` to the trial point from x."""
        return space.rounded(-line.bracket.step * line.Hg)

    def stride(self, here: Point, there: Point) -> Stride:
        """Return a step as it was taken, after rounding."""
        s, y = there.x - here.x, there.g - here.g
        return Stride(s, y, dot(s, y))

    def survey(
        self, space: Space, line: Line, here: Point, there: Point, near: Array, as_taken: bool = False
    ) -> tuple[Point, Stride, Slopes]:
        """Measure a trial.

        Where memory traffic is the cost, the stride is the step as it was meant, unless it must be `as_taken`.
        sᵀy is then the change in the slope, which the search needs anyway.
        """
        slopes, step = Slopes.along(line, there), line.bracket.step
        if as_taken or space.size < LONG or space.eps > eps(here.x):
            stride = self.stride(here, there)
        else:
            stride = Stride(-step * line.Hg, there.g - here.g, step * (line.fall + slopes.end) + jnp.sum(0 * there.x))
        return there.checked(stride), stride, slopes

    def hessian_step(self, line: Line, here: Point, stride: Stride) -> Array:
        """Return B·s."""
        return -line.bracket.step * here.g

    def advance(self, method: Method, model: Model, pair: Pair, here: Point, Hg: Array) -> tuple[Model, Array]:
        """Update the model, and return it with the next direction."""
        return method.advance(model, pair, here.g, Hg)


class Finding(NamedTuple):
    """What one trial showed."""

    bracket: Bracket
    verdict: Verdict
    descended: Array
    contradicted: Array  # f rose by more than rounding, though the slope was downhill at both ends
    excess: Array  # see `Pair`
    noise: Array  # a change in f that only noise can explain, or 0


def descends(fall: Array) -> Array:
    """Tell whether gᵀHg is positive and in range."""
    return jnp.isfinite(fall) & (fall > tiny(fall))


def noise(here: Point, terms: Array, noisy: Array, unit: float) -> Array:
    """Return the rounding error to expect in f.

    A small f may be the difference of large terms. Once a solve has proved `noisy`, those are taken to be
    as large as `terms`, which is f at the start, or more if noise was seen.
    """
    size = jnp.maximum(jnp.abs(here.f).astype(terms.dtype), where(noisy, terms, 0))
    return (unit * size).astype(here.x.dtype)


def show_trial(search: LineSearch, line: Line, here: Point, there: Point, slopes: Slopes, error: Array) -> Finding:
    """Show a trial to the search. Changes in f up to `error` are not believed: slopes stand in for them."""
    step, (slope, trapezoid) = line.bracket.step, slopes
    rise = (there.f - here.f).astype(step.dtype)
    finite = jnp.isfinite(there.largest) & (jnp.isfinite(slope) if search.guarded else True)
    flat = finite & (jnp.abs(rise) <= error)
    excess = where(flat | (jnp.abs(rise - trapezoid) <= error) | ~finite, 0, rise - trapezoid)
    fall = line.fall if search.guarded else jnp.ones_like(step)
    relative = where(finite, where(flat, trapezoid, rise) / fall, jnp.inf)
    bracket, verdict = search.judge(
        line.bracket, Trial(step, relative, where(finite, slope / fall, 0)), flat, line.fresh
    )
    # A change that is tiny beside f, and yet far more than either slope allows, is noise.
    noisy = finite & ~flat & (jnp.abs(rise) > 10 * step * jnp.maximum(jnp.abs(slope), line.fall))
    noisy &= jnp.abs(rise) <= eps(step) ** (1 / 3) * jnp.abs(here.f).astype(step.dtype)
    contradicted = ~finite | (rise > error) & (slope < -0.5 * line.fall) & ~noisy
    return Finding(bracket, verdict, finite & (rise <= 0), contradicted, excess, where(noisy, jnp.abs(rise), 0))
