"""Measuring with many variables: the scales, and then a few steps of conjugate gradients on H·z = -g.

The preconditioner is the method's model, plus diag(H)⁻¹ / n. That term is never more than H⁻¹, so it does a good
model no harm, and it shows up variables that the model has overlooked.

A few steps would miss one variable among many, so *suspects* count for as much, together, as all the rest. One whose
gradient is exactly 0 may be on a saddle. One whose own Newton step is long may be on a tail, or in tiny units.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxqn.linalg import any_of, dot, finite, greatest, norm, quotient, total, where
from jaxqn.linalg.small import row_at
from jaxqn.step.region import Box
from jaxqn.step.tolerances import FEW_VARIABLES, FLOOR, HANDFUL, SLIGHT
from jaxqn.verdict import judge, scales
from jaxqn.verdict.curvature import Curvature
from jaxqn.verdict.judge import FLAT
from jaxqn.verdict.probe import probe_step
from jaxqn.verdict.site import Site, Survey
from jaxqn.xla.control import branch, through_rows

_DISPLACED = 0.3  # the size of a random displacement, beside one that would add a negligible gap
_LEAST_STEPS = 3  # of conjugate gradients, which confirm a model that has led to the point in a few steps
_MOST_STEPS = 100


def steps_after(descent: Array, least: Array | int) -> Array:
    """Return the steps of conjugate gradients to take. A descent's steps go as the root of the condition number."""
    root = jnp.minimum(descent, _MOST_STEPS * FEW_VARIABLES)
    return jnp.minimum(least + quotient(root * root, FEW_VARIABLES**2), _MOST_STEPS)


def _has_twins(x: Array, rounding: float) -> Array:
    """Tell whether any of a few variables has another of its size, as they do where symmetry has led to a saddle."""
    sizes = jnp.abs(x)
    sample = jnp.asarray(np.random.default_rng(0).permutation(len(x))[:HANDFUL], jnp.int32)

    def compare(found: Array, k: Array) -> tuple[Array, None]:
        alike = jnp.abs(sizes - row_at(sizes, row_at(sample, k))) < rounding * sizes
        return found | (total(alike.astype(x.dtype)) > 1), None

    return through_rows(compare, jnp.array(False), len(sample))[0]


class Effort(NamedTuple):
    """What a measurement is to do."""

    wanted: Array
    descent: Array  # the steps that led here
    model: Callable[[Array], Array]
    nearby: Array | bool = False  # the scales and the model are those of a strict minimum nearby
    gap: Array | bool = True  # whether that is wanted too, and not just the scales


class Iterate(NamedTuple):
    """Conjugate gradients, on a right-hand side that is divided by `unit`."""

    z: Array
    r: Array
    rz: Array
    unit: Array
    gap: Array
    least: Array  # the curvature along the last direction, over its `length`
    length: Array  # squared, in the scales
    left: Array  # steps, or minus those that have been added
    spread: Array  # a random move, in which each variable's part would raise f by about 1
    pushed: Array  # H·spread


class Krylov(NamedTuple):
    """The notes of a survey that balances the scales, and then takes steps of conjugate gradients."""

    weights: Array  # of the variables in a random move: more than 1 for suspects
    balancing: Array  # products left for that, or 0
    cg: Any  # an `Iterate`, unless only the scales are ever wanted


