"""What a method must provide, and the secant pair that it learns from."""

from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxqn._pytrees import Real, record
from jaxqn.linalg import tiny, where
from jaxqn.xla.control import seldom

Model = Any


class Pair(NamedTuple):
    """A step and its gradient change, both divided by `size` so that sᵀy is 1 or -1.

    That scaling keeps every product in range, whatever the scale of the objective and
    however small the steps become. A pair that is not `ok` holds a harmless stand-in,
    so that an update can always be computed and then discarded.
    """

    s: Array
    y: Array
    Bs: Array  # the current Hessian model times s
    sy: Array
    size: Array
    ok: Array
    g: Array  # the gradient where the step began, not scaled
    excess: Array  # (the rise of f, less its estimate by the trapezoid rule) / size²


def make_pair(s: Array, y: Array, sy: Array, Bs: Array, g: Array, excess: Array, taken: Array) -> Pair:
    """Scale a step for the methods. It is not `ok` unless it was `taken` and sᵀy is in range."""
    ok = taken & jnp.isfinite(sy) & (jnp.abs(sy) > tiny(sy))
    sy = where(ok, sy, 1)
    size = jnp.sqrt(jnp.abs(sy))
    stand_in = len(s) ** -0.5  # in every entry, so that sᵀy is 1 here too
    s, y, Bs = (where(ok, v * (1 / size), stand_in) for v in (s, y, Bs))
    return Pair(s=s, y=y, Bs=Bs, sy=jnp.sign(sy), size=size, ok=ok, g=g, excess=where(ok, excess / jnp.abs(sy), 0))


@record
class Method:
    """The settings of a quasi-Newton method, and pure functions over its model.

    Get one from a factory such as `jaxqn.bfgs`, or from `jaxqn.METHODS`. A subclass
    defines `init`, `update` and `apply`; the other functions have general defaults.
    """

    initial_scale: Real | None

    @property
    def dense(self) -> bool:
        """Whether the model holds an n×n matrix."""
        return True

    @property
    def definite(self) -> bool:
        """Whether the model is always symmetric positive definite."""
        return True

    @property
    def intricate(self) -> bool:
        """Whether a step is hundreds of tiny operations, whose overhead a few lanes can share."""
        return False

    @property
    def unit_free(self) -> bool:
        """Whether it can hold a scale for each variable, and its update then does not depend on their units."""
        return False

    @property
    def adopts_matrices(self) -> bool:
        """Whether its model can become any positive definite matrix, by `adopt`."""
        return False

    def adopt(self, model: Model, now: Array, H: Array) -> Model:
        """Return the model of a measured inverse Hessian if `now`, and otherwise the model as it is."""
        raise NotImplementedError

    def init(self, like: Array, scale: Array) -> Model:
        """Return the model H = scale·I for vectors such as `like`."""
        raise NotImplementedError

    def update(self, model: Model, pair: Pair) -> Model:
        """Return the model after learning from a pair, or unchanged if the pair is not `ok`."""
        raise NotImplementedError

    def apply(self, model: Model, v: Array) -> Array:
        """Return H·v."""
        raise NotImplementedError

    def hessian_product(self, model: Model, v: Array) -> Array:
        """Return B·v, for a step that the model did not choose. Define it if `update` reads `pair.Bs`."""
        return jnp.full_like(v, jnp.nan)

    def advance(self, model: Model, pair: Pair, g: Array, Hg: Array) -> tuple[Model, Array]:
        """Update, and return the new H·g as well.

        `Hg` is what the previous call returned, for `pair.g`. A method can use it, or
        products that it cached then, to save a pass over the model.
        """
        model = self.update(model, pair)
        return model, self.apply(model, g)

    def reset(self, model: Model, now: Array, like: Array, scale: Array) -> Model:
        """Return H = scale·I if `now`, and otherwise the model as it is."""
        return seldom(now, lambda: self.init(like, scale), model)

    def restart(self, model: Model, now: Array, like: Array, scale: Array, shape: Array) -> Model:
        """Do as `reset` does, with H = scale·diag(shape) if the model can hold that."""
        return self.reset(model, now, like, scale)

    def seed(self, v: Array) -> Array:
        """Return H·v for the model that `init` gives at scale 1."""
        return v

    def first_trial(self, model: Model, g: Array, Hg: Array) -> Array:
        """Return the step length that the line search should try first."""
        return jnp.ones((), g.dtype)

    def diagnostics(self, model: Model) -> dict[str, Array]:
        """Return scalars about the last update, for the history."""
        return {}
