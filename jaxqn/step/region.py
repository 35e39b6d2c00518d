"""Where the variables may go: anywhere, or within bounds and under an L1 penalty.

A variable is held when it is on a bound, or at the penalty's kink, and the gradient keeps it there. The others
move along clip(x + t·p), within the box and the orthant that the step began in, where the penalty is linear.
The search is Ferry, Gill, Wong and Zhang's quasi-Wolfe search: once the path has bent, the weak condition is enough.
"""

from collections.abc import Sequence
from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxqn.linalg import any_of, dot, eps, finite, greatest, total, where
from jaxqn.methods.base import Method, Model, Pair
from jaxqn.step.point import Point, Secant
from jaxqn.step.space import Space
from jaxqn.step.tolerances import SLIGHT

_MARGIN = 0.05  # the share of the way to a bound that a wary search leaves
_LONG_VECTOR = 2**17  # variables from which a step's vectors no longer fit in a core's cache


class Ray(NamedTuple):
    """The trial x + step·direction of a line search."""

    direction: Array
    slope: Array  # of f along the direction, at x
    step: Array
    wary: Array  # a trial was not finite


class Reached(NamedTuple):
    """A trial that has been evaluated, and the step to it."""

    point: Point
    secant: Secant
    slope: Array  # along the search, at the trial
    trapezoid: Array  # the rise of f that the slopes at the two ends predict


class Free:
    """The region with no bounds and no penalty. `Box` describes its methods."""

    invalid = False

    def clip(self, x: Array) -> Array:
        return x

    def inward(self, x: Array, move: Array) -> Array:
        return move

    def cell(self, x: Array, wary: Array | bool) -> "Free":
        return self

    def nudged(self, space: Space, x: Array) -> Array:
        return x

    def penalty(self, x: Array) -> float:
        return 0.0

    def gradient(self, point: Point) -> Array:
        return point.g

    def free(self, point: Point, weak: Array | float = 0.0) -> Array:
        return jnp.ones(len(point.x), bool)

    def feasible(self, point: Point, direction: Array) -> Array:
        return direction

    def trial_point(self, space: Space, x: Array, ray: Ray) -> Array:
        return space.rounded(x + ray.step * ray.direction)

    def measured(self, current: Point, trial: Point, near: Array) -> Point:
        return _checked(trial, self.secant(current, trial))

    def secant(self, current: Point, trial: Point) -> Secant:
        s = trial.x - current.x
        y = trial.g - current.g
        return Secant(s, y, dot(s, y))

    def reached(self, space: Space, current: Point, ray: Ray, trial: Point, near: Array) -> Reached:
        slope = dot(trial.g, ray.direction)
        if space.size < _LONG_VECTOR or space.eps > eps(current.x):
            secant = self.secant(current, trial)
        else:  # memory traffic is the cost, so take the step as it was meant. 0·x keeps a sign of an infinite x
            sy = ray.step * (slope - ray.slope) + total(0 * trial.x)
            secant = Secant(ray.step * ray.direction, trial.g - current.g, sy)
        return Reached(_checked(trial, secant), secant, slope, ray.step * (slope + ray.slope) / 2)

    def hessian_step(self, g: Array, step: Array, secant: Secant) -> Array:
        return -step * g

    def advance(self, method: Method, model: Model, pair: Pair, point: Point, direction: Array) -> tuple[Model, Array]:
        model, Hg = method.advance(model, pair, point.g, -direction)
        return model, -Hg


def _checked(point: Point, secant: Secant) -> Point:
    """Make `grad_max` infinite unless x, f and g are all finite. sᵀy tells, and the update needs that anyway."""
    sound = jnp.isfinite(point.f) & jnp.isfinite(secant.sy)
    return point._replace(grad_max=where(sound, point.grad_max, jnp.inf))


class Constraints(NamedTuple):
    """The bounds and the penalty as given: None, or for each parameter an array that broadcasts against it."""

    lower: Sequence[Array] | None
    upper: Sequence[Array] | None
    l1: Sequence[Array] | None


