"""The variables' scales: guessed at the start, and measured from a few products with the Hessian.

A product moves every variable at once, each by its scale and with a random sign. The scales are then adjusted
until every variable has about the same part in the curvature (stochastic equilibration, after Ruiz).
"""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from jaxqn.linalg import any_of, clip, finite, greatest, sums, tiny, total, where
from jaxqn.step.tolerances import SLIGHT, Tolerances

MOST_PRODUCTS = 7  # each halves the error in a scale's exponent, at the least
# Spreads are standard deviations of natural logarithms. That of normal numbers is 1.1.
_UNLIKE = 1.8
_BALANCED = 1.3  # little more than the random signs alone give
_OUTLIER = 20  # how many times all the rest together one entry must be, to count alone


def random_signs(like: Array, seed: Array) -> Array:
    """Return numbers of size 1/2 to 1 and of either sign, which look random and depend on the seed alone."""
    odd = 2 * seed.astype(jnp.uint32) + 3
    mixed = lax.iota(jnp.uint32, len(like)) * odd + odd  # so written, XLA finds no vector to keep between calls
    mixed *= jnp.uint32(0x9E3779B1)  # these two odd constants are the usual ones for mixing bits
    mixed = (mixed ^ mixed >> 15) * jnp.uint32(0x85EBCA6B)
    centred = (mixed >> 16).astype(like.dtype) / 2**16 - 0.5
    return centred + where(centred < 0, -0.5, jnp.full_like(like, 0.5))


class _Sizes(NamedTuple):
    """The sizes of a vector's entries. Zeros are left out."""

    typical: Array  # their geometric mean
    relative: Array  # each over that, or 1
    variance: Array  # of their logarithms

    @classmethod
    def of(cls, v: Array) -> "_Sizes":
        used = jnp.abs(v) > tiny(v)
        sizes = where(used, jnp.minimum(jnp.abs(v), 1 / tiny(v)), 1)
        count, logs, squares = sums(v, used, jnp.log(sizes), jnp.log(sizes) ** 2)
        mean = logs / jnp.maximum(count, 1)
        relative = where(used, clip(sizes * jnp.exp(-mean), tiny(v), 1 / tiny(v)), 1)
        return cls(jnp.exp(mean), relative, squares / jnp.maximum(count, 1) - mean * mean)

    def are_spread(self, spread: float, either_way: bool = False) -> Array:
        """Tell whether they are spread, or one stands out: above the rest, or `either_way`."""
        far = _OUTLIER * len(self.relative)
        return (self.variance > spread**2) | any_of((self.relative > far) | either_way & (self.relative < 1 / far))


def first_guess(x: Array, g: Array, tolerances: Tolerances) -> tuple[Array, Array]:
    """Return a guess at the scales, and whether the start or its gradient suggests that they are unlike.

    A variable's scale is its size. One that is 0 gets what would change f as much as the others do.
    """
    sizes = _Sizes.of(x)
    slopes = _Sizes.of(g)
    # Rare features spread a regression's gradient too, and there a common scale does better.
    unlike = slopes.are_spread(_UNLIKE if tolerances.few else 2 * _UNLIKE)
    unlike |= sizes.variance > _UNLIKE**2
    # Units make a small variable's slope large. Near a minimum, those that a penalty has shrunk have small slopes too.
    excess = jnp.log(slopes.relative)
    together, alone = sums(x, jnp.log(sizes.relative) * excess, excess * excess)
    unlike &= together <= alone / 2
    unlike |= (sizes.typical < SLIGHT) | (sizes.typical > 1 / SLIGHT)  # a first step of length 1 would not suit them
    return where(unlike, where(x != 0, jnp.abs(x), sizes.typical / slopes.relative), 1), unlike


def are_uneven(v: Array) -> Array:
    """Tell whether a vector's entries differ in size by more than random numbers do."""
    return _Sizes.of(v).are_spread(_BALANCED, either_way=True)


def sizes_of(x: Array, scales: Array) -> Array:
    """Return the size of each variable. One that is at or near 0 takes its size from the others."""
    typical = total(jnp.abs(x) / scales) / len(x)
    least = jnp.minimum(SLIGHT * typical * scales, greatest(jnp.abs(x)))
    sizes = jnp.maximum(jnp.abs(x), least)
    return where(sizes > tiny(x), sizes, scales)


def rebalanced(scales: Array, direction: Array, product: Array) -> tuple[Array, Array]:
    """Take in the product with `scales` times random signs. Returns better scales, and whether these were good."""
    parts = _Sizes.of(finite(direction * product))
    balanced = ~parts.are_spread(_BALANCED, either_way=True) & ~any_of(~jnp.isfinite(product))
    # One product is a noisy guide, so scales that pass are only given their common factor. But a variable with far too
    # small a part may be overlooked. That part comes from the others' moves, so it grows only as the scale does.
    factor = where(balanced, jnp.maximum(1 / (_OUTLIER * parts.relative), 1), lax.rsqrt(parts.relative))
    return clip(scales * factor * lax.rsqrt(parts.typical), tiny(scales) ** 0.5, tiny(scales) ** -0.5), balanced
