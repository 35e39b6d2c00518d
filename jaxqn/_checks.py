"""Checking the value of a setting. Each function returns it in its plain form, or raises an error that names it."""

import numbers
from collections.abc import Callable, Collection
from typing import Any

import jax
import numpy as np

from jaxqn._pytrees import Real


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
