"""`curve_fit`: its arguments, and what it does about a failure."""

import math
import warnings
from collections.abc import Callable, Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax.sharding import Mesh

from jaxqn import _checks as check
from jaxqn._pytrees import PyTree
from jaxqn.fit.losses import LOSSES, POISSON
from jaxqn.interop.curves import inputs
from jaxqn.interop.curves.fitter import Curves, Fitter
from jaxqn.interop.curves.inputs import Shape
from jaxqn.interop.curves.result import CurveFit, curve_shape
from jaxqn.posing.narrowing import loses_variation
from jaxqn.programs.deferred import under_transformation
from jaxqn.solve.options import Batch, FitOptions

_INSTEAD = {
    ("maxfev", "max_nfev"): "use maxiter",
    ("jac", "Dfun", "col_deriv", "epsfcn", "diff_step", "jac_sparsity"): "JAX differentiates the model",
    ("ftol", "xtol", "gtol"): "a fit goes on until it is at a minimum",
    ("method", "x_scale", "diag", "factor", "tr_solver", "tr_options"): "the method and the scales are chosen for you",
    ("full_output",): "the result has status, chisq and dof",
    ("check_finite",): "use nan_policy",
    ("verbose",): "use progress",
}


def curve_fit(
    f: Callable[..., Any],
    xdata: Any,
    ydata: Any,
    p0: Any = None,
    sigma: Any = None,
    absolute_sigma: bool = False,
    *,
    bounds: Any = (-math.inf, math.inf),
    nan_policy: str | None = None,
    loss: str = "linear",
    f_scale: float = 1.0,
    maxiter: int = 1000,
    devices: Mesh | Sequence[Any] | None = None,
    progress: bool = False,
    **others: Any,
) -> CurveFit:
    """Fit `f(xdata, *params)` to one curve or to a stack of them, as `scipy.optimize.curve_fit` does to one.

    The fit has the precision of `ydata`. NumPy's float64 and integers are fitted in float64 whatever JAX's
    setting, outside a JAX transformation and on a device that has it.

    Args:
        f: The model, written in `jax.numpy`.
        xdata: What the model is given first. All curves share it.
        ydata: The data. Axes in front of the shape that `f` returns are a batch. Masked entries are left out.
        p0: The start, with the parameters on its last axis. It broadcasts against the batch. None is SciPy's.
        sigma: Standard deviations, which broadcast against `ydata`; or the covariance matrix of a curve's points.
        absolute_sigma: Take `sigma` as it is. Otherwise only its ratios count, and the noise is estimated from the fit.
        bounds: `(lower, upper)`, or SciPy's `Bounds`. Each broadcasts as `p0` does.
        nan_policy: `"omit"` leaves NaN out, and `"raise"` refuses it. None refuses it in one curve, and in a batch
            lets that curve fail.
        loss: One of `least_squares`'s, or `"poisson"`: maximum likelihood for counts, which needs no `sigma`.
        f_scale: As for `least_squares`.
        maxiter: The most steps in a fit.
        devices: As for `minimize_batch`.
        progress: Show a bar.
        others: SciPy's other arguments, which are refused.

    Returns:
        A `CurveFit`, which unpacks as `popt, pcov`.

    Raises:
        RuntimeError: If a single fit fails. A batch warns instead. Under a transformation, read `success`.

    Example:
        >>> import jax.numpy as jnp, jaxqn
        >>> popt, pcov = jaxqn.curve_fit(lambda t, a, k: a * jnp.exp(-k * t), [0, 1, 2, 3], [8, 4, 2, 1])
        >>> popt.round(3).tolist()
        [8.0, 0.693]
    """
    for name in others:
        instead = [advice for names, advice in _INSTEAD.items() if name in names]
        raise TypeError(f"jaxqn.curve_fit has no argument {name!r}" + "".join(f": {advice}" for advice in instead))
    if not callable(f):
        raise TypeError(f"the model must be a function, not {type(f).__name__}")
    if nan_policy is not None:
        check.choice("nan_policy", nan_policy, ("raise", "omit"))
    if check.choice("loss", loss, (*LOSSES, POISSON)) == POISSON and sigma is not None:
        raise ValueError("loss='poisson' takes its noise from the counts, so it cannot go with sigma")
    errors = "absolute" if absolute_sigma or loss == POISSON else True
    options = FitOptions(loss=loss, f_scale=f_scale, errors=errors, errors_on_bounds=True, gtol=None, maxiter=maxiter)
    batch = Batch.checked(in_axes=None, chain=None, lanes=None, devices=devices, progress=progress)

    traced = under_transformation()
    points = inputs.as_points(xdata)
    y = inputs.as_numbers("ydata", ydata)
    dtype = _precision(points, y, traced, batch)
    with jax.enable_x64(jax.config.jax_enable_x64 if traced else dtype == np.float64):  # type: ignore[attr-defined]
        start = None if p0 is None else inputs.as_start(p0)
        names = inputs.parameter_names(f, None if start is None else start.shape[-1])
        curve = curve_shape(f, inputs.in_dtype(points, dtype), len(names), dtype)
        shape = inputs.batch_shape(y.shape, curve)
        sigma, covariance = _noise(sigma, shape, curve)
        curves = Curves(y, sigma, *_start_and_bounds(start, bounds, shape, len(names)))
        _check_values(points=points, curves=curves, batch=shape, curve=curve, nan_policy=nan_policy, loss=loss)
        has_gaps = nan_policy == "omit" or any(map(np.ma.isMaskedArray, jax.tree.leaves((points, y, sigma))))
        if has_gaps and shape and covariance is not None:
            raise ValueError("a covariance for sigma cannot go with missing points in a batch; fit those curves singly")
        points = inputs.in_dtype(points, dtype)
        unseen = None
        if has_gaps:
            points, unseen = _without_gaps(points, curve)
        fitter = Fitter(
            f=f,
            points=points,
            unseen=unseen,
            covariance=covariance,
            curve=curve,
            count=len(names),
            dtype=dtype,
            omits_nan=nan_policy == "omit",
            has_gaps=has_gaps,
            options=options.checked(),
            batch=batch,
        )
        fitted = fitter.fit_all(curves, shape, in_parts=not traced) if shape else fitter.fit(curves, None)
    fit = CurveFit(**fitted._asdict(), names=names, model=f)
    if not isinstance(fit.status, jax.core.Tracer) and not traced:
        _report(fit)
    return fit


