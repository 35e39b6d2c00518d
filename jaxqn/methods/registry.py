"""The methods by name, and the choice behind `"auto"`."""

from collections.abc import Callable, Mapping
from types import MappingProxyType
from typing import NamedTuple

import jax.numpy as jnp
from jax.typing import DTypeLike

from jaxqn._checks import choice
from jaxqn.methods.base import Method
from jaxqn.methods.multisecant.almost import almost_multisecant
from jaxqn.methods.multisecant.gubarev import ms_bfgs, ms_lbfgs
from jaxqn.methods.multisecant.weighted import weighted_secant
from jaxqn.methods.single.bfgs import bfgs
from jaxqn.methods.single.classics import broyden, dfp, psb
from jaxqn.methods.single.lbfgs import lbfgs
from jaxqn.methods.single.sqn import sqn
from jaxqn.methods.single.ssbroyden import ssbroyden

FACTORIES: Mapping[str, Callable[..., Method]] = {
    factory.__name__: factory
    for factory in (
        bfgs,
        dfp,
        psb,
        broyden,
        sqn,
        ssbroyden,
        lbfgs,
        ms_bfgs,
        ms_lbfgs,
        almost_multisecant,
        weighted_secant,
    )
}

# The names in Gill and Runnoe's report, each a form, a scaling and a secant.
_REPORT = {
    "bfgsH": ("hessian", "none", "plain"),
    "bfgsM": ("inverse", "none", "plain"),
    "bfgsR": ("cholesky", "none", "plain"),
    "bfgsZ": ("conjugate", "none", "plain"),
    "bfgsHS": ("hessian", "self", "plain"),
    "bfgsMS": ("inverse", "self", "plain"),
    "bfgsRS": ("cholesky", "self", "plain"),
    "bfgsZS": ("conjugate", "self", "plain"),
    "bfgsY": ("hessian", "none", "yuan"),
    "bfgsN": ("inverse", "none", "andrei"),
    "bfgsI": ("inverse", "none", "zhang"),
}

METHODS: Mapping[str, Method] = MappingProxyType(
    {name: factory() for name, factory in FACTORIES.items()} | {name: bfgs(*parts) for name, parts in _REPORT.items()}
)
"""Each factory's default under its own name, and the eleven variants of Gill and Runnoe."""

DENSE_UP_TO = 256  # variables, whose n×n matrix stays in cache
LONG_MEMORY_UP_TO = 100_000  # variables, beyond which memory traffic is the cost
_CHEAP_UP_TO = 64  # variables for which a dense update costs no more than a limited one
_HIDDEN_UP_TO = 1024  # variables, whose dense update a costly objective can hide
_NETWORK_UP_TO = 4096  # weights, for which a dense model still saves more than it costs
_SHARE = 25  # an evaluation that costs this many times n² hides a dense update
_MULTISECANT_SHARE = 150  # and a dense multisecant one
_COSTLY = 10**7  # enough to hide a window's small algebra
_LONG_JOB = 5 * 10**8  # enough, over a batch, to repay its compilation
_WORTH_MEASURING = 10**6  # a cheaper objective is done before the measurement has compiled
_MEASURED_UP_TO = 2048  # variables, whose Hessian is inverted within a second
_SAVED = 32  # evaluations that a measured Hessian saves each problem, as a rule
LARGEST_MATRIX = 4 * 2**30  # bytes


class Work(NamedTuple):
    """What an objective's trace tells of a call."""

    cost: int  # of an evaluation, in multiply-adds
    problems: int
    layered: bool  # it multiplies matrices that both depend on x, as a network does
    shared: bool = False  # the problems will start from one measured Hessian


def measuring_pays(n: int, work: Work) -> bool:
    """Tell whether one Hessian is worth n products and its inversion, and then a product with it at every step."""
    if work.layered or n > _MEASURED_UP_TO or work.cost < max(_WORTH_MEASURING, n * n):
        return False
    return n + n**3 // work.cost <= _SAVED * work.problems


# What `"auto"` can be, as a sweep's methods are written.
_FOR_NETWORKS = "bfgs(scaling=limited)"
_MULTISECANT = "ms_bfgs(scaling=limited)"
_DENSE = "bfgs(scaling=mild, secant=biggs)"
_LONG_MEMORY = "lbfgs(memory=20, secant=biggs, diagonal=True)"
_SHORT_MEMORY = "lbfgs(memory=10, secant=biggs, diagonal=True)"
_AUTOMATIC = {
    _FOR_NETWORKS: bfgs(scaling="limited"),
    _MULTISECANT: ms_bfgs(scaling="limited"),
    _DENSE: bfgs(scaling="mild", secant="biggs"),
    _LONG_MEMORY: lbfgs(20, secant="biggs", diagonal=True),
    _SHORT_MEMORY: lbfgs(10, secant="biggs", diagonal=True),
}


def auto_choice(n: int, work: Work | None, dense: bool, bounded: bool) -> str:
    """Return what `"auto"` is for n variables. See docs/choosing.md for the reasons."""
    if work is None:
        dense |= n <= DENSE_UP_TO and not bounded
    elif work.layered and DENSE_UP_TO < n <= _NETWORK_UP_TO and n * n <= work.cost:
        return _FOR_NETWORKS
    elif not bounded and n <= _HIDDEN_UP_TO:
        costly = work.cost >= max(_COSTLY, _MULTISECANT_SHARE * n * n) and work.cost * work.problems >= _LONG_JOB
        if costly and not (work.layered or work.shared):
            return _MULTISECANT
        dense |= n <= _CHEAP_UP_TO or _SHARE * n * n <= work.cost or work.layered and n <= DENSE_UP_TO
    if dense:
        return _DENSE
    return _LONG_MEMORY if n <= LONG_MEMORY_UP_TO else _SHORT_MEMORY


def describe(name: str) -> str:
    """Return a line about a name in `METHODS`."""
    if name in _REPORT:
        return "Gill and Runnoe's bfgs(form={!r}, scaling={!r}, secant={!r})".format(*_REPORT[name])
    return (FACTORIES[name].__doc__ or "").splitlines()[0].split(":")[0].rstrip(".")


def check_method(method: str | Method) -> str | Method:
    """Return `method` if it is a method or the name of one."""
    return method if isinstance(method, Method) else choice("method", method, ("auto", *METHODS))


def resolve(
    method: str | Method, n: int, dtype: DTypeLike, work: Work | None = None, dense: bool = False, bounded: bool = False
) -> Method:
    """Return the method to use for n variables, and refuse a matrix that is too large.

    `"auto"` weighs the `work` if it is known, and is `dense` if it has to be. A `bounded` problem has its own choice.
    """
    method = check_method(method)
    if isinstance(method, str):
        method = _AUTOMATIC[auto_choice(n, work, dense, bounded)] if method == "auto" else METHODS[method]
    if method.dense:
        check_matrix(n, dtype, "use a limited-memory method, 'lbfgs' or 'ms_lbfgs'")
    return method


def check_matrix(n: int, dtype: DTypeLike, cure: str) -> None:
    """Refuse an n×n matrix that is too large, before anything is allocated."""
    size = n * n * jnp.dtype(dtype).itemsize
    if size > LARGEST_MATRIX:
        raise ValueError(
            f"a dense {n:,}×{n:,} matrix would need {size / 1e9:,.1f} GB, "
            f"and the limit is {LARGEST_MATRIX / 1e9:.1f} GB; {cure}"
        )
