"""Any method, started from a given inverse Hessian H₀ = L·Lᵀ, which the user gave or a solve measured.

The method itself works in the variables L⁻¹·x, in which H₀ is the identity.
"""

import dataclasses
from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxqn._pytrees import record
from jaxqn.linalg import dot, where
from jaxqn.methods.base import Method, Model, Pair


def _times(factor: Array, v: Array) -> Array:
    return factor * v if factor.ndim == 1 else dot(factor, v)


@record
class _Wrapper(Method):
    """A method that works through another."""

    inner: Method

    @property
    def dense(self) -> bool:
        return self.inner.dense

    @property
    def definite(self) -> bool:
        return self.inner.definite

    @property
    def intricate(self) -> bool:
        return self.inner.intricate


@record
class Preconditioned(_Wrapper):
    """A method and the root of its first matrix, which is a vector if that is diagonal."""

    root: Array
    inverse_root: Array

    @classmethod
    def of(cls, method: Method, root: Array, inverse_root: Array) -> "Preconditioned":
        """Wrap a method. A dense one keeps H₀ as it is, and a limited one goes on fitting its multiple."""
        return cls(1.0, dataclasses.replace(method, initial_scale=1.0) if method.dense else method, root, inverse_root)

    def _dual(self, g: Array) -> Array:
        return _times(self.root.T, g)

    def _pair(self, pair: Pair) -> Pair:
        s = _times(self.inverse_root, pair.s)
        return pair._replace(s=s, y=self._dual(pair.y), Bs=self._dual(pair.Bs), g=self._dual(pair.g))

    def seed(self, v: Array) -> Array:
        return _times(self.root, self._dual(v))

    def init(self, like: Array, scale: Array) -> Model:
        return self.inner.init(like, scale)

    def reset(self, model: Model, now: Array, like: Array, scale: Array) -> Model:
        return self.inner.reset(model, now, like, scale)

    def update(self, model: Model, pair: Pair) -> Model:
        return self.inner.update(model, self._pair(pair))

    def apply(self, model: Model, v: Array) -> Array:
        return _times(self.root, self.inner.apply(model, self._dual(v)))

    def advance(self, model: Model, pair: Pair, g: Array, Hg: Array) -> tuple[Model, Array]:
        model, Hg = self.inner.advance(model, self._pair(pair), self._dual(g), _times(self.inverse_root, Hg))
        return model, _times(self.root, Hg)

    def first_trial(self, model: Model, g: Array, Hg: Array) -> Array:
        return self.inner.first_trial(model, self._dual(g), _times(self.inverse_root, Hg))

    def diagnostics(self, model: Model) -> dict[str, Array]:
        return self.inner.diagnostics(model)


class RescaledModel(NamedTuple):
    """A model in the variables x / root."""

    inner: Model
    root: Array


@record
class Rescaled(_Wrapper):
    """A method that is not `unit_free`, given a place for the scales that a solve measures."""

    @classmethod
    def of(cls, method: Method) -> "Rescaled":
        """Wrap a method."""
        return cls(method.initial_scale, method)

    @property
    def unit_free(self) -> bool:
        return True

    def _preconditioned(self, model: RescaledModel) -> Preconditioned:
        return Preconditioned(self.initial_scale, self.inner, model.root, 1 / model.root)

    def init(self, like: Array, scale: Array) -> RescaledModel:
        return RescaledModel(self.inner.init(like, scale), jnp.ones_like(like))

    def restart(self, model: RescaledModel, now: Array, like: Array, scale: Array, shape: Array) -> RescaledModel:
        return RescaledModel(self.inner.reset(model.inner, now, like, scale), where(now, jnp.sqrt(shape), model.root))

    def update(self, model: RescaledModel, pair: Pair) -> RescaledModel:
        return model._replace(inner=self._preconditioned(model).update(model.inner, pair))

    def apply(self, model: RescaledModel, v: Array) -> Array:
        return self._preconditioned(model).apply(model.inner, v)

    def advance(self, model: RescaledModel, pair: Pair, g: Array, Hg: Array) -> tuple[RescaledModel, Array]:
        inner, Hg = self._preconditioned(model).advance(model.inner, pair, g, Hg)
        return model._replace(inner=inner), Hg

    def first_trial(self, model: RescaledModel, g: Array, Hg: Array) -> Array:
        return self._preconditioned(model).first_trial(model.inner, g, Hg)

    def diagnostics(self, model: RescaledModel) -> dict[str, Array]:
        return self.inner.diagnostics(model.inner)
