"""Error bars, from the Hessian at a solution."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from jaxqn.linalg import block, eye, finite, outer, tiny, where
from jaxqn.linalg.definite import definite_inverse
from jaxqn.step.point import Point
from jaxqn.step.region import Box, Region
from jaxqn.step.space import Space

_SINGULAR = 32  # rounding units: a pivot that is taken for 0
_OFF_VALLEY = 16  # times the relative distance from a minimum, which is about the curvature along a valley beside it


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
        variance = where(undetermined, 1, jnp.sum(inverse * eye(units), axis=1))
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


def of_hessian(region: Region, point: Point, matrix: Array, sizes: Array, eps: float, ran_off: Array) -> Covariance:
    """Invert a Hessian, given with its rows and columns multiplied by the variables' `sizes`."""
    free = off_the_edges(region, point.x)
    matrix = block(matrix, free)
    sound = jnp.all(jnp.isfinite(matrix)) & jnp.isfinite(point.f) & jnp.all(jnp.isfinite(point.x))
    matrix = finite(matrix)
    diagonal = jnp.sum(matrix * eye(sizes), axis=1)
    curved = (diagonal > tiny(sizes)) & ~ran_off
    units = where(curved, lax.rsqrt(where(curved, diagonal, 1)), 0)

    lengths = lax.stop_gradient(units * sizes)
    slopes = where(curved, jnp.abs(region.gradient(point) * lengths), 0)
    distance = finite(jnp.max(slopes) / jnp.max(where(curved, jnp.abs(point.x / lengths), 0)))
    negligible = lax.stop_gradient(_SINGULAR * eps + jnp.minimum(_OFF_VALLEY * distance, eps**0.5))
    unit_matrix = matrix * units[:, None] * units[None] + eye(sizes) * (~curved).astype(sizes.dtype)[None]
    found = definite_inverse(unit_matrix, 2 * negligible)
    undetermined = ~curved | (found.doubt > jnp.sqrt(2 * negligible))
    return Covariance.of(found.inverse, units * sizes, undetermined, free & sound)
