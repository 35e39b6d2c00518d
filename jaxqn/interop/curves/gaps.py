"""Leaving points out of a curve.

SciPy deletes them, so that a model which looks along `xdata`, as `cumsum` does, never sees them. For any other model
a mask does the same and keeps the shapes, so nothing is compiled again.
"""

import contextlib
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from jaxqn._pytrees import PyTree
from jaxqn.interop.curves.inputs import Shape, array_module, in_dtype, is_array
from jaxqn.interop.curves.model import Model
from jaxqn.posing.foreign import converted, is_table


class Gaps(NamedTuple):
    """A model, and what is to be left out of the data for it."""

    model: Model
    points: PyTree  # its `xdata`, as the user would see it
    curve: Shape  # without the points that are deleted
    masks: bool = False  # points may be masked. NaN marks them, in the data that a solve gets
    omits_nan: bool = False  # NaN in the user's data is masked too
    kept: np.ndarray | None = None  # the points that are not deleted, if any are
    unseen: Any = False  # the points that are masked since `xdata` is missing there

    @property
    def whole(self) -> Shape:
        """The shape of a curve before any point is deleted."""
        return self.curve if self.kept is None else self.kept.shape

    def shortened(self, array: Any) -> Any:
        """Delete points from the last axis of an array."""
        return array if self.kept is None or array is None else array[..., self.kept]

    def marked(self, y: Any, sigma: Any, dtype: np.dtype) -> Any:
        """Return shortened data in a dtype, with NaN at just the points that are masked."""
        values = in_dtype(y, dtype)
        if not self.masks:
            return values
        xp = array_module(values, self.unseen)
        masked = np.ma.getmask(y) | np.ma.getmask(sigma) | self.unseen
        return xp.where(masked, np.nan, values if self.omits_nan else xp.where(xp.isnan(values), np.inf, values))


def _runs_along(leaf: Any, curve: Shape) -> bool:
    return is_array(leaf) and leaf.shape[leaf.ndim - len(curve) :] == curve


def _missing(points: PyTree, curve: Shape) -> Any:
    """Return the points of a curve at which `xdata` is NaN."""
    missing: Any = np.zeros(curve, bool)
    for leaf in jax.tree.leaves(points):
        if not is_array(leaf) or not jnp.issubdtype(leaf.dtype, jnp.floating):
            continue
        gaps = array_module(leaf).isnan(leaf)
        if _runs_along(leaf, curve):
            missing = missing | gaps.reshape(-1, *curve).any(axis=0)
        elif isinstance(gaps, np.ndarray) and gaps.any():
            raise ValueError(f"xdata has NaN, but its shape {leaf.shape} does not end with a curve's, {curve}")
    return missing


def _changed(points: PyTree, curve: Shape, change: Callable[[Any], Any]) -> PyTree:
    return jax.tree.map(lambda leaf: change(leaf) if _runs_along(leaf, curve) else leaf, points)


def _looks_along(model: Model, gaps: Any, start: Any) -> Any:
    """Tell whether the model's other points depend on `xdata` in the gaps: NaN there would spread to them."""

    def holed(leaf: Any) -> Any:
        return jnp.where(jnp.broadcast_to(gaps, leaf.shape), np.nan, leaf)

    with jax.debug_nans(False):
        curve = model._replace(points=_changed(model.points, gaps.shape, holed)).at(start, gaps.shape)
        return jnp.any(jnp.isnan(curve) & ~gaps)


def _filled(leaf: Any, missing: Any) -> Any:
    """Put a usable number where `xdata` is missing, so that no derivative is NaN."""
    xp = array_module(leaf, missing)
    rows = leaf.reshape(-1, missing.size)
    usable = rows[:, xp.argmin(missing.ravel())]
    return xp.where(missing.ravel()[None], usable[:, None], rows).reshape(leaf.shape)


def leave_out(f: Callable[..., Any], gaps: Gaps, single: np.ndarray | None, start: Any) -> Gaps:
    """Leave out the points at which `xdata` is missing, or at which the data of a `single` curve is NaN."""
    model, curve = gaps.model, gaps.curve
    points = in_dtype(gaps.points, start.dtype, keeps_labels=True)
    absent = np.zeros(curve, bool) if single is None else np.isnan(np.ma.getdata(single))
    missing = _missing(points, curve)
    deletable = isinstance(missing, np.ndarray) and len(curve) == 1 and not is_table(points)
    if deletable and (missing.any() or absent.any() and (model.f is not f or _looks_along(model, absent, start))):
        kept = ~(missing | absent)
        fewer = _changed(converted(points), curve, lambda leaf: leaf[..., kept])
        with contextlib.suppress(TypeError, ValueError):  # the model may hold arrays of the whole length
            if (shorter := Model.of(f, fewer, len(start), start.dtype)).shape in ((), (kept.sum(),)):
                return gaps._replace(model=shorter, points=fewer, curve=(int(kept.sum()),), kept=kept)
    if isinstance(missing, np.ndarray) and not missing.any():
        return gaps

    # What could not be deleted is masked. If the model would notice, it gets the NaN, and the fit fails.
    noticed = _looks_along(model, missing, start)

    def masked(leaf: Any) -> Any:
        return jnp.where(noticed, leaf, _filled(leaf, missing))

    return gaps._replace(model=model._replace(points=_changed(model.points, curve, masked)), unseen=missing)
