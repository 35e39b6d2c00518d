"""The point that is examined, and products with its Hessian: exact, or by differences of gradients inside the box."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from jaxqn.linalg import dot, finite, sums, total, where
from jaxqn.step.interface import Objective, Problem
from jaxqn.step.point import Point
from jaxqn.step.region import Box, Region
from jaxqn.step.tolerances import Tolerances
from jaxqn.verdict.judge import Levels
from jaxqn.xla.control import seldom


class Survey(NamedTuple):
    """A measurement in progress, which asks for one product at a time."""

    pending: Array
    direction: Array  # the vector to multiply by
    scales: Array  # of the variables, as far as they are known
    notes: Any


_Carry = tuple[Survey, Array, Array]  # with the count of products, and whether the next is to be exact


def difference_point(region: Region, x: Array, reach: Array, tolerances: Tolerances) -> Array:
    """Return the point beside x for a difference: a little way along `reach`, or against it if there is more room."""
    move = tolerances.rounding**0.5 * reach  # where the errors of rounding and of truncation balance
    if not isinstance(region, Box):
        return x + move
    forward = region.clip(x + move)
    backward = region.clip(x - move)
    has_room = total(jnp.abs(finite((forward - x) / move))) >= total(jnp.abs(finite((backward - x) / move)))
    return where(has_room, forward, backward)


def difference_product(direction: Array, s: Array, y: Array) -> Array:
    """Return the product with a direction, from the change y in the gradient over a step s that is nearly along it."""
    moved = (s != 0) & (direction != 0)
    stretches, count = sums(s, where(moved, s / direction, 0), moved)
    return y * where(count > 0, count / stretches, 0)


class Site(NamedTuple):
    """A point of a problem."""

    objective: Objective
    problem: Problem
    region: Region
    tolerances: Tolerances
    point: Point
    levels: Levels  # less the energy, which takes the scales
    sizes: Array  # of the variables. None is 0
    free: Array | None  # the variables that are measured. None is all

    @property
    def g(self) -> Array:
        """The gradient of steepest descent."""
        return self.region.gradient(self.point)

    @property
    def barrier(self) -> Array | None:
        """What a box adds to the Hessian's diagonal."""
        return self.region.barrier(self.point) if isinstance(self.region, Box) else None

    def masked(self, v: Array) -> Array:
        """Return a vector's part in the free variables."""
        return v if self.free is None else where(self.free, v, 0)

    def placed(self, x: Array) -> Array:
        """Return the nearest point that can be evaluated."""
        return self.region.clip(self.objective.space.rounded(x))

    def levels_at(self, x: Array, scales: Array) -> Levels:
        """Return the levels, with the energy of some values of the variables."""
        return self.levels._replace(energy=total(jnp.square(self.masked(x / scales))))

    def run(
        self, survey: Survey, absorb: Callable[[Survey, Array], Survey], exact: Array, budget: Array
    ) -> tuple[Survey, Array]:
        """Give a survey its products, `budget` at most. Also returns their count.

        `exact` products share one linearization. Once one is not finite, each of the rest takes a gradient.
        """
        x = self.point.x

        def more(carry: _Carry) -> Array:
            survey, count, _ = carry
            return survey.pending & (count < budget)

        def at_one_point(carry: _Carry) -> _Carry:
            (_, v, scales, _), first, exact = carry
            size, length = sums(x, where(v != 0, self.sizes / scales, 0), jnp.abs(v) / scales)
            beside = self.placed(difference_point(self.region, x, size / length * v, self.tolerances))
            g, multiply = self.objective.linearized(where(exact, x, beside), self.problem)
            difference = difference_product(v, beside - x, g - self.point.g)

            def one_product(carry: _Carry) -> _Carry:
                survey, count, _ = carry
                product = difference if multiply is None else where(exact, multiply(survey.direction), difference)
                product = self.masked(product)
                sound = _is_finite(product)
                return seldom(sound | ~exact, lambda: absorb(survey, product), survey), count + 1, exact & sound

            if multiply is None:
                return one_product(carry)
            return lax.while_loop(lambda c: more(c) & where(exact, c[2], c[1] == first), one_product, carry)

        start = survey, jnp.int32(0), exact & (self.objective.products is not None)
        survey, count, _ = lax.while_loop(more, at_one_point, start)
        return survey, count


class ExactSite(Site):
    """A site whose products are all `exact`. One that is not finite leaves its survey pending."""

    def run(
        self, survey: Survey, absorb: Callable[[Survey, Array], Survey], exact: Array, budget: Array
    ) -> tuple[Survey, Array]:
        _, multiply = self.objective.linearized(self.point.x, self.problem)
        assert multiply is not None

        def one_product(carry: _Carry) -> _Carry:
            survey, count, _ = carry
            product = self.masked(multiply(survey.direction))
            return absorb(survey, product), count + 1, _is_finite(product)

        def more(carry: _Carry) -> Array:
            survey, count, sound = carry
            return survey.pending & (count < budget) & sound

        survey, count, sound = lax.while_loop(more, one_product, (survey, jnp.int32(0), jnp.array(True)))
        return survey._replace(pending=survey.pending | ~sound), count


def _is_finite(v: Array) -> Array:
    return jnp.isfinite(dot(v, 0 * v))
