"""The losses, under SciPy's names. The objective is Σ c²·ρ(z) / 2, where z = (r / c)² and c is `f_scale`."""

import math
from collections.abc import Callable
from typing import NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from jaxqn.linalg import dot, eps, tiny, where


def _soft_l1(z: Array) -> tuple[Array, Array, Array]:
    root = jnp.sqrt(1 + z)
    return 2 * z / (root + 1), 1 / root, 1 / root**3


def _huber(z: Array) -> tuple[Array, Array, Array]:
    root = jnp.sqrt(where(z > 1, z, 1))
    return where(z > 1, 2 * root - 1, z), 1 / root, (z <= 1).astype(z.dtype)


def _cauchy(z: Array) -> tuple[Array, Array, Array]:
    slope = 1 / (1 + z)
    return jnp.log1p(z), slope, slope * (2 * slope - 1)


def _arctan(z: Array) -> tuple[Array, Array, Array]:
    slope = 1 / (1 + z * z)
    return jnp.arctan(z), slope, slope * (4 * slope - 3)


# Each gives ρ, ρ' and ρ' + 2z·ρ''.
ROBUST: dict[str, Callable[[Array], tuple[Array, Array, Array]]] = {
    "soft_l1": _soft_l1,
    "huber": _huber,
    "cauchy": _cauchy,
    "arctan": _arctan,
}
LOSSES = ("linear", *ROBUST)


POISSON = "poisson"  # the function gives the expected counts and then the counts. Only `curve_fit` poses it
_SERIES_BELOW = 0.1  # the relative difference below which u - log(1 + u) loses digits


class Weighed(NamedTuple):
    """The objective, its residuals and their Jacobian's transpose, and their weights. None is all ones."""

    f: Array
    r: Array
    Jt: Array
    slope: Array | None = None  # in the gradient
    bend: Array | None = None  # in the curvature


def observations(loss: str, outputs: int) -> int:
    """Return the number of residuals that a function with so many outputs has."""
    return outputs // 2 if loss == POISSON else outputs


def _poisson(output: Array, Jt: Array) -> Weighed:
    """Return half the deviance, with Pearson's residuals, for which Gauss-Newton steps are Fisher's scoring."""
    mean, counts = jnp.split(output, 2)
    u = (mean - counts) / where(counts > 0, counts, 1)
    near = jnp.abs(u) < _SERIES_BELOW
    small = where(near, u, 0)
    series = jnp.zeros_like(u)
    for power in range(math.ceil(math.log(eps(u), _SERIES_BELOW)), 1, -1):
        series = 1 / power - small * series
    ratio = where(counts > 0, mean, 1) / where(counts > 0, counts, 1)
    deviance = where(counts > 0, counts * where(near, small * small * series, u - jnp.log(ratio)), mean)
    f = jnp.sum(where(mean >= 0, deviance, jnp.inf))
    positive = mean > tiny(Jt)
    weight = lax.rsqrt(where(positive, mean, 1))
    r = where(positive, (mean - counts) * weight, 1)  # where none are expected or seen, f's slope is the mean's
    return Weighed(f, r, Jt[:, : len(mean)] * weight.astype(Jt.dtype)[None])


def weighed(loss: str, output: Array, Jt: Array, f_scale: Array | None) -> Weighed:
    """Apply a loss to a function's output, and to its Jacobian's transpose."""
    if loss == POISSON:
        return _poisson(output, Jt)
    if f_scale is None:
        return Weighed(dot(output, output) / 2, output, Jt)
    c = f_scale.astype(output.dtype)
    rho, slope, bend = ROBUST[loss](jnp.square(output / c))
    return Weighed(f=where(c > 0, c * c * jnp.sum(rho) / 2, jnp.nan), r=output, Jt=Jt, slope=slope, bend=bend)
