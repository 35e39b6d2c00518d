"""What a measurement finds, and how it is made with few variables: from the whole Hessian."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from jaxqn.linalg import any_of, diagonal, dot, eye, finite, outer, sums, sym, tiny, where
from jaxqn.linalg.definite import definite_inverse
from jaxqn.step.tolerances import FLOOR
from jaxqn.verdict.judge import CLEAR, FLAT
from jaxqn.verdict.probe import Probe, probe_step
from jaxqn.verdict.scales import random_signs
from jaxqn.verdict.site import Site, Survey
from jaxqn.xla.hints import once


class Curvature(NamedTuple):
    """What products with the Hessian H have shown."""

    gap: Array  # infinite if the measurement has overflowed, or the evaluations have run out
    newton: Array  # the step
    scales: Array  # 1 / sqrt|diag H|, or infinity for a variable that has no curvature
    weakest: Array  # the direction of least curvature that was met, in about the length that has a curvature of 1
    least: Array  # its true curvature
    positive: Array  # clearly so, in every direction that was measured
    probe: Probe
    credit: Array | float = 1.0  # the share of the allowed gap that this measurement may claim
    matrix: Array | None = None  # H, if it was formed, with rows and columns multiplied by the variables' sizes
    inverse: Array | None = None  # H⁻¹, made positive definite

    @classmethod
    def of_scales(cls, scales: Array) -> "Curvature":
        """Return that of a measurement of the scales alone."""
        zeros = jnp.zeros_like(scales)
        no = jnp.array(False)
        probe = Probe(zeros, zeros, zeros[0], zeros[0], fits=no)
        return cls(zeros[0] + jnp.inf, zeros, scales, weakest=zeros, least=zeros[0], positive=no, probe=probe)


def columns(site: Site, wanted: Array, exact: Array, budget: Array) -> tuple[Array, Array, Array]:
    """Return the Hessian times the variables' sizes on both sides, whether it is whole, and the number of products."""
    sizes = site.sizes
    places = jnp.arange(len(sizes), dtype=jnp.int32)

    def starting_at(first: Array, rows: Array) -> Survey:
        column = first if site.free is None else jnp.min(where(site.free & (places >= first), places, len(sizes)))
        return Survey(wanted & (column < len(sizes)), where(places == column, sizes, 0), sizes, notes=(rows, column))

    def absorb(survey: Survey, product: Array) -> Survey:
        rows, column = survey.notes
        rows = lax.dynamic_update_index_in_dim(rows, product * sizes, column, 0, allow_negative_indices=False)
        return starting_at(column + 1, rows)

    survey, count = site.run(starting_at(jnp.int32(0), jnp.zeros_like(outer(sizes, sizes))), absorb, exact, budget)
    return sym(survey.notes[0]), ~survey.pending, count


def by_matrix(site: Site, wanted: Array, first: Array, exact: Array, budget: Array) -> tuple[Curvature, Array]:
    """Form the Hessian and invert it, at the `first` attempt or another. Also returns the number of products."""
    matrix, whole, count = columns(site, wanted, exact, budget)
    curvature = of_matrix(matrix, site, wanted)
    return curvature._replace(gap=where(whole, curvature.gap, jnp.inf)), count


def of_matrix(matrix: Array, site: Site, wanted: Array) -> Curvature:
    """Return what a Hessian shows, given with its rows and columns multiplied by the variables' sizes."""
    eps = site.tolerances.eps
    sizes = site.sizes
    g = site.g * sizes
    H = matrix
    if (barrier := site.barrier) is not None:
        H += eye(g) * jnp.minimum(barrier * sizes * sizes, 1 / tiny(g))[None]

    # Scale to a unit diagonal. A variable that has next to no curvature of its own is scaled by what else there is,
    # or the rounding in its row would look like strong curvature.
    own = jnp.abs(finite(diagonal(H)))
    curved = own > tiny(g)
    largest = jnp.max(where(jnp.isnan(H), jnp.inf, jnp.abs(H)), axis=1)
    others = jnp.maximum(finite(largest), jnp.abs(g))
    stiffness = jnp.maximum(where(curved, own, others), eps**0.5 * site.levels.height + eps**2 * others)
    matters = site.masked(stiffness > tiny(g))
    units = once(where(matters, lax.rsqrt(stiffness), 0))
    unit_matrix = finite(H) * units[:, None] * units[None] + eye(g) * (units == 0).astype(g.dtype)[None]
    found = definite_inverse(unit_matrix, FLOOR * eps, wanted)

    lengths = units * sizes
    step = -dot(found.inverse, g * units)
    gap = where(~any_of(largest == jnp.inf) & ~jnp.isnan(found.least), -dot(step, g * units) / 2, jnp.inf)
    scales = where(curved, sizes * lax.rsqrt(own), jnp.inf)

    # Each variable is moved along the floor of the valley that the others make for it.
    signs = random_signs(g, jnp.int32(0)) * lax.rsqrt(diagonal(found.inverse))
    probe, _ = probe_step(site, dot(found.inverse, signs) * lengths, step * lengths, gap, scales)

    # A gap that f hardly shows may still leave x well off. Then Newton's step is worth one try, unless it is far less.
    length, size = sums(g, step * step, jnp.square(site.masked(site.point.x / scales)))
    short = (length <= site.tolerances.negligible * size) | site.levels.retried
    return Curvature(
        gap=gap,
        newton=step * lengths,
        scales=scales,
        weakest=found.weakest * lengths,
        least=found.least,
        positive=(found.least > FLAT * eps) & ~any_of(site.masked(~curved)),
        probe=probe._replace(change=dot(matrix, probe.step / sizes) / sizes),
        credit=where(short, 1, jnp.full_like(gap, 1 / CLEAR)),
        matrix=matrix,
        inverse=found.inverse * lengths[:, None] * lengths[None],
    )
