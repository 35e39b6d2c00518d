"""Reading `in_axes`, as `jax.vmap` does, with errors that name the argument."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from jaxqn.posing.foreign import is_foreign, is_scipy_sparse
from jaxqn.posing.layout import as_array, is_number

_LISTED = 6  # arguments. Of more, an error names only the first of each length


def input_name(path: tuple[Any, ...]) -> str:
    """Return what a user calls a leaf of `(x0, *args)`."""
    return ("x0" if path[0].idx == 0 else f"args[{path[0].idx - 1}]") + jax.tree_util.keystr(path[1:])


def _is_sparse(node: Any) -> bool:
    return type(node).__module__.startswith("jax.experimental.sparse") or is_scipy_sparse(node)


def _unequal(sizes: dict[str, int], inputs: tuple[Any, ...]) -> ValueError:
    """Return the error for batch axes of different lengths. Those of one list are likely to be groups of data."""
    for path, node in jax.tree.leaves_with_path(inputs[1:], is_leaf=lambda node: isinstance(node, list)):
        name = f"args{jax.tree_util.keystr(path)}"
        lengths = [size for leaf, size in sizes.items() if leaf.startswith(name + "[")]
        if isinstance(node, list) and len(set(lengths)) > 1:
            return ValueError(
                f"{name} is a list of {len(node):,} arrays, of lengths {min(lengths):,} to {max(lengths):,}. "
                "For one problem a group, pad them into one array, and give the padding no weight: "
                "see 'Groups of different sizes' in docs/recipes.md"
            )
    firsts = {size: name for name, size in reversed(sizes.items())}
    listed = ", ".join(
        f"{name} has {size}" for name, size in sizes.items() if firsts[size] == name or len(sizes) <= _LISTED
    )
    return ValueError(f"the batch lengths differ: {listed}. Give None in in_axes for what the problems share")


def to_front(inputs: tuple[Any, ...], in_axes: Any) -> tuple[tuple[Any, ...], list[bool], int | None]:
    """Move the batch axes of `(x0, *args)` to the front.

    Returns the inputs, whether each of their numbers is batched, and the size of the batch if any is.
    """
    prefix = tuple(in_axes) if isinstance(in_axes, list) else in_axes
    if isinstance(prefix, tuple) and len(prefix) != len(inputs):
        raise ValueError(
            f"in_axes has {len(prefix)} entries, but needs {len(inputs)}: one for x0, and one for each of args"
        )
    axes: list[Any] = []

    def spread(axis: Any, subtree: Any) -> None:
        if axis is not None and any(map(_is_sparse, jax.tree.leaves(subtree, is_leaf=_is_sparse))):
            raise ValueError("a sparse matrix must be shared by the whole batch: give it None in in_axes")
        axes.extend([axis] * len(jax.tree.leaves(subtree)))

    try:
        jax.tree.map(spread, prefix, inputs, is_leaf=lambda node: node is None)
    except ValueError as error:
        raise ValueError(f"in_axes={in_axes!r} does not fit (x0, *args): {error}") from None

    paths, tree = jax.tree.flatten_with_path(inputs)
    leaves = []
    batched = []
    sizes = {}
    for (path, leaf), axis in zip(paths, axes, strict=True):
        if axis is not None and is_foreign(leaf):
            raise TypeError(f"{input_name(path)} must be an array to be batched")
        if is_number(leaf):
            batched.append(axis is not None)
            if axis is not None:
                if isinstance(axis, bool) or not isinstance(axis, int):
                    raise ValueError(f"in_axes must hold integers or None, not {axis!r}")
                if not -np.ndim(leaf) <= axis < np.ndim(leaf):
                    raise ValueError(
                        f"{input_name(path)} has shape {np.shape(leaf)}, so it has no batch axis {axis}. "
                        "To share it between the problems, give it None in in_axes"
                    )
                leaf = as_array(leaf)
                leaf = (jnp if isinstance(leaf, jax.Array) else np).moveaxis(leaf, axis, 0) if axis else leaf
                sizes[input_name(path)] = len(leaf)
        leaves.append(leaf)
    if len(set(sizes.values())) > 1:
        raise _unequal(sizes, inputs)
    return jax.tree.unflatten(tree, leaves), batched, next(iter(sizes.values()), None)
