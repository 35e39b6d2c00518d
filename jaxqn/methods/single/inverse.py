"""The inverse BFGS update, kept as vectors so that H is read once and written once a step."""

from typing import NamedTuple

from jax import Array

from jaxqn.linalg import dot, outer, where
from jaxqn.methods.base import Pair


class InverseUpdate(NamedTuple):
    """H⁺ = factor·H + s·aᵀ + a·sᵀ."""

    factor: Array
    s: Array
    a: Array

    def matrix(self, H: Array) -> Array:
        """Return H⁺."""
        return self.factor * H + (outer(self.s, self.a) + outer(self.a, self.s))

    def times(self, g: Array, Hg: Array) -> Array:
        """Return H⁺·g from H·g."""
        return self.factor * Hg + dot(self.a, g) * self.s + dot(self.s, g) * self.a


def inverse_update(factor: Array, s: Array, sy: Array, Hy: Array, yHy: Array) -> InverseUpdate:
    """Return the BFGS update of factor·H. `Hy` and `yHy` are those of H."""
    # Dividing last makes XLA compute this once, and not again for every row of the matrix.
    a = ((1 + factor * yHy / sy) / 2 * s - factor * Hy) / sy
    return InverseUpdate(factor, s, a)


def difference(pair: Pair, Hg_new: Array, Hg_old: Array) -> Array:
    """Return H·y from the products with the gradients at the two ends of the step."""
    return where(pair.ok, (Hg_new - Hg_old) * (1 / pair.size), pair.s)
