"""Resampled regressions on tall data, against a loop of scikit-learn: `taskset -c 0 python -m bench resamples`.

Every option of ours is at its default.
"""

import functools
from typing import Any

import jax
import numpy as np
from sklearn.linear_model import LogisticRegression, PoissonRegressor

import jaxqn
from bench.common import race, row, seconds, table, target
from bench.problems.workloads import GTOL, MAXITER, RESAMPLED, RIDGE, Workload

TARGETS = {"bootstrap": (5, 7), "counts": (1.5, 2.5), "softmax": (1.5, 2.5)}  # from zero, and from a fit
_SAMPLE = 16  # problems on which scikit-learn is timed


def _solve(workload: Workload, x0: Any, args: Any) -> jaxqn.Result:
    return jaxqn.minimize_batch(workload.fun, x0, args, in_axes=workload.in_axes)


def _loop(name: str, workload: Workload, solver: str) -> Any:
    """Return a run of scikit-learn on the sample. It skips rows with no weight, and starts from a fit to all."""
    A, y, weights = map(np.asarray, workload.args)
    options = {"solver": solver, "fit_intercept": False, "tol": GTOL, "max_iter": MAXITER, "warm_start": True}
    model = PoissonRegressor(alpha=RIDGE, **options) if name == "counts" else LogisticRegression(C=1 / RIDGE, **options)
    whole = model.fit(A, y, sample_weight=weights.mean(0)).coef_.copy()

    def run() -> None:
        for w in weights[:_SAMPLE]:
            model.coef_ = whole.copy()
            model.fit(A[w > 0], y[w > 0], sample_weight=w[w > 0] / w.sum())

    return run


def _in_float32_under_jit(workload: Workload) -> Any:
    with jax.enable_x64(False):
        inputs = jax.device_put(jax.tree.map(np.asarray, (workload.x0, workload.args)))
        return functools.partial(jax.jit(functools.partial(_solve, workload)).lower(*inputs).compile(), *inputs)


def main() -> None:
    ours = ("from zero", "evaluations", "from a fit", "evaluations", "first call", "float32 under jit", "strict")
    table("Resamples: seconds for the batch", "workload", "scikit-learn", *ours)
    for name, make in RESAMPLED.items():
        workload = make()
        A, y, weights = workload.args
        cold = functools.partial(_solve, workload, workload.x0, workload.args)
        first = seconds(cold)
        fit = jaxqn.minimize(workload.fun, workload.x0, (A, y, weights.mean(0))).x
        runs = cold, functools.partial(_solve, workload, fit, workload.args), _in_float32_under_jit(workload)
        loops = [_loop(name, workload, solver) for solver in ("newton-cholesky", "lbfgs")]
        from_zero, from_fit, narrow, *sampled = race(*runs, *loops)
        theirs = min(sampled) / _SAMPLE * len(weights)
        results = [run() for run in runs]
        counts = [np.mean(np.asarray(result.nfev)) for result in results]
        strict = np.mean([result.strict for result in results])
        row(name, theirs, from_zero, counts[0], from_fit, counts[1], first, narrow, f"{strict:.1%}")
        for start, mine, least in zip(("zero", "a fit"), (from_zero, from_fit), TARGETS[name], strict=True):
            target(f"{name} from {start}, times faster", theirs / mine, least=least)
