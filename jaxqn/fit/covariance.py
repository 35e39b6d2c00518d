"""The error bars of a fit, from its Jacobian."""

import jax.numpy as jnp
from jax import Array, lax

from jaxqn.fit.model import Sample
from jaxqn.linalg import dot, finite, norm, rows, where
from jaxqn.linalg.orthogonal import inverse_of_product, unit_rows
from jaxqn.step.point import Point
from jaxqn.step.region import Region
from jaxqn.verdict.covariance import Covariance, off_the_edges

_DEPENDENT = 64  # rounding units: a column that is this near to those before it adds nothing
_EXPLAINED = 0.99  # the share of the residuals that one more step would remove, if they are not noise at all
_SLIGHT = 100  # times the residuals: the most that a variable's whole value matters, if it is vanishing with them


def _counted(sample: Sample) -> Array:
    """Tell which residuals are observations. One that is masked out is 0, and so is its row of J."""
    return (sample.r != 0) | jnp.any(sample.Jt != 0, axis=0)


def observations(sample: Sample) -> Array:
    """Return the number of observations."""
    return jnp.sum(_counted(sample), dtype=sample.r.dtype)


def of_gram(inverse: Array, point: Point, region: Region, count: Array | None) -> Covariance:
    """Return the covariance from a sound (JᵀJ)⁻¹. The noise is estimated if there is a `count` of observations."""
    free = off_the_edges(region, point.x)
    noise = jnp.ones((), inverse.dtype)
    undetermined = jnp.zeros_like(free)
    if count is not None:
        freedom = count - jnp.sum(free, dtype=count.dtype)
        noise = jnp.sqrt(2 * point.f.astype(count.dtype) / jnp.maximum(freedom, 1))
        undetermined |= freedom <= 0
    return Covariance.of(inverse, jnp.full_like(point.x, noise), undetermined, free & jnp.isfinite(point.grad_max))


def _noise(sample: Sample, variables: Array) -> tuple[Array, Array]:
    """Return the size of the noise, and the degrees of freedom. For a robust loss it is Huber's, of his section 7.6."""
    counted = _counted(sample)
    count = observations(sample)
    freedom = count - variables
    perfect = jnp.all(sample.pull == 0)  # where a norm has no derivative
    noise = where(perfect, 0, norm(where(perfect, 1, sample.pull))) / jnp.sqrt(jnp.maximum(freedom, 1))
    if sample.bend is None:
        return noise, freedom
    mean = jnp.sum(where(counted, sample.bend, 0)) / count
    variance = jnp.sum(where(counted, jnp.square(sample.bend - mean), 0)) / count
    correction = 1 + variables / count * variance / jnp.square(mean)
    return where(mean > 0, noise * correction / mean, jnp.nan), freedom


def _vanishing(sample: Sample, columns: Array, lengths: Array, inverse: Array) -> Array:
    """Tell which variables are losing all effect, as a lifetime does when a decay is fitted to zeros.

    There the residuals are no noise: the next step would remove them, by taking another variable to 0.
    """
    size = norm(sample.r)
    pull = dot(columns, sample.r / size)
    step = dot(inverse, pull)
    worth = lengths * jnp.abs(sample.point.x) / size
    return (dot(pull, step) > _EXPLAINED) & (worth < _SLIGHT) & (jnp.abs(step) < worth / 2)


def of_jacobian(sample: Sample, region: Region, eps: float, absolute: bool) -> Covariance:
    """Return (JᵀJ)⁻¹, times the variance of the noise unless the residuals are `absolute`."""
    free = off_the_edges(region, sample.point.x)
    Jt = rows(sample.Jt, free)
    sound = jnp.all(jnp.isfinite(Jt)) & jnp.isfinite(sample.point.f) & jnp.all(jnp.isfinite(sample.point.x))
    if absolute and sample.bend is not None:
        Jt *= jnp.sqrt(jnp.maximum(sample.bend, eps))[None]
    columns, lengths = unit_rows(finite(Jt))
    inverse, undetermined = inverse_of_product(columns, columns, (_DEPENDENT * eps) ** 2)
    units = 1 / where(lengths > 0, lengths, 1)
    if not absolute:
        noise, freedom = _noise(sample, jnp.sum(free, dtype=Jt.dtype))
        units *= noise
        undetermined |= (freedom <= 0) | _vanishing(
            *lax.stop_gradient((sample._replace(point=sample.point._replace(aux=None)), columns, lengths, inverse))
        )
    return Covariance.of(inverse, units, undetermined, free & sound)
