"""What a measurement finds, and how it is made with few variables: from the whole Hessian."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from jaxqn.linalg import dot, eye, finite, outer, sym, tiny, where
from jaxqn.linalg.definite import definite_inverse
from jaxqn.verdict.products import Hessian

FLOOR = 4  # rounding units: the least curvature that is believed, beside that of each variable alone
FLAT = 64  # and the least that is trusted to show a minimum with no further look


class Site(NamedTuple):
    """The point that is measured, as its free variables see it."""

    g: Array  # the gradient of steepest descent
    sizes: Array  # of the variables. None is 0
    height: Array  # |f|
    barrier: Array | None  # Coleman and Li's |g| / room, added to the diagonal so that no gain is counted past a bound


class Curvature(NamedTuple):
    """What products with the Hessian H have shown."""

    gain: Array  # what Newton's step would take off f: gᵀH⁻¹g / 2
    newton: Array  # that step
    scales: Array  # 1 / sqrt|diag H|, or infinity for a variable that has no curvature
    weakest: Array  # the direction of least curvature that was met, in about the length that has a curvature of 1
    least: Array  # its true curvature
    complete: Array  # the evaluations did not run out
    matrix: Array | None = None  # H, if it was formed, with rows and columns multiplied by the variables' sizes
    inverse: Array | None = None  # H⁻¹, made positive definite


class ColumnSurvey(NamedTuple):
    """A survey of the Hessian, one column after another, each times its variable's size."""

    rows: Array
    sizes: Array
    left: Array  # the variables that are still to be done

    @property
    def pending(self) -> Array:
        return jnp.any(self.left)

    @property
    def column(self) -> Array:
        return jnp.argmax(self.left).astype(jnp.int32)

    @property
    def is_next(self) -> Array:
        return jnp.arange(len(self.sizes), dtype=jnp.int32) == self.column

    @property
    def direction(self) -> Array:
        return where(self.is_next, self.sizes, 0)

    @property
    def reach(self) -> Array:
        return jnp.ones((), self.sizes.dtype)

    def absorb(self, product: Array) -> "ColumnSurvey":
        """Take in a product."""
        rows = lax.dynamic_update_index_in_dim(
            self.rows, product * self.sizes, self.column, 0, allow_negative_indices=False
        )
        return self._replace(rows=rows, left=self.left & ~self.is_next)


def by_matrix(hessian: Hessian, site: Site, wanted: Array, budget: Array) -> tuple[Curvature, Array]:
    """Form the Hessian and invert it. Also returns the number of products."""
    sizes = site.sizes
    free = jnp.ones(len(sizes), bool) if hessian.free is None else hessian.free
    survey = ColumnSurvey(jnp.zeros_like(outer(sizes, sizes)), sizes, left=free & wanted)
    survey, count = hessian.run(survey, ColumnSurvey.absorb, budget)
    matrix = sym(survey.rows)
    curvature = of_matrix(matrix, site, hessian.eps, wanted, free)
    return curvature._replace(complete=~survey.pending, matrix=matrix), count


def of_matrix(matrix: Array, site: Site, eps: float, wanted: Array, free: Array | bool = True) -> Curvature:
    """Return what a Hessian shows, given with its rows and columns multiplied by the variables' sizes."""
    sizes = site.sizes
    g = site.g * sizes
    sound = jnp.isfinite(jnp.sum(matrix))
    matrix = finite(matrix)
    if site.barrier is not None:
        matrix += eye(g) * jnp.minimum(site.barrier * sizes * sizes, 1 / tiny(g))[None]

    # Scale to a unit diagonal. A variable that has next to no curvature of its own is scaled by what else there is,
    # or the rounding in its row would look like strong curvature.
    diagonal = jnp.abs(jnp.sum(matrix * eye(g), axis=1))
    curved = diagonal > tiny(g)
    others = jnp.maximum(jnp.max(jnp.abs(matrix), axis=1), jnp.abs(g))
    stiffness = jnp.maximum(where(curved, diagonal, others), eps**0.5 * site.height + eps**2 * others)
    matters = free & (stiffness > tiny(g))
    units = where(matters, lax.rsqrt(stiffness), 0)
    unit_matrix = matrix * units[:, None] * units[None] + eye(g) * (~matters).astype(g.dtype)[None]
    found = definite_inverse(unit_matrix, FLOOR * eps, wanted)

    step = -dot(found.inverse, g * units)
    lengths = units * sizes
    return Curvature(
        gain=where(sound & ~jnp.isnan(found.least), -dot(step, g * units) / 2, jnp.inf),
        newton=step * lengths,
        scales=where(curved, sizes * lax.rsqrt(diagonal), jnp.inf),
        weakest=found.weakest * lengths,
        least=found.least,
        complete=jnp.array(True),
        inverse=found.inverse * lengths[:, None] * lengths[None],
    )
