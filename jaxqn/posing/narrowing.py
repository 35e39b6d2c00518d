"""Noticing what is lost when JAX, with its default setting, narrows 64-bit data to 32 bits."""

import warnings
from typing import Any

import jax
import numpy as np

_SAMPLE = 64  # entries along each axis, so that the check costs the same for any size of array
_SERIOUS = 1e-4  # a rounding error, as a share of the range of the data
_JITTER = 1e-14  # a relative range that is only float64's own rounding
_CURE = "or turn on 64 bits with jax.config.update('jax_enable_x64', True)"


def _check_integers(name: str, array: np.ndarray, narrow: np.dtype) -> None:
    limits = np.iinfo(narrow)
    for extreme in (array.min(), array.max()):
        if not limits.min <= extreme <= limits.max:
            raise ValueError(
                f"{name} holds {extreme}, which JAX would wrap around on the way to {narrow}. "
                f"Subtract an offset from it first, {_CURE}"
            )


def loses_variation(array: np.ndarray, narrow: np.dtype) -> bool:
    """Tell whether rounding blurs how the values vary along any axis."""
    sample = array[tuple(slice(None, None, 1 + length // _SAMPLE) for length in array.shape[:2])]
    sample = sample[tuple(slice(None if axis < 2 else 2) for axis in range(array.ndim))]
    with np.errstate(all="ignore"):
        error = np.abs(sample.astype(narrow) - sample)
        for axis in range(min(sample.ndim, 2)):
            spread = np.fmax.reduce(sample, axis) - np.fmin.reduce(sample, axis)
            varies = spread > _JITTER * np.fmax.reduce(np.abs(sample), axis)
            blurred = varies & (np.fmax.reduce(error, axis) > _SERIOUS * spread)
            # Among many short lines of ordinary data, a few are nearly constant by chance.
            if blurred.any() and (sample.shape[axis] > _SAMPLE // 8 or blurred.all()):
                return True
    return False


def check_narrowing(name: str, leaf: Any) -> None:
    """Refuse integers that would wrap, and warn of floats whose variation would be lost."""
    if not isinstance(leaf, np.ndarray | np.generic) or leaf.dtype.kind not in "iuf" or not leaf.size:
        return
    narrow = np.dtype(jax.dtypes.canonicalize_dtype(leaf.dtype))
    if narrow == leaf.dtype:
        return
    if narrow.kind != "f":
        _check_integers(name, np.asarray(leaf), narrow)
    elif loses_variation(np.asarray(leaf), narrow):
        warnings.warn(
            f"{name} is {leaf.dtype}, and JAX will round it to {narrow}, which loses much of how it varies. "
            f"Subtract an offset from it or rescale it first, {_CURE}",
            stacklevel=2,
        )
