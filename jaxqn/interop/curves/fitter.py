"""Fitting a stack of curves a part at a time, so that memory does not grow with it."""

import dataclasses
import math
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxqn._pytrees import PyTree
from jaxqn.batch.progress import QuietBar
from jaxqn.fit.losses import POISSON
from jaxqn.interop.curves.inputs import Shape, in_dtype, whitening
from jaxqn.linalg import ceil_div, dot, tiny, where
from jaxqn.solve.entry import solve_batch, solve_one
from jaxqn.solve.options import Batch, FitOptions
from jaxqn.solve.problems import pose_fit

_PART = 2**24  # bytes of data


class Curves(NamedTuple):
    """What may differ between the curves. Each broadcasts against the batch, followed by its own shape."""

    y: Any
    sigma: Any
    p0: Any
    lower: Any
    upper: Any


class Fitted(NamedTuple):
    """The fields of a `CurveFit`."""

    x: Any
    cov: Any
    stderr: Any
    status: Any
    chisq: Any
    dof: Any
    grade: Any


def _module(array: Any) -> Any:
    return jnp if isinstance(array, jax.Array) else np


@dataclasses.dataclass(frozen=True)
class Fitter:
    """What all the curves share."""

    f: Callable[..., Any]
    points: PyTree
    unseen: Any  # the points at which `xdata` is missing, or None
    covariance: Any  # of the points, in the place of `sigma`
    curve: Shape
    count: int  # of parameters
    dtype: np.dtype
    omits_nan: bool
    has_gaps: bool  # points may be left out. NaN marks them, in the data that a solve gets
    options: FitOptions
    batch: Batch

    def residuals(self, p: Array, points: PyTree, y: Array, sigma: Array | None, W: Array | None) -> Any:
        """Return one curve's weighted residuals or, for counts, the expected and the observed."""
        model = jnp.broadcast_to(jnp.asarray(self.f(points, *p)), self.curve).astype(y.dtype)
        seen = ~jnp.isnan(y) if self.has_gaps else True
        if self.has_gaps:
            model = where(seen, model, 0)
            y = where(seen, y, 0)
        if self.options.loss == POISSON:
            return model, where(y >= 0, y, jnp.nan)
        r = model - y
        if W is not None:
            r = dot(W, r.ravel()).reshape(self.curve)
        if sigma is not None:
            r /= where(seen, jnp.broadcast_to(sigma, self.curve), 1)
        # Least squares takes a residual for a gap if it and its derivatives are 0. This keeps a true point from that.
        return r + where(seen, jnp.full_like(r, tiny(r)), 0)

    def _marked(self, curves: Curves) -> Any:
        """Return the data in the fit's dtype, with NaN at just the points that are left out."""
        y = in_dtype(curves.y, self.dtype)
        if not self.has_gaps:
            return y
        xp = jnp if any(isinstance(part, jax.Array) for part in (y, self.unseen)) else np
        gaps = np.ma.getmask(curves.y) | np.ma.getmask(curves.sigma) | (False if self.unseen is None else self.unseen)
        return xp.where(gaps, np.nan, y if self.omits_nan else xp.where(xp.isnan(y), np.inf, y))

    def fit(self, curves: Curves, varies: Curves | None) -> Fitted:
        """Fit one curve, or a part with one leading axis on those of its arrays that `varies` names."""
        y = self._marked(curves)
        xp = _module(y)
        seen = ~xp.isnan(y) if self.has_gaps else np.ones(self.curve, bool)
        W = None
        if self.covariance is not None:
            W = in_dtype(whitening(self.covariance, seen.ravel()), self.dtype)
        _, sigma, p0, lower, upper = in_dtype(curves._replace(y=None), self.dtype)
        options = dataclasses.replace(self.options, lower=lower, upper=upper)
        args = self.points, y, sigma, W
        if varies is None:
            result = solve_one(pose_fit(self.residuals, p0, args, options), options.errors, None, self.batch.progress)
        else:
            axes = (0 if varies.p0 else None, None, 0, 0 if varies.sigma else None, None)
            batch = dataclasses.replace(self.batch, in_axes=axes, progress=False)
            result = solve_batch(lambda: pose_fit(self.residuals, p0, args, options, batch), options.errors, batch)
        fields = result.x, result.cov, result.stderr, result.status, result.fun, result.grade
        x, cov, stderr, status, fun, grade = (
            fields if isinstance(result.fun, jax.core.Tracer) else jax.device_get(fields)
        )
        used = seen.sum(axis=tuple(range(seen.ndim - len(self.curve), seen.ndim)), dtype=np.int32)
        return Fitted(x, cov, stderr, status, chisq=2 * fun, dof=0 * status + used - self.count, grade=grade)

    def fit_all(self, curves: Curves, shape: Shape, in_parts: bool) -> Fitted:
        """Fit a batch of any shape."""
        own = Curves(self.curve, self.curve, *[(self.count,)] * 3)
        varies = Curves(
            *(array is not None and array.ndim > len(tail) for array, tail in zip(curves, own, strict=True))
        )
        total = math.prod(shape)

        def fit_rows(first: int, size: int) -> Fitted:
            parts = (
                _rows(array, shape, tail, first, size) if each else _without_batch(array, tail)
                for array, tail, each in zip(curves, own, varies, strict=True)
            )
            return self.fit(Curves(*parts), varies)

        largest = max(1, _PART // (self.dtype.itemsize * (math.prod(self.curve) + self.count**2)))
        size = ceil_div(total, ceil_div(total, largest)) if total and in_parts else total
        with QuietBar(total=total, unit="fit", disable=not self.batch.progress) as bar:
            whole = fit_rows(0, size)
            bar.update(size)
            if size < total:
                whole = jax.tree.map(lambda part: _extended(part, total), whole)
            for done in range(size, total, size or 1):
                first = min(done, total - size)  # parts have one size, so that they share a program
                for array, part in zip(whole, fit_rows(first, size), strict=True):
                    array[first : first + size] = part
                bar.update(min(size, total - done))
        return Fitted(*(array.reshape(shape + array.shape[1:]) for array in whole))


def _without_batch(array: Any, tail: Shape) -> Any:
    return None if array is None else _broadcast(array, tail)


def _broadcast(array: Any, shape: Shape) -> Any:
    if np.ma.isMaskedArray(array) and array.shape != shape:
        return np.ma.array(np.broadcast_to(array.data, shape), mask=np.broadcast_to(np.ma.getmask(array), shape))
    return array if array.shape == shape else _module(array).broadcast_to(array, shape)


def _rows(array: Any, batch: Shape, tail: Shape, first: int, size: int) -> Any:
    """Return some curves' parts of an array, and read no more of it than that."""
    array = _broadcast(array, batch + tail)
    if isinstance(array, jax.Array) or len(batch) == 1 or array.flags.c_contiguous or not size:
        return array.reshape(math.prod(batch), *tail)[first : first + size]
    return array[np.unravel_index(np.arange(first, first + size), batch)]


def _extended(part: np.ndarray, total: int) -> np.ndarray:
    whole = np.empty((total, *part.shape[1:]), part.dtype)
    whole[: len(part)] = part
    return whole
