"""Error bars, from the Hessian at a solution."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from jaxqn.linalg import block, diagonal, eye, finite, outer, tiny, where
from jaxqn.linalg.definite import definite_inverse
from jaxqn.step.region import Box, Region
from jaxqn.step.space import Space
from jaxqn.step.tolerances import FLOOR, ROUNDING_UNITS
from jaxqn.verdict.judge import FLAT
from jaxqn.verdict.site import Site


class Covariance(NamedTuple):
    """The covariance of the flat x, and the roots of its diagonal."""

    matrix: Array
    stderr: Array

    def shaped(self, space: Space) -> tuple[Array, list[Array]]:
        """Return it with the standard errors as the leaves of x."""
        return self.matrix, space.unflatten(self.stderr)

    @classmethod
    def unknown(cls, like: Array) -> "Covariance":
        """Return one that holds a place."""
        zeros = jnp.zeros_like(like)
        return cls(outer(zeros, zeros), zeros)

    @classmethod
    def of(cls, inverse: Array, units: Array, undetermined: Array, known: Array) -> "Covariance":
        """Return an inverse in unit variables in the true ones: infinite where undetermined, and NaN unless known."""
        variance = where(undetermined, 1, diagonal(inverse))
        exact = variance == 0  # where a root has no derivative
        stderr = where(exact, 0, jnp.sqrt(where(exact, 1, variance))) * units
        matrix = where(outer(~undetermined, ~undetermined), inverse * units[:, None] * units[None], jnp.inf)
        return cls(
            matrix=where(outer(known, known), matrix, jnp.nan),
            stderr=where(known, where(undetermined, jnp.inf, stderr), jnp.nan),
        )


def off_the_edges(region: Region, x: Array) -> Array:
    """Tell which variables have error bars: those that are not on a bound or at the penalty's kink."""
    return ~region.edge(x) if isinstance(region, Box) else jnp.ones(len(x), bool)


def of_hessian(site: Site, matrix: Array, strict: Array, ran_off: Array | bool = False) -> Covariance:
    """Invert a Hessian, given with its rows and columns multiplied by the variables' sizes."""
    region, point, sizes, eps = site.region, site.point, site.sizes, site.tolerances.eps
    free = off_the_edges(region, point.x)
    matrix = block(matrix, free)
    sound = jnp.all(jnp.isfinite(matrix)) & jnp.isfinite(point.f) & jnp.all(jnp.isfinite(point.x))
    matrix = finite(matrix)
    curved = (diagonal(matrix) > tiny(sizes)) & jnp.logical_not(ran_off)
    units = where(curved, lax.rsqrt(where(curved, diagonal(matrix), 1)), 0)

    # Beside a valley of minima, the curvature along it is about the relative distance from its floor.
    lengths = lax.stop_gradient(units * sizes)
    slopes = where(curved, jnp.abs(region.gradient(point) * lengths), 0)
    distance = finite(jnp.max(slopes) / jnp.max(where(curved, jnp.abs(point.x / lengths), 0)))
    off_valley = 2 * jnp.minimum(ROUNDING_UNITS * distance, eps**0.5)
    negligible = lax.stop_gradient(where(strict, FLOOR * eps, FLAT * eps + off_valley))
    unit_matrix = matrix * units[:, None] * units[None] + eye(sizes) * (~curved).astype(sizes.dtype)[None]
    found = definite_inverse(unit_matrix, negligible)
    undetermined = ~curved | (found.doubt > jnp.sqrt(negligible))
    return Covariance.of(found.inverse, units * sizes, undetermined, free & sound)
