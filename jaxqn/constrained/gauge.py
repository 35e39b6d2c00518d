"""The scales of a problem near a point, from a few evaluations around it. No Jacobian is formed.

Each variable is taken in units of its size. In those, a constraint is weighted so that its gradient has length 1, and
the penalty is a multiple of the objective's curvature. So neither depends on the units of f or of a constraint.

A variable's size is its magnitude, or the typical one if that is more. Where the start suggests that the variables have
unlike units, each has its own typical size: the one at which the forces on it do as much work as on the others.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from jaxqn.constrained.lagrangian import Penalty, limits_of
from jaxqn.linalg import any_of, finite, greatest, norm, select, tiny, total, where
from jaxqn.step.interface import Objective, Problem
from jaxqn.step.point import Point
from jaxqn.step.region import Box, Region, region_of
from jaxqn.step.tolerances import HANDFUL, SLIGHT, Tolerances
from jaxqn.verdict.scales import MOST_PRODUCTS, are_uneven, first_guess, random_signs

_RELATIVE = 2  # moves by a share of each variable's own value, which show the size of a constraint's terms
_MEAN_SQUARE = 7 / 12  # of `random_signs`
_TIGHTEST = 1e-13  # share of its terms that a constraint is met to. Each further digit would cost a round
_NEAR = 0.5  # the share of its size that a variable may move by, before the scales are measured again
_BEYOND = 100  # times the largest variable. A greater size is put down to a force that is small by chance


class Gauge(NamedTuple):
    """What was measured at a point."""

    x: Array
    sizes: Array  # of the variables
    unlike: Array  # the start suggested that the variables' units are
    units: Array  # of the variables, which are 1 if not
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
            unlike=jnp.array(False),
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
    return region.clip(x + region.inward(x, move))


def _typical(x: Array, units: Array) -> Array:
    return total(jnp.abs(x) / units) / len(x)


class _Survey(NamedTuple):
    """The evaluations so far. The first is at the point itself."""

    made: Array
    centre: Point
    usual: Array  # each variable's typical size
    slopes: Array  # sums of squares: of each constraint's changes
    bends: Array  # and of the changes in f's gradient
    terms: Array  # the greatest change in each constraint


def _sizes(gauge: Gauge, region: Region, usual: Array) -> tuple[Array, Array]:
    """Return the variables' sizes, in which a small one counts as `usual`; and their own, in which it does not."""
    sizes = jnp.maximum(jnp.abs(gauge.x), usual)
    own = jnp.maximum(jnp.abs(gauge.x), jnp.minimum(gauge.reach, usual))
    if isinstance(region, Box):
        room = region.upper - region.lower
        sizes = where(room > 0, jnp.minimum(sizes, room), sizes)
    return sizes, own


def _balanced(gauge: Gauge, usual: Array, forces: Array) -> Array:
    """Return typical sizes that are halfway, in their logarithms, to those at which the `forces` do equal work."""
    magnitudes = jnp.maximum(jnp.abs(gauge.x), gauge.least * gauge.units)
    magnitudes = where(any_of(magnitudes > 0), magnitudes, usual)
    work = total(magnitudes * forces) / len(forces)
    equal = jnp.minimum(work / forces, _BEYOND * greatest(magnitudes))
    return where((forces > 0) & (equal > 0), jnp.sqrt(usual) * jnp.sqrt(equal), jnp.maximum(usual, magnitudes))


def _opened(last: Gauge, point: Point, first: Array, tolerances: Tolerances) -> Gauge:
    """Return the gauge with what a point shows by itself."""
    x = point.x
    guess, unlike = first_guess(x, point.g, tolerances)
    units = where(first & unlike, guess, last.units)
    least = where(last.least > 0, last.least, tolerances.eps**0.5 * _typical(x, units))
    typical = jnp.maximum(_typical(x, units), least)
    return last._replace(
        x=x,
        unlike=where(first, unlike | are_uneven(point.g), last.unlike),
        units=units,
        typical=where(typical > tiny(x) ** 0.5, typical, 1),
        least=least,
        reach=jnp.maximum(last.reach, jnp.abs(x)),
    )


