"""The error bars of a fit, from its Jacobian."""

import jax.numpy as jnp
from jax import Array, lax

from jaxqn.fit.model import Sample
from jaxqn.linalg import dot, finite, norm, rows, where
from jaxqn.linalg.orthogonal import inverse_of_product, unit_rows
from jaxqn.step.point import Point
from jaxqn.step.region import Region
from jaxqn.step.tolerances import SLIGHT
from jaxqn.verdict.covariance import Covariance, off_the_edges
from jaxqn.verdict.judge import FLAT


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


def _is_far_off(pull: Array, inverse: Array, x: Array) -> Array:
    """Tell whether the linear model has its minimum far from x, both beside x and in standard errors.

    Then it says nothing of the errors at x. That is so on a ridge that leads to infinity, and where a decay is fitted
    to zeros. The arguments are in units in which the columns have length 1, and the noise has size 1.
    """
    step = dot(inverse, pull)
    return (dot(pull, step) > 1) & (dot(step, step) > SLIGHT * dot(x, x))


def of_jacobian(sample: Sample, region: Region, eps: float, absolute: bool) -> Covariance:
    """Return (JᵀJ)⁻¹, times the variance of the noise unless the residuals are `absolute`."""
    free = off_the_edges(region, sample.point.x)
    Jt = rows(sample.Jt, free)
    sound = jnp.all(jnp.isfinite(Jt)) & jnp.isfinite(sample.point.f) & jnp.all(jnp.isfinite(sample.point.x))
    if absolute and sample.bend is not None:
        Jt *= jnp.sqrt(jnp.maximum(sample.bend, eps))[None]
    columns, lengths = unit_rows(finite(Jt))
    inverse, undetermined = inverse_of_product(columns, columns, (FLAT * eps) ** 2)
    units = 1 / where(lengths > 0, lengths, 1)
    noise = jnp.ones((), Jt.dtype)
    if not absolute:
        noise, freedom = _noise(sample, jnp.sum(free, dtype=Jt.dtype))
        undetermined |= freedom <= 0
    scaled = dot(columns, sample.pull / noise), inverse, sample.point.x * lengths / noise
    return Covariance.of(inverse, units * noise, undetermined | _is_far_off(*lax.stop_gradient(scaled)), free & sound)
