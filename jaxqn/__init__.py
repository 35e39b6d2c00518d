"""Quasi-Newton optimization for JAX: one problem, or thousands at once."""

from jaxqn import problems
from jaxqn.methods.almost import almost_multisecant
from jaxqn.methods.base import Method
from jaxqn.methods.bfgs import bfgs
from jaxqn.methods.classics import broyden, dfp, psb
from jaxqn.methods.lbfgs import lbfgs
from jaxqn.methods.mu import mu_search
from jaxqn.methods.multisecant import ms_bfgs, ms_lbfgs
from jaxqn.methods.registry import METHODS
from jaxqn.methods.sqn import sqn
from jaxqn.methods.weighted import weighted_secant
from jaxqn.searches.armijo import armijo
from jaxqn.searches.base import LineSearch
from jaxqn.searches.fixed import fixed_step
from jaxqn.searches.wolfe import wolfe
from jaxqn.solve.minimize import minimize, minimize_batch
from jaxqn.solve.result import Result
from jaxqn.solve.status import Status
from jaxqn.solve.stepper import solver
from jaxqn.transform import optimizer, scale_by_quasi_newton

__version__ = "0.1.0"

__all__ = [
    "METHODS",
    "LineSearch",
    "Method",
    "Result",
    "Status",
    "almost_multisecant",
    "armijo",
    "bfgs",
    "broyden",
    "dfp",
    "fixed_step",
    "lbfgs",
    "minimize",
    "minimize_batch",
    "ms_bfgs",
    "ms_lbfgs",
    "mu_search",
    "optimizer",
    "problems",
    "psb",
    "scale_by_quasi_newton",
    "solver",
    "sqn",
    "weighted_secant",
    "wolfe",
]
