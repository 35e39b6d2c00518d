"""L-BFGS on a diagonal first matrix D that is learned from every pair, in place of γ·I.

In the notation of `lbfgs.py`, H = Πᵀ·D·Π + S·R⁻ᵀR⁻¹·Sᵀ. D changes at every step, so YᵀDY cannot
be kept. S and Y are stored apart and each is read twice: the traffic of plain L-BFGS's two passes.
"""

from collections.abc import Callable
from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxqn._pytrees import record
from jaxqn.linalg import dot, eps, outer, select, tiny, total, where
from jaxqn.linalg.masks import with_rows
from jaxqn.linalg.products import minor_product
from jaxqn.methods.base import Pair
from jaxqn.methods.ring import with_column
from jaxqn.methods.single.limited import LimitedBFGS


class DiagonalModel(NamedTuple):
    """The stored pairs, by slot, and the first matrix."""

    S: Array
    Y: Array
    slot: Array  # where the next pair goes
    D: Array
    R_inv: Array
    used: Array
    Sg: Array  # Sᵀg for the last gradient given to `advance`


def next_diagonal(D: Array, s: Array, y: Array) -> Array:
    """Return Gilbert and Lemaréchal's update, for a pair with sᵀy = 1.

    D is scaled to yᵀDy = 1, and D⁻¹ becomes the diagonal of its own BFGS update. Those scalings
    would compound on a variable that never moves, so its entry is held within a factor 1 / √ε of sᵀy / yᵀy,
    or where it is, if it began outside that.
    """
    weight = s * s / D
    change = jnp.maximum(1 - weight / total(weight), 0) * dot(y, D * y) + D * y * y
    gamma = 1 / dot(y, y)
    spread = eps(D) ** 0.5
    free = (s != 0) & (change > tiny(D)) & (change * float(jnp.finfo(D.dtype).max) > D)
    low = jnp.minimum(D, gamma * spread)
    high = jnp.maximum(D, gamma / spread)
    return jnp.clip(D / change, where(free, 0, low), where(free, jnp.inf, high))


@record
class DiagonalLBFGS(LimitedBFGS):
    """`lbfgs` on a learned diagonal."""

    @property
    def unit_free(self) -> bool:
        return self.secant != "andrei"

    def _empty(self, S: Array, Y: Array, like: Array, scale: Array) -> DiagonalModel:
        slot = jnp.zeros((), jnp.int32)
        vector = jnp.zeros(self.memory, like.dtype)
        return DiagonalModel(
            S=S,
            Y=Y,
            slot=slot,
            D=jnp.broadcast_to(scale, like.shape),
            R_inv=outer(vector, vector),
            used=vector != 0,
            Sg=vector,
        )

    def init(self, like: Array, scale: Array) -> DiagonalModel:
        none = jnp.zeros((self.memory, len(like)), like.dtype)
        return self._empty(none, none, like, scale)

    def reset(self, model: DiagonalModel, now: Array, like: Array, scale: Array) -> DiagonalModel:
        return select(now, self._empty(model.S, model.Y, like, scale), model)  # stale pairs are masked, not cleared

    def restart(self, model: DiagonalModel, now: Array, like: Array, scale: Array, shape: Array) -> DiagonalModel:
        return self.reset(model, now, like, scale * shape)

    def combine(self, model: DiagonalModel, v: Array, Sv: Array, first: Callable[[Array], Array]) -> Array:
        """Return H·v, given Sᵀv and the product with the `first` matrix."""
        R_inv = model.R_inv
        used = model.used
        p = minor_product(R_inv, where(used, Sv, 0))
        r = first(v - dot(p, model.Y))
        q = minor_product(p - where(used, dot(model.Y, r), 0), R_inv)
        return r + dot(q, model.S)

    def apply(self, model: DiagonalModel, v: Array) -> Array:
        return self.combine(model, v, dot(model.S, v), lambda v: model.D * v)

    def _learn(self, model: DiagonalModel, S: Array, pair: Pair, Sy: Array, keep: Array) -> DiagonalModel:
        R_inv, used = with_column(model.R_inv, model.used, model.slot, Sy)
        D = next_diagonal(model.D, pair.s, pair.y)
        slot = (model.slot + 1) % self.memory
        model = model._replace(S=S, Y=with_rows(model.Y, model.slot, pair.y[None], keep))
        return select(keep, model._replace(slot=slot, D=D, R_inv=R_inv, used=used), model)

    def update(self, model: DiagonalModel, pair: Pair) -> DiagonalModel:
        keep, pair = self.admit(pair)
        S = with_rows(model.S, model.slot, pair.s[None], keep)
        return self._learn(model, S, pair, dot(S, pair.y), keep)

    def advance(self, model: DiagonalModel, pair: Pair, g: Array, Hg: Array) -> tuple[DiagonalModel, Array]:
        keep, pair = self.admit(pair)
        S = with_rows(model.S, model.slot, pair.s[None], keep)
        Sg = dot(S, g)
        model = self._learn(model, S, pair, (Sg - model.Sg) / pair.size, keep)
        return model._replace(Sg=Sg), self.combine(model, g, Sg, lambda v: model.D * v)

    def diagnostics(self, model: DiagonalModel) -> dict[str, Array]:
        return {"pairs": jnp.sum(model.used, dtype=jnp.int32)}
