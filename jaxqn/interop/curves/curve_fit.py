"""`curve_fit`: from SciPy's arguments to a fit."""

import dataclasses
import math
from collections.abc import Callable, Sequence
from typing import Any

import jax
import numpy as np
from jax.sharding import Mesh

from jaxqn import _checks as check
from jaxqn._pytrees import PyTree
from jaxqn.fit.losses import LOSSES, POISSON
from jaxqn.interop.curves import inputs, precision, reports
from jaxqn.interop.curves.fitter import Curves, Fitter
from jaxqn.interop.curves.gaps import Gaps, leave_out
from jaxqn.interop.curves.inputs import Shape
from jaxqn.interop.curves.keywords import Keywords, read_keywords
from jaxqn.interop.curves.model import Model, check_jacobian
from jaxqn.interop.curves.result import CurveFit
from jaxqn.interop.scipy_method import reporter
from jaxqn.programs.deferred import under_transformation
from jaxqn.solve.options import Batch, FitOptions
from jaxqn.solve.result import Result
from jaxqn.step.interface import NO_LIMIT


class _Default(int):
    """A limit that the caller has not chosen."""


_USUAL_STEPS = _Default(1000)


def curve_fit(
    f: Callable[..., Any],
    xdata: Any,
    ydata: Any,
    p0: Any = None,
    sigma: Any = None,
    absolute_sigma: bool = False,
    check_finite: bool | None = None,
    bounds: Any = (-math.inf, math.inf),
    method: str | None = None,
    jac: Callable[..., Any] | str | None = None,
    *,
    full_output: bool = False,
    nan_policy: str | None = None,
    loss: str = "linear",
    f_scale: float = 1.0,
    maxiter: int = _USUAL_STEPS,
    devices: Mesh | Sequence[Any] | None = None,
    progress: bool = False,
    **others: Any,
) -> Any:
    """Fit `f(xdata, *params)` to one curve or to a stack of them, as `scipy.optimize.curve_fit` does to one.

    The result has the precision of `ydata`. NumPy's float64 and integers are fitted in float64 whatever JAX's
    setting, outside a JAX transformation and on a device that has it.

    Args:
        f: The model, written in `jax.numpy`.
        xdata: What the model is given first. All curves share it.
        ydata: The data. Axes in front of the shape that `f` returns are a batch. Masked entries are left out.
        p0: The start, with the parameters on its last axis. It broadcasts against the batch. None is SciPy's.
        sigma: Standard deviations, which broadcast against `ydata`; or the covariance matrix of a curve's points.
        absolute_sigma: Take `sigma` as it is. Otherwise only its ratios count, and the noise is estimated from the fit.
        check_finite: True refuses NaN and infinity in the data, and False looks for none.
        bounds: `(lower, upper)`, or SciPy's `Bounds`. Each broadcasts as `p0` does. Equal ones fix a parameter.
        method: One of SciPy's. It decides which keywords are taken, and changes no answer.
        jac: The model's Jacobian, which is checked against JAX's at `p0`; or SciPy's name for a kind of difference.
        full_output: For one curve, return SciPy's `popt, pcov, infodict, mesg, ier`.
        nan_policy: `"omit"` leaves NaN out, and `"raise"` refuses it. None refuses it in one curve, and in a batch
            lets that curve fail.
        loss: One of `least_squares`'s, or `"poisson"`: maximum likelihood for counts, which needs no `sigma`.
        f_scale: As for `least_squares`.
        maxiter: The most steps in a fit. If only `maxfev` is given, there is no such limit.
        devices: As for `minimize_batch`.
        progress: Show a bar.
        others: SciPy's other keywords, such as `maxfev` and `ftol`.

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
    if not callable(f):
        raise TypeError(f"the model must be a function, not {type(f).__name__}")
    if nan_policy is not None:
        check.choice("nan_policy", nan_policy, ("raise", "omit"))
    if check.choice("loss", loss, (*LOSSES, POISSON)) == POISSON and sigma is not None:
        raise ValueError("loss='poisson' takes its noise from the counts, so it cannot go with sigma")
    batch = Batch.checked(in_axes=None, chain=None, lanes=None, devices=devices, progress=progress)
    traced = under_transformation()
    points = inputs.as_points(xdata)
    y = inputs.as_numbers("ydata", ydata)
    start = None if p0 is None else inputs.as_start(p0)
    names = inputs.parameter_names(f, None if start is None else start.shape[-1])
    dtype, result_dtype = precision.dtypes(f, points, y, len(names), traced, batch.mesh)

    with jax.enable_x64(jax.config.jax_enable_x64 if traced else dtype == np.float64):  # type: ignore[attr-defined]
        model = Model.of(f, points, len(names), dtype)
        y, shape, curve = inputs.as_curves(y, model.shape)
        sigma, covariance = inputs.as_noise(sigma, shape, curve)
        curves = Curves(y, sigma, *_start_and_bounds(start, bounds, shape, len(names)))
        keywords = read_keywords(method, jac, others, len(names), bounded=curves.lower is not None)
        _check_outputs(keywords, full_output, batched=bool(shape), traced=traced)
        _check_finite(points, y, bool(shape), nan_policy, check_finite)
        if not shape:
            _check_single(curves, loss)

        first_start = curves.p0[(0,) * (curves.p0.ndim - 1)] if curves.p0.size else np.ones(len(names))
        first_start = inputs.in_dtype(first_start, dtype)
        gaps = Gaps(model, points, curve)
        if nan_policy == "omit" or any(map(np.ma.isMaskedArray, jax.tree.leaves((points, y, sigma)))):
            _check_gaps(covariance, batched=bool(shape))
            single = y if nan_policy == "omit" and not shape and not traced else None
            gaps = leave_out(f, gaps._replace(masks=True, omits_nan=nan_policy == "omit"), single, first_start)
        if keywords.minpack and math.prod(gaps.curve) < len(names):
            raise inputs.Mismatch(
                f"a curve has {math.prod(gaps.curve)} points, which cannot determine {len(names)} parameters"
            )
        if keywords.jac is not None:
            xdata = inputs.in_dtype(gaps.points, dtype, keeps_labels=isinstance(points, dict))
            check_jacobian(keywords.jac, keywords.jac_transposed, xdata, gaps.model, gaps.curve, first_start, names)

        options = FitOptions(
            loss=loss,
            f_scale=f_scale,
            errors="absolute" if absolute_sigma or loss == POISSON else True,
            errors_on_bounds=True,
            gtol=None,
            maxiter=NO_LIMIT if maxiter is _USUAL_STEPS and keywords.maxfev is not None else maxiter,
            maxfev=keywords.maxfev,
            loosening=keywords.loosening,
        )
        fitter = Fitter(
            gaps=gaps,
            covariance=covariance,
            count=len(names),
            dtype=dtype,
            may_lack_points=not (shape or traced or keywords.minpack),
            options=options.checked(),
            batch=dataclasses.replace(batch, progress=batch.progress or keywords.verbose == 2),
            callback=keywords.callback and _calling(keywords.callback),
        )
        fitted = fitter.fit_all(curves, shape, in_parts=not traced) if shape else fitter.fit(curves, None)
        fields = precision.narrowed(fitted, result_dtype)._asdict()
        nfev = fields.pop("nfev")
        fit = CurveFit(**fields, names=names, model=f, all_or_none=keywords.minpack and not shape)
        if traced or isinstance(fit.status, jax.core.Tracer):
            return fit
        if keywords.verbose:
            print(fit)
        reports.report(fit, loss)
        if full_output:
            return reports.full_output_of(fit, nfev, fitted.x, fitter.of_parameters(curves), keywords.minpack)
    return fit


def _calling(callback: Callable[..., Any]) -> Callable[[Result], None]:
    """Return SciPy's kind of callback as ours."""
    report = reporter(callback)

    def call(result: Result) -> None:
        if report(np.array(result.x), cost=float(result.fun), nit=int(result.nit), nfev=int(result.nfev)):
            raise StopIteration

    return call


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
    checkable = not batch and not isinstance(start, jax.core.Tracer) and np.all(lower <= upper)
    if checkable and np.any((np.asarray(start) < lower) | (np.asarray(start) > upper)):
        raise ValueError(f"p0 is outside the bounds: it is {start}, and they are {lower} and {upper}")
    return (start, None, None) if np.all(lower == -np.inf) and np.all(upper == np.inf) else (start, lower, upper)


