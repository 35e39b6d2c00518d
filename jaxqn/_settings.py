"""Settings objects: how they become pytrees, and how their values are checked."""

import dataclasses
import numbers
import os
from collections.abc import Callable, Collection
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


def jax_setting(name: str) -> Any:
    """Return one of JAX's settings, as it stands on this thread."""
    return getattr(jax.config, name)


def switched_on(name: str) -> bool:
    """Tell whether an environment variable is set to anything but 0."""
    return os.environ.get(name, "").strip() not in ("", "0")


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


def choice(name: str, value: Any, valid: Collection[str]) -> str:
    """Return `value` if it is one of `valid`."""
    if not isinstance(value, str) or value not in valid:
        raise ValueError(f"{name}={value!r} is not valid; choose from {', '.join(map(repr, valid))}")
    return value


def flag(name: str, value: Any) -> bool:
    """Return `value` if it is a boolean."""
    if not isinstance(value, bool | np.bool_):
        raise ValueError(f"{name} must be True or False, not {value!r}")
    return bool(value)


def whole(name: str, value: Any, least: int) -> int:
    """Return `value` if it is an integer of at least `least`."""
    if isinstance(value, bool) or not isinstance(value, numbers.Integral) or int(value) < least:
        raise ValueError(f"{name} must be an integer of at least {least}, not {value!r}")
    return int(value)


def real(name: str, value: Any, valid: Callable[[float], bool], wanted: str) -> Real:
    """Return `value` if it is one real number that passes `valid`.

    A traced value is not known yet, so only its shape is checked.
    """
    if isinstance(value, jax.Array | np.ndarray | list | tuple) and np.ndim(value) != 0:
        raise ValueError(f"{name} must be one number, not {np.shape(value)} of them; sweep it with jax.vmap")
    if isinstance(value, jax.core.Tracer):
        return value  # type: ignore[return-value]
    number = value.item() if isinstance(value, jax.Array | np.ndarray) else value
    if isinstance(number, bool) or not isinstance(number, numbers.Real) or not valid(float(number)):
        raise ValueError(f"{name} must be {wanted}, not {value!r}")
    return float(number)


def positive(name: str, value: Any) -> Real:
    """Return `value` if it is a finite number above zero."""
    return real(name, value, lambda v: 0 < v < np.inf, "a finite number above 0")


def between(name: str, value: Any, low: float, high: float) -> Real:
    """Return `value` if it lies strictly between `low` and `high`."""
    return real(name, value, lambda v: low < v < high, f"a number between {low:g} and {high:g}")


def optional(name: str, value: Any) -> Real | None:
    """Return `value` if it is None or a finite number above zero."""
    return None if value is None else positive(name, value)