def _precision(points: PyTree, y: Any, traced: bool, batch: Batch) -> np.dtype:
    """Return the dtype to fit in. Float32 data is fitted in float64 only if float32 would blur `xdata`."""
    narrow = y.dtype.kind not in "biu" and y.dtype.itemsize <= 4
    blurred = any(
        isinstance(leaf, np.ndarray)
        and leaf.size
        and loses_variation(np.ma.filled(leaf.astype(float), np.nan), np.dtype(np.float32))
        for leaf in jax.tree.leaves(points)
    )
    device = jax.local_devices()[0] if batch.mesh is None else batch.mesh.devices.flat[0]
    has_float64 = jax.config.jax_enable_x64 if traced else device.platform != "tpu"  # type: ignore[attr-defined]
    if blurred and not has_float64:
        warnings.warn(
            "xdata will be rounded to float32, which loses much of how it varies; subtract an offset", stacklevel=3
        )
    return np.dtype(np.float64 if has_float64 and (blurred or not narrow) else np.float32)


def _noise(sigma: Any, batch: Shape, curve: Shape) -> tuple[Any, Any]:
    """Return `sigma` as standard deviations or as a covariance, and None for the other."""
    if sigma is None:
        return None, None
    sigma = inputs.as_numbers("sigma", sigma)
    points = math.prod(curve)
    if sigma.shape == (points, points) and not inputs.broadcasts(sigma.shape, batch + curve):
        return None, sigma
    inputs.require_broadcast(
        "sigma", sigma, batch + curve, f"ydata's. A covariance would have shape {(points, points)}"
    )
    return sigma, None