def _check_outputs(keywords: Keywords, full_output: bool, batched: bool, traced: bool) -> None:
    """Refuse what only a single fit can give, and only on the host."""
    wanted = {"full_output": full_output, "callback": keywords.callback, "verbose": keywords.verbose and traced}
    for name in (name for name, value in wanted.items() if value):
        if traced:
            raise ValueError(
                f"{name} needs values, so it cannot go with a JAX transformation; read the result's fields"
            )
        if batched:
            raise ValueError(f"{name} is for a single curve. For a batch, read the result's fields")


def _check_finite(points: PyTree, y: Any, batched: bool, nan_policy: str | None, check_finite: bool | None) -> None:
    """Refuse data that is not finite, if that is asked or would spoil every fit."""
    if not (check_finite or nan_policy == "raise" or check_finite is None and nan_policy is None):
        return
    shared = {"xdata": jax.tree.leaves(points), "ydata": [y] * bool(check_finite or nan_policy or not batched)}
    for name, arrays in shared.items():
        for array in arrays:
            if isinstance(array, np.ndarray) and array.size and array.dtype.kind not in "biuUSO":
                extremes = np.ma.filled(np.ma.array([array.min(), array.max()]), 0)  # these need no copy, and show NaN
                if not np.isfinite(extremes).all():
                    raise ValueError(f"{name} holds NaN or infinity. To leave NaN out, pass nan_policy='omit'")


def _check_gaps(covariance: Any, batched: bool) -> None:
    """Refuse what cannot go with missing points."""
    if batched and covariance is not None:
        raise ValueError("a covariance for sigma cannot go with missing points in a batch; fit those curves singly")


def _check_single(curves: Curves, loss: str) -> None:
    """Refuse what would fail one curve of a batch, if there is no other."""
    if not isinstance(curves.y, np.ndarray):
        return
    if loss == POISSON and np.ma.any(curves.y < 0):
        raise ValueError("loss='poisson' needs counts, but ydata has a negative value")
    if isinstance(curves.sigma, np.ndarray) and np.ma.any((curves.sigma == 0) & (curves.y == curves.y)):
        raise ValueError("sigma holds a 0. If it is the square root of counts, use loss='poisson' in its place")