class _Steps(NamedTuple):
    """How that survey moves on."""

    site: Site
    effort: Effort
    negligible: Array
    symmetric: Array

    def weights(self, suspects: Array) -> Array:
        suspects = self.site.masked(suspects & self.effort.gap)
        return where(suspects, jnp.sqrt(1 + len(suspects) / total(suspects.astype(self.negligible.dtype))), 1)

    def spread(self, lengths: Array, weights: Array, seed: Array) -> Array:
        """Return a random move. Suspects go downhill, so that it adds to their Newton steps.

        A variable goes away from a bound that the probe might reach. If the probe had to turn it round, the products
        would not predict the change.
        """
        move = lengths * weights * scales.random_signs(lengths, seed)
        move = where((weights > 1) & (move * self.site.g > 0), -move, move)
        if isinstance(self.site.region, Box) and self.effort.gap is not False:
            reach = self.site.point.x + jnp.sqrt(self.negligible) * move
            move = where(self.site.region.contains(reach), move, -move)
        return self.site.masked(move)

    def absorb(self, survey: Survey, product: Array) -> Survey:
        if (barrier := self.site.barrier) is not None:
            product += barrier * survey.direction
        if survey.notes.cg is None:
            return self._balance(survey, product)
        balancing = survey.notes.balancing > 0
        survey = branch(balancing, lambda: self._balance(survey, product), survey)
        survey = branch(~balancing, lambda: self._step(survey, product), survey)
        return self.turn(survey)

    def _balance(self, survey: Survey, product: Array) -> Survey:
        g, sizes = self.site.g, self.site.sizes
        move = survey.direction
        weights, left, cg = survey.notes
        lengths, balanced = scales.rebalanced(survey.scales, move / weights**2, product)
        # A variable with no curvature gets the scale at which its whole size would matter as much as f.
        idle = (product == 0) & (move != 0)
        lengths = where(idle, jnp.maximum(lengths, sizes * finite(self.site.levels.height**-0.5)), lengths)
        if cg is not None:
            unsettled = self.effort.gap & (jnp.abs(g * move) > SLIGHT * sizes * jnp.abs(product))
            balanced &= ~any_of(unsettled & (weights == 1))
            weights = self.weights(unsettled | (weights > 1))
            on_a_saddle = self.symmetric | any_of((g == 0) & (move * product < 0))
            least = _LEAST_STEPS + where(on_a_saddle, HANDFUL, jnp.int32(0))
            if self.site.objective.layered:  # such a model has flat directions, which only the last steps would meet
                least = jnp.int32(_MOST_STEPS)
            size = jnp.sqrt(dot(jnp.abs(move), jnp.abs(product)) / len(product))
            cg = self.begin(lengths, finite(move / size), finite(product / size), least)
        left = where(balanced, 0, left - 1)
        return Survey(left > 0, self.spread(lengths, weights, left), lengths, Krylov(weights, left, cg))

    def begin(self, lengths: Array, spread: Array, pushed: Array, least: Array | int) -> Iterate:
        unit = jnp.maximum(norm(self.site.g * lengths), jnp.sqrt(self.negligible))
        zero = jnp.zeros_like(unit)
        return Iterate(
            z=jnp.zeros_like(spread),
            r=self.right_side(pushed) / unit,
            rz=zero + jnp.inf,
            unit=unit,
            gap=zero,
            least=zero + 1,
            length=zero,
            left=where(self.effort.wanted & self.effort.gap, steps_after(self.effort.descent, least), -_MOST_STEPS),
            spread=spread,
            pushed=pushed,
        )

    def right_side(self, pushed: Array) -> Array:
        """Return -g at a point that is displaced at random, by too little to matter.

        At a saddle that symmetry leads to, g itself has no part along the way down.
        """
        return _DISPLACED * jnp.sqrt(self.negligible / len(pushed)) * pushed - self.site.g

    def _step(self, survey: Survey, product: Array) -> Survey:
        cg = survey.notes.cg
        eps = self.site.tolerances.eps
        p = survey.direction
        length = total(jnp.square(p / survey.scales))
        curvature = dot(p, product) / length
        alpha = cg.rz / (jnp.maximum(jnp.abs(curvature), FLOOR * eps) * length)
        cg = cg._replace(
            z=cg.z + alpha * p,
            r=cg.r - alpha * product,
            gap=cg.gap + alpha * cg.rz / 2,
            least=curvature,
            length=length,
            left=where(curvature > FLAT * eps, cg.left - 1, -_MOST_STEPS),
        )
        return survey._replace(notes=survey.notes._replace(cg=cg))

    def turn(self, survey: Survey) -> Survey:
        """Choose the next conjugate direction. The last one is kept if there is to be no other."""
        weights, balancing, cg = survey.notes
        share = jnp.square(weights) / len(cg.r)
        z = self.site.masked(self.effort.model(cg.r) + share * survey.scales * (survey.scales * cg.r))
        rz = dot(cg.r, z)

        # While the gap may yet prove negligible, steps are added for as long as the residual leaves that in doubt.
        negligible = self.negligible / cg.unit / cg.unit
        in_doubt = (rz > _DISPLACED**2 * negligible) & (SLIGHT * cg.gap < negligible)
        solved = ~(rz > jnp.maximum(judge.TAIL**2 * negligible, self.site.tolerances.eps**2))
        going = (balancing == 0) & ~solved & (cg.left > where(in_doubt, -_MOST_STEPS, jnp.int32(0)))
        direction = where(going, z + rz / cg.rz * survey.direction, survey.direction)
        gap = where(rz < 0, jnp.inf, cg.gap)  # rounding has made the model indefinite, so the steps prove nothing
        cg = cg._replace(rz=where(going, rz, cg.rz), gap=gap)
        return Survey(going | (balancing > 0), direction, survey.scales, Krylov(weights, balancing, cg))


