"""Libraries that fit logistic regressions and nothing else. Each warm-starts along a run if it can.

An arrangement names the solver or the tolerance. Where a library's tolerance is not ours, several are tried,
and the survey keeps those that solve the problems.
"""

import warnings
from collections.abc import Iterator
from typing import Any

import numpy as np
import scipy.sparse
import sklearn

from bench.problems.workloads import GTOL, MAXITER, Workload


def _runs(workload: Workload) -> Iterator[tuple[Any, np.ndarray, np.ndarray]]:
    """Yield each run's training rows, their labels and its penalties."""
    A, b, ridge, *weights = (arg if scipy.sparse.issparse(arg) else np.asarray(arg) for arg in workload.args)
    penalties, length = ridge if workload.l1 is None else workload.l1[:, 0], workload.chain or 1
    for i in range(0, len(ridge), length):
        rows = np.flatnonzero(weights[0][i]) if weights else slice(None)
        yield (A if A.ndim == 2 else A[i])[rows], (b if b.ndim == 1 else b[i])[rows], penalties[i : i + length]


def _scikit_learn(X: Any, y: np.ndarray, penalties: np.ndarray, lasso: bool, solver: str) -> list[np.ndarray]:
    from sklearn.linear_model import LogisticRegression

    solver, _, tol = solver.partition(", tol ")
    options = {"solver": solver, "tol": float(tol or GTOL), "l1_ratio": float(lasso), "max_iter": MAXITER}
    model = LogisticRegression(fit_intercept=False, warm_start=True, **options)
    return [model.set_params(C=1 / (penalty * len(y))).fit(X, y).coef_[0].copy() for penalty in penalties]


def _glum(X: Any, y: np.ndarray, penalties: np.ndarray, lasso: bool, tol: str) -> list[np.ndarray]:
    from glum import GeneralizedLinearRegressor

    options = {"alpha": list(penalties), "alpha_search": True, "l1_ratio": float(lasso), "gradient_tol": float(tol[4:])}
    return list(GeneralizedLinearRegressor(family="binomial", fit_intercept=False, **options).fit(X, y > 0).coef_path_)


def _skglm(X: Any, y: np.ndarray, penalties: np.ndarray, lasso: bool, tol: str) -> list[np.ndarray]:
    from skglm import SparseLogisticRegression

    model, X = SparseLogisticRegression(fit_intercept=False, warm_start=True, tol=float(tol[4:])), np.asfortranarray(X)
    return [model.set_params(alpha=penalty).fit(X, y).coef_[0].copy() for penalty in penalties]


FITS = {"scikit-learn": _scikit_learn, "glum": _glum, "skglm": _skglm}
_SMOOTH = [("scikit-learn", "newton-cholesky"), ("scikit-learn", "lbfgs")]
_GLUM = [("glum", "tol 1e-6"), ("glum", "tol 1e-5")]
_LASSO = [("scikit-learn", f"liblinear, tol {tol}") for tol in ("1e-5", "1e-6")]
if tuple(map(int, sklearn.__version__.split(".")[:2])) >= (1, 10):
    _LASSO = [("scikit-learn", "newton-cd-gram"), *_LASSO]
CANDIDATES = {
    "sensing": _SMOOTH,
    "path": _SMOOTH,
    "chained": _SMOOTH + _GLUM,
    "lasso": [*_GLUM, *_LASSO, ("skglm", "tol 1e-6")],
    "text": [("scikit-learn", "newton-cg"), ("scikit-learn", "lbfgs")],
}


def solve(workload: Workload, peer: str, arrangement: str, most: int | None = None) -> np.ndarray:
    """Solve the whole workload, or its first few runs."""
    runs, lasso = zip(range(most or 10**9), _runs(workload), strict=False), workload.l1 is not None
    with warnings.catch_warnings(action="ignore"):
        return np.array([x for _, run in runs for x in FITS[peer](*run, lasso, arrangement)])
