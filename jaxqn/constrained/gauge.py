"""The scales of a problem near a point, from a few evaluations around it. No Jacobian is formed.

Each variable is taken in units of its size. In those, a constraint is weighted so that its gradient has length 1, and
the penalty is a multiple of the objective's curvature. So neither depends on the units of f or of a constraint.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from jaxqn.constrained.lagrangian import Penalty, limits_of
from jaxqn.linalg import finite, greatest, norm, select, tiny, total, where
from jaxqn.step.interface import Objective, Problem
from jaxqn.step.point import Point
from jaxqn.step.region import Box, Region, region_of
from jaxqn.step.tolerances import HANDFUL, SLIGHT, Tolerances
from jaxqn.verdict.scales import first_guess, random_signs

_RELATIVE = 2  # moves by a share of each variable's own value, which show the size of a constraint's terms
_MEAN_SQUARE = 7 / 12  # of `random_signs`
_TIGHTEST = 1e-13  # share of its terms that a constraint is met to. Each further digit would cost a round
_NEAR = 0.5  # the share of its size that a variable may move by, before the scales are measured again


class Gauge(NamedTuple):
    """What was measured at a point."""

    x: Array
    sizes: Array  # of the variables
    units: Array  # of the variables: 1, unless the start showed that they are unlike
    typical: Array  # the variables' mean size in those units
    least: Array  # and the size below which x counts as 0
    reach: Array  # the largest that each variable has been at such a point
    weights: Array
    stiffness: Array  # of the objective: its curvature, and its slope
    tolerances: Array  # of the constraints, in their own units

    @classmethod
    def blank(cls, x: Array, count: int) -> "Gauge":
        """Return one that holds a place."""
        ones = jnp.ones(count, x.dtype)
        zeros = jnp.zeros_like(x)
        return cls(
            x,
            zeros + 1,
            units=zeros + 1,
            typical=ones[0],
            least=zeros[0],
            reach=zeros,
            weights=ones,
            stiffness=ones[0],
            tolerances=0 * ones,
        )

    def is_far_from(self, x: Array) -> Array:
        """Tell whether the scales may no longer hold at a point."""
        typical = jnp.maximum(_typical(x, self.units), self.least)
        shrunk = (typical > tiny(x) ** 0.5) & (typical < _NEAR**2 * self.typical)
        return shrunk | (greatest(jnp.abs(x - self.x) / self.sizes) > _NEAR)


def moved(region: Region, x: Array, move: Array) -> Array:
    """Return the point that a move leads to. A variable that would leave the box goes the other way."""
    return region.clip(where(region.clip(x + move) == x + move, x + move, x - move))


def _typical(x: Array, units: Array) -> Array:
    return total(jnp.abs(x) / units) / len(x)


def _sizes(last: Gauge, region: Region, x: Array) -> tuple[Array, Array]:
    """Return the variables' sizes, in which a small one counts as typical; and their own, in which it does not."""
    typical = last.typical * last.units
    own = jnp.maximum(jnp.abs(x), jnp.minimum(last.reach, typical))
    guessed = (last.units != 1) & (last.reach > 0)  # units are a rough guess, so there a variable's past goes first
    sizes = where(guessed, own, jnp.maximum(jnp.abs(x), typical))
    if isinstance(region, Box):
        room = region.upper - region.lower
        sizes = where(room > 0, jnp.minimum(sizes, room), sizes)
    return sizes, own


class _Survey(NamedTuple):
    """The evaluations so far. The first is at the point itself."""

    made: Array
    centre: Point
    slopes: Array  # sums of squares: of each constraint's changes
    bends: Array  # and of the changes in f's gradient
    terms: Array  # the greatest change in each constraint


