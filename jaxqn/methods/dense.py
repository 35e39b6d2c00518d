"""What the methods with an n×n matrix share: the model, its two forms, and its scaling."""

from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxqn._pytrees import record
from jaxqn.linalg import diagonal, dot, eye, overlaps, select, symmetric_update, where
from jaxqn.methods.base import Method, Pair
from jaxqn.xla.control import seldom

SCALINGS = ("none", "self", "limited", "mild")


class DenseModel(NamedTuple):
    """An n×n matrix, with whatever else its method carries from step to step."""

    matrix: Array
    untouched: Array  # still diagonal, as it began
    extra: Any


class Form:
    """How a matrix stands for the model. This one is the inverse Hessian H itself."""

    inverse = True

    def identity(self, like: Array, scale: Array) -> Array:
        """Return the matrix for H = scale·I."""
        return self.scaled(eye(like), scale)

    def scaled(self, matrix: Array, factor: Array) -> Array:
        """Return the matrix for factor·H."""
        return factor * matrix

    def of_diagonal(self, entries: Array) -> Array:
        """Return the diagonal of H, if the matrix is diagonal with these entries."""
        return entries

    def H(self, matrix: Array, v: Array) -> Array:
        """Return H·v."""
        return dot(matrix, v)

    def B(self, matrix: Array, v: Array) -> Array:
        """Return B·v."""
        return jnp.linalg.solve(matrix, v)


class HessianForm(Form):
    """The Hessian model B itself. Each direction costs an O(n³) solve."""

    inverse = False

    def scaled(self, matrix: Array, factor: Array) -> Array:
        return matrix / factor

    def of_diagonal(self, entries: Array) -> Array:
        return 1 / entries

    def H(self, matrix: Array, v: Array) -> Array:
        return super().B(matrix, v)

    def B(self, matrix: Array, v: Array) -> Array:
        return super().H(matrix, v)


INVERSE = Form()
HESSIAN = HessianForm()


def scaling_factor(scaling: str, form: Form, sy: Array, sBs: Array, yHy: Array) -> Array:
    """Return what to multiply H by before an update."""
    if scaling == "none":
        return jnp.ones_like(sy)
    if scaling == "limited":
        factor = jnp.maximum(1, sBs / sy)
    elif scaling == "mild":
        factor = jnp.maximum(jnp.sqrt(jnp.maximum(1, sBs / sy)), sy / yHy)
    else:  # Gill and Runnoe's (2.4) and (2.2), which are not inverses of each other
        factor = sy / yHy if form.inverse else sBs / sy
    return where(jnp.isfinite(factor) & (factor > 0), factor, 1)


def congruence(H: Array, factor: Array, left: Array, right: Array, middle: Array) -> Array:
    """Return (I - leftᵀ·right)·factor·H·(I - rightᵀ·left) + leftᵀ·middle·left for a symmetric H.

    `left` and `right` are p×n, and the cost is O(p·n²).
    """
    RH = dot(right, H)
    return symmetric_update(factor * H, left, dot(middle + factor * overlaps(RH, right), left) / 2 - factor * RH)


@record
class DenseMethod(Method):
    """A method whose model is a `DenseModel`. A subclass defines `learn`."""

    @property
    def storage(self) -> Form:
        """The form that the matrix is in."""
        return INVERSE

    def init_extra(self, like: Array, scale: Array) -> Any:
        """Return what the model carries beside its matrix, before any update."""
        return ()

    def learn(self, model: DenseModel, pair: Pair) -> tuple[Array, Any, Array]:
        """Return the updated matrix, the updated extra, and whether to keep them."""
        raise NotImplementedError

    def init(self, like: Array, scale: Array) -> DenseModel:
        return DenseModel(self.storage.identity(like, scale), jnp.array(True), self.init_extra(like, scale))

    def restart(self, model: DenseModel, now: Array, like: Array, scale: Array, shape: Array) -> DenseModel:
        def afresh() -> DenseModel:
            model = self.init(like, scale)
            return model._replace(matrix=self.storage.scaled(model.matrix, shape[None, :]))

        return seldom(now, afresh, model)

    def update(self, model: DenseModel, pair: Pair) -> DenseModel:
        return self.commit(model, pair, *self.learn(model, pair))

    def commit(self, model: DenseModel, pair: Pair, matrix: Array, extra: Any, keep: Array) -> DenseModel:
        """Return the updated model if both the pair and the update are usable."""
        return select(pair.ok & keep, DenseModel(matrix, jnp.array(False), extra), model)

    def apply(self, model: DenseModel, v: Array) -> Array:
        return self.storage.H(model.matrix, v)

    def hessian_product(self, model: DenseModel, v: Array) -> Array:
        return self.storage.B(model.matrix, v)

    def opening_factor(self, model: DenseModel, pair: Pair) -> Array:
        """Return what turns the first H into one with yᵀHy = sᵀy, or 1 once that is done or unwanted."""
        if self.initial_scale is not None:
            return jnp.ones_like(pair.sy)
        entries = self.storage.of_diagonal(diagonal(model.matrix))
        return where(model.untouched, 1 / dot(entries * pair.y, pair.y), 1)

    def factor(self, model: DenseModel, pair: Pair, scaling: str = "none") -> Array:
        """Return what H is to be multiplied by before an update: the opening factor, and then that of `scaling`."""
        factor = self.opening_factor(model, pair)
        yHy = factor * dot(pair.y, self.apply(model, pair.y))
        return factor * scaling_factor(scaling, self.storage, pair.sy, dot(pair.s, pair.Bs) / factor, yHy)

    def rescaled(self, model: DenseModel, pair: Pair, scaling: str = "none") -> tuple[Array, Pair]:
        """Apply that factor. Returns the matrix, and the pair with B·s to match."""
        factor = self.factor(model, pair, scaling)
        return self.storage.scaled(model.matrix, factor), pair._replace(Bs=pair.Bs / factor)
