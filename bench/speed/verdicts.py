"""The default rule on the corpus and on the traps, judged in float64 by SciPy: `python -m bench corpus`."""

import collections
import functools
from collections.abc import Callable
from typing import Any

import jax
import numpy as np
import scipy.optimize

import jaxqn
from bench.common import row, table, target
from bench.problems.corpus import CASES, Case
from bench.problems.traps import TRAPS

SEEDS = 6
_NEWTON_UP_TO = 120  # variables


@functools.cache
def _derivatives(fun: Callable[..., jax.Array]) -> tuple[Callable[..., Any], Callable[..., Any]]:
    return jax.jit(jax.value_and_grad(fun)), jax.jit(jax.hessian(fun))


def left_to_gain(case: Case, x: np.ndarray) -> tuple[float, float]:
    """Return f at x, and how much lower a second-order method gets in float64 from just beside x."""
    evaluate, hessian = _derivatives(case.fun)
    start = x + 1e-4 * (np.abs(x) + np.median(np.abs(x)) * (x == 0)) * np.random.default_rng(0).uniform(size=len(x))
    if len(x) <= _NEWTON_UP_TO and case.lower is None:
        units = np.abs(np.diag(hessian(x, *case.args)))
        units = 1 / np.sqrt(np.maximum(units, 1e-6 * np.median(units)))

        def scaled(z: np.ndarray) -> tuple[float, np.ndarray]:
            value, gradient = evaluate(z * units, *case.args)
            return (float(value), np.asarray(gradient) * units) if np.isfinite(value) else (np.inf, 0 * z)

        def scaled_hessian(z: np.ndarray) -> np.ndarray:
            return np.nan_to_num(np.asarray(hessian(z * units, *case.args)) * np.outer(units, units))

        options = {"maxiter": 40, "gtol": 1e-12}
        found = scipy.optimize.minimize(
            scaled, start / units, jac=True, hess=scaled_hessian, method="trust-exact", options=options
        )
    else:
        options = {"maxiter": 300, "ftol": 0, "gtol": 0}
        bounds = scipy.optimize.Bounds(-np.inf if case.lower is None else case.lower, np.inf)
        found = scipy.optimize.minimize(
            lambda x: tuple(map(np.array, evaluate(x, *case.args))),
            start,
            jac=True,
            method="L-BFGS-B",
            bounds=bounds,
            options=options,
        )
    value = float(evaluate(x, *case.args)[0])
    return value, value - found.fun


def is_near(case: Case, x: np.ndarray, dtype: str) -> bool:
    """Tell whether what is left is small beside f or, where f has all but vanished, beside its fall."""
    if not case.has_minimum:
        return False
    value, left = left_to_gain(case, np.asarray(x, float))
    evaluate, _ = _derivatives(case.fun)
    fall = float(evaluate(case.x0, *case.args)[0]) - value
    vanished = abs(value) <= 1e-4 * fall and np.abs(evaluate(np.asarray(x, float), *case.args)[1]).max() <= 1e-4
    return vanished or left <= (2e-5 if dtype == "float32" else 1e-6) * max(abs(value), 1e-3 * fall * (value < 0))


def solved(case: Case, dtype: str, **options: Any) -> tuple[Case, jaxqn.Result]:
    """Solve a case as a user would. Also returns it with its data rounded to the dtype."""
    args = tuple(arg.astype(dtype) for arg in case.args)
    with jax.enable_x64(dtype == "float64"):
        result = jax.device_get(jaxqn.minimize(case.fun, case.x0.astype(dtype), args, lower=case.lower, **options))
    return case._replace(args=tuple(arg.astype(float) for arg in args)), result


def _survey(title: str, families: dict[str, Callable[[np.random.Generator], Case]]) -> collections.Counter:
    columns = "successes", "strict", "false", "false and strict", "failures at a minimum"
    table(f"{title}: {SEEDS} of each", "problem", "n", "dtype", *columns, "evaluations")
    total = collections.Counter()
    for name, family in families.items():
        for dtype in ("float64", "float32"):
            counts = collections.Counter()
            evaluations = []
            for seed in range(SEEDS):
                case, result = solved(family(np.random.default_rng(seed)), dtype)
                near = is_near(case, result.x, dtype)
                success, strict = bool(result.success), bool(result.strict)
                flags = success, strict, success and not near, strict and not near, near and not success
                counts.update({column: int(flag) for column, flag in zip(columns, flags, strict=True)})
                evaluations.append(int(result.nfev))
            row(name, len(case.x0), dtype, *counts.values(), f"{min(evaluations)} to {max(evaluations)}")
            total += counts
    row("all", "", "", *(total[column] for column in columns), "")
    return total


def main() -> None:
    usual = _survey("Corpus", CASES)
    traps = _survey("Traps", TRAPS)
    target("corpus, false successes", usual["false"], most=0)
    target("traps, false strict successes", traps["false and strict"], most=0)
