"""`scipy_method`: the solver as a custom method of `scipy.optimize.minimize`, for any Python objective."""

import contextlib
import functools
import inspect
import math
import warnings
from collections.abc import Callable, Iterator
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxqn import _settings as check
from jaxqn.interop.differences import forward_differences
from jaxqn.methods.base import Method
from jaxqn.methods.registry import FACTORIES
from jaxqn.programs import kernels
from jaxqn.programs.cache import cached
from jaxqn.programs.compilation import compiled
from jaxqn.searches.base import LineSearch
from jaxqn.solve.solver import SolverState, solver
from jaxqn.step.status import Status

_BY_VALUE = "Converged: the relative reduction of f is at most ftol."
_BY_TRIALS = "The line search took more than maxls trials."
# L-BFGS-B's codes: 0 for success, 1 for a limit, 99 for the callback, and 2 for all else.
_CODES = {Status.CONVERGED: 0, Status.MAX_ITERATIONS: 1, Status.MAX_EVALUATIONS: 1, Status.STOPPED: 99}


@contextlib.contextmanager
def _ours() -> Iterator[None]:
    """Work in float64 on the host's CPU. The objective runs outside this, under the user's own settings."""
    with jax.enable_x64(True), jax.default_device(jax.local_devices(backend="cpu")[0]):
        yield


def _packed(xp: Any, leaves: list[Any]) -> tuple[list[Any], Any]:
    small = [xp.ravel(leaf).astype(float) for leaf in leaves if np.ndim(leaf) < 2]
    return [leaf for leaf in leaves if np.ndim(leaf) >= 2], xp.concatenate(small)


def _unpacked(tree: Any, types: Any, matrices: list[Any], vector: Any) -> tuple[SolverState, dict[str, Any]]:
    leaves, supply = [], iter(matrices)
    for shape, dtype in types:
        size = 0 if len(shape) >= 2 else math.prod(shape)
        leaves.append(next(supply) if len(shape) >= 2 else vector[:size].reshape(shape).astype(dtype))
        vector = vector[size:]
    return jax.tree.unflatten(tree, leaves)


def _turn(tree: Any, types: Any, fused: bool) -> Callable[..., Any]:
    def advance(state: SolverState, options: dict[str, Any], told: Array) -> tuple[SolverState, Array]:
        machine = solver(None, **options)
        state = machine.tell(state, told[0], told[1:])
        return state, machine.ask(state)

    def turn(matrices: list[Array], vector: Array) -> tuple[list[Array], Array]:
        state, options = _unpacked(tree, types, matrices, vector)
        step = kernels.as_kernel(advance) if fused and kernels.AVAILABLE else advance
        state, x = step(state, options, vector[-state.layout.size - 1 :])
        matrices, vector = _packed(jnp, jax.tree.leaves((state, options)))
        return matrices, jnp.concatenate([vector, jnp.stack([state.inner.status, state.inner.nit]).astype(float), x])

    return turn


class _Run:
    """A solve by `ask` and `tell`, in one compiled call a step.

    Each array costs a call about 10 µs, so all but the state's matrices travel as one vector on the host.
    """

    def __init__(self, x0: np.ndarray, options: dict[str, Any]) -> None:
        with _ours():
            self.solver = solver(None, **options)
            rest = {name: value for name, value in options.items() if name != "method"}
            leaves, self.tree = jax.tree.flatten((self.solver.start(x0), rest))
            self.types = tuple((np.shape(leaf), np.asarray(leaf).dtype) for leaf in leaves)
            self.matrices, self.vector = _packed(np, list(map(np.asarray, leaves)))
            self.x = np.clip(x0, options["lower"], options["upper"])
            make = functools.partial(_turn, self.tree, self.types)
            args = self.matrices, np.concatenate([self.vector, [0], x0])
            self.turn = cached((_turn, self.tree, self.types), lambda: compiled(make, args, on_cpu=True))

    def tell(self, value: float, gradient: np.ndarray) -> tuple[Status, int]:
        """Take in an evaluation at `x`, and move `x` on. Returns the status and the number of steps."""
        with jax.enable_x64(True):
            self.matrices, news = self.turn(self.matrices, np.concatenate([self.vector, [value], gradient]))
        news, end = np.asarray(news), len(self.vector)
        self.vector, self.x = news[:end], news[end + 2 :]
        return Status(int(news[end])), int(news[end + 1])

    def result(self) -> dict[str, Any]:
        """Return the last accepted point, and the model as a linear operator."""
        from scipy.sparse.linalg import LinearOperator

        with _ours():
            end = self.solver.result(_unpacked(self.tree, self.types, self.matrices, self.vector)[0])

        def times(v: np.ndarray) -> np.ndarray:
            with _ours():
                return np.array(end.hess_inv @ np.ravel(v).astype(float))  # type: ignore[operator]

        hess_inv = LinearOperator((len(self.x),) * 2, matvec=times, rmatvec=times, dtype=float)
        hess_inv.todense = lambda: hess_inv @ np.eye(len(self.x))
        return {"x": np.array(end.x), "fun": float(end.fun), "jac": np.array(end.jac), "hess_inv": hess_inv}


