"""Taking users' pytrees apart into numbers and structure, and putting them back together."""

import dataclasses
from collections.abc import Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from jaxqn._pytrees import PyTree
from jaxqn.posing.foreign import converted, in_native_order, is_labelled
from jaxqn.step.space import Space, explicit_sharding


def require_fixed_shape(shape: Sequence[Any]) -> None:
    """Refuse the symbolic dimensions of `jax.export`."""
    if any(map(jax.export.is_symbolic_dim, shape)):
        raise ValueError(
            f"a solve is laid out for its sizes, so it cannot take the symbolic shape {tuple(shape)}. "
            "Export it for fixed shapes"
        )


def is_number(leaf: Any) -> bool:
    """Tell whether a leaf is traced. Anything else, Python's booleans too, is structure."""
    if isinstance(leaf, np.ndarray | np.generic):
        return leaf.dtype.kind not in "OUS"
    return isinstance(leaf, jax.Array | int | float | complex) and not isinstance(leaf, bool)


@dataclasses.dataclass(frozen=True)
class Fixed:
    """A value in a pytree's structure: compared by value if it can be hashed, and else by identity."""

    value: Any = dataclasses.field(compare=False)
    key: Any

    @classmethod
    def of(cls, value: Any) -> "Fixed":
        try:
            hash(value)
        except TypeError:
            return cls(value, id(value))
        return cls(value, (type(value), value))


@dataclasses.dataclass(frozen=True)
class Skeleton:
    """A pytree without its numbers. It is hashable, so compiled code can be cached on it."""

    treedef: Any
    fixed: tuple[Fixed | None, ...]

    def fill(self, numbers: Sequence[Any]) -> PyTree:
        """Put numbers back in."""
        supply = iter(numbers)
        return self.treedef.unflatten([next(supply) if leaf is None else leaf.value for leaf in self.fixed])

    def numbers(self, tree: PyTree) -> list[Any]:
        """Return the leaves of a matching tree that stand where the numbers do."""
        return [leaf for leaf, fixed in zip(self.treedef.flatten_up_to(tree), self.fixed, strict=True) if fixed is None]


def split(tree: PyTree) -> tuple[list[Any], Skeleton]:
    """Separate a pytree's numbers from the rest of it."""
    leaves, treedef = jax.tree.flatten(tree)
    fixed = tuple(None if is_number(leaf) else Fixed.of(leaf) for leaf in leaves)
    return [in_native_order(leaf) for leaf in leaves if is_number(leaf)], Skeleton(treedef, fixed)


def as_array(number: Any, dtype: Any = None) -> Any:
    """Return a number as an array of a dtype that JAX has. What is on the host stays there, which compiles nothing."""
    if isinstance(number, jax.Array):
        number = in_device_memory(number)
        return number if dtype is None or number.dtype == dtype else number.astype(dtype)
    number = in_native_order(number)
    with np.errstate(over="ignore"):
        return np.asarray(number, jax.dtypes.canonicalize_dtype(jax.typeof(number).dtype if dtype is None else dtype))


def in_device_memory(number: Any) -> Any:
    """Return an array that was offloaded, as to `pinned_host` memory, in memory that can be computed on."""
    if not isinstance(number, jax.Array) or jax.typeof(number).memory_space == jax.memory.Space.Device:
        return number
    if isinstance(number, jax.core.Tracer):
        return jax.device_put(number, jax.memory.Space.Device)
    return jax.device_put(number, number.sharding.with_memory_kind("device"))


def _plain_list(x: Any) -> bool:
    return isinstance(x, list) and all(
        isinstance(item, int | float | complex | np.number) or _plain_list(item) for item in x
    )


def as_parameters(x0: PyTree) -> PyTree:
    """Make every number in a start a float array. Integers are refused only among floats."""
    x0 = jax.tree.map(lambda leaf: converted(leaf) if is_labelled(leaf) else in_native_order(leaf), x0)
    if _plain_list(x0) and x0:
        x0 = np.asarray(x0)
    paths = [(path, leaf) for path, leaf in jax.tree.leaves_with_path(x0) if is_number(leaf)]
    whole = [path for path, leaf in paths if not jnp.issubdtype(jnp.result_type(leaf), jnp.inexact)]
    python_tuple = isinstance(x0, tuple) and all(isinstance(item, int | float) for item in x0)
    if whole and len(whole) < len(paths) and not python_tuple:
        raise TypeError(
            f"the parameter at {jax.tree_util.keystr(whole[0])} is an integer or boolean among floats. "
            "Make it a float to optimize it, or pass it in args to keep it fixed"
        )

    def convert(leaf: Any) -> Any:
        if not is_number(leaf):
            return leaf
        dtype = jnp.result_type(leaf)
        return as_array(leaf, dtype if jnp.issubdtype(dtype, jnp.inexact) else jnp.result_type(float))

    return jax.tree.map(convert, x0)


@dataclasses.dataclass(frozen=True)
class Layout(Space):
    """A `Space`, and the pytree that its leaves belong to."""

    skeleton: Skeleton

    @classmethod
    def of(cls, skeleton: Skeleton, leaves: Sequence[Any]) -> "Layout":
        """Describe parameters, given as arrays or as their shapes and dtypes."""
        shapes = tuple(leaf.shape for leaf in leaves)
        dtypes = tuple(np.dtype(leaf.dtype) for leaf in leaves)
        layout = cls(shapes, dtypes, tuple(map(explicit_sharding, leaves)), skeleton)
        if layout.size == 0:
            raise ValueError("there is nothing to optimize: the parameters hold no numbers")
        return layout

    @property
    def names(self) -> list[str]:
        """The path of each parameter, for messages."""
        paths = jax.tree.leaves_with_path(self.skeleton.fill([0.0] * len(self.shapes)))
        return [jax.tree_util.keystr(path) for path, leaf in paths if is_number(leaf)]

    def with_arrays(self, tree: PyTree, missing: float | None = None) -> PyTree:
        """Make an array of each list or tuple that stands where a parameter does. A None in one becomes `missing`."""
        places = {path for path, _ in jax.tree.leaves_with_path(self.skeleton.fill([0.0] * len(self.shapes)))}

        def is_list(path: Any, node: Any) -> bool:
            return isinstance(node, list | tuple) and path in places

        def convert(path: Any, node: Any) -> Any:
            if not is_list(path, node):
                return node
            cells = jax.tree.map(
                lambda cell: missing if cell is None else cell, node, is_leaf=lambda cell: cell is None
            )
            return (jnp if any(isinstance(v, jax.core.Tracer) for v in jax.tree.leaves(cells)) else np).asarray(cells)

        return jax.tree.map_with_path(convert, converted(tree), is_leaf=is_list, is_leaf_takes_path=True)

    @property
    def space(self) -> Space:
        """The numbers alone, which is all that compiled code depends on."""
        return Space(self.shapes, self.dtypes, self.shardings)