def surveyed(
    objective: Objective, problem: Problem, last: Gauge, point: Point, first: Array, evaluations: Array
) -> tuple[Gauge, Point, Array]:
    """Make up to so many `evaluations` of f and the constraints, at a point and then around it.

    Returns the gauge, which is the `last` unless there was room for all; f's own point; and the count.
    At the `first` point, f's own gradient is already known.
    """
    space = objective.space
    x = point.x
    n = len(x)
    bare = Penalty.none(len(last.weights), x.dtype).posed(problem)
    region = region_of(space, problem.constraints)
    tolerances = Tolerances.of(space, objective.dtype)
    guess, unlike = first_guess(x, point.g, tolerances)
    units = where(first & unlike, guess, last.units)
    least = where(last.least > 0, last.least, tolerances.eps**0.5 * _typical(x, units))
    typical = jnp.maximum(_typical(x, units), least)
    typical = where(typical > tiny(x) ** 0.5, typical, 1)
    gauge = last._replace(x=x, units=units, typical=typical, least=least, reach=jnp.maximum(last.reach, jnp.abs(x)))
    sizes, own = _sizes(gauge, region, x)
    directions = min(n, HANDFUL)

    def evaluate(survey: _Survey) -> _Survey:
        number = survey.made - 1
        signs = random_signs(x, survey.made)
        # These add up to the identity, exactly or on average, so the sums of squares are those of gradients' lengths.
        direction = where(jnp.arange(n, dtype=jnp.int32) == number, jnp.ones_like(x), 0)
        direction = direction if n <= HANDFUL else signs / (directions * _MEAN_SQUARE) ** 0.5
        relative = number >= directions
        move = where(number < 0, 0, SLIGHT * where(relative, own * signs, sizes * direction))
        there = objective.evaluate(space.rounded(moved(region, x, move)), bare)
        centre = select(number < 0, there, survey.centre)
        change = finite(last.weights * (there.aux.values - centre.aux.values) / SLIGHT)
        bend = finite(norm(finite(sizes * (there.g - centre.g) / last.stiffness)) / SLIGHT)
        return _Survey(
            made=survey.made + 1,
            centre=centre,
            slopes=where(relative, survey.slopes, jnp.hypot(survey.slopes, change)),
            bends=where(relative, survey.bends, jnp.hypot(survey.bends, bend)),
            terms=where(relative, jnp.maximum(survey.terms, jnp.abs(change)), survey.terms),
        )

    zeros = jnp.zeros_like(last.weights)
    start = _Survey(first.astype(jnp.int32), point, zeros, zeros[0], zeros)
    whole = 1 + directions + _RELATIVE
    survey = lax.while_loop(lambda survey: survey.made < jnp.minimum(evaluations + start.made, whole), evaluate, start)
    centre = survey.centre

    # A limit counts as no further off than the variables' size. Else a constraint that is level here, as ‖x‖² is at 0,
    # would be far too stiff where it comes to hold. One that is broken is left alone, once the solve has come near.
    lower, upper = limits_of(problem)
    values = centre.aux.values
    room = finite(jnp.minimum(values - lower, upper - values))
    slopes = jnp.maximum(survey.slopes / last.weights, where(first, jnp.abs(room), room))
    weights = where(slopes > tiny(x) ** 0.5, 1 / slopes, last.weights)
    pull = jnp.abs(finite(centre.g)) + (region.l1 if isinstance(region, Box) and region.l1 is not None else 0)
    stiffness = (survey.bends * last.stiffness + norm(sizes * pull)) / n**0.5
    terms = jnp.maximum(jnp.maximum(survey.terms / last.weights, jnp.abs(values)), SLIGHT / weights)
    gauge = gauge._replace(
        sizes=sizes,
        weights=weights,
        stiffness=where(jnp.isfinite(stiffness) & (stiffness > tiny(x)), stiffness, last.stiffness),
        tolerances=max(tolerances.rounding / 2, tolerances.ftol, _TIGHTEST) * terms,
    )
    return select(survey.made == whole, gauge, last), centre, survey.made - start.made
