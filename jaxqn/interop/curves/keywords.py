"""SciPy's keywords of `curve_fit`, checked as SciPy checks them.

Some limit or loosen a fit. The others choose how SciPy takes its steps or its differences, and change no answer.
"""

import math
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np

from jaxqn import _checks as check
from jaxqn.fit.loosening import Loosening
from jaxqn.interop.curves.inputs import Mismatch

_BOTH = {"maxfev", *Loosening._fields}
_MINPACK = {"col_deriv", "epsfcn", "factor", "diag"}
_TRUST_REGION = {"max_nfev", "x_scale", "diff_step", "tr_solver", "tr_options", "jac_sparsity", "workers"}
_TRUST_REGION |= {"verbose", "callback"}
_TAKEN_BY = {
    None: _BOTH | _MINPACK | _TRUST_REGION,
    "lm": _BOTH | _MINPACK,
    "trf": _BOTH | _TRUST_REGION,
    "dogbox": _BOTH | _TRUST_REGION,
}


class Keywords(NamedTuple):
    """What those keywords ask for."""

    minpack: bool  # SciPy would use its method "lm", whose output and refusals differ from the others'
    maxfev: int | None
    loosening: Loosening | None
    jac: Callable[..., Any] | None
    jac_transposed: bool
    verbose: int
    callback: Callable[..., Any] | None


def read_keywords(method: str | None, jac: Any, given: dict[str, Any], count: int, bounded: bool) -> Keywords:
    """Check the keywords of a fit with `count` parameters. If no `method` is named, those of any are taken."""
    if method is not None:
        check.choice("method", method, ("lm", "trf", "dogbox"))
    if method == "lm" and bounded:
        raise ValueError("method='lm' takes no bounds in SciPy; leave method out, or use 'trf' or 'dogbox'")
    if "args" in given:
        raise Mismatch("curve_fit takes no args; let the model close over them, or put them in xdata")
    if unknown := [name for name in given if name not in _TAKEN_BY[method]]:
        with_method = f" with method={method!r}" * (unknown[0] in _TAKEN_BY[None])
        raise TypeError(f"curve_fit has no argument {unknown[0]!r}{with_method}")
    given = {name: value for name, value in given.items() if value is not None}
    if jac is not None and not callable(jac):
        check.choice("jac", jac, ("2-point", "3-point", "cs"))
    _check_steering(given, count)
    if given.get("verbose", 0) not in (0, 1, 2):
        raise ValueError(f"verbose must be 0, 1 or 2, not {given['verbose']!r}")
    if not callable(given.get("callback", print)):
        raise TypeError(f"callback must be a function, not {given['callback']!r}")
    tolerances = [check.real(name, given.get(name, 0), lambda v: v >= 0, "at least 0") for name in Loosening._fields]
    return Keywords(
        minpack=method == "lm" or method is None and not bounded,
        maxfev=_most_evaluations(given),
        loosening=Loosening(*tolerances) if given.keys() & set(Loosening._fields) else None,
        jac=jac if callable(jac) else None,
        jac_transposed=bool(given.get("col_deriv")),
        verbose=int(given.get("verbose", 0)),
        callback=given.get("callback"),
    )


def _most_evaluations(given: dict[str, Any]) -> int | None:
    if "max_nfev" in given:
        most = check.real("max_nfev", given["max_nfev"], lambda v: v > 0, "None, or above 0")
    else:
        most = check.real("maxfev", given.get("maxfev", 0), lambda v: v >= 0, "above 0, or 0 for the default")
    if not isinstance(most, float):  # it is traced
        return most  # type: ignore[return-value]
    return math.ceil(min(most, np.iinfo(np.int32).max)) or None


def _check_steering(given: dict[str, Any], count: int) -> None:
    """Check the keywords that only steer SciPy's steps and differences."""
    if "tr_solver" in given:
        check.choice("tr_solver", given["tr_solver"], ("exact", "lsmr"))
    if "factor" in given:
        check.positive("factor", given["factor"])
    if "epsfcn" in given:
        check.real("epsfcn", given["epsfcn"], math.isfinite, "a finite number")
    if not isinstance(given.get("tr_options", {}), dict):
        raise TypeError(f"tr_options must be a dict, not {given['tr_options']!r}")
    if "jac_sparsity" in given and np.shape(given["jac_sparsity"])[1:] != (count,):
        raise ValueError(f"jac_sparsity must be a matrix with a column for each of the {count} parameters")
    for name in given.keys() & {"x_scale", "diag", "diff_step"}:
        scales = given[name]
        valid: Any
        if isinstance(scales, str):
            valid = (name, scales) == ("x_scale", "jac")
        else:
            scales = np.asarray(scales, float)
            valid = scales.shape in ((), (count,)) and np.all(
                np.isfinite(scales) & ((scales > 0) | (name == "diff_step"))
            )
        if not valid:
            raise ValueError(f"{name} must be a number above 0, or {count} of them, not {given[name]!r}")
