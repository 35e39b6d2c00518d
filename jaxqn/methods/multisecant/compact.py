"""MS-LBFGS: the recent updates of MS-BFGS, applied to γ·I in Gubarev's compact form."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxqn._pytrees import record, static
from jaxqn.linalg import (
    block,
    border,
    dot,
    eye,
    first,
    largest_passing,
    low_rank_solve,
    outer,
    push,
    rows,
    select,
    where,
)
from jaxqn.methods.base import Method, Model, Pair
from jaxqn.methods.multisecant.window_rule import Overlaps, Window, WindowRule
from jaxqn.methods.ring import Ring


class Compact(NamedTuple):
    """The small matrices of (44), newest pair first: X⁻¹ = U·G and R⁻ᵀR⁻¹ = Gᵀ·D·G.

    Row i of G belongs to the last update whose window held pair i. Zeroing the rows of the
    dropped pairs therefore removes exactly their updates, and nothing is ever inverted again.
    """

    G: Array
    U: Array
    D: Array
    SY: Array
    YY: Array
    gamma: Array
    pairs: Array
    starts: Array  # whether a window began at this pair, so that the memory may be cut there
    window: Window


class CompactModel(NamedTuple):
    """The stored pairs and the small matrices over them."""

    ring: Ring
    small: Compact


@record
class MSLBFGS(Method):
    """The settings of `ms_lbfgs`."""

    rule: WindowRule
    memory: int = static()

    @property
    def dense(self) -> bool:
        return False

    @property
    def intricate(self) -> bool:
        return True

    def _empty(self, like: Array, scale: Array) -> Compact:
        zero = jnp.zeros((self.memory, self.memory), like.dtype)
        starts = jnp.zeros(self.memory, bool)
        return Compact(
            G=zero,
            U=zero,
            D=zero,
            SY=zero,
            YY=zero,
            gamma=scale,
            pairs=jnp.zeros((), jnp.int32),
            starts=starts,
            window=self.rule.empty(like),
        )

    def init(self, like: Array, scale: Array) -> Model:
        return CompactModel(Ring.empty(self.memory, like), self._empty(like, scale))

    def reset(self, model: Model, now: Array, like: Array, scale: Array) -> Model:
        ring = model.ring._replace(slot=where(now, 0, model.ring.slot))
        return CompactModel(ring, select(now, self._empty(like, scale), model.small))

    def diagnostics(self, model: Model) -> dict[str, Array]:
        return model.small.window.notes() | {"pairs": model.small.pairs}

    def _order(self, model: Model) -> Array:
        """Return the slot of each age, which is also the age in each slot."""
        return (model.ring.slot - 1 - jnp.arange(self.memory, dtype=jnp.int32)) % self.memory

    def _project(self, model: Model, v: Array) -> tuple[Array, Array]:
        used = first(model.small.pairs, self.memory)
        order = self._order(model)
        Sv, Yv = model.ring.project(v)
        return where(used, Sv[order], 0), where(used, Yv[order], 0)

    def _coefficients(self, small: Compact, Sv: Array, Yv: Array) -> tuple[Array, Array]:
        """Return a and b with H·v = γ·v + S·a + Y·b."""
        GSv = dot(small.G, Sv)
        p = dot(small.U, GSv)
        q = small.gamma * (Yv - dot(small.YY, p))
        return dot(dot(small.D, GSv) - dot(q, small.U), small.G), -small.gamma * p

    def _combine(self, model: Model, v: Array, Sv: Array, Yv: Array) -> Array:
        a, b = self._coefficients(model.small, Sv, Yv)
        order = self._order(model)
        return model.small.gamma * v + model.ring.combine(a[order], b[order])

    def apply(self, model: Model, v: Array) -> Array:
        return self._combine(model, v, *self._project(model, v))

    def hessian_product(self, model: Model, v: Array) -> Array:
        G, U, D, _, YY, gamma, pairs, *_ = model.small
        used = first(pairs, self.memory)
        order = self._order(model)
        X_inv = dot(U, G)
        S, Y = (rows(model.ring.vectors[2 * order + half], used) for half in (0, 1))
        top = dot(G.T, D, G) + gamma * dot(X_inv.T, YY, X_inv)
        middle = jnp.block([[top, -X_inv.T], [-X_inv, 0 * top]])  # (45)
        return low_rank_solve(gamma, jnp.concatenate([S, gamma * Y]), middle, v)

    def _curvature(self, model: Model, y: Array, Sy: Array, Yy: Array) -> Array:
        """Return yᵀHy."""
        a, b = self._coefficients(model.small, Sy, Yy)
        return model.small.gamma * dot(y, y) + dot(a, Sy) + dot(b, Yy)

    def update(self, model: Model, pair: Pair) -> Model:
        return self._learn(model, pair)[0]

    def _learn(self, model: Model, pair: Pair) -> tuple[CompactModel, Overlaps, Array]:
        """Update. Also returns the pair as it was stored, and whether it was."""

        def measure(s: Array, y: Array) -> Overlaps:
            Sy, Yy = self._project(model, y)
            return Overlaps(s=s, y=y, Sy=Sy, Ys=self._project(model, s)[1], Yy=Yy)

        small = model.small
        seen = measure(pair.s, pair.y)
        yy = dot(pair.y, pair.y)
        if self.initial_scale is None:  # the first pair is judged against its own estimate of the scale
            gamma = where(small.pairs == 0, 1 / yy, small.gamma)
            pair = pair._replace(Bs=pair.Bs * (small.gamma / gamma))
            small = small._replace(gamma=gamma)
        yHy = self._curvature(model._replace(small=small), pair.y, seen.Sy, seen.Yy)
        window, seen, keep = self.rule.admit(
            small.window,
            pair,
            seen,
            yHy,
            measure,
            lambda y: self._combine(model._replace(small=small), y, seen.Sy, seen.Yy),
        )
        small = select(keep, self._append(small, window, seen), model.small)
        return CompactModel(model.ring.write(seen.s, seen.y, keep), small), seen, keep

    def _append(self, small: Compact, window: Window, seen: Overlaps) -> Compact:
        L = self.memory
        width = len(window.sizes)
        inside = first(window.length, L)
        starts = push(small.starts, jnp.array(False)) | (jnp.arange(L, dtype=jnp.int32) == window.length - 1)
        pairs = where(small.pairs < L, small.pairs + 1, largest_passing(starts))
        used = first(pairs, L)
        SY = block(border(small.SY, seen.Ys, seen.Sy, window.O[0, 0]), used)
        YY = block(border(small.YY, seen.Yy, seen.Yy, dot(seen.y, seen.y)), used)
        E, K_inv = (jnp.pad(a, (0, L - width)) for a in (window.O_inv, window.K_inv))

        G = rows(border(small.G, 0, 0, 0), used & ~inside)
        G = G - dot(G, SY, E) + block(eye(G), inside)
        U = where(inside[None, :], E, block(border(small.U, 0, 0, 0), used))
        D = where(outer(inside, inside), K_inv, block(border(small.D, 0, 0, 0), used & ~inside))

        w2 = jnp.square(window.weights)
        best = dot(w2, window.yHy) / dot(w2, jnp.diagonal(YY)[:width])  # γ* of section 4.4
        gamma = best if self.initial_scale is None else jnp.asarray(self.initial_scale)
        return Compact(G=G, U=U, D=D, SY=SY, YY=YY, gamma=gamma, pairs=pairs, starts=starts & used, window=window)
