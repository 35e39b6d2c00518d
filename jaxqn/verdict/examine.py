"""The test of a minimum, which every machine calls: measure the curvature, judge the gain, and look around."""

from collections.abc import Callable
from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxqn.linalg import any_of, dot, finite, greatest, select, total, where
from jaxqn.step.interface import Objective, Problem
from jaxqn.step.point import Point
from jaxqn.step.region import Box, Region
from jaxqn.step.tolerances import Tolerances
from jaxqn.verdict import judge
from jaxqn.verdict.curvature import FLAT, FLOOR, Curvature, Site, by_matrix
from jaxqn.verdict.judge import Standing
from jaxqn.verdict.krylov import Effort, by_products
from jaxqn.verdict.products import Hessian
from jaxqn.verdict.scales import sizes_of
from jaxqn.verdict.walk import Walks, Way, first_stride

_REMEMBERED = 1e-2  # the share of its first value that a variable keeps as its size, on its way to 0
_CLEARLY_NEGATIVE = 1e-3  # a curvature, beside that of each variable alone
_CLEAR_MOVE = 100  # times the move that changes f by the least that can be told
_WEAK_HOLD = 10  # times the square root of the rounding unit: a multiplier, as a share of f, that may really be 0


class Verdict(NamedTuple):
    """What a point has turned out to be. If none of the first three holds, there is more to gain."""

    minimum: Array
    running_off: Array  # f levels out with no minimum
    found_lower: Array
    lower_point: Array
    blurred: Array  # a minimum may be further along a valley that rounding hides
    ran_off: Array  # for each variable: f levels out along it
    evaluations: Array


class _Rises(NamedTuple):
    """Whether f rose along each of the ways, in the order that they are walked."""

    onward: Array
    back: Array
    across: Array
    across_reversed: Array
    faded_back: Array
    faded_to_zero: Array
    faded_onward: Array
    past_an_inflection: Array


