"""What `curve_fit` says of a fit: its errors and warnings, and SciPy's full output."""

import warnings
from collections.abc import Callable
from typing import Any

import jax
import numpy as np

from jaxqn.fit.losses import POISSON
from jaxqn.interop.curves.inputs import Unfittable
from jaxqn.interop.curves.result import CurveFit
from jaxqn.step.status import Grade, Status

_STALLED = (Status.PRECISION_LIMIT, Status.LINE_SEARCH_FAILED, Status.MAX_ITERATIONS)
_AT_LIMIT = (Status.MAX_ITERATIONS, Status.MAX_EVALUATIONS)


def _advice(fit: CurveFit, loss: str) -> str:
    """Return what else may help with the failures that there have been."""
    if loss == POISSON and np.isin(fit.status, _STALLED).any():
        return " Expected counts cannot be negative, so bound any background below by 0, as bounds=(0, np.inf) does."
    if np.isin(fit.status, _AT_LIMIT).any():
        return " If a parameter has far to grow, fit its logarithm" + ", or use float64" * (fit.x.itemsize < 8) + "."
    return ""


def report(fit: CurveFit, loss: str) -> None:
    """Unpacking hides `success` and `strict`, so raise or warn where they are False."""
    weak = fit.success & ~fit.strict & (fit.grade != int(Grade.BY_GTOL))
    if fit.status.ndim:
        total = f"of {fit.status.size:,} fits"
        sentences = []
        if not fit.success.all():
            sentences.append(f"{np.sum(~fit.success):,} {total} failed ({fit._failures()}); see fit.success.")
        if weak.any():
            sentences.append(f"{weak.sum():,} {total} converged but not strictly, a weaker claim; see fit.strict.")
        if sentences:
            warnings.warn(" ".join(sentences) + _advice(fit, loss), RuntimeWarning, stacklevel=3)
        return
    if not fit.success:
        kind = Unfittable if fit.status in (Status.NON_FINITE_START, Status.TOO_FEW_POINTS) else RuntimeError
        raise kind(f"Optimal parameters not found: {fit._message}{_advice(fit, loss)}")
    unknown = [name for name, error in zip(fit.names, fit.stderr, strict=True) if not np.isfinite(error)]
    if unknown or weak:
        from scipy.optimize import OptimizeWarning

        # Programs filter SciPy's warning by its first words.
        lacking = (
            f"Covariance of the parameters could not be estimated: the data does not determine {', '.join(unknown)}"
        )
        warnings.warn(lacking if unknown else fit._message, OptimizeWarning, stacklevel=3)


def full_output_of(
    fit: CurveFit, nfev: Any, x: Any, residuals: Callable[[Any], jax.Array], minpack: bool
) -> tuple[Any, ...]:
    """Return SciPy's five values. Those of `minpack` have the Jacobian's QR factorization too."""
    fvec, J = map(np.array, jax.jit(lambda x: (residuals(x), jax.jacfwd(residuals)(x)))(x))
    details = {"nfev": int(nfev), "fvec": fvec}
    if minpack:
        import scipy.linalg

        Q, R, order = scipy.linalg.qr(J, mode="economic", pivoting=True, check_finite=False)
        fjac = np.zeros_like(J.T)
        fjac[:, : len(R)] = R.T
        details |= {"fjac": fjac, "ipvt": order, "qtf": Q.T @ fvec}
    return *fit, details, fit._message, 1  # SciPy's codes for success are 1 to 4