class _Function:
    """The user's functions, with SciPy's counts. Each call gets a copy of x, which it may change."""

    def __init__(
        self, fun: Callable[..., Any], jac: Any, args: tuple[Any, ...], step: Any, box: tuple[Any, Any]
    ) -> None:
        self.fun, self.jac, self.args, self.step, self.box = fun, jac, args, step, box
        self.nfev = self.njev = 0

    def _value(self, out: Any) -> float:
        self.nfev += 1
        if np.size(out) != 1:
            raise ValueError(f"the objective must return a scalar, not an array of shape {np.shape(out)}")
        return float(np.asarray(out).item())

    def value(self, x: np.ndarray) -> float:
        return self._value(self.fun(x.copy(), *self.args))

    def __call__(self, x: np.ndarray) -> tuple[float, np.ndarray]:
        self.njev += 1
        if self.jac is True:
            value, gradient = self.fun(x.copy(), *self.args)
            value = self._value(value)
        elif callable(self.jac):
            value, gradient = self.value(x), self.jac(x.copy(), *self.args)
        elif np.isfinite(value := self.value(x)):
            gradient = forward_differences(self.value, x, value, self.step, *self.box)
        else:
            gradient = np.full(len(x), np.nan)
        if np.size(gradient) != len(x):
            raise ValueError(f"the gradient has shape {np.shape(gradient)}, but x has shape {x.shape}")
        return value, np.ravel(np.asarray(gradient, float))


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


def _reporter(callback: Callable[..., Any] | None) -> Callable[[np.ndarray, float], bool]:
    """Return a function that calls either kind of callback, and tells whether it asked to stop."""
    from scipy.optimize import OptimizeResult

    names: Any = ()
    with contextlib.suppress(TypeError, ValueError):
        names = inspect.signature(callback).parameters  # type: ignore[arg-type]

    def report(x: np.ndarray, value: float) -> bool:
        try:
            if callback is not None and set(names) == {"intermediate_result"}:
                callback(intermediate_result=OptimizeResult(x=x.copy(), fun=value))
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
    eps: Any = 1e-8,
    maxcor: int | None = None,
    maxfun: int = 15000,
    maxiter: int = 15000,
    maxls: int | None = None,
    **others: Any,
) -> Any:
    """Minimize any Python function, in float64: `scipy.optimize.minimize(fun, x0, method=jaxqn.scipy_method)`.

    It takes `args`, `jac`, `bounds`, `tol` and `callback` from that call, and these from its `options`.

    Args:
        method: `"auto"`, a name in `METHODS`, or an object from a factory.
        line_search: From `wolfe` or `armijo`.
        gtol: Succeed once the largest projected gradient is at most this. The default is `tol`, or 1e-5.
        ftol: Succeed once a step lowers f by at most this times max(|f|, 1). The default is `tol`, or 2.2e-9.
        eps: The step of the finite differences, which are taken when there is no `jac`.
        maxcor: The pairs to keep. It makes `"auto"` a limited-memory method.
        maxfun: Stop at this many calls of `fun`, finite differences included. The last gradient is finished first.
        maxiter: The most steps.
        maxls: The most trials in a line search. Past it the solve ends. By default it restarts after 50.

    Returns:
        A `scipy.optimize.OptimizeResult`, whose `status` is L-BFGS-B's.
    """
    from scipy.optimize import OptimizeResult, OptimizeWarning

    if constraints is not None and (not isinstance(constraints, list | tuple) or len(constraints)):
        raise ValueError("jaxqn.scipy_method takes bounds but no constraints; use SciPy's 'SLSQP' or 'trust-constr'")
    for name in ("hess", "hessp"):
        if others.pop(name, None) is not None:
            warnings.warn(
                f"jaxqn.scipy_method does not use Hessian information ({name}).", RuntimeWarning, stacklevel=3
            )
    if others:
        warnings.warn(f"Unknown solver options: {', '.join(others)}", OptimizeWarning, stacklevel=3)
    x0 = np.array(x0, float).ravel()
    gtol, ftol = (
        next(v for v in (given, tol, usual) if v is not None) for given, usual in ((gtol, 1e-5), (ftol, 1e7 * 2.0**-52))
    )
    check.real("ftol", ftol, lambda v: v >= 0, "at least 0")
    check.real("maxfun", maxfun, lambda v: v >= 0, "at least 0")
    if not np.all((np.asarray(eps) > 0) & np.isfinite(eps)):
        raise ValueError(f"eps must be finite and above 0, not {eps!r}")
    most_trials = np.inf if maxls is None else check.whole("maxls", maxls, 1)
    box = _box(bounds, len(x0))
    lower, upper = (None, None) if np.all((box[0] == -np.inf) & (box[1] == np.inf)) else box
    options = {"method": _with_memory(method, maxcor), "line_search": line_search, "lower": lower, "upper": upper}
    run = _Run(x0, options | {"gtol": gtol, "maxiter": min(maxiter, 2**31 - 1)})
    function, report = _Function(fun, jac, args if isinstance(args, tuple) else (args,), eps, box), _reporter(callback)

    status, message, nit, last = Status.RUNNING, None, 0, np.nan
    while status == Status.RUNNING:
        x, (value, gradient) = run.x, function(run.x)
        status, steps = run.tell(value, gradient)
        stop = steps > nit and report(x, value)
        if status == Status.RUNNING and stop:
            status = Status.STOPPED
        elif status == Status.RUNNING and steps > nit and 0 <= last - value <= ftol * max(abs(last), abs(value), 1) > 0:
            status, message = Status.CONVERGED, _BY_VALUE
        elif status == Status.RUNNING and function.nfev >= maxfun:
            status, message = Status.MAX_EVALUATIONS, "Reached the evaluation limit. Raise maxfun."
        if steps > nit or not np.isfinite(last):
            nit, last, began = steps, value, function.njev
        elif status == Status.RUNNING and function.njev - began >= most_trials:
            status, message = Status.LINE_SEARCH_FAILED, _BY_TRIALS
    counts = {"nit": nit, "nfev": function.nfev, "njev": function.njev}
    ending = {
        "status": _CODES.get(status, 2),
        "success": status == Status.CONVERGED,
        "message": message or status.message,
    }
    return OptimizeResult(run.result() | counts | ending)