def by_products(
    site: Site, guess: Array, effort: Effort, first: Array, exact: Array, budget: Array
) -> tuple[Curvature, Array]:
    """Measure, starting from a `guess` at the scales. Also returns the number of products.

    Only the `first` attempt makes use of what was measured nearby.
    """
    effort = effort._replace(nearby=first & effort.nearby)
    levels = site.levels._replace(energy=site.levels.height)
    negligible = judge.goal(levels, site.tolerances, site.tolerances.negligible)
    at_rest = (effort.descent == 0) & ~any_of(site.g != 0)
    twins = _has_twins(site.masked(site.point.x), site.tolerances.rounding)
    steps = _Steps(site, effort, negligible, symmetric=at_rest | twins)
    balancing = where(effort.wanted & ~effort.nearby, scales.MOST_PRODUCTS, jnp.int32(0))
    if effort.gap is False:
        weights, cg = jnp.ones_like(negligible), None
    else:
        weights = steps.weights(site.g == 0)
        cg = steps.begin(guess, jnp.zeros_like(guess), jnp.zeros_like(guess), least=1)
    survey = Survey(balancing > 0, steps.spread(guess, weights, balancing), guess, Krylov(weights, balancing, cg))
    if cg is not None and site.problem.sequel is not None:  # only a member of a chain may begin with steps
        survey = steps.turn(survey)
    else:
        survey = survey._replace(notes=Krylov(weights, balancing, jax.tree.map(jnp.zeros_like, cg)))
    survey, count = site.run(survey, steps.absorb, exact, budget)
    if (cg := survey.notes.cg) is None:
        return Curvature.of_scales(survey.scales), count

    # The products that have been taken add up to that with the probe.
    gap = cg.gap * cg.unit * cg.unit
    newton = cg.z * cg.unit
    probe, (of_spread, of_newton) = probe_step(site, cg.spread, newton, gap, survey.scales)
    change = of_spread * cg.pushed + of_newton * (steps.right_side(cg.pushed) - cg.r * cg.unit)
    probe = probe._replace(change=site.masked(change if site.barrier is None else change - site.barrier * probe.step))
    if site.problem.sequel is not None:  # beside a strict minimum no probe is needed, if Newton's step is short
        short = greatest(jnp.abs(newton) / survey.scales) <= SLIGHT * greatest(jnp.abs(site.point.x) / survey.scales)
        probe = probe._replace(step=where(effort.nearby, 0, probe.step), fits=where(effort.nearby, short, probe.fits))

    # A long descent hints at a curvature that is lost in rounding. If the steps ran out, they have not ruled that out.
    flat = FLAT * site.tolerances.eps
    cut_short = (effort.descent > int(flat**-0.5)) & (cg.left <= 0)
    curvature = Curvature(
        gap=where(survey.pending, jnp.inf, gap),
        newton=newton,
        scales=survey.scales,
        weakest=survey.direction * finite(cg.length**-0.5),
        least=cg.least,
        positive=(cg.least > flat) & ~cut_short & (effort.nearby | ~any_of(site.masked(cg.pushed == 0))),
        probe=probe,
        credit=where(cut_short, SLIGHT / FLOOR, jnp.ones_like(gap)),
    )
    return curvature, count
