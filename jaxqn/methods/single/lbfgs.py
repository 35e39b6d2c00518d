"""L-BFGS in the compact form of Byrd, Nocedal and Schnabel, with no triangular solve.

With every pair scaled to sᵀy = 1 and R the upper triangle of SᵀY,

    H = Πᵀ·γ·Π + S·R⁻ᵀR⁻¹·Sᵀ,   Π = I - Y·R⁻¹·Sᵀ.

R⁻¹ is stored. A new pair appends a column to it, and dropping the oldest zeroes a row
and a column. No product depends on the order of the pairs, so all stay in slot order.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxqn import _checks as check
from jaxqn._pytrees import Real, record
from jaxqn.linalg import dot, outer, select, where
from jaxqn.methods.base import Method, Pair
from jaxqn.methods.ring import Ring, with_column
from jaxqn.methods.single.diagonal import DiagonalLBFGS
from jaxqn.methods.single.limited import LimitedBFGS
from jaxqn.methods.single.secants import MULTIPLES


class Small(NamedTuple):
    """The part of the model whose size does not depend on n."""

    R_inv: Array
    YY: Array
    gamma: Array
    used: Array
    Sg: Array  # Sᵀg and Yᵀg for the last gradient given to `advance`
    Yg: Array


class LimitedModel(NamedTuple):
    """The stored pairs and the small matrices over them."""

    ring: Ring
    small: Small


@record
class LBFGS(LimitedBFGS):
    """`lbfgs` on γ·I."""

    def _empty(self, scale: Array) -> Small:
        vector = jnp.zeros(self.memory, scale.dtype)
        square = outer(vector, vector)
        return Small(R_inv=square, YY=square, gamma=scale, used=jnp.zeros(self.memory, bool), Sg=vector, Yg=vector)

    def init(self, like: Array, scale: Array) -> LimitedModel:
        return LimitedModel(Ring.empty(self.memory, like), self._empty(scale))

    def reset(self, model: LimitedModel, now: Array, like: Array, scale: Array) -> LimitedModel:
        ring = model.ring._replace(slot=where(now, 0, model.ring.slot))  # stale pairs are masked, not cleared
        empty = self._empty(scale)._replace(Sg=model.small.Sg, Yg=model.small.Yg)
        return LimitedModel(ring, select(now, empty, model.small))

    def _append(self, small: Small, slot: Array, Sy: Array, Yy: Array, yy: Array) -> Small:
        R_inv, used = with_column(small.R_inv, small.used, slot, Sy)
        new = jnp.arange(self.memory, dtype=jnp.int32) == slot
        Yy = where(new, yy, where(small.used, Yy, 0))
        YY = where(new[None, :], Yy[:, None], where(new[:, None], Yy[None, :], small.YY))
        gamma = 1 / yy if self.initial_scale is None else jnp.asarray(self.initial_scale)
        return small._replace(R_inv=R_inv, YY=YY, gamma=gamma, used=used)

    def _combine(self, model: LimitedModel, v: Array, Sv: Array, Yv: Array) -> Array:
        R_inv, YY, gamma, used, *_ = model.small
        p = dot(R_inv, where(used, Sv, 0))
        a = dot(p + gamma * (dot(YY, p) - where(used, Yv, 0)), R_inv)
        return gamma * v + model.ring.combine(a, -gamma * p)

    def apply(self, model: LimitedModel, v: Array) -> Array:
        return self._combine(model, v, *model.ring.project(v))

    def update(self, model: LimitedModel, pair: Pair) -> LimitedModel:
        keep, pair = self.admit(pair)
        ring = model.ring.write(pair.s, pair.y, keep)
        Sy, Yy = ring.project(pair.y)
        small = self._append(model.small, model.ring.slot, Sy, Yy, Yy[model.ring.slot])
        return LimitedModel(ring, select(keep, small, model.small))

    def advance(self, model: LimitedModel, pair: Pair, g: Array, Hg: Array) -> tuple[LimitedModel, Array]:
        # Products with y are differences of products with the two gradients: two passes in all.
        keep, pair = self.admit(pair)
        old = model.small
        ring = model.ring.write(pair.s, pair.y, keep)
        Sg, Yg = ring.project(g)
        Sy = (Sg - old.Sg) / pair.size
        Yy = (Yg - old.Yg) / pair.size
        small = select(keep, self._append(old, model.ring.slot, Sy, Yy, dot(pair.y, pair.y)), old)
        model = LimitedModel(ring, small._replace(Sg=Sg, Yg=Yg))
        return model, self._combine(model, g, Sg, Yg)

    def diagnostics(self, model: LimitedModel) -> dict[str, Array]:
        return {"pairs": jnp.sum(model.small.used, dtype=jnp.int32)}


def lbfgs(
    memory: int = 10, *, secant: str = "plain", diagonal: bool = False, initial_scale: Real | None = None
) -> Method:
    """Limited-memory BFGS: the updates of the last `memory` steps, applied to γ·I.

    Args:
        memory: How many pairs to keep. The model holds 2·memory vectors.
        secant: `"plain"`, `"yuan"`, `"andrei"` or `"biggs"`, as for `bfgs`.
        diagonal: Learn a scale for each variable, in place of the single γ. It pays where
            the variables are on different scales, and costs a little where they are not.
        initial_scale: A fixed γ, or the diagonal for the first step. None takes sᵀy / yᵀy
            from the newest pair.
    """
    return (DiagonalLBFGS if check.flag("diagonal", diagonal) else LBFGS)(
        check.optional("initial_scale", initial_scale),
        check.whole("memory", memory, 1),
        check.choice("secant", secant, MULTIPLES),
    )