def _start_and_bounds(start: Any, bounds: Any, batch: Shape, count: int) -> tuple[Any, Any, Any]:
    """Return `p0` and the bounds. Bounds that are all infinite are None."""
    lower, upper = inputs.as_bounds(bounds)
    meaning = "the batch's shape and then the parameters"
    for bound in (lower, upper):
        inputs.require_broadcast("a bound", bound, (*batch, count), meaning)
    if start is None:
        start = inputs.usual_start(lower, upper, count)
    inputs.require_broadcast("p0", start, (*batch, count), meaning)
    if any(isinstance(array, jax.Array) for array in (lower, upper)):
        return start, lower, upper
    checkable = not batch and not isinstance(start, jax.Array) and np.all(lower <= upper)
    if checkable and np.any((start < lower) | (start > upper)):
        raise ValueError(f"p0 is outside the bounds: it is {start}, and they are {lower} and {upper}")
    return (start, None, None) if np.all(lower == -np.inf) and np.all(upper == np.inf) else (start, lower, upper)


def _check_values(
    points: PyTree, curves: Curves, batch: Shape, curve: Shape, nan_policy: str | None, loss: str
) -> None:
    """Refuse what is wrong for every curve. What is wrong in one curve of a batch fails only that."""
    count = curves.p0.shape[-1]
    if math.prod(curve) < count and curves.lower is None:
        raise TypeError(f"a curve has {math.prod(curve)} points, which cannot determine {count} parameters")
    shared = {"xdata": [leaf for leaf in jax.tree.leaves(points) if isinstance(leaf, np.ndarray)]}
    if isinstance(curves.y, np.ndarray) and (not batch or nan_policy == "raise"):
        shared["ydata"] = [curves.y]
    for name, arrays in shared.items():
        for array in (array for array in arrays if array.size and array.dtype.kind not in "biu"):
            extremes = np.ma.filled(np.ma.array([array.min(), array.max()]), 0)  # these need no copy, and show any NaN
            if nan_policy != "omit" and not np.isfinite(extremes).all():
                raise ValueError(f"{name} holds NaN or infinity. To leave NaN out, pass nan_policy='omit'")
    if batch or not isinstance(curves.y, np.ndarray):
        return
    if loss == POISSON and np.ma.any(curves.y < 0):
        raise ValueError("loss='poisson' needs counts, but ydata has a negative value")
    if isinstance(curves.sigma, np.ndarray) and np.ma.any((curves.sigma == 0) & (curves.y == curves.y)):
        raise ValueError("sigma holds a 0. If it is the square root of counts, use loss='poisson' in its place")


def _without_gaps(points: PyTree, curve: Shape) -> tuple[PyTree, Any]:
    """Put a usable number where `xdata` is NaN. Also returns the points of a curve at which it was."""
    unseen: Any = np.zeros(curve, bool)

    def filled(leaf: Any) -> Any:
        nonlocal unseen
        if not inputs.is_array(leaf):
            return leaf
        xp = jnp if isinstance(leaf, jax.Array) else np
        gaps = xp.isnan(leaf)
        if leaf.shape[leaf.ndim - len(curve) :] != curve:
            if xp is np and gaps.any():
                raise ValueError(f"xdata has NaN, but its shape {leaf.shape} does not end with a curve's, {curve}")
            return leaf
        missing = gaps.reshape(-1, *curve).any(axis=0)
        unseen = unseen | missing
        rows = leaf.reshape(-1, missing.size)
        usable = rows[:, xp.argmin(missing.ravel())]
        return xp.where(missing.ravel()[None], usable[:, None], rows).reshape(leaf.shape)

    return jax.tree.map(filled, points), unseen


def _report(fit: CurveFit) -> None:
    """Unpacking hides `success`, so a failure must be heard of."""
    if fit.status.ndim:
        if failed := int(np.sum(~fit.success)):
            warnings.warn(
                f"{failed:,} of {fit.status.size:,} fits failed ({fit._failures()}); see fit.success",
                RuntimeWarning,
                stacklevel=3,
            )
    elif not fit.success:
        raise RuntimeError(f"Optimal parameters not found: {fit._message}")
    elif not np.isfinite(fit.stderr).all():
        from scipy.optimize import OptimizeWarning

        unknown = ", ".join(name for name, error in zip(fit.names, fit.stderr, strict=True) if not np.isfinite(error))
        warnings.warn(
            f"the covariance could not be estimated: the data does not determine {unknown}",
            OptimizeWarning,
            stacklevel=3,
        )
