"""Quasi-Newton updates with weighted secant equations (Gratton, Malmedy and Toint).

The correction is (2.10): E = R̄·X₂·Z̄ᵀ + Z̄·X₂·R̄ᵀ + Z̄·X₃·Z̄ᵀ. In the eigenvectors of Z̄ᵀS̄, X₂ is
diagonal and the Lyapunov equation (2.8) for X₃ is a division, entry by entry.
"""

from collections.abc import Sequence

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxqn import _checks as check
from jaxqn._pytrees import Real, record, static
from jaxqn.linalg import dot, eigen, eps, finite, overlaps, sym, symmetric_update, where
from jaxqn.methods.base import Method, Pair
from jaxqn.methods.dense import HESSIAN, INVERSE, DenseMethod, DenseModel, Form
from jaxqn.methods.multisecant.pairs import Pairs

NEWEST_WEIGHT = 1000.0  # this and the next come from `python -m bench gratton`
DECAY = 0.1


@record
class WeightedSecant(DenseMethod):
    """The settings of `weighted_secant`."""

    update_name: str = static()
    secants: int = static()
    relative: bool = static()
    weights: Array  # one number, or one a pair with the oldest first

    @property
    def storage(self) -> Form:
        return INVERSE if self.update_name == "bfgs" else HESSIAN

    @property
    def definite(self) -> bool:
        return self.update_name != "psb"

    def init_extra(self, like: Array, scale: Array) -> Pairs:
        return Pairs.empty(self.secants, like)

    def diagnostics(self, model: DenseModel) -> dict[str, Array]:
        return {"secants": model.extra.length}

    def learn(self, model: DenseModel, pair: Pair) -> tuple[Array, Pairs, Array]:
        factor = self.factor(model, pair)
        pairs = model.extra.add(pair)
        psb = self.update_name == "psb"
        S, Y = (pairs.Y, pairs.S) if self.update_name == "bfgs" else (pairs.S, pairs.Y)
        root = jnp.sqrt(jnp.broadcast_to(self.weights, (self.secants,))[::-1])
        if not self.relative:
            root *= pairs.sizes
        elif psb:  # sᵀz is 1 already for the others
            root /= where(pairs.used, jnp.linalg.norm(S, axis=1), 1)
        S = root[:, None] * S
        Y = root[:, None] * Y
        overlap = overlaps(S if psb else Y, S)

        lam, Q = eigen(finite(sym(overlap)))
        S = dot(Q.T, S)
        Y = dot(Q.T, Y)
        Z = S if psb else Y
        MS = self.storage.scaled(dot(S, model.matrix), factor)
        # An eigenvalue below the asymmetry of its own direction is noise, and inverting it would blow up the model.
        skew = jnp.linalg.norm(dot(Q.T, overlap - overlap.T, Q), axis=1) / 2
        lam = jnp.maximum(lam, jnp.maximum(skew, eps(lam) * jnp.max(lam)))
        x2 = (1 / (2 + lam))[:, None]
        # DFP and BFGS take S̄ᵀȲ to be the floored matrix. Then the middle matrix of (3.24) is
        # diag(1 / (1 + λ)) plus an entrywise product of semidefinite matrices, and needs no floor.
        SR = overlaps(S, Y - MS) if psb else jnp.diag(lam) - overlaps(S, MS)
        X3 = -(SR * x2.T + x2 * SR.T) / (2 + lam[:, None] + lam[None, :])
        M = symmetric_update(self.storage.scaled(model.matrix, factor), Z, x2 * (Y - MS) + dot(X3, Z) / 2)
        return M, pairs, jnp.all(jnp.isfinite(overlap)) & (psb | (pair.sy > 0))


def _weights(weights: Real | Sequence[float] | np.ndarray | None, secants: int) -> Array:
    if weights is None:
        weights = NEWEST_WEIGHT * DECAY ** np.arange(secants - 1, -1, -1)
    traced = any(isinstance(leaf, jax.core.Tracer) for leaf in jax.tree.leaves(weights))
    values = jnp.asarray(weights) if traced else np.asarray(weights)
    if values.shape not in ((), (secants,)):
        raise ValueError(f"weights must be one number or secants={secants} of them, not of shape {values.shape}")
    if not traced and not (values.dtype.kind in "iuf" and np.all(np.isfinite(values) & (values >= 0))):
        raise ValueError(f"weights must be finite numbers of at least 0, not {weights!r}")
    return values if traced else values.astype(float)  # type: ignore[return-value]


def weighted_secant(
    update: str = "bfgs",
    secants: int = 5,
    weights: Real | Sequence[float] | np.ndarray | None = None,
    relative: bool = True,
    *,
    initial_scale: Real | None = None,
) -> Method:
    """Gratton, Malmedy and Toint's weighted secants: least change, plus ω/2·‖B·s - y‖² for each pair.

    Large weights give the block update, and zero weights leave the model as it is.

    Args:
        update: `"bfgs"`, which updates H, or `"dfp"` or `"psb"`, which update B and
            solve with it in O(n³).
        secants: How many pairs are penalized.
        weights: One ω for every pair, or one a pair, oldest first. By default the newest
            has 1,000 and each older one a tenth of the next.
        relative: Divide each weight by its pair's sᵀy (sᵀs for PSB), so that it does not
            fade as the steps shrink. False is the paper's form.
        initial_scale: c for a first H of c·I. None estimates it from the first step.
    """
    return WeightedSecant(
        initial_scale=check.optional("initial_scale", initial_scale),
        update_name=check.choice("update", update, ("bfgs", "dfp", "psb")),
        secants=check.whole("secants", secants, 1),
        relative=check.flag("relative", relative),
        weights=_weights(weights, secants),
    )
