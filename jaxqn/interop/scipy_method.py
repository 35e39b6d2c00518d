"""`scipy_method`: the solver as a custom method of `scipy.optimize.minimize`, for any Python objective."""

import contextlib
import inspect
import math
import warnings
from collections.abc import Callable
from typing import Any

import numpy as np

from jaxqn import _checks as check
from jaxqn.interop.differences import USUAL_STEP, Differences
from jaxqn.interop.scipy_run import Run
from jaxqn.methods.base import Method
from jaxqn.methods.registry import FACTORIES
from jaxqn.searches.base import LineSearch
from jaxqn.step.interface import NO_LIMIT
from jaxqn.step.status import Status

_BY_VALUE = "Converged: the relative reduction of f is at most ftol."
_BY_TRIALS = "The line search took more than maxls trials."
# L-BFGS-B's codes: 0 for success, 1 for a limit, 99 for the callback, and 2 for all else.
_CODES = {Status.CONVERGED: 0, Status.MAX_ITERATIONS: 1, Status.MAX_EVALUATIONS: 1, Status.STOPPED: 99}
_USUAL_GTOL = 1e-5  # these two are L-BFGS-B's
_USUAL_FTOL = 1e7 * 2.0**-52


class _Function:
    """The user's functions, with SciPy's counts. Each call gets a copy of x, which it may change."""

    def __init__(self, fun: Callable[..., Any], jac: Any, args: tuple[Any, ...], differences: Differences) -> None:
        self.fun = fun
        self.jac = jac
        self.args = args
        self.differences = differences
        self.nfev = self.njev = 0

    def _value(self, out: Any) -> float:
        self.nfev += 1
        if np.size(out) != 1:
            raise ValueError(f"the objective must return a scalar, not an array of shape {np.shape(out)}")
        out = np.asarray(out)
        self.differences.notice(out.dtype)
        return float(out.item())

    def value(self, x: np.ndarray) -> float:
        return self._value(self.fun(x.copy(), *self.args))

    def __call__(self, x: np.ndarray) -> tuple[float, np.ndarray]:
        self.njev += 1
        if self.jac is True:
            value, gradient = self.fun(x.copy(), *self.args)
            value = self._value(value)
        elif callable(self.jac):
            value = self.value(x)
            gradient = self.jac(x.copy(), *self.args)
        elif np.isfinite(value := self.value(x)):
            gradient = self.differences.gradient(self.value, x, value)
        else:
            gradient = np.full(len(x), np.nan)
        if np.size(gradient) != len(x):
            raise ValueError(f"the gradient has shape {np.shape(gradient)}, but x has shape {x.shape}")
        return value, np.ravel(np.array(gradient, float))

    def falls(self, x: np.ndarray, value: float, gradient: np.ndarray, by: float) -> bool:
        """Tell, from a value or two, whether a step down the projected gradient lowers f by well over `by`."""
        lower = self.differences.lower
        upper = self.differences.upper
        g = np.where((gradient > 0) & (x > lower) | (gradient < 0) & (x < upper), gradient, 0)
        if not g.any():
            return False
        direction = g / np.abs(g).max()
        length = 8 * by / (g @ direction)
        promises = [6 * by, 1000 * by]
        for _ in range(100):  # a bound may stop the variables that promise the most
            ahead = np.clip(x - length * direction, lower, upper)
            if g @ (x - ahead) >= promises[0]:
                fall = value - self.value(ahead)
                promises = promises[1:]
                if not promises or not 0 < fall <= 3 * by:
                    return fall > 3 * by
            length *= 2
        return False


def _box(bounds: Any, n: int) -> tuple[np.ndarray, np.ndarray]:
    if bounds is None:
        bounds = [(None, None)]
    elif hasattr(bounds, "lb"):
        bounds = list(zip(*np.broadcast_arrays(np.ravel(bounds.lb), np.ravel(bounds.ub)), strict=True))
    if len(bounds := list(bounds)) not in (1, n) or any(len(pair) != 2 for pair in bounds):
        raise ValueError(f"bounds must be a Bounds, or a (min, max) pair for each of the {n} variables")
    pairs = [(-np.inf if low is None else low, np.inf if high is None else high) for low, high in bounds]
    lower, upper = np.broadcast_to([[np.asarray(bound, float).item() for bound in pair] for pair in pairs], (n, 2)).T
    return lower, upper