def surveyed(
    objective: Objective, problem: Problem, last: Gauge, penalty: Penalty, point: Point, evaluations: Array
) -> tuple[Gauge, Point, Array]:
    """Make up to so many `evaluations` of f and the constraints, at the last point of a round and then around it.

    Returns the gauge, which is the `last` unless there was room for all; f's own point; and the count.
    Before the first round there is no `penalty`, and so f's own gradient is already known.
    """
    space = objective.space
    x = point.x
    n = len(x)
    first = penalty.rho == 0
    region = region_of(space, problem.constraints)
    tolerances = Tolerances.of(space, objective.dtype)
    gauge = _opened(last, point, first, tolerances)
    balancings = where(gauge.unlike, MOST_PRODUCTS, jnp.int32(0))
    directions = min(n, HANDFUL)

    def evaluate(survey: _Survey) -> _Survey:
        at_centre = survey.made == 0
        number = survey.made - 1 - balancings
        balancing = ~at_centre & (number < 0)
        measuring = (number >= 0) & (number < directions)
        relative = number >= directions

        sizes, own = _sizes(gauge, region, survey.usual)
        signs = random_signs(x, survey.made)
        # These add up to the identity, exactly or on average, so the sums of squares are those of gradients' lengths.
        direction = where(jnp.arange(n, dtype=jnp.int32) == number, jnp.ones_like(x), 0)
        direction = direction if n <= HANDFUL else signs / (directions * _MEAN_SQUARE) ** 0.5
        move = where(relative, own * signs, sizes * where(balancing, signs, direction))
        # At a solution the constraints' forces on a variable cancel f's. With random strengths they do not.
        strengths = where(balancing, SLIGHT * (1 + random_signs(penalty.shift, survey.made)), 0)
        pulling = penalty.linear(point.aux.residuals, strengths).posed(problem)
        there = objective.evaluate(space.rounded(moved(region, x, where(at_centre, 0, SLIGHT * move))), pulling)

        centre = select(at_centre, there, survey.centre)
        change = finite(last.weights * (there.aux.values - centre.aux.values) / SLIGHT)
        bend = finite(norm(finite(sizes * (there.g - centre.g) / last.stiffness)) / SLIGHT)
        forces = finite(jnp.abs(centre.g) + jnp.abs(there.g - centre.g) / SLIGHT)
        return _Survey(
            made=survey.made + 1,
            centre=centre,
            usual=where(balancing, _balanced(gauge, survey.usual, forces), survey.usual),
            slopes=where(measuring, jnp.hypot(survey.slopes, change), survey.slopes),
            bends=where(measuring, jnp.hypot(survey.bends, bend), survey.bends),
            terms=where(relative, jnp.maximum(survey.terms, jnp.abs(change)), survey.terms),
        )

    zeros = jnp.zeros_like(last.weights)
    start = _Survey(first.astype(jnp.int32), point, gauge.typical * gauge.units, zeros, zeros[0], zeros)
    whole = 1 + balancings + directions + _RELATIVE
    survey = lax.while_loop(lambda survey: survey.made < jnp.minimum(evaluations + start.made, whole), evaluate, start)
    gauge = _concluded(gauge, survey, problem, region, first, tolerances)
    return select(survey.made == whole, gauge, last), survey.centre, survey.made - start.made


def _concluded(
    gauge: Gauge, survey: _Survey, problem: Problem, region: Region, first: Array, tolerances: Tolerances
) -> Gauge:
    """Give a gauge what its survey has found. That is in units of its old weights and stiffness."""
    x = gauge.x
    sizes, _ = _sizes(gauge, region, survey.usual)

    # A limit counts as no further off than the variables' size. Else a constraint that is level here, as ‖x‖² is at 0,
    # would be far too stiff where it comes to hold. One that is broken is left alone, once the solve has come near.
    lower, upper = limits_of(problem)
    values = survey.centre.aux.values
    room = finite(jnp.minimum(values - lower, upper - values))
    slopes = jnp.maximum(survey.slopes / gauge.weights, where(first, jnp.abs(room), room))
    weights = where(slopes > tiny(x) ** 0.5, 1 / slopes, gauge.weights)

    pull = jnp.abs(finite(survey.centre.g)) + (region.l1 if isinstance(region, Box) and region.l1 is not None else 0)
    stiffness = (survey.bends * gauge.stiffness + norm(sizes * pull)) / len(x) ** 0.5
    terms = jnp.maximum(jnp.maximum(survey.terms / gauge.weights, jnp.abs(values)), SLIGHT / weights)
    return gauge._replace(
        sizes=sizes,
        units=where(gauge.unlike, survey.usual / gauge.typical, gauge.units),
        weights=weights,
        stiffness=where(jnp.isfinite(stiffness) & (stiffness > tiny(x)), stiffness, gauge.stiffness),
        tolerances=max(tolerances.rounding / 2, tolerances.ftol, _TIGHTEST) * terms,
    )
