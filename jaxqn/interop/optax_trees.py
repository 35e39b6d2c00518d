"""What the two optax transformations share: the way from optax's pytrees to flat vectors, and back."""

import chex
import jax
import jax.numpy as jnp
import optax
from jax import Array

from jaxqn._pytrees import PyTree, cast, owned
from jaxqn.methods.base import Method
from jaxqn.methods.registry import resolve
from jaxqn.posing.layout import Layout, as_parameters, split

# Compiled once, so that a loop without jit does not compile a method's inner loops at every step.
learn = jax.jit(lambda method, model, pair: method.update(model, pair))


def prepare(method: str | Method, params: PyTree, bounded: bool = False) -> tuple[Layout, Array, Method]:
    leaves, skeleton = split(owned(as_parameters(params)))
    layout = Layout.of(skeleton, leaves)
    return (
        layout,
        layout.flatten(leaves),
        cast(resolve(method, layout.size, layout.dtype, bounded=bounded), layout.dtype),
    )


def donatable(state: PyTree) -> PyTree:
    """Give each leaf a buffer of its own: a training step that donates its state refuses a shared one."""
    return jax.tree.map(jnp.copy, state)


def flatten(layout: Layout, tree: PyTree, gradient: bool = False) -> Array:
    """Flatten what stands at the parameters' places. Under `optax.masked`, a tree may hold more."""
    masked = lambda node: isinstance(node, optax.MaskedNode)  # noqa: E731
    places = layout.skeleton.fill([0] * len(layout.shapes))
    tree = jax.tree.map(lambda place, leaf: place if masked(place) else leaf, places, tree, is_leaf=masked)
    leaves = [jnp.asarray(leaf) for leaf in owned(layout.skeleton.numbers(tree))]
    for leaf, shape in zip(leaves, layout.shapes, strict=True):
        chex.assert_shape(
            leaf, shape, custom_message="a gradient must be shaped like params", exception_type=ValueError
        )
    return layout.flatten(leaves, gradient)


def unflatten(layout: Layout, flat: Array, gradient: bool = False) -> PyTree:
    """Unflatten, with None where the parameters hold something that is not a number."""
    supply = iter(layout.unflatten(flat, gradient))
    return layout.skeleton.treedef.unflatten([None if leaf else next(supply) for leaf in layout.skeleton.fixed])
