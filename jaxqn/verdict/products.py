"""Products with the Hessian: exact where JAX can give them, and else differences of two gradients inside the box."""

from collections.abc import Callable
from typing import NamedTuple, Protocol, Self, TypeVar

import jax.numpy as jnp
from jax import Array, lax

from jaxqn.linalg import any_of, dot, finite, select, total, where
from jaxqn.step.interface import Objective, Problem
from jaxqn.step.point import Point
from jaxqn.step.region import Box, Region

_DIFFERENCE = 4  # a difference's step, over the square root of the rounding unit, as a share of the variables' sizes


class Survey(Protocol):
    """A measurement in progress, which asks for one product at a time. It is a named tuple of arrays."""

    @property
    def pending(self) -> Array:
        """Whether it wants another product."""

    @property
    def direction(self) -> Array:
        """The vector to multiply by."""

    @property
    def reach(self) -> Array:
        """The multiple of that vector which is about as large as the variables."""

    def _replace(self) -> Self: ...


S = TypeVar("S", bound=Survey)


def difference_point(region: Region, x: Array, reach: Array, eps: float) -> Array:
    """Return the point beside x for a difference: a little way along `reach`, or against it if there is more room."""
    move = _DIFFERENCE * eps**0.5 * reach
    if not isinstance(region, Box):
        return x + move
    forward = region.clip(x + move)
    backward = region.clip(x - move)
    return where(
        total(jnp.abs(finite((forward - x) / move))) >= total(jnp.abs(finite((backward - x) / move))),
        forward,
        backward,
    )


def difference_product(direction: Array, s: Array, y: Array) -> Array:
    """Return the product with a direction, from the change y in the gradient over a step s that is nearly along it."""
    moved = (s != 0) & (direction != 0)
    stretch = jnp.sum(where(moved, s / direction, 0)) / jnp.sum(moved, dtype=s.dtype)
    return where(any_of(moved), y / stretch, 0)


class Hessian(NamedTuple):
    """The Hessian at a point, in the variables that are `free`."""

    objective: Objective
    problem: Problem
    region: Region
    point: Point
    free: Array | None  # None is all
    eps: float

    def run(self, survey: S, absorb: Callable[[S, Array], S], budget: Array) -> tuple[S, Array]:
        """Give a survey its products, `budget` at most. Also returns their count.

        Exact products share one linearization. Once one is not finite, each of the rest takes a gradient.
        """
        x = self.point.x

        def more(carry: tuple[S, Array, Array]) -> Array:
            survey, count, _ = carry
            return survey.pending & (count < budget)

        def at_one_point(carry: tuple[S, Array, Array]) -> tuple[S, Array, Array]:
            survey, first, exact = carry
            beside = self.region.clip(
                self.objective.space.rounded(
                    difference_point(self.region, x, survey.reach * survey.direction, self.eps)
                )
            )
            g, multiply = self.objective.linearized(where(exact, x, beside), self.problem)
            difference = difference_product(survey.direction, beside - x, g - self.point.g)

            def usable(carry: tuple[S, Array, Array]) -> Array:
                return more(carry) & where(exact, carry[2], carry[1] == first)

            def one_product(carry: tuple[S, Array, Array]) -> tuple[S, Array, Array]:
                survey, count, _ = carry
                product = difference if multiply is None else where(exact, multiply(survey.direction), difference)
                if self.free is not None:
                    product = where(self.free, product, 0)
                sound = jnp.isfinite(dot(product, 0 * product))
                if not self.objective.exact:  # `stop_gradient` can hide all curvature from JAX
                    sound &= any_of(product != 0)
                return select(sound | ~exact, absorb(survey, product), survey), count + 1, exact & sound

            return one_product(carry) if multiply is None else lax.while_loop(usable, one_product, carry)

        start = survey, jnp.zeros((), jnp.int32), jnp.array(self.objective.products is not None)
        survey, count, _ = lax.while_loop(more, at_one_point, start)
        return survey, count