class Box(NamedTuple):
    """The flat bounds and penalty."""

    lower: Array
    upper: Array
    l1: Array | None

    @classmethod
    def of(cls, space: Space, constraints: Constraints) -> "Box":
        """Flatten the bounds and the penalty."""

        def flat(leaves: Sequence[Array] | None, default: float) -> Array:
            if leaves is None:
                return jnp.full(space.size, default, space.dtype)
            return space.flatten([jnp.broadcast_to(v, shape) for v, shape in zip(leaves, space.shapes, strict=True)])

        l1 = None if constraints.l1 is None else flat(constraints.l1, 0)
        return cls(flat(constraints.lower, -jnp.inf), flat(constraints.upper, jnp.inf), l1)

    @property
    def invalid(self) -> Array:
        """Whether the bounds or the penalty make no sense."""
        valid = (self.lower <= self.upper) & (self.lower < jnp.inf) & (self.upper > -jnp.inf)
        if self.l1 is not None:
            valid &= (self.l1 >= 0) & (self.l1 < jnp.inf)
        return ~jnp.all(valid)

    def clip(self, x: Array) -> Array:
        """Return the nearest point of the box. A NaN bound is no bound."""
        return where(x < self.lower, self.lower, where(x > self.upper, self.upper, x))

    def contains(self, x: Array) -> Array:
        """Tell which variables are within their bounds."""
        return self.clip(x) == x

    def inward(self, x: Array, move: Array) -> Array:
        """Return a move, in which a variable that would leave the box goes the other way."""
        return where(self.contains(x + move), move, -move)

    def cell(self, x: Array, wary: Array | bool) -> "Box":
        """Return the part of the box that a step from x stays in.

        Once a trial was not finite, the search is `wary`, and keeps short of the bounds. Else one variable that
        heads for a bound where the objective is undefined would shorten the step of all.
        """
        lower = self.lower
        upper = self.upper
        if wary is not False:
            lower = where(wary, lower + _MARGIN * finite(x - lower), lower)
            upper = where(wary, upper + _MARGIN * finite(x - upper), upper)
        if self.l1 is not None:
            lower = where((self.l1 > 0) & (x > 0) & (lower < 0), 0, lower)
            upper = where((self.l1 > 0) & (x < 0) & (upper > 0), 0, upper)
        return Box(lower, upper, None)

    def nudged(self, space: Space, x: Array) -> Array:
        """Move a point a little way off the bounds that it is on."""
        room = jnp.minimum(self.upper - self.lower, jnp.maximum(jnp.abs(x), 1))
        inward = where(x <= self.lower, room, where(x >= self.upper, -room, 0))
        return self.clip(space.rounded(x + max(SLIGHT, 2 * space.eps) * inward))

    def penalty(self, x: Array) -> Array | float:
        """Return the L1 penalty."""
        return 0.0 if self.l1 is None else dot(self.l1, jnp.abs(x))

    def edge(self, x: Array) -> Array:
        """Tell which variables are on a bound or at the kink."""
        on_bound = (x <= self.lower) | (x >= self.upper)
        return on_bound if self.l1 is None else on_bound | (x == 0) & (self.l1 > 0)

    def slopes(self, point: Point) -> tuple[Array, Array]:
        """Return the derivatives from the left and from the right."""
        if self.l1 is None:
            return point.g, point.g
        left = point.g + where(point.x > 0, self.l1, -self.l1)
        right = point.g + where(point.x < 0, -self.l1, self.l1)
        return left, right

    def gradient(self, point: Point) -> Array:
        """Return the gradient of steepest descent: with the penalty's slope, and 0 for a variable that is held."""
        left, right = self.slopes(point)
        rises = (right < 0) & (point.x < self.upper)
        falls = (left > 0) & (point.x > self.lower)
        return where(rises, right, where(falls, left, 0))

    def free(self, point: Point, weak: Array | float = 0.0) -> Array:
        """Tell which variables no bound or kink holds. A multiplier of at most `weak` is no hold."""
        left, right = self.slopes(point)
        rises = (right <= weak) & (point.x < self.upper)
        falls = (left >= -weak) & (point.x > self.lower)
        return (rises | falls) & jnp.isfinite(point.g)

    def barrier(self, point: Point) -> Array:
        """Return Coleman and Li's |g| / room. Added to a Hessian's diagonal, it counts no gain past a bound."""
        g = self.gradient(point)
        cell = self.cell(point.x, False)
        return finite(g / (point.x - where(g > 0, cell.lower, cell.upper)))

    def feasible(self, point: Point, direction: Array) -> Array:
        """Keep a variable on an edge from moving, unless that is the way that its own gradient leads."""
        downhill = jnp.sign(direction) * jnp.sign(self.gradient(point)) < 0
        return where(self.edge(point.x) & ~downhill, 0, direction)

    def trial_point(self, space: Space, x: Array, ray: Ray) -> Array:
        """Return the next point to evaluate. Bounds have the parameters' dtypes, so it is in the box exactly."""
        ahead = x + ray.step * ray.direction
        ahead = where(jnp.isnan(ahead), x, ahead)
        return self.clip(space.rounded(self.cell(x, ray.wary).clip(ahead)))

    def measured(self, current: Point, trial: Point, near: Array) -> Point:
        """Add the penalty to a trial, and let `grad_max` be max|x - clip(shrink(x - g))|, formed without cancellation.

        A gradient must be finite, unless its variable is fixed, or it pushes against a bound
        that the variable was `near` already. From further off, the minimum may well be inside.
        """
        x = trial.x
        g = trial.g
        pushes = (g > 0) & (x == self.lower) | (g < 0) & (x == self.upper)
        excused = (self.lower == self.upper) | pushes & (jnp.abs(x - current.x) <= near)
        move = g if self.l1 is None else jnp.clip(x, g - self.l1, g + self.l1)
        residual = where(excused, 0, jnp.abs(jnp.clip(move, x - self.upper, x - self.lower)))
        sound = (jnp.isfinite(g) | excused) & jnp.isfinite(x)
        f = trial.f + jnp.asarray(self.penalty(x), trial.f.dtype)
        grad_max = greatest(where(sound, residual, jnp.inf))
        return trial._replace(f=f, grad_max=where(jnp.isfinite(f), grad_max, jnp.inf))

    def secant(self, current: Point, trial: Point) -> Secant:
        """Return a step as it was taken, after rounding. A variable that did not move has no part in it."""
        s = trial.x - current.x
        y = where(s != 0, finite(trial.g - current.g), 0)
        return Secant(s, y, dot(s, y))

    def reached(self, space: Space, current: Point, ray: Ray, trial: Point, near: Array) -> Reached:
        """Measure a trial, and the slope of the search's path there."""
        secant = self.secant(current, trial)
        g = self.gradient(current)
        cell = self.cell(current.x, ray.wary)
        ahead = current.x + ray.step * ray.direction
        stopped = (ray.direction < 0) & (ahead <= cell.lower) | (ray.direction > 0) & (ahead >= cell.upper)
        trial = self.measured(current, trial, near)
        slope = dot(g + secant.y, where(stopped, 0, ray.direction))
        slope = where(any_of(stopped) & (trial.f < current.f), jnp.minimum(slope, 0), slope)
        return Reached(trial, secant, slope, dot(secant.s, g + secant.y / 2))

    def hessian_step(self, g: Array, step: Array, secant: Secant) -> Array:
        """Return B·s as nearly as it is known: a bent step is not the one that the model chose."""
        Bs = where(secant.s != 0, -step * g, 0)
        return where(dot(secant.s, Bs) > 0, Bs, secant.y)

    def advance(self, method: Method, model: Model, pair: Pair, point: Point, direction: Array) -> tuple[Model, Array]:
        """Update the model, and return it with the next direction. The masks leave no product to reuse."""
        model = method.update(model, pair)
        return model, self.feasible(point, -method.apply(model, self.gradient(point)))


Region = Box | Free


def region_of(space: Space, constraints: Constraints | None) -> Region:
    """Return where the variables may go."""
    return Free() if constraints is None else Box.of(space, constraints)
