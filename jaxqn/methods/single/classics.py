"""The single-secant updates of Broyden, Powell and Davidon-Fletcher-Powell.

Each is applied to the inverse, by Woodbury's identity, so that a step costs O(n²).
"""

import jax.numpy as jnp
from jax import Array

from jaxqn import _checks as check
from jaxqn._pytrees import Real, record
from jaxqn.linalg import dot, eps, outer
from jaxqn.methods.base import Method, Pair
from jaxqn.methods.dense import DenseMethod, DenseModel


def _nonzero(value: Array, terms: Array) -> Array:
    """Tell whether a sum is more than the rounding error of its terms."""
    return jnp.abs(value) > eps(value) * terms


@record
class DFP(DenseMethod):
    """The settings of `dfp`."""

    def learn(self, model: DenseModel, pair: Pair) -> tuple[Array, tuple[()], Array]:
        H, pair = self.rescaled(model, pair)
        Hy = dot(H, pair.y)
        yHy = dot(pair.y, Hy)
        return H + outer(pair.s, pair.s) - outer(Hy, Hy) / yHy, (), (pair.sy > 0) & (yHy > 0)


@record
class Broyden(DenseMethod):
    """The settings of `broyden`."""

    @property
    def definite(self) -> bool:
        return False

    def learn(self, model: DenseModel, pair: Pair) -> tuple[Array, tuple[()], Array]:
        H, (s, y, *_) = self.rescaled(model, pair)
        Hy = dot(H, y)
        sHy = dot(s, Hy)
        return H + outer(s - Hy, dot(s, H) / sHy), (), _nonzero(sHy, dot(jnp.abs(s), jnp.abs(Hy)))


@record
class PSB(DenseMethod):
    """The settings of `psb`."""

    @property
    def definite(self) -> bool:
        return False

    def learn(self, model: DenseModel, pair: Pair) -> tuple[Array, tuple[()], Array]:
        H, (s, y, *_) = self.rescaled(model, pair)
        # The two columns of the correction, multiplied by H. B·s drops out of the 2×2 matrix.
        p = dot(H, y) - s
        q = dot(H, s / dot(s, s))
        a = dot(y, p)
        b = dot(y, q)
        c = dot(s, q) / dot(s, s)
        det = a * c - b * b
        H -= (c * outer(p, p) - b * (outer(p, q) + outer(q, p)) + a * outer(q, q)) / det
        return H, (), _nonzero(det, b * b)


def dfp(*, initial_scale: Real | None = None) -> Method:
    """Davidon-Fletcher-Powell: H⁺ = H - H·y·yᵀH / yᵀHy + s·sᵀ / sᵀy.

    Args:
        initial_scale: c for a first H of c·I. None estimates it from the first step.
    """
    return DFP(check.optional("initial_scale", initial_scale))


def broyden(*, initial_scale: Real | None = None) -> Method:
    """Broyden's update: B⁺ = B + (y - B·s)·sᵀ / sᵀs. The model is not symmetric.

    Args:
        initial_scale: c for a first H of c·I. None estimates it from the first step.
    """
    return Broyden(check.optional("initial_scale", initial_scale))


def psb(*, initial_scale: Real | None = None) -> Method:
    """Powell's symmetric update: B⁺ = B + (r·sᵀ + s·rᵀ) / sᵀs - rᵀs·s·sᵀ / (sᵀs)², with r = y - B·s.

    The model can be indefinite.

    Args:
        initial_scale: c for a first H of c·I. None estimates it from the first step.
    """
    return PSB(check.optional("initial_scale", initial_scale))
