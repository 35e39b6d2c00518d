"""The losses, under SciPy's names. The objective is Σ c²·ρ(z) / 2, where z = (r / c)² and c is `f_scale`."""

from collections.abc import Callable
from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxqn.linalg import dot, where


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
_ROBUST: dict[str, Callable[[Array], tuple[Array, Array, Array]]] = {
    "soft_l1": _soft_l1,
    "huber": _huber,
    "cauchy": _cauchy,
    "arctan": _arctan,
}
LOSSES = ("linear", *_ROBUST)


class Weighed(NamedTuple):
    """The objective, and the weight of each residual in its gradient and in its curvature. None is all ones."""

    f: Array
    slope: Array | None
    bend: Array | None


def weighed(loss: str, r: Array, f_scale: Array) -> Weighed:
    """Apply a loss to the residuals."""
    if loss == "linear":
        return Weighed(dot(r, r) / 2, None, None)
    c = f_scale.astype(r.dtype)
    rho, slope, bend = _ROBUST[loss](jnp.square(r / c))
    return Weighed(where(c > 0, c * c * jnp.sum(rho) / 2, jnp.nan), slope, bend)
