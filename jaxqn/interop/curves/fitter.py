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
from jaxqn.fit.losses import POISSON, weighed
from jaxqn.interop.curves.gaps import Gaps
from jaxqn.interop.curves.inputs import Shape, array_module, in_dtype, whitening
from jaxqn.linalg import ceil_div, dot, tiny, where
from jaxqn.solve.entry import solve_batch, solve_one
from jaxqn.solve.options import Batch, FitOptions
from jaxqn.solve.problems import pose_fit
from jaxqn.solve.result import Result
from jaxqn.step.status import Status

_PART = 2**24  # bytes of data


class Curves(NamedTuple):
    """What may differ between the curves. Each broadcasts against the batch, followed by its own shape."""

    y: Any
    sigma: Any
    p0: Any
    lower: Any
    upper: Any


class Fitted(NamedTuple):
    """The arrays of a `CurveFit`, and the count of evaluations."""

    x: Any
    cov: Any
    stderr: Any
    status: Any
    chisq: Any
    dof: Any
    grade: Any
    nfev: Any


@dataclasses.dataclass(frozen=True)
class Fitter:
    """What all the curves share."""

    gaps: Gaps
    covariance: Any  # of the points, in the place of `sigma`
    count: int  # of parameters
    dtype: np.dtype
    may_lack_points: bool  # it may have fewer points than parameters, as a single fit by SciPy's "trf" may
    options: FitOptions
    batch: Batch
    callback: Callable[[Result], Any] | None

    def residuals(self, p: Array, points: PyTree, y: Array, sigma: Any, W: Any, unit: Any) -> Any:
        """Return one curve's weighted residuals in some `unit` or, for counts, the expected and the observed."""
        model = self.gaps.model._replace(points=points).at(p, self.curve).astype(y.dtype)
        seen = ~jnp.isnan(y) if self.gaps.masks else True
        if self.gaps.masks:
            model = where(seen, model, 0)
            y = where(seen, y, 0)
        if self.options.loss == POISSON:
            return model, where(y >= 0, y, jnp.nan)
        r = model - y if unit is None else (model - y) * (1 / unit)
        if W is not None:
            r = dot(W, r.ravel()).reshape(self.curve)
        if sigma is not None:
            r /= where(seen, jnp.broadcast_to(sigma, self.curve), 1)
        # Least squares takes a residual for a gap if it and its derivatives are 0. This keeps a true point from that.
        return r + where(seen, jnp.full_like(r, tiny(r)), 0)

    @property
    def curve(self) -> Shape:
        """The shape of the curves that are fitted."""
        return self.gaps.curve

    @property
    def _axes(self) -> tuple[int, ...]:
        return tuple(range(-len(self.curve), 0))

    def _unit(self, y: Any, sigma: Any, W: Any) -> Any:
        """Return a power of 2 to divide each curve's residuals by, so that float32 can hold their squares.

        It brings them to the size of √y. Then the columns of J are about √y for a shape, and 1/√y for an amplitude.
        """
        if self.dtype != np.float32 or self.options.loss != "linear":
            return None
        xp = array_module(y, sigma, W)

        def exponent(sizes: Any, axes: Any) -> Any:
            return xp.frexp(xp.max(xp.where(xp.isfinite(sizes), xp.abs(sizes), 0), axis=axes))[1]

        y, sigma, W = jax.lax.stop_gradient((y, sigma, W)) if xp is jnp else (y, sigma, W)
        power = exponent(y, self._axes) // 2
        if sigma is not None:
            power = power - exponent(sigma, self._axes)
        if W is not None:
            power = power + exponent(W, None)
        return xp.ldexp(np.float32(1), power)

    def _arguments(self, curves: Curves) -> tuple[Any, Any, Any]:
        """Return what `residuals` takes of the data: `y`, `sigma` and `W`."""
        if curves.sigma is not None:  # one number and many that are equal then give the same digits
            curves = curves._replace(
                sigma=_broadcast(curves.sigma, np.broadcast_shapes(curves.sigma.shape, self.gaps.whole))
            )
        y, sigma = map(self.gaps.shortened, (curves.y, curves.sigma))
        y = self.gaps.marked(y, sigma, self.dtype)
        W = None
        if self.covariance is not None:
            covariance = self.gaps.shortened(self.gaps.shortened(self.covariance).T).T
            W = in_dtype(whitening(covariance, self._seen(y).ravel()), self.dtype)
        return y, in_dtype(sigma, self.dtype), W

    def _seen(self, y: Any) -> Any:
        return ~array_module(y).isnan(y) if self.gaps.masks else np.ones(self.curve, bool)

    def of_parameters(self, curves: Curves) -> Callable[[Array], Array]:
        """Return a single curve's weighted residuals at the points that are seen, as a function of its parameters."""
        y, sigma, W = self._arguments(curves)
        seen = self._seen(y)

        def residuals(p: Array) -> Array:
            r = self.residuals(p, self.gaps.model.points, y, sigma, W, None)
            if self.options.loss == POISSON:
                r = weighed(POISSON, jnp.concatenate(r, axis=None), jnp.zeros((0, 2 * y.size), y.dtype), None).r
            return r.ravel()[seen.ravel()]

        return residuals

    def _solve(self, curves: Curves, args: tuple[Any, ...], varies: Curves | None) -> Result:
        p0, lower, upper = in_dtype((curves.p0, curves.lower, curves.upper), self.dtype)
        options = dataclasses.replace(self.options, lower=lower, upper=upper)
        args = self.gaps.model.points, *args
        if varies is None:
            posed = pose_fit(self.residuals, p0, args, options)
            return solve_one(posed, options.errors, self.callback, self.batch.progress)
        axes = (0 if varies.p0 else None, None, 0, 0 if varies.sigma else None, None, 0)
        batch = dataclasses.replace(self.batch, in_axes=axes, progress=False)
        return solve_batch(lambda: pose_fit(self.residuals, p0, args, options, batch), options.errors, batch)

    def fit(self, curves: Curves, varies: Curves | None) -> Fitted:
        """Fit one curve, or a part with one leading axis on those of its arrays that `varies` names."""
        y, sigma, W = self._arguments(curves)
        xp = array_module(y, sigma, curves.lower, curves.upper)
        fixed: Any = np.zeros(self.count, bool)
        if curves.lower is not None:
            fixed = xp.broadcast_arrays(xp.equal(*in_dtype((curves.lower, curves.upper), self.dtype)), fixed)[0]
        free = xp.sum(~fixed, axis=-1, dtype=np.int32)
        seen = self._seen(y)
        dof = seen.sum(axis=self._axes, dtype=np.int32) - free

        # A curve with too few points that have any weight is spoiled, so that it fails at its first evaluation.
        weighted = seen if sigma is None else xp.logical_and(*xp.broadcast_arrays(seen, ~xp.isinf(sigma)))
        too_few = weighted.sum(axis=self._axes) < (xp.minimum(free, 1) if self.may_lack_points else free)
        if xp is jnp or too_few.any():
            y = xp.where(too_few.reshape(too_few.shape + (1,) * len(self.curve)), np.inf, y)

        unit = self._unit(y, sigma, W)
        result = self._solve(curves, (y, sigma, W, unit), varies)
        fitted = Fitted(
            result.x, result.cov, result.stderr, result.status, 2 * result.fun, dof, result.grade, result.nfev
        )
        if not isinstance(result.fun, jax.core.Tracer):
            fitted, unit, fixed, too_few = jax.tree.map(np.array, (fitted, unit, fixed, too_few))
        return self._finished(fitted, unit, fixed, too_few)

    def _finished(self, fitted: Fitted, unit: Any, fixed: Any, too_few: Any) -> Fitted:
        """Undo the residuals' unit, give the `fixed` parameters no error, and name the failure of `too_few` points."""
        xp = array_module(fitted.x)
        chisq, cov, stderr = fitted.chisq, fitted.cov, fitted.stderr
        with np.errstate(over="ignore", under="ignore"):
            if unit is not None:
                chisq = chisq * unit * unit
            if unit is not None and self.options.errors == "absolute":
                stderr = stderr / unit[..., None]
                cov = cov / unit[..., None, None] / unit[..., None, None]
        fixed = xp.broadcast_to(fixed, stderr.shape)
        return fitted._replace(
            cov=xp.where(fixed[..., None] | fixed[..., None, :], 0, cov),
            stderr=xp.where(fixed, 0, stderr),
            status=xp.where(too_few, np.int32(Status.TOO_FEW_POINTS), fitted.status),
            chisq=chisq,
            dof=0 * fitted.status + fitted.dof,
        )

    def fit_all(self, curves: Curves, shape: Shape, in_parts: bool) -> Fitted:
        """Fit a batch of any shape."""
        own = Curves(self.gaps.whole, self.gaps.whole, *[(self.count,)] * 3)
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
    return array if array.shape == shape else array_module(array).broadcast_to(array, shape)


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
