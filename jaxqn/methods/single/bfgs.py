"""Dense BFGS, assembled from a form, a scaling, a secant and a safeguard."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxqn import _checks as check
from jaxqn._pytrees import Real, record, static
from jaxqn.linalg import dot, outer, where
from jaxqn.methods.base import Method, Pair
from jaxqn.methods.dense import HESSIAN, INVERSE, SCALINGS, DenseMethod, DenseModel, Form, scaling_factor
from jaxqn.methods.single import factors, secants
from jaxqn.methods.single.inverse import difference, inverse_update

FORMS = {
    "inverse": INVERSE,
    "hessian": HESSIAN,
    "cholesky": factors.CholeskyForm(),
    "conjugate": factors.ConjugateForm(),
}


class SafeSecant(NamedTuple):
    """A pair after the secant rule and the safeguard, for the model times `opening`."""

    y: Array
    sy: Array
    sBs: Array
    opening: Array
    keep: Array
    notes: dict[str, Array]


@record
class BFGS(DenseMethod):
    """The settings of `bfgs`."""

    form: str = static()
    scaling: str = static()
    secant: str = static()
    safeguard: str = static()
    powell_mu: Real | None
    cautious_eps: Real | None
    cautious_alpha: Real | None
    condition_limit: Real | None

    @property
    def storage(self) -> Form:
        return FORMS[self.form]

    @property
    def unit_free(self) -> bool:
        return self.form == "inverse" and self.secant in ("plain", "yuan", "biggs") and self.safeguard != "cautious"

    @property
    def adopts_matrices(self) -> bool:
        return self.unit_free

    def adopt(self, model: DenseModel, now: Array, H: Array) -> DenseModel:
        return model._replace(matrix=where(now, H, model.matrix), untouched=model.untouched & ~now)

    def init_extra(self, like: Array, scale: Array) -> dict[str, Array]:
        no = jnp.array(False)
        extra = {"damped": no} if self.safeguard == "powell" else {}
        if self.form == "cholesky":
            extra |= {"reset": no}
        if self.form == "conjugate":
            extra |= {"rescaled": no, "shortest": jnp.array(jnp.finfo(like.dtype).max, like.dtype)}
        return extra

    def diagnostics(self, model: DenseModel) -> dict[str, Array]:
        return {name: value for name, value in model.extra.items() if name != "shortest"}

    def _secant(self, model: DenseModel, pair: Pair) -> SafeSecant:
        y = pair.y
        sy = pair.sy
        notes = {}
        opening = self.opening_factor(model, pair)
        sBs = dot(pair.s, pair.Bs) / opening
        if self.secant == "zhang":
            y = secants.zhang(pair)
            sy = dot(pair.s, y)
        else:
            y, sy = (secants.multiple(self.secant, pair) * value for value in (y, sy))
        if self.powell_mu is not None:
            y, notes["damped"] = secants.powell(y, sy, pair.Bs / opening, sBs, self.powell_mu)
            sy = dot(pair.s, y)
        keep = sy > 0
        if self.cautious_eps is not None:
            keep &= secants.cautious(pair, sy, self.cautious_eps, self.cautious_alpha)
        return SafeSecant(y=y, sy=where(keep, sy, 1), sBs=sBs, opening=opening, keep=keep, notes=notes)

    def _factor(self, secant: SafeSecant, yHy: Array) -> Array:
        opening = secant.opening
        return opening * scaling_factor(self.scaling, self.storage, secant.sy, secant.sBs, opening * yHy)

    def learn(self, model: DenseModel, pair: Pair) -> tuple[Array, dict[str, Array], Array]:
        secant = self._secant(model, pair)
        s = pair.s
        y = secant.y
        sy = secant.sy
        extra = dict(secant.notes)
        Hy = self.apply(model, y)
        yHy = dot(y, Hy)
        factor = self._factor(secant, yHy)
        matrix = self.storage.scaled(model.matrix, factor)
        Bs = pair.Bs / factor
        if self.form == "inverse":
            matrix = inverse_update(factor, s, sy, Hy, yHy).matrix(model.matrix)
        elif self.form == "hessian":
            Bs = dot(matrix, s)  # -t·g carries the error of the solve, which would break definiteness
            u = Bs / jnp.sqrt(dot(s, Bs))
            w = y / jnp.sqrt(sy)
            matrix += outer(w, w) - outer(u, u)
        elif self.form == "cholesky":
            matrix = factors.cholesky_update(matrix, s, y, sy)
            limit = None if self.condition_limit is None else jnp.asarray(self.condition_limit)
            extra["reset"] = factors.past_condition_limit(matrix, limit)
            matrix = where(extra["reset"], self.storage.identity(s, sy / dot(y, y)), matrix)
        else:
            matrix = factors.conjugate_update(matrix, s, y, sy, Bs)
            matrix, extra["shortest"], extra["rescaled"] = factors.autoscale(matrix, model.extra["shortest"])
        return matrix, extra, secant.keep

    def advance(self, model: DenseModel, pair: Pair, g: Array, Hg: Array) -> tuple[DenseModel, Array]:
        if self.form != "inverse" or self.secant == "zhang" or self.safeguard == "powell":
            return super().advance(model, pair, g, Hg)
        # With y at most stretched, one product with H gives both H·y and the next direction.
        secant = self._secant(model, pair)
        Hg_new = self.apply(model, g)
        Hy = secant.sy * difference(pair, Hg_new, Hg)
        yHy = dot(secant.y, Hy)
        update = inverse_update(self._factor(secant, yHy), pair.s, secant.sy, Hy, yHy)
        model = self.commit(model, pair, update.matrix(model.matrix), {}, secant.keep)
        return model, where(pair.ok & secant.keep, update.times(g, Hg_new), Hg_new)


def bfgs(
    form: str = "inverse",
    scaling: str = "none",
    secant: str = "plain",
    safeguard: str = "skip",
    *,
    initial_scale: Real | None = None,
    powell_mu: Real | None = None,
    cautious_eps: Real | None = None,
    cautious_alpha: Real | None = None,
    condition_limit: Real | None = None,
) -> Method:
    """Dense BFGS: B⁺ = B - B·s·sᵀB / sᵀBs + y·yᵀ / sᵀy, with Gill and Runnoe's variants.

    Args:
        form: What is stored: `"inverse"`, `"hessian"`, its `"cholesky"` factor, or a
            `"conjugate"` factor of the inverse.
        scaling: How H is scaled before each update: `"none"`, `"self"` (Oren and
            Luenberger), `"limited"`, by max(1, sᵀBs / sᵀy), or `"mild"`, by the
            larger of that number's square root and sᵀy / yᵀHy.
        secant: `"plain"`, or y as changed by `"yuan"`, `"andrei"`, `"zhang"` or `"biggs"`.
        safeguard: `"skip"` the update unless sᵀy > 0, damp it as `"powell"` does, or
            apply the `"cautious"` test of Li and Fukushima.
        initial_scale: c for a first H of c·I. None estimates it from the first step.
        powell_mu: Damp until sᵀy ≥ (1 - μ)·sᵀBs. Defaults to 0.8.
        cautious_eps: ε in the test sᵀy / sᵀs ≥ ε·‖g‖^α. Defaults to 1e-6.
        cautious_alpha: α in that test. Defaults to 0.01 while ‖g‖ ≥ 1, and then 3.
        condition_limit: The cond(B) at which the Cholesky form resets. Defaults to
            1e16 in float64 and 7e11 in float32.
    """
    check.choice("form", form, FORMS)
    check.choice("safeguard", safeguard, ("skip", "powell", "cautious"))
    for name, value, needs, applies in (
        ("powell_mu", powell_mu, 'safeguard="powell"', safeguard == "powell"),
        ("cautious_eps", cautious_eps, 'safeguard="cautious"', safeguard == "cautious"),
        ("cautious_alpha", cautious_alpha, 'safeguard="cautious"', safeguard == "cautious"),
        ("condition_limit", condition_limit, 'form="cholesky"', form == "cholesky"),
    ):
        if value is not None and not applies:
            raise ValueError(f"{name} has an effect only with {needs}")
    if safeguard == "powell":
        powell_mu = check.between("powell_mu", 0.8 if powell_mu is None else powell_mu, 0, 1)
    if safeguard == "cautious":
        cautious_eps = check.positive("cautious_eps", 1e-6 if cautious_eps is None else cautious_eps)
    if condition_limit is not None:
        condition_limit = check.real("condition_limit", condition_limit, lambda v: v > 1, "above 1")
    return BFGS(
        initial_scale=check.optional("initial_scale", initial_scale),
        form=form,
        scaling=check.choice("scaling", scaling, SCALINGS),
        secant=check.choice("secant", secant, secants.SECANTS),
        safeguard=safeguard,
        powell_mu=powell_mu,
        cautious_eps=cautious_eps,
        cautious_alpha=check.optional("cautious_alpha", cautious_alpha),
        condition_limit=condition_limit,
    )
