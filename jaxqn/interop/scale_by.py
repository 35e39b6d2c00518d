"""`scale_by_quasi_newton`: a model alone, as an optax transformation."""

from typing import NamedTuple

import jax.numpy as jnp
import optax
from jax import Array

from jaxqn._pytrees import PyTree, owned
from jaxqn.interop.optax_trees import donatable, flatten, learn, prepare, unflatten
from jaxqn.linalg import dot, norm, where
from jaxqn.methods.base import Method, Model, make_pair
from jaxqn.methods.registry import check_method


class PreconditionerState(NamedTuple):
    """The state of `scale_by_quasi_newton`."""

    count: Array  # type: ignore[assignment]
    x: Array
    g: Array
    model: Model


def scale_by_quasi_newton(method: str | Method = "lbfgs") -> optax.GradientTransformation:
    """Return a transformation from g to H·g, which stands in for `optax.scale_by_lbfgs()`.

    H is learned from successive parameters and gradients, whatever the rest of the chain
    made of the last direction. Follow it with a negative step, such as
    `optax.scale_by_learning_rate`. Until there is a pair, H is min(1, 1 / ‖g‖)·I.

    Args:
        method: `"auto"`, a name in `METHODS`, or an object from a factory.
    """
    check_method(method)

    def init(params: PyTree) -> PreconditionerState:
        _, x, chosen = prepare(method, params)
        model = chosen.init(x, jnp.ones((), x.dtype))
        return donatable(PreconditionerState(jnp.zeros((), jnp.int32), jnp.zeros_like(x), jnp.zeros_like(x), model))

    def update(
        updates: PyTree, state: PreconditionerState, params: PyTree = None
    ) -> tuple[PyTree, PreconditionerState]:
        if params is None:
            raise TypeError("scale_by_quasi_newton needs params. Call it as tx.update(grads, state, params)")
        layout, x, chosen = prepare(method, params)
        state = owned(state)
        g = flatten(layout, updates)
        s = x - state.x
        cold = state.count == 0
        # With no values to go by, the secants that use them take f to be quadratic along the step.
        y = g - state.g
        pair = make_pair(
            s=s,
            y=y,
            sy=dot(s, y),
            Bs=chosen.hessian_product(state.model, s),
            g=state.g,
            excess=jnp.zeros_like(s[0]),
            taken=~cold,
        )
        model = learn(chosen, state.model, pair)
        Hg = chosen.apply(model, g)
        length = norm(g)
        scale = jnp.minimum(1, 1 / length) if chosen.initial_scale is None else jnp.asarray(chosen.initial_scale)
        fall = dot(g, Hg)
        fresh = cold | jnp.isfinite(length) & ((fall < 0) | ~jnp.isfinite(fall))
        model = chosen.reset(model, fresh, g, scale)
        direction = unflatten(layout, where(fresh, scale * g, Hg))
        return direction, PreconditionerState(optax.safe_increment(state.count), x, g, model)

    return optax.GradientTransformation(init, update)  # type: ignore[arg-type]
