"""Hints that keep XLA's kernels small when a loop is full of scalar logic. None of them changes a value."""

from collections.abc import Callable
from typing import Any, TypeVar

import jax
import jax.numpy as jnp
import jaxlib
from jax import Array, lax

from jaxqn._settings import switched_on
from jaxqn.xla.target import in_kernel

T = TypeVar("T")
JAXLIB = tuple(map(int, jaxlib.__version__.split(".")[:2]))
_MOST_BITS = 20  # that survive a square root in float32
_WIDEST = 8  # XLA fuses nothing into a longer concatenation


def tuned() -> bool:
    """Tell whether to rely, for speed, on what XLA does but does not document. `JAXQN_PLAIN_XLA=1` says not to."""
    return not switched_on("JAXQN_PLAIN_XLA")


def _has_barriers() -> bool:
    """Tell whether a barrier does what these hints are for. In a kernel, the extra launches cost nothing."""
    return JAXLIB >= (0, 12) and in_kernel()


def settled_number(number: Array) -> Array:
    """Return the same small whole number, at least 0, computed once, by one kernel.

    XLA copies the chain of cheap operations behind a value into every kernel that reads it,
    which would compile the line search forty times, once inside the update of the n×n matrix.
    JAX 0.10 drops barriers before it fuses, but it never copies a square root. So the number
    passes through one, and comes back exactly.
    """
    if _has_barriers():
        return lax.optimization_barrier(number)
    root = lax.sqrt(lax.convert_element_type(number, jnp.float32))
    return lax.convert_element_type(root * root + 0.5, jnp.int32)


def settled(outputs: T) -> T:
    """Return a stage's outputs, with its boolean scalars computed once, as the bits of a `settled_number`."""
    leaves, tree = jax.tree.flatten(outputs)
    places = [i for i, v in enumerate(leaves) if isinstance(v, jax.core.Tracer) and v.dtype == bool and v.shape == ()]
    if _has_barriers():
        return jax.tree.unflatten(
            tree, [lax.optimization_barrier(v) if i in places else v for i, v in enumerate(leaves)]
        )
    zero = jnp.zeros((), jnp.int32)
    for group in [places[i : i + _MOST_BITS] for i in range(0, len(places), _MOST_BITS)] if tuned() else ():
        coded = group * 2 if len(group) == 1 else group  # XLA sees through the root of a single bit
        bits = settled_number(sum((lax.select(leaves[i], zero + 2**bit, zero) for bit, i in enumerate(coded)), zero))
        for bit, i in enumerate(group):
            leaves[i] = bits & 2**bit != 0
    return jax.tree.unflatten(tree, leaves)


def once(value: Array, count: Array | None = None) -> Array:
    """Return the same floats, computed once, and not again by everything that reads them.

    Copies of one sum may also round differently, where one becomes a fused multiply-add. XLA never copies a division,
    so they are divided by a 1 that it cannot foresee: from a `count` that is at least 0, or else from themselves.
    """
    if _has_barriers():
        return lax.optimization_barrier(value)
    unforeseen = ~(value > jnp.inf) if count is None else count >= 0
    return value / unforeseen.astype(value.dtype)


def apart(tree: T) -> T:
    """Return the same arrays. What reads the largest of them is not fused with what made them, and cannot repeat it."""
    largest = max(leaf.size for leaf in jax.tree.leaves(tree))
    return jax.tree.map(lambda leaf: lax.optimization_barrier(leaf) if leaf.size == largest else leaf, tree)


def scalars_apart(tree: T) -> T:
    """Return the same values, with the scalars kept from fusing with the slices that read or write them.

    XLA compiles each distinct fusion once. Without the slices and their indices they are shorter, and more are alike.
    """
    if not _has_barriers():
        return tree
    return jax.tree.map(lambda leaf: leaf if jnp.ndim(leaf) else lax.optimization_barrier(leaf), tree)


class Packing:
    """A way to stack a tree's scalars into vectors. Each array that a loop or a program holds has its own cost."""

    def __init__(self, like: Any, widest: int) -> None:
        leaves, self.tree = jax.tree.flatten(like)
        by_dtype: dict[Any, list[int]] = {}
        for place, leaf in enumerate(leaves):
            if leaf.shape == () and not jnp.issubdtype(leaf.dtype, jax.dtypes.extended):
                by_dtype.setdefault(leaf.dtype, []).append(place)
        self.groups = [places[i : i + widest] for places in by_dtype.values() for i in range(0, len(places), widest)]

    def pack(self, tree: Any) -> tuple[list[Array], list[Any]]:
        """Return the stacks, and the leaves that are in none."""
        leaves = jax.tree.leaves(tree)
        grouped = {place for group in self.groups for place in group}
        stacks = [jnp.stack([leaves[place] for place in group]) for group in self.groups]
        return stacks, [None if place in grouped else leaf for place, leaf in enumerate(leaves)]

    def unpack(self, packed: tuple[list[Array], list[Any]]) -> Any:
        """Return the tree."""
        stacks, rest = packed
        leaves = list(rest)
        for group, stack in zip(self.groups, stacks, strict=True):
            for i, place in enumerate(group):
                leaves[place] = lax.index_in_dim(stack, i, keepdims=False)
        return jax.tree.unflatten(self.tree, leaves)


def packed_loop(going: Callable[[T], Array], body: Callable[[T], T], start: T) -> T:
    """Run `lax.while_loop` with the state's scalars packed: else each is a kernel to compile, launch and copy."""
    if not tuned():
        return lax.while_loop(going, body, start)
    packing = Packing(start, _WIDEST)
    end = lax.while_loop(
        lambda packed: going(packing.unpack(packed)),
        lambda packed: packing.pack(body(packing.unpack(packed))),
        packing.pack(start),
    )
    return packing.unpack(end)
