"""Bounds and an L1 penalty, by one mechanism.

A variable is held when it is on a bound, or at the penalty's kink, and the gradient keeps it there. The others
move along clip(x - t·H·g), within the box and the orthant that the step began in, where the penalty is linear.
The search is Ferry, Gill, Wong and Zhang's quasi-Wolfe search: once the path has bent, the weak condition is enough.
"""

from collections.abc import Sequence
from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxqn.linalg import dot, finite, where
from jaxqn.methods.base import Method, Model, Pair
from jaxqn.step.line import Free, Line, Point, Slopes, Stride
from jaxqn.step.space import Space

_SHORT = 0.05  # the share of the way to a bound that a wary search leaves
_NUDGE = 1e-3  # how far a start is moved off a bound where the objective is not finite, as a share of the room


class Limits(NamedTuple):
    """What the user gave: None, or for each parameter an array of its dtype that broadcasts against it."""

    lower: Sequence[Array] | None
    upper: Sequence[Array] | None
    l1: Sequence[Array] | None


class Box(NamedTuple):
    """The flat limits. It answers the same questions as `line.Free`."""

    lower: Array
    upper: Array
    l1: Array | None
    near: tuple[Array, Array] | None = None  # see `holding_near`

    @classmethod
    def of(cls, space: Space, limits: Limits) -> "Box":
        """Flatten the limits."""

        def flat(leaves: Sequence[Array] | None, default: float) -> Array:
            if leaves is None:
                return jnp.full(space.size, default, space.dtype)
            return space.flatten([jnp.broadcast_to(v, shape) for v, shape in zip(leaves, space.shapes, strict=True)])

        return cls(flat(limits.lower, -jnp.inf), flat(limits.upper, jnp.inf), limits.l1 and flat(limits.l1, 0))  # type: ignore[arg-type]

    @property
    def invalid(self) -> Array:
        """Whether the limits make no sense."""
        ordered = (self.lower <= self.upper) & (self.lower < jnp.inf) & (self.upper > -jnp.inf)
        return ~jnp.all(ordered if self.l1 is None else ordered & (self.l1 >= 0) & (self.l1 < jnp.inf))

    def clip(self, x: Array) -> Array:
        """Return the nearest point of the box. A NaN bound is no bound."""
        return where(x < self.lower, self.lower, where(x > self.upper, self.upper, x))

    def cell(self, x: Array, wary: Array | bool) -> "Box":
        """Return the part of the box that a step from x stays in.

        Once a trial was not finite, the search is `wary`, and keeps short of the bounds. Else one variable that
        heads for a bound where the objective is undefined would shorten the step of all.
        """
        lower, upper = (where(wary, b + _SHORT * finite(x - b), b) for b in (self.lower, self.upper))
        if self.l1 is not None:
            lower, upper = (
                where((self.l1 > 0) & (x > 0) & (lower < 0), 0, lower),
                where((self.l1 > 0) & (x < 0) & (upper > 0), 0, upper),
            )
        return Box(lower, upper, None)

    def edge(self, x: Array) -> Array:
        """Tell which variables are on a bound or at the kink."""
        bound = (x <= self.lower) | (x >= self.upper)
        return bound if self.l1 is None else bound | (x == 0) & (self.l1 > 0)

    def _slopes(self, x: Array, g: Array) -> tuple[Array, Array]:
        """Return the derivatives from the left and from the right."""
        if self.l1 is None:
            return g, g
        return g + where(x > 0, self.l1, -self.l1), g + where(x < 0, -self.l1, self.l1)

    def gradient(self, here: Point) -> Array:
        """Return the gradient of steepest descent: with the penalty's slope, and 0 for a variable that is held."""
        left, right = self._slopes(here.x, here.g)
        g = where((right < 0) & (here.x < self.upper), right, where((left > 0) & (here.x > self.lower), left, 0))
        return g if self.near is None else where(self._has_arrived(here), 0, g)

    def holding_near(self, distance: Array, gain: Array) -> "Box":
        """Also hold a variable that heads for a bound within this `distance`, and could `gain` no more than this.

        It may never get there: the objective need not be finite on the bound.
        """
        return self._replace(near=(distance, gain))

    def _has_arrived(self, here: Point) -> Array | bool:
        if self.near is None:
            return False
        left, right = self._slopes(here.x, here.g)
        room = where(left > 0, here.x - self.lower, where(right < 0, self.upper - here.x, jnp.inf))
        return (room <= self.near[0]) & (room * jnp.abs(left) <= self.near[1])

    def downhill(self, here: Point) -> Point:
        """Return the point as a search sees it."""
        g = self.gradient(here)
        return here._replace(g=g, largest=jnp.max(jnp.abs(g)))

    def feasible(self, here: Point, Hg: Array) -> Array:
        """Keep a variable on an edge from moving, unless that is the way that its own gradient leads."""
        return where(
            (self.edge(here.x) | self._has_arrived(here)) & (jnp.sign(Hg) * jnp.sign(self.gradient(here)) <= 0), 0, Hg
        )

    def trial_point(self, space: Space, line: Line, x: Array) -> Array:
        """Return the next point to evaluate. Bounds have the parameters' dtypes, so it is in the box exactly."""
        ahead = line.trial_point(space, x)
        return self.clip(
            space.rounded(self.cell(x, line.bracket.high.rise == jnp.inf).clip(where(jnp.isnan(ahead), x, ahead)))
        )

    def update_to(self, space: Space, line: Line, start: Array, x: Array) -> Array:
        """Return the optax update that takes the parameters from `start` to the trial point from x.

        A sum that rounding would put outside is moved just inside, and the next update can reach the bound exactly.
        """
        update = space.rounded(self.trial_point(space, line, x) - start)
        reached = space.rounded(start + update)
        return space.rounded(update + jnp.sign(self.clip(reached) - reached) * space.eps * jnp.abs(update))

    def can_nudge(self, space: Space, x: Array) -> Array:
        """Tell whether a start that is not finite has a second chance: it does if it is on a bound."""
        return jnp.any(self._nudged(space, x) != x)

    def next_point(self, space: Space, x: Array, trial: Array, again: Array) -> Array:
        """Return the trial, or that second chance if it is to be taken."""
        return where(again, self._nudged(space, x), trial)

    def inward(self, x: Array, Hg: Array) -> Array:
        """Turn or shorten a probe's entries so that x - Hg goes at most halfway to a bound or the kink."""
        cell = self.cell(x, False)
        below, above, length = (x - cell.lower) / 2, (cell.upper - x) / 2, jnp.abs(Hg)
        down = where(where(Hg > 0, below, above) >= length, Hg > 0, below > above)
        return where(down, jnp.minimum(length, below), -jnp.minimum(length, above))

    def _nudged(self, space: Space, x: Array) -> Array:
        """Move a point a little way off the bounds that it is on."""
        room = jnp.minimum(self.upper - self.lower, jnp.maximum(jnp.abs(x), 1))
        inward = where(x <= self.lower, room, where(x >= self.upper, -room, 0))
        return self.clip(space.rounded(x + max(_NUDGE, 2 * space.eps) * inward))

    def measured(self, here: Point, there: Point, near: Array) -> Point:
        """Add the penalty to a trial, and let `largest` be max|x - clip(shrink(x - g))|, formed without cancellation.

        A gradient must be finite, unless its variable is fixed, or it pushes against a bound
        that the variable was `near` already. From further off, the minimum may well be inside.
        """
        x, g = there.x, there.g
        pushes = (g > 0) & (x == self.lower) | (g < 0) & (x == self.upper)
        excused = (self.lower == self.upper) | pushes & (jnp.abs(x - here.x) <= near)
        move = g if self.l1 is None else jnp.clip(x, g - self.l1, g + self.l1)
        residual = where(excused, 0, jnp.abs(jnp.clip(move, x - self.upper, x - self.lower)))
        f = there.f if self.l1 is None else there.f + dot(self.l1, jnp.abs(x)).astype(there.f.dtype)
        largest = jnp.max(where((jnp.isfinite(g) | excused) & jnp.isfinite(x), residual, jnp.inf))
        return there._replace(f=f, largest=where(jnp.isfinite(f), largest, jnp.inf))

    def stride(self, here: Point, there: Point) -> Stride:
        """Return a step as it was taken. A variable that did not move has no part in it."""
        s = there.x - here.x
        y = where(s != 0, finite(there.g - here.g), 0)
        return Stride(s, y, dot(s, y))

    def survey(
        self, space: Space, line: Line, here: Point, there: Point, near: Array, as_taken: bool = True
    ) -> tuple[Point, Stride, Slopes]:
        """Measure a trial, always by the step as it was taken."""
        s, y, _ = stride = self.stride(here, there)
        g, cell = self.gradient(here), self.cell(here.x, line.bracket.high.rise == jnp.inf)
        ahead = here.x - line.bracket.step * line.Hg
        stopped = (line.Hg > 0) & (ahead <= cell.lower) | (line.Hg < 0) & (ahead >= cell.upper)
        there, slope = self.measured(here, there, near), -dot(g + y, where(stopped, 0, line.Hg))
        slope = where(jnp.any(stopped) & (there.f < here.f), jnp.minimum(slope, 0), slope)
        return there, stride, Slopes(slope, dot(s, g + y / 2))

    def hessian_step(self, line: Line, here: Point, stride: Stride) -> Array:
        """Return B·s as nearly as it is known: a bent step is not the one that the model chose."""
        Bs = where(stride.s != 0, -line.bracket.step * here.g, 0)
        return where(dot(stride.s, Bs) > 0, Bs, stride.y)

    def advance(self, method: Method, model: Model, pair: Pair, here: Point, Hg: Array) -> tuple[Model, Array]:
        """Update the model, and return it with the next direction. The masks leave no product to reuse."""
        model = method.update(model, pair)
        return model, self.feasible(here, method.apply(model, self.gradient(here)))


Region = Box | Free


def region_of(space: Space, limits: Limits | None) -> Region:
    """Return where the variables may go."""
    return Free() if limits is None else Box.of(space, limits)
