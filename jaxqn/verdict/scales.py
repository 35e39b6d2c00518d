"""The variables' scales: guessed at the start, and measured from a few products with the Hessian.

A product moves every variable at once, each by its scale and with a random sign. The scales are then adjusted
until every variable has about the same part in the curvature (stochastic equilibration, after Ruiz).
"""

import math
from typing import NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from jaxqn.linalg import any_of, clip, finite, greatest, sums, tiny, total, where
from jaxqn.step.tolerances import Tolerances

MOST_PRODUCTS = 7  # each halves the error in a scale's exponent, at the least
_LEAST_SIZE = 1e-2  # of a variable, beside the typical one in its own scale
# Spreads are standard deviations of natural logarithms. That of normal numbers is 1.1.
_UNLIKE = 1.8
_BALANCED = 1.3  # little more than the random signs alone give
_OUTLIER = 3  # how far above the rest, beyond the logarithm of their number, one entry must be to count alone
_FAR_FROM_ONE = 4.5  # a logarithm: a first step of length 1 does not suit variables that are 100 times off


def random_signs(like: Array, seed: Array) -> Array:
    """Return numbers of size 1/2 to 1 and of either sign, which look random and depend on the seed alone."""
    mixed = (lax.iota(jnp.uint32, len(like)) + 1) * (2 * seed.astype(jnp.uint32) + 3)
    mixed *= jnp.uint32(0x9E3779B1)  # these two odd constants are the usual ones for mixing bits
    mixed = (mixed ^ mixed >> 15) * jnp.uint32(0x85EBCA6B)
    centred = (mixed >> 16).astype(like.dtype) / 2**16 - 0.5
    return centred + where(centred < 0, -0.5, jnp.full_like(like, 0.5))


class _Logs(NamedTuple):
    """The logarithms of the sizes of a vector's entries. Zeros are left out."""

    excess: Array  # each over the mean, or 0
    mean: Array
    variance: Array

    @classmethod
    def of(cls, v: Array) -> "_Logs":
        used = jnp.abs(v) > tiny(v)
        logs = jnp.log(where(used, jnp.minimum(jnp.abs(v), 1 / tiny(v)), 1))
        count, summed, squares = sums(v, used, logs, logs * logs)
        mean = summed / jnp.maximum(count, 1)
        return cls(where(used, logs - mean, 0), mean, squares / jnp.maximum(count, 1) - mean * mean)

    def are_spread(self, spread: float) -> Array:
        return (self.variance > spread**2) | (greatest(self.excess) > _OUTLIER + math.log(len(self.excess)))


def first_guess(x: Array, g: Array, tolerances: Tolerances) -> tuple[Array, Array]:
    """Return a guess at the scales, and whether the start or its gradient suggests that they are unlike.

    A variable's scale is its size. One that is 0 gets what would change f as much as the others do.
    """
    sizes = _Logs.of(x)
    slopes = _Logs.of(g)
    # Rare features spread a regression's gradient too, and there a common scale does better.
    unlike = slopes.are_spread(_UNLIKE if tolerances.few else 2 * _UNLIKE)
    unlike |= (sizes.variance > _UNLIKE**2) | (jnp.abs(sizes.mean) > _FAR_FROM_ONE)
    guess = where(x != 0, jnp.abs(x), jnp.exp(sizes.mean - slopes.excess))
    return where(unlike, guess, 1), unlike


def sizes_of(x: Array, scales: Array) -> Array:
    """Return the size of each variable. One that is at or near 0 takes its size from the others."""
    typical = total(jnp.abs(x) / scales) / len(x)
    least = jnp.minimum(_LEAST_SIZE * typical * scales, greatest(jnp.abs(x)))
    sizes = jnp.maximum(jnp.abs(x), least)
    return where(sizes > tiny(x), sizes, scales)


def rebalanced(scales: Array, direction: Array, product: Array) -> tuple[Array, Array]:
    """Take in the product with `scales` times random signs. Returns better scales, and whether these were good."""
    parts = _Logs.of(finite(direction * product))
    balanced = ~parts.are_spread(_BALANCED) & ~any_of(~jnp.isfinite(product))
    # One product is a noisy guide, so scales that pass are only given their common factor. But a variable with far too
    # small a part may be overlooked. That part comes from the others' moves, so it grows only as the scale does.
    shortfall = 2 * jnp.minimum(parts.excess + _OUTLIER, 0)
    change = where(balanced, shortfall, parts.excess) + parts.mean
    return clip(scales * jnp.exp(-change / 2), tiny(scales) ** 0.5, tiny(scales) ** -0.5), balanced
