"""MS-LBFGS on γ·D, where the diagonal D is learned as in `single/diagonal.py`, and γ is fitted to the window."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxqn._pytrees import record
from jaxqn.linalg import dot, first, where
from jaxqn.methods.base import Pair
from jaxqn.methods.multisecant.compact import MSLBFGS, Compact, CompactModel
from jaxqn.methods.ring import Ring
from jaxqn.methods.single.diagonal import next_diagonal


class ScaledModel(NamedTuple):
    """A `CompactModel`, and the diagonal under it."""

    ring: Ring
    small: Compact
    D: Array


@record
class DiagonalMSLBFGS(MSLBFGS):
    """`ms_lbfgs` on a learned diagonal. `initial_scale` sets the first step alone."""

    def init(self, like: Array, scale: Array) -> ScaledModel:
        ring, small = super().init(like, scale)
        return ScaledModel(ring, small, jnp.ones_like(like))

    def reset(self, model: ScaledModel, now: Array, like: Array, scale: Array) -> ScaledModel:
        ring, small = super().reset(model, now, like, scale)
        return ScaledModel(ring, small, where(now, 1, model.D))

    def _combine(self, model: ScaledModel, v: Array, Sv: Array, Yv: Array) -> Array:
        small = model.small
        order = self._order(model)
        GSv = dot(small.G, Sv)
        r = small.gamma * model.D * (v - model.ring.combine(0 * Sv, dot(small.U, GSv)[order]))
        a = dot(dot(small.D, GSv) - dot(self._project(model, r)[1], small.U), small.G)
        return r + model.ring.combine(a[order], 0 * a)

    def _curvature(self, model: ScaledModel, y: Array, Sy: Array, Yy: Array) -> Array:
        small = model.small
        GSy = dot(small.G, Sy)
        rest = y - model.ring.combine(0 * Sy, dot(small.U, GSy)[self._order(model)])
        return small.gamma * dot(rest, model.D * rest) + dot(GSy, small.D, GSy)

    def hessian_product(self, model: ScaledModel, v: Array) -> Array:
        # In the variables x / √D, this is the plain method.
        root = jnp.sqrt(model.D)
        vectors = model.ring.vectors
        is_step = (jnp.arange(len(vectors), dtype=jnp.int32) % 2 == 0)[:, None]
        ring = model.ring._replace(vectors=vectors * where(is_step, 1 / root[None], root[None]))
        Y = ring.vectors[2 * self._order(model) + 1]
        return super().hessian_product(CompactModel(ring, model.small._replace(YY=dot(Y, Y.T))), v / root) / root

    def update(self, model: ScaledModel, pair: Pair) -> ScaledModel:
        (ring, small), seen, keep = self._learn(model, pair)
        D = where(keep & (small.window.O[0, 0] > 0), next_diagonal(model.D, seen.s, seen.y), model.D)
        model = ScaledModel(ring, small, D)
        w2 = jnp.square(small.window.weights)
        yDy = dot(jnp.square(ring.vectors), D)[2 * self._order(model)[: len(w2)] + 1]
        gamma = dot(w2, small.window.yHy) / dot(w2, where(first(small.window.length, len(w2)), yDy, 0))
        return model._replace(small=small._replace(gamma=where(keep, gamma, small.gamma)))