class Examiner(NamedTuple):
    """The test, for one point of one problem."""

    objective: Objective
    problem: Problem
    region: Region
    tolerances: Tolerances
    point: Point
    origin: Array  # the problem's own start
    sizes: Array

    @classmethod
    def at(cls, objective: Objective, problem: Problem, region: Region, point: Point, scales: Array) -> "Examiner":
        """Set up the test, with what is known of the variables' `scales`."""
        origin = region.clip(objective.space.flatten(problem.x0))
        return cls(
            objective=objective,
            problem=problem,
            region=region,
            tolerances=Tolerances.of(objective.space, objective.dtype),
            point=point,
            origin=origin,
            sizes=sizes_of(jnp.maximum(jnp.abs(point.x), _REMEMBERED * jnp.abs(origin)), scales),
        )

    def _hessian(self, weakly_held_too: bool) -> Hessian:
        """Return the Hessian of the variables that no bound holds. A saddle in a corner needs the weakly held too."""
        free = None
        region = self.region
        if isinstance(region, Box):
            left, right = region.slopes(self.point)
            multiplier = jnp.minimum(jnp.abs(left), jnp.abs(right)) * self.sizes
            share = _WEAK_HOLD * self.tolerances.eps**0.5 if weakly_held_too else 0.0
            weak = share * jnp.abs(self.point.f).astype(left.dtype)
            unheld = ~region.edge(self.point.x) | (region.gradient(self.point) != 0) | (multiplier <= weak)
            free = unheld & (region.lower < region.upper) & jnp.isfinite(self.point.g)
        return Hessian(self.objective, self.problem, region, self.point, free, self.tolerances.eps)

    def _site(self) -> Site:
        g = self.region.gradient(self.point)
        barrier = finite(jnp.abs(g) / self.region.room(self.point)) if isinstance(self.region, Box) else None
        return Site(g=g, sizes=self.sizes, height=jnp.abs(self.point.f).astype(g.dtype), barrier=barrier)

    def measure_matrix(self, wanted: Array, budget: Array) -> tuple[Curvature, Array]:
        """Measure the whole Hessian. Also returns the number of products."""
        return by_matrix(self._hessian(weakly_held_too=True), self._site(), wanted, budget)

    def measure_in_part(
        self, scales: Array, model: Callable[[Array], Array], effort: Effort, budget: Array
    ) -> tuple[Curvature, Array]:
        """Measure as much as the `effort` says. Also returns the number of products."""
        return by_products(
            hessian=self._hessian(weakly_held_too=False),
            site=self._site(),
            guess=scales,
            model=model,
            effort=effort,
            budget=budget,
        )

    def judge(
        self,
        curvature: Curvature,
        standing: Standing,
        wanted: Array,
        vouched: Array,
        budget: Array,
        underflowed: Array | bool = False,
    ) -> Verdict:
        """Judge a measured point. If it is `vouched` for, as by its neighbour in a chain, the journey is not walked."""
        x = self.point.x
        standing = standing._replace(energy=total(jnp.square(x / curvature.scales)))
        allowed = judge.allowed_gain(standing, self.tolerances)
        level = wanted & curvature.complete & jnp.isfinite(allowed) & (curvature.gain <= allowed)
        change = judge.least_change(standing, self.tolerances)

        # Look along the directions in which the curvature may mislead.
        journey = x - self.origin
        if isinstance(self.region, Box):
            journey = where(self.region.edge(x), 0, journey)
        unsettled = judge.are_unsettled(x, journey, self.sizes, curvature.newton)
        faded = judge.have_faded(journey, self.sizes, curvature.scales, change) | unsettled & (x * curvature.newton > 0)
        travelled = level & ~vouched & any_of(journey != 0)
        ways = [
            *self._along_the_journey(travelled, journey, curvature, standing, change),
            *self._across_the_weakest(level, curvature, change),
            *self._off_a_plateau(travelled, journey, faded),
            Way(travelled & any_of(unsettled & ~faded), where(unsettled, journey, 0), jnp.full_like(change, 1 / 4)),
        ]
        walks = Walks(ways, lambda move: self.region.cell(x, False).clip(self.objective.space.rounded(x + move)))
        walked = walks.run(self._rise, change, budget)
        rose = _Rises(*walked.rose)
        finished = level & (walked.way == len(ways))

        if curvature.matrix is None:
            # Conjugate gradients may find only a poor way down. A descent from beside the saddle finds a better.
            pushed = finished & (curvature.least < -_CLEARLY_NEGATIVE) & ~standing.fruitless
            across = _Rises._fields.index("across")
            beside = walked._replace(way=jnp.int32(across), distance=ways[across].first)
            walked = select(pushed, beside._replace(lower=pushed), walked)
            finished &= ~pushed

        g = self.region.gradient(self.point)
        gain = jnp.maximum(curvature.gain, judge.least_gain(g, curvature.scales))
        # One smooth formula has no level part, though a bound can leave a variable with no effect.
        underflowed |= self.objective.analytic and self.problem.constraints is None
        endless = travelled & ~rose.onward & any_of(judge.have_come_far(journey, self.sizes))
        running_off = finished & endless & judge.is_running_off(dot(g, journey), gain, underflowed)
        return Verdict(
            minimum=finished & ~running_off,
            running_off=running_off,
            found_lower=walked.lower,
            lower_point=walks.point(walked),
            blurred=judge.is_blurred(standing, curvature.least, self.tolerances),
            ran_off=finished & faded & rose.faded_back & ~rose.faded_onward,
            evaluations=walked.evaluations,
        )

    def _along_the_journey(
        self, wanted: Array, journey: Array, curvature: Curvature, standing: Standing, change: Array
    ) -> list[Way]:
        """These show a slope without end, or a wrong gradient."""
        bend = jnp.maximum(standing.decrease, total(jnp.square(journey / curvature.scales)))
        first = first_stride(bend, change, self.tolerances.eps)
        return [Way(wanted, journey, first), Way(wanted, -journey, first)]

    def _across_the_weakest(self, wanted: Array, curvature: Curvature, change: Array) -> list[Way]:
        """These show a saddle, or a valley that rounding hides."""
        eps = self.tolerances.eps
        room = jnp.maximum(self.sizes, finite(_CLEAR_MOVE * jnp.sqrt(change) * curvature.scales))
        extent = greatest(jnp.abs(curvature.weakest) / room)
        weakest = finite(curvature.weakest / extent)
        bend = jnp.maximum(jnp.abs(curvature.least), FLOOR * eps) / extent / extent
        first = first_stride(bend, change, eps)
        flat = wanted & (curvature.least <= FLAT * eps)
        return [Way(flat, weakest, first), Way(flat, -weakest, first)]

    def _off_a_plateau(self, wanted: Array, journey: Array, faded: Array) -> list[Way]:
        """These show a plateau. A rate may have been on it from the start, so try 0 too."""
        wanted &= any_of(faded)
        journey = where(faded, journey, 0)
        half = jnp.full((), 1 / 2, journey.dtype)
        return [
            Way(wanted, -journey, half, back=True),
            Way(wanted & any_of(faded & (self.origin != 0)), where(faded, -self.point.x, 0), half, back=True),
            Way(wanted, journey, half / 2),
        ]

    def _rise(self, x: Array) -> Array:
        f = self.objective.value(x, self.problem)
        return (f + jnp.asarray(self.region.penalty(x), f.dtype) - self.point.f).astype(x.dtype)
