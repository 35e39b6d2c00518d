"""Gubarev's MS-BFGS and MS-LBFGS: H⁺ = Pᵀ·H·P + S·K⁻¹·Sᵀ, with P = I - Y·O⁻¹·Sᵀ."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxqn import _checks as check
from jaxqn._pytrees import Real, record, static
from jaxqn.linalg import dot, push
from jaxqn.methods.base import Method, Pair
from jaxqn.methods.dense import INVERSE, SCALINGS, DenseMethod, DenseModel, congruence, scaling_factor
from jaxqn.methods.multisecant.compact import MSLBFGS
from jaxqn.methods.multisecant.diagonal import DiagonalMSLBFGS
from jaxqn.methods.multisecant.window_rule import Overlaps, Window, WindowRule


class Secants(NamedTuple):
    """The newest pairs, as rows, and the window over them."""

    S: Array
    Y: Array
    window: Window


@record
class MSBFGS(DenseMethod):
    """The settings of `ms_bfgs`."""

    rule: WindowRule
    scaling: str = static()

    @property
    def unit_free(self) -> bool:
        return True

    def init_extra(self, like: Array, scale: Array) -> Secants:
        window = self.rule.empty(like)
        none = jnp.zeros((len(window.sizes), len(like)), like.dtype)
        return Secants(none, none, window)

    def diagnostics(self, model: DenseModel) -> dict[str, Array]:
        return model.extra.window.notes()

    def learn(self, model: DenseModel, pair: Pair) -> tuple[Array, Secants, Array]:
        S, Y, window = model.extra
        Hy = self.apply(model, pair.y)
        yHy = dot(pair.y, Hy)
        factor = self.opening_factor(model, pair)
        factor *= scaling_factor(self.scaling, INVERSE, pair.sy, dot(pair.s, pair.Bs) / factor, factor * yHy)

        def measure(s: Array, y: Array) -> Overlaps:
            return Overlaps(s=s, y=y, Sy=dot(S, y), Ys=dot(Y, s), Yy=dot(Y, y))

        window, seen, keep = self.rule.admit(
            window.scaled(factor),
            pair._replace(Bs=pair.Bs / factor),
            measure(pair.s, pair.y),
            factor * yHy,
            measure,
            lambda _: factor * Hy,
        )
        S = push(S, seen.s)
        Y = push(Y, seen.y)
        H = congruence(model.matrix, factor, S, dot(window.O_inv.T, Y), window.K_inv)
        return H, Secants(S, Y, window), keep


def _rule(secants: int, exact_last: bool, eps_s: Real, eps_y: Real, forget: bool) -> WindowRule:
    def threshold(name: str, value: Real) -> Real:
        return check.real(name, value, lambda v: 0 <= v < 0.5, "at least 0 and below 0.5")

    return WindowRule(
        secants=check.whole("secants", secants, 0),
        exact_last=check.flag("exact_last", exact_last),
        eps_s=threshold("eps_s", eps_s),
        eps_y=threshold("eps_y", eps_y),
        forget=check.flag("forget", forget),
    )


def ms_bfgs(
    secants: int = 8,
    exact_last: bool = False,
    eps_s: Real = 1e-2,
    eps_y: Real = 1e-3,
    *,
    scaling: str = "none",
    initial_scale: Real | None = None,
    forget: bool = True,
) -> Method:
    """Gubarev's dense multisecant BFGS: H⁺ = Pᵀ·H·P + S·K⁻¹·Sᵀ.

    Here O = SᵀY, P = I - Y·O⁻¹·Sᵀ and K = (O·Oᵀ)^½, so H stays positive definite
    whatever the overlap O is.

    Args:
        secants: The most pairs in one update. 0 uses one pair and forces sᵀy > 0.
        exact_last: Make the newest secant equation hold exactly.
        eps_s: A window must keep det K ≥ eps_s·det(SᵀBS).
        eps_y: A window must keep 1 / Tr K⁻¹ ≥ eps_y·Tr(YᵀHY). A single pair that
            fails either test is damped.
        scaling: As for `bfgs`.
        initial_scale: c for a first H of c·I. None estimates it from the first step.
        forget: Drop old pairs when the Hessian has changed too much across them. False is the paper's rule.
    """
    rule = _rule(secants, exact_last, eps_s, eps_y, forget)
    return MSBFGS(check.optional("initial_scale", initial_scale), rule, check.choice("scaling", scaling, SCALINGS))


def ms_lbfgs(
    secants: int = 8,
    exact_last: bool = False,
    eps_s: Real = 1e-2,
    eps_y: Real = 1e-3,
    memory: int = 8,
    *,
    initial_scale: Real | None = None,
    diagonal: bool = False,
    forget: bool = True,
) -> Method:
    """Gubarev's limited-memory multisecant BFGS: the recent updates of `ms_bfgs`, applied to γ·I.

    Args:
        secants: The most pairs in one update; a window never exceeds `memory` or n.
            0 uses one pair and forces sᵀy > 0.
        exact_last: Make the newest secant equation hold exactly.
        eps_s: As for `ms_bfgs`.
        eps_y: As for `ms_bfgs`.
        memory: The most pairs kept. The model holds 2·memory vectors.
        initial_scale: A fixed γ. None fits it to the current window.
        diagonal: Learn a scale for each variable, as `lbfgs` can.
        forget: As for `ms_bfgs`.
    """
    memory = check.whole("memory", memory, 1)
    rule = _rule(min(check.whole("secants", secants, 0), memory), exact_last, eps_s, eps_y, forget)
    return (DiagonalMSLBFGS if check.flag("diagonal", diagonal) else MSLBFGS)(
        check.optional("initial_scale", initial_scale), rule, memory
    )
