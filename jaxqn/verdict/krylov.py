"""Measuring with many variables: the scales, and then a few steps of conjugate gradients on H·z = -g.

The preconditioner is the method's model, plus diag(H)⁻¹ / n. That term is never more than H⁻¹, so it does a good
model no harm, and it shows up variables that the model has overlooked. One whose gradient is exactly 0, as on a saddle,
has taught the model nothing, and gets the whole of its diagonal.
"""

from collections.abc import Callable
from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxqn.linalg import dot, finite, norm, total, where
from jaxqn.verdict import scales
from jaxqn.verdict.curvature import FLAT, FLOOR, Curvature, Site
from jaxqn.verdict.products import Hessian
from jaxqn.xla.control import branch

_SOLVED = 1e-8  # a residual, as a share of the gain that matters, in which no valley can hide more than that gain
_STIR = 0.3  # the size of a random displacement, beside one that would add that gain
_STEPS = 8, 100  # of conjugate gradients, at the least and at the most
_DESCENT_SHARE = 4  # steps of the descent for each of them


def steps_after(descent: Array, vouched: Array) -> Array:
    """Return the steps of conjugate gradients that are in proportion to the steps that a descent has taken."""
    least, most = _STEPS
    return jnp.clip(descent // _DESCENT_SHARE, where(vouched, 1, jnp.int32(least)), most)


class Effort(NamedTuple):
    """What a measurement is to do."""

    scales: Array  # whether to measure them
    steps: Array | None  # of conjugate gradients, or None if they are never wanted
    negligible: Array  # the gain that would not matter


class Iterate(NamedTuple):
    """Conjugate gradients, on a right-hand side that is divided by `unit`."""

    z: Array
    r: Array
    rz: Array
    unit: Array
    gain: Array
    least: Array
    left: Array  # steps


class Krylov(NamedTuple):
    """A survey that balances the scales, and then takes steps of conjugate gradients."""

    direction: Array
    scales: Array
    sizes: Array
    balancing: Array  # products left for that, or 0
    cg: Iterate | None

    @property
    def pending(self) -> Array:
        return self.balancing > 0 if self.cg is None else (self.balancing > 0) | (self.cg.left > 0)

    @property
    def reach(self) -> Array:
        return total(self.sizes / self.scales) / total(jnp.abs(self.direction) / self.scales)


class _Steps(NamedTuple):
    """How a `Krylov` survey moves on."""

    site: Site
    free: Array | None
    effort: Effort
    model: Callable[[Array], Array]
    eps: float

    def masked(self, v: Array) -> Array:
        return v if self.free is None else where(self.free, v, 0)

    def probe(self, lengths: Array, seed: Array) -> Array:
        return self.masked(lengths * scales.random_signs(lengths, seed))

    def absorb(self, survey: Krylov, product: Array) -> Krylov:
        if self.site.barrier is not None:
            product += self.site.barrier * survey.direction
        if survey.cg is None:
            return self._balance(survey, product)
        balancing = survey.balancing > 0
        survey = branch(balancing, lambda: self._balance(survey, product), survey)
        survey = branch(~balancing, lambda: self._step(survey, product), survey)
        return self.turn(survey)

    def _balance(self, survey: Krylov, product: Array) -> Krylov:
        lengths, balanced = scales.rebalanced(survey.scales, survey.direction, product)
        # A variable with no curvature gets the scale at which its whole size would matter as much as f.
        idle = (product == 0) & (survey.direction != 0)
        lengths = where(idle, jnp.maximum(lengths, finite(survey.sizes / jnp.sqrt(self.site.height))), lengths)
        left = where(balanced, 0, survey.balancing - 1)
        cg = survey.cg
        if cg is not None:
            # At a saddle that symmetry leads to, g has no part along the way down. So H·z = -g is solved as if from a
            # point that is displaced at random, by too little to matter.
            stir = finite(product / jnp.sqrt(dot(jnp.abs(survey.direction), jnp.abs(product))))
            cg = self.begin(lengths, stir)
        return survey._replace(direction=self.probe(lengths, left), scales=lengths, balancing=left, cg=cg)

    def begin(self, lengths: Array, stir: Array | float) -> Iterate:
        assert self.effort.steps is not None
        g = self.site.g
        shake = _STIR * jnp.sqrt(self.effort.negligible)
        unit = jnp.maximum(norm(g * lengths), shake)
        r = shake / unit * stir - g / unit
        zero = jnp.zeros_like(unit)
        return Iterate(z=0 * g, r=r, rz=zero + jnp.inf, unit=unit, gain=zero, least=zero + 1, left=self.effort.steps)

    def _step(self, survey: Krylov, product: Array) -> Krylov:
        cg = survey.cg
        assert cg is not None
        p = survey.direction
        length = total(jnp.square(p / survey.scales))
        curvature = dot(p, product) / length
        alpha = cg.rz / (jnp.maximum(jnp.abs(curvature), FLOOR * self.eps) * length)
        cg = cg._replace(
            z=cg.z + alpha * p,
            r=cg.r - alpha * product,
            gain=cg.gain + alpha * cg.rz / 2,
            least=curvature,
            left=where(curvature > FLAT * self.eps, cg.left - 1, 0),
        )
        return survey._replace(cg=cg)

    def turn(self, survey: Krylov) -> Krylov:
        """Choose the next conjugate direction. The last one is kept if there is to be no other."""
        cg = survey.cg
        assert cg is not None
        share = where(self.site.g == 0, 1, jnp.full_like(cg.r, 1 / len(cg.r)))
        z = self.masked(self.model(cg.r) + share * survey.scales * (survey.scales * cg.r))
        rz = dot(cg.r, z)
        solved = ~(rz > self.eps**2) | (rz * cg.unit * cg.unit < _SOLVED * self.effort.negligible)
        left = where(solved, 0, cg.left)
        turns = (survey.balancing == 0) & (left > 0)
        direction = where(turns, z + rz / cg.rz * survey.direction, survey.direction)
        return survey._replace(direction=direction, cg=cg._replace(rz=where(turns, rz, cg.rz), left=left))


def by_products(
    hessian: Hessian, site: Site, guess: Array, model: Callable[[Array], Array], effort: Effort, budget: Array
) -> tuple[Curvature, Array]:
    """Measure, starting from a `guess` at the scales. Also returns the number of products."""
    steps = _Steps(site, hessian.free, effort, model, hessian.eps)
    balancing = where(effort.scales, scales.MOST_PRODUCTS, jnp.zeros((), jnp.int32))
    cg = None if effort.steps is None else steps.begin(guess, 0.0)
    survey = Krylov(direction=steps.probe(guess, balancing), scales=guess, sizes=site.sizes, balancing=balancing, cg=cg)
    if cg is not None and hessian.problem.sequel is not None:  # only a member of a chain goes without the scales
        survey = steps.turn(survey)
    survey, count = hessian.run(survey, steps.absorb, budget)

    cg = survey.cg
    zero = jnp.zeros((), guess.dtype)
    curvature = Curvature(
        gain=zero + jnp.inf if cg is None else cg.gain * cg.unit * cg.unit,
        newton=0 * guess if cg is None else cg.z * cg.unit,
        scales=survey.scales,
        weakest=finite(survey.direction / norm(survey.direction / survey.scales)),
        least=zero + 1 if cg is None else cg.least,
        complete=~survey.pending,
    )
    return curvature, count
