"""Statistical quasi-Newton (Liu and Vander Wiel). Numbers in brackets are their equations."""

import math
from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxqn import _checks as check
from jaxqn._pytrees import Real, record, static
from jaxqn.linalg import dot, eps, finite, norm, outer, where
from jaxqn.methods.base import Method, Pair
from jaxqn.methods.dense import INVERSE, SCALINGS, DenseMethod, DenseModel, scaling_factor
from jaxqn.methods.single.inverse import inverse_update


class LastUpdate(NamedTuple):
    """What the step estimate and the repair need to know about the model."""

    lam: Array
    omega: Array  # (5), times √(sᵀy)
    scale: Array  # of the first H


@record
class SQN(DenseMethod):
    """The settings of `sqn`."""

    nominal: Real
    estimate_step: bool = static()
    scaling: str = static()

    def init_extra(self, like: Array, scale: Array) -> LastUpdate:
        return LastUpdate(jnp.ones_like(scale), jnp.zeros_like(like), scale)

    def diagnostics(self, model: DenseModel) -> dict[str, Array]:
        return {"lambda": model.extra.lam}

    def learn(self, model: DenseModel, pair: Pair) -> tuple[Array, LastUpdate, Array]:
        s = pair.s
        y = pair.y
        sy = jnp.ones_like(pair.sy)
        Hy = self.apply(model, y)
        yHy = dot(y, Hy)
        sBs = dot(s, pair.Bs)
        opening = self.opening_factor(model, pair)
        factor = opening * scaling_factor(self.scaling, INVERSE, sy, sBs / opening, opening * yHy)
        r = jnp.maximum(factor * (yHy - 1 / sBs), eps(s))
        margin = max(1e-6, 10 * math.sqrt(eps(s)))
        slack = jnp.minimum(1 - self.nominal, (1 - margin) / r)  # 1 - λ, by (7)
        v = factor * (Hy - yHy * s)
        H = inverse_update(factor, s, sy, Hy, yHy).matrix(model.matrix)
        H += slack / (1 - slack * r) * outer(v, v)
        return H, LastUpdate(1 - slack, y - pair.Bs / sBs, opening * model.extra.scale), pair.sy > 0

    def advance(self, model: DenseModel, pair: Pair, g: Array, Hg: Array) -> tuple[DenseModel, Array]:
        model, Hg = super().advance(model, pair, g, Hg)
        # Section 5.2: if rounding has cost H its definiteness along g, add just enough back.
        length = norm(g)
        unit = finite(g / length)
        along = dot(unit, Hg)
        lift = where((along <= 0) & (length > 0), 1e-4 * model.extra.scale - along / length, 0)
        return model._replace(matrix=model.matrix + lift * outer(unit, unit)), Hg + lift * g

    def first_trial(self, model: DenseModel, g: Array, Hg: Array) -> Array:
        if not self.estimate_step:
            return super().first_trial(model, g, Hg)
        gHg = dot(g, Hg)
        step = gHg / (gHg + (1 - model.extra.lam) * jnp.square(dot(model.extra.omega, Hg)))  # (8)
        return where(jnp.isfinite(step) & (step > 0), step, 1)


def sqn(
    nominal: Real = 0.0,
    estimate_step: bool = True,
    scaling: str = "none",
    *,
    initial_scale: Real | None = None,
) -> Method:
    """Statistical quasi-Newton: the Broyden-family update of least relative change.

    B⁺ is the BFGS update plus (λ - 1)·sᵀy·ω·ωᵀ, with ω = y / sᵀy - B·s / sᵀBs (Liu and
    Vander Wiel).

    Args:
        nominal: λ, unless a larger one is needed to keep B definite. 1 gives BFGS.
        estimate_step: Begin each line search at the paper's estimate of the best step,
            and not at 1.
        scaling: As for `bfgs`.
        initial_scale: c for a first H of c·I. None estimates it from the first step.
    """
    return SQN(
        initial_scale=check.optional("initial_scale", initial_scale),
        nominal=check.real("nominal", nominal, math.isfinite, "a finite number"),
        estimate_step=check.flag("estimate_step", estimate_step),
        scaling=check.choice("scaling", scaling, SCALINGS),
    )
