"""The methods of `"auto"`, for a descent that starts from a measured inverse Hessian.

The Hessian at a minimum is often a few times that at the start, or a fraction of it. So the matrix is scaled to
the steps, after Oren and Luenberger. Once a model has started again, these are the plain methods.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxqn._pytrees import record
from jaxqn.linalg import diagonal, dot, where
from jaxqn.methods.base import Method, Model, Pair
from jaxqn.methods.dense import scaling_factor
from jaxqn.methods.single.bfgs import BFGS, SafeSecant
from jaxqn.methods.single.diagonal import DiagonalLBFGS, DiagonalModel


@record
class AnchoredBFGS(BFGS):
    """`bfgs`, whose model adopts a copy of the matrix. It is self-scaled only while it is `fitting` that."""

    fitting: Array | bool

    def _factor(self, secant: SafeSecant, yHy: Array) -> Array:
        own = scaling_factor("self", self.storage, secant.sy, secant.sBs, yHy)
        return where(self.fitting, own, super()._factor(secant, yHy))


class AnchoredModel(NamedTuple):
    """The pairs, and how much of the matrix they are applied to."""

    pairs: DiagonalModel
    multiple: Array  # 0 once the model has started again


@record
class AnchoredLBFGS(Method):
    """`lbfgs(diagonal=True)` with the matrix in the place of its diagonal, so that many models share one copy.

    The diagonal is still learned, and makes the pairs a whole model without the matrix.
    """

    inner: DiagonalLBFGS
    matrix: Array

    @property
    def dense(self) -> bool:
        return False

    def init(self, like: Array, scale: Array) -> AnchoredModel:
        return AnchoredModel(self.inner.init(like, scale), jnp.zeros_like(scale))

    def restart(self, model: AnchoredModel, now: Array, like: Array, scale: Array, shape: Array) -> AnchoredModel:
        return AnchoredModel(self.inner.restart(model.pairs, now, like, scale, shape), where(now, 0, model.multiple))

    def adopt(self, model: AnchoredModel, now: Array, H: Array) -> AnchoredModel:
        """Return the model of H, which must be this method's own matrix."""
        pairs = self.inner.reset(model.pairs, now, like=diagonal(H), scale=diagonal(H))
        return AnchoredModel(pairs, where(now, 1, model.multiple))

    def _scaled(self, model: AnchoredModel, pair: Pair) -> Array:
        ratio = dot(pair.s, pair.Bs) / pair.sy
        return where(pair.ok & (ratio > 0), ratio * model.multiple, model.multiple)

    def _combine(self, model: AnchoredModel, v: Array, Sv: Array) -> Array:
        def first(v: Array) -> Array:
            return where(model.multiple > 0, model.multiple * dot(v, self.matrix), model.pairs.D * v)

        return self.inner.combine(model.pairs, v, Sv, first)

    def update(self, model: AnchoredModel, pair: Pair) -> AnchoredModel:
        return AnchoredModel(self.inner.update(model.pairs, pair), self._scaled(model, pair))

    def apply(self, model: AnchoredModel, v: Array) -> Array:
        return self._combine(model, v, dot(model.pairs.S, v))

    def advance(self, model: AnchoredModel, pair: Pair, g: Array, Hg: Array) -> tuple[AnchoredModel, Array]:
        pairs, _ = self.inner.advance(model.pairs, pair, g, Hg)
        model = AnchoredModel(pairs, self._scaled(model, pair))
        return model, self._combine(model, g, pairs.Sg)

    def diagnostics(self, model: AnchoredModel) -> dict[str, Array]:
        return self.inner.diagnostics(model.pairs)


def can_anchor(method: Method) -> bool:
    """Tell whether a method has such a form."""
    return method.adopts_matrices or isinstance(method, DiagonalLBFGS)


def anchored(method: Method, matrix: Array, fitting: Array | bool) -> Method:
    """Return that form."""
    if isinstance(method, DiagonalLBFGS):
        return AnchoredLBFGS(method.initial_scale, method, matrix)
    return AnchoredBFGS(**vars(method), fitting=fitting)


def unanchored(model: Model) -> Model:
    """Return a model as the plain method has it."""
    return model.pairs if isinstance(model, AnchoredModel) else model
