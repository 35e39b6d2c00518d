"""Gubarev's symmetric damping, (20) and (21), which needs three scalars only.

With u = B^½·s and v = ±H^½·y, damping moves u a share θs of the way to v, and v a share
θy of the way to u, until uᵀv ≥ max(εs·uᵀu, εy·vᵀv).
"""

from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxqn._pytrees import Real
from jaxqn.linalg import where
from jaxqn.xla.control import by_device, iterate

_NARROW = (17, 8)  # points and rounds of a search
_WIDE = (513, 3)  # the same accuracy for an accelerator, which pays by the round


class Products(NamedTuple):
    """The Gram matrix of u and v."""

    sBs: Array
    sy: Array
    yHy: Array

    def between(self, a: Array, b: Array) -> Array:
        """Return the product of the points a and b of the way from u to v."""
        return (1 - a) * (1 - b) * self.sBs + (a + b - 2 * a * b) * self.sy + a * b * self.yHy

    def damped(self, theta_s: Array, theta_y: Array) -> "Products":
        """Return the products after damping."""
        a = theta_s
        b = 1 - theta_y
        return Products(self.between(a, a), self.between(a, b), self.between(b, b))

    def too_flat(self, eps_s: Real, eps_y: Real) -> Array:
        """Tell whether (20) fails."""
        return self.sy < jnp.maximum(eps_s * self.sBs, eps_y * self.yHy)


def _least_share(own: Array, cross: Array, other: Array, moved: Array, epsilon: Real) -> Array:
    """Return the least r from which one inequality holds up to r = 1, where u and v meet.

    Its own vector moves by r·moved and the other by r·(1 - moved). That makes it a quadratic in r.
    """
    gap = own - 2 * cross + other
    rest = 1 - moved
    c0 = cross - epsilon * own
    c1 = moved * (other - cross) + (rest + 2 * epsilon * moved) * (own - cross)
    c2 = -moved * (rest + epsilon * moved) * gap
    root = -2 * c0 / (c1 + jnp.sqrt(jnp.maximum(c1 * c1 - 4 * c2 * c0, 0)))
    return where(c0 < 0, root, 0)


def shares(products: Products, eps_s: Real, eps_y: Real, needed: Array) -> tuple[Array, Array]:
    """Return the θs and θy in [0, ½] of least θs² + θy² that meet (20).

    For a fixed ratio of the two, the least feasible size has a closed form; a shrinking
    grid finds the ratio. Every candidate is feasible, so no round can fail.
    """
    largest = jnp.maximum(products.sBs, products.yHy)
    a, b, c = (value / largest for value in products)

    def size(w: Array) -> Array:
        return jnp.maximum(_least_share(a, b, c, w, eps_s), _least_share(c, b, a, 1 - w, eps_y))

    def search(points: int, rounds: int) -> Array:
        def narrow(carry: tuple[Array, Array], _: Any) -> tuple[Array, Array]:
            centre, spacing = carry
            w = jnp.clip(centre + spacing * (jnp.arange(points, dtype=a.dtype) - points // 2), 0, 1)
            r = size(w)
            allowed = (r * jnp.maximum(w, 1 - w) <= 0.5) | (w == centre)
            cost = where(allowed & (r >= 0), r * r * (w * w + (1 - w) ** 2), jnp.inf)
            return jnp.min(where(cost == jnp.min(cost), w, 1)), 2 * spacing / (points - 1)

        return iterate(lambda _: needed, narrow, (jnp.full_like(a, 0.5), jnp.full_like(a, 1 / (points - 1))), rounds)[0]

    w = by_device(lambda: search(*_NARROW), lambda: search(*_WIDE))
    r = where(needed, size(w), 0)
    return r * w, r * (1 - w)
