"""Settings objects as pytrees: declaring them, casting them, and owning their arrays."""

import dataclasses
from typing import Any, TypeVar, dataclass_transform

import jax
import jax.numpy as jnp
import numpy as np
from jax.typing import DTypeLike

T = TypeVar("T")
Real = float | jax.Array
PyTree = Any


def static(metadata: dict[str, Any] | None = None, **options: Any) -> Any:
    """Mark a field as part of the pytree's structure, so that a change recompiles."""
    return dataclasses.field(metadata={"static": True, **(metadata or {})}, **options)


@dataclass_transform(frozen_default=True, field_specifiers=(static,))
def record(cls: type[T]) -> type[T]:
    """Make a frozen dataclass that is a pytree of its non-static fields."""
    return jax.tree_util.register_dataclass(dataclasses.dataclass(frozen=True)(cls))


def cast(settings: T, dtype: DTypeLike) -> T:
    """Give every real-valued setting the dtype that the solve works in."""
    return jax.tree.map(lambda leaf: jnp.asarray(leaf, dtype), owned(settings))


def narrowed(settings: T, dtype: DTypeLike) -> T:
    """Do as `cast` does, but on the host where it can, so that no wider number reaches a program."""

    def convert(leaf: Any) -> Any:
        return leaf.astype(dtype) if isinstance(leaf, jax.Array) else np.asarray(leaf, dtype)

    with np.errstate(over="ignore"):
        return jax.tree.map(convert, settings)


def owned(tree: T) -> T:
    """Copy the NumPy arrays in a tree.

    On a CPU, JAX reads them in place, and may do so after a call has returned. So whatever we keep,
    or hand to work that we do not wait for, goes through this.
    """
    return jax.tree.map(lambda leaf: np.array(leaf) if isinstance(leaf, np.ndarray) else leaf, tree)
