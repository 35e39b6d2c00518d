"""The dtype of a curve fit. SciPy's is always float64; ours follows `ydata` wherever float32 will do."""

import contextlib
import warnings
from collections.abc import Callable
from typing import Any, TypeVar

import jax
import numpy as np
from jax.sharding import Mesh

from jaxqn._pytrees import PyTree
from jaxqn._settings import jax_setting
from jaxqn.interop.curves.inputs import is_array
from jaxqn.interop.curves.model import Model
from jaxqn.posing.narrowing import loses_variation

T = TypeVar("T")
_WIDE, _NARROW = np.dtype(np.float64), np.dtype(np.float32)
_SAMPLE = 4096  # entries of the data, from which to tell its size
_WIDEST = 1e12  # of data in float32, and its inverse: beyond, sums of squares and variances come near the limits


def dtypes(
    f: Callable[..., Any], points: PyTree, y: Any, count: int, traced: bool, mesh: Mesh | None
) -> tuple[np.dtype, np.dtype]:
    """Return the dtype to fit in, and that of the result."""
    device = jax.local_devices()[0] if mesh is None else mesh.devices.flat[0]
    has_float64 = jax_setting("jax_enable_x64") if traced else device.platform != "tpu"
    blurred = _is_blurred(points)
    if not has_float64:
        if blurred:
            message = "xdata will be rounded to float32, which loses much of how it varies; subtract an offset"
            warnings.warn(message, stacklevel=3)
        return _NARROW, _NARROW
    if y.dtype.kind in "biu" or y.dtype.itemsize > _NARROW.itemsize or blurred or _is_extreme(y):
        return _WIDE, _WIDE
    return _WIDE if not traced and _is_one_wide_curve(f, points, y, count) else _NARROW, _NARROW


def narrowed(tree: T, dtype: np.dtype) -> T:
    """Give the floats of a result their dtype."""
    with np.errstate(over="ignore", under="ignore"):
        return jax.tree.map(lambda leaf: leaf.astype(dtype, copy=False) if leaf.dtype.kind == "f" else leaf, tree)


def _is_blurred(points: PyTree) -> bool:
    """Tell whether float32 would lose much of how `xdata` varies."""
    arrays = [leaf for leaf in jax.tree.leaves(points) if isinstance(leaf, np.ndarray) and is_array(leaf) and leaf.size]
    return any(loses_variation(np.ma.filled(array.astype(float), np.nan), _NARROW) for array in arrays)


def _is_extreme(y: Any) -> bool:
    """Tell from a sample whether the data is tiny or huge."""
    if not isinstance(y, np.ndarray):
        return False
    sizes = np.abs(np.ma.filled(y.flat[:: 1 + y.size // _SAMPLE], 0).astype(float))
    size = sizes[np.isfinite(sizes)].max(initial=0)
    return bool(size > _WIDEST or 0 < size < 1 / _WIDEST)


def _is_one_wide_curve(f: Callable[..., Any], points: PyTree, y: Any, count: int) -> bool:
    """Tell whether there is a single curve, where float32 would save no time, and the model keeps to float64."""
    with contextlib.suppress(Exception), jax.enable_x64(True):  # a model may work in float32 alone
        model = Model.of(f, points, count, _WIDE)
        return y.ndim <= max(1, len(model.shape)) and not model.narrows
    return False
