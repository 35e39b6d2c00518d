"""The self-scaled Broyden family, with Al-Baali's choice of its two parameters."""

import jax.numpy as jnp
from jax import Array

from jaxqn import _checks as check
from jaxqn._pytrees import Real, record
from jaxqn.linalg import dot, eps, outer, where
from jaxqn.methods.base import Method, Pair
from jaxqn.methods.dense import DenseMethod, DenseModel


@record
class SSBroyden(DenseMethod):
    """The settings of `ssbroyden`."""

    @property
    def unit_free(self) -> bool:
        return True

    def learn(self, model: DenseModel, pair: Pair) -> tuple[Array, tuple[()], Array]:
        s = pair.s
        n = len(pair.s)
        opening = self.opening_factor(model, pair)
        Hy = opening * self.apply(model, pair.y)
        b = dot(s, pair.Bs) / opening
        h = dot(pair.y, Hy)
        a = jnp.maximum(b * h - 1, eps(s))  # 0 when H·y is parallel to s, and then θ plays no part
        rho = jnp.minimum(1, h / (1 + a + jnp.sqrt(a * (1 + a))))  # h·(1 - √(a / (1 + a))), without the cancellation
        theta = jnp.maximum((rho - 1) / a, jnp.minimum(1 / rho, (1 - b) / b))
        sigma = jnp.maximum(1 + a * theta, rho)
        q = sigma ** (1 / (1 - n) if n > 1 else 0)
        r = jnp.minimum(1, 1 / b)
        tau = where(theta <= 0, jnp.minimum(r * q, sigma), r * jnp.minimum(q, 1 / theta))
        tau = where(model.untouched, h / sigma, tau)
        v = s - Hy / h
        u = Hy / jnp.sqrt(h)
        H = (opening * model.matrix - outer(u, u) + (1 - theta) / sigma * h * outer(v, v)) / tau + outer(s, s)
        return H, (), (pair.sy > 0) & (tau > 0) & jnp.isfinite(tau)


def ssbroyden(*, initial_scale: Real | None = None) -> Method:
    """Self-scaled Broyden: H⁺ = (H - H·y·yᵀH / yᵀHy + φ·yᵀHy·v·vᵀ) / τ + s·sᵀ / sᵀy.

    Here v = s / sᵀy - H·y / yᵀHy, and τ and φ follow Al-Baali's rule, as Urbán, Stefanou and
    Pons use it to train physics-informed networks.

    Args:
        initial_scale: c for a first H of c·I. None estimates it from the first step.
    """
    return SSBroyden(check.optional("initial_scale", initial_scale))