def _with_memory(method: str | Method, maxcor: int | None) -> str | Method:
    if maxcor is None:
        return method
    maxcor = check.whole("maxcor", maxcor, 1)
    if isinstance(method, str) and method == "auto":
        return FACTORIES["lbfgs"](maxcor, secant="biggs", diagonal=True)
    if isinstance(method, str) and method in ("lbfgs", "ms_lbfgs"):
        return FACTORIES[method](memory=maxcor)
    raise ValueError(
        "maxcor applies to 'auto', 'lbfgs' and 'ms_lbfgs'; for a method object, give its factory the memory"
    )


def reporter(callback: Callable[..., Any] | None) -> Callable[..., bool]:
    """Return a function that calls either kind of callback, and tells whether it asked to stop."""
    from scipy.optimize import OptimizeResult

    names: Any = ()
    with contextlib.suppress(TypeError, ValueError):
        names = inspect.signature(callback).parameters  # type: ignore[arg-type]

    def report(x: np.ndarray, **fields: Any) -> bool:
        try:
            if callback is not None and set(names) == {"intermediate_result"}:
                callback(intermediate_result=OptimizeResult(x=x.copy(), **fields))
            elif callback is not None:
                callback(x.copy())
        except StopIteration:
            return True
        return False

    return report


def scipy_method(
    fun: Callable[..., Any],
    x0: Any,
    args: tuple[Any, ...] = (),
    *,
    jac: Any = None,
    bounds: Any = None,
    constraints: Any = (),
    callback: Callable[..., Any] | None = None,
    method: str | Method = "auto",
    line_search: LineSearch | None = None,
    tol: float | None = None,
    gtol: float | None = None,
    ftol: float | None = None,
    eps: Any = USUAL_STEP,
    maxcor: int | None = None,
    maxfun: int = 15000,
    maxiter: int = 15000,
    maxls: int | None = None,
    differences: str | None = None,
    finite_diff_rel_step: Any = None,
    disp: int | None = None,
    iprint: int = -1,
    **others: Any,
) -> Any:
    """Minimize any Python function, in float64: `scipy.optimize.minimize(fun, x0, method=jaxqn.scipy_method)`.

    It takes `args`, `jac`, `bounds`, `tol` and `callback` from that call, and these from its `options`.

    Args:
        method: `"auto"`, a name in `METHODS`, or an object from a factory.
        line_search: From `wolfe` or `armijo`.
        gtol: Succeed once the largest projected gradient is at most this. The default is `tol`, or 1e-5.
        ftol: Succeed once a step lowers f by at most this times max(|f|, 1), and a step down the gradient
            would do little better. The default is `tol`, or 2.2e-9.
        eps: The step of the finite differences, which are taken when there is no `jac`. Left at its default, it
            follows the dtype of the start and of the value.
        maxcor: The pairs to keep. It makes `"auto"` a limited-memory method.
        maxfun: Stop at this many calls of `fun`, finite differences included. The last gradient is finished first.
        maxiter: The most steps.
        maxls: The most trials in a line search. Past it the solve ends. By default it restarts after 50.
        differences: `"2-point"` or `"3-point"`, which SciPy does not pass on if they are given as `jac`. The default
            is the first in float64, and the second otherwise.
        finite_diff_rel_step: The step as a share of |x|, in place of `eps`.
        disp: If true, print how the solve ended.
        iprint: From 0 up, print that too; and above 0, the value at every so many steps.

    Returns:
        A `scipy.optimize.OptimizeResult`, whose `status` is L-BFGS-B's.
    """
    from scipy.optimize import OptimizeResult, OptimizeWarning

    if constraints is not None and (not isinstance(constraints, list | tuple) or len(constraints)):
        raise ValueError(
            "jaxqn.scipy_method takes bounds but no constraints; if your functions are JAX, give the same constraints "
            "to jaxqn.minimize, and else use SciPy's 'SLSQP' or 'trust-constr'"
        )
    for name in ("hess", "hessp"):
        if others.pop(name, None) is not None:
            warnings.warn(
                f"jaxqn.scipy_method does not use Hessian information ({name}).", RuntimeWarning, stacklevel=3
            )
    if others:
        warnings.warn(f"Unknown solver options: {', '.join(others)}", OptimizeWarning, stacklevel=3)
    dtype = np.asarray(x0).dtype
    x0 = np.array(x0, float).ravel()
    if gtol is None:
        gtol = _USUAL_GTOL if tol is None else tol
    if ftol is None:
        ftol = _USUAL_FTOL if tol is None else tol
    check.real("ftol", ftol, lambda v: v >= 0, "at least 0")
    check.real("maxiter", maxiter, lambda v: v >= 0, "at least 0")
    check.real("maxfun", maxfun, lambda v: v >= 0, "at least 0")
    for name, step in (("eps", eps), ("finite_diff_rel_step", finite_diff_rel_step)):
        if step is not None and not np.all((np.asarray(step) > 0) & np.isfinite(step)):
            raise ValueError(f"{name} must be finite and above 0, not {step!r}")
    scheme = differences and check.choice("differences", differences, ("2-point", "3-point"))
    if scheme is None and isinstance(jac, str):
        scheme = check.choice("jac", jac, ("2-point", "3-point"))
    most_trials = np.inf if maxls is None else check.whole("maxls", maxls, 1)
    box = _box(bounds, len(x0))
    lower, upper = (None, None) if np.all((box[0] == -np.inf) & (box[1] == np.inf)) else box
    options = {"method": _with_memory(method, maxcor), "line_search": line_search, "lower": lower, "upper": upper}
    run = Run(x0, options | {"gtol": gtol, "maxiter": math.ceil(min(maxiter, NO_LIMIT))})
    relative = None if finite_diff_rel_step is None else np.array(finite_diff_rel_step, float)
    function = _Function(
        fun,
        jac,
        args if isinstance(args, tuple) else (args,),
        Differences(*box, scheme, np.array(USUAL_STEP if eps is None else eps, float), relative),
    )
    function.differences.notice(dtype)
    report = reporter(callback)

    status = Status.RUNNING
    message = None
    nit = 0
    last = np.nan
    while status == Status.RUNNING:
        x = run.x
        value, gradient = function(run.x)
        status, steps = run.tell(value, gradient)
        stop = steps > nit and report(x, fun=value)
        least = ftol * max(abs(last), abs(value), 1)
        short = steps > nit and 0 <= last - value <= least > 0  # which may be the model's fault
        if steps > nit and iprint > 0 and steps % iprint == 0:
            print(f"step {steps}: f = {value:.8g}")
        if status == Status.RUNNING and stop:
            status = Status.STOPPED
        elif status == Status.RUNNING and short and not function.falls(x, value, gradient, least):
            status = Status.CONVERGED
            message = _BY_VALUE
        elif status == Status.RUNNING and function.nfev >= maxfun:
            status = Status.MAX_EVALUATIONS
            message = "Reached the evaluation limit. Raise maxfun."
        if steps > nit or not np.isfinite(last):
            nit = steps
            last = value
            began = function.njev
        elif status == Status.RUNNING and function.njev - began >= most_trials:
            status = Status.LINE_SEARCH_FAILED
            message = _BY_TRIALS
    counts = {"nit": nit, "nfev": function.nfev, "njev": function.njev}
    ending = {
        "status": _CODES.get(status, 2),
        "success": status == Status.CONVERGED,
        "message": message or status.message,
    }
    result = OptimizeResult(run.result() | counts | ending)
    if jac is not True and not callable(jac):
        result.jac[box[0] == box[1]] = np.nan  # no difference could be taken
    if disp or iprint >= 0:
        print(f"{result.message}\n  f = {result.fun:.8g} after {nit} steps and {function.nfev} evaluations")
    return result
