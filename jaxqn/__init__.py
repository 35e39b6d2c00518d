"""Quasi-Newton optimization for JAX: one problem, or thousands at once."""

from jaxqn import _moved, extend, problems
from jaxqn.constrained.constraint import constraint
from jaxqn.interop.curves.curve_fit import curve_fit
from jaxqn.interop.optimizer import optimizer
from jaxqn.interop.scale_by import scale_by_quasi_newton
from jaxqn.interop.scipy_method import scipy_method
from jaxqn.methods.base import Method
from jaxqn.methods.multisecant.almost import almost_multisecant
from jaxqn.methods.multisecant.gubarev import ms_bfgs, ms_lbfgs
from jaxqn.methods.multisecant.mu import mu_search
from jaxqn.methods.multisecant.weighted import weighted_secant
from jaxqn.methods.registry import METHODS
from jaxqn.methods.single.bfgs import bfgs
from jaxqn.methods.single.classics import broyden, dfp, psb
from jaxqn.methods.single.lbfgs import lbfgs
from jaxqn.methods.single.sqn import sqn
from jaxqn.methods.single.ssbroyden import ssbroyden
from jaxqn.searches.armijo import armijo
from jaxqn.searches.base import LineSearch
from jaxqn.searches.fixed import fixed_step
from jaxqn.searches.wolfe import wolfe
from jaxqn.solve.least_squares import least_squares, least_squares_batch
from jaxqn.solve.minimize import minimize, minimize_batch
from jaxqn.solve.result import Result
from jaxqn.solve.solver import solver
from jaxqn.step.status import Status

_moved.install(_moved.MOVED)

__version__ = "0.5.0"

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
    "constraint",
    "curve_fit",
    "dfp",
    "extend",
    "fixed_step",
    "lbfgs",
    "least_squares",
    "least_squares_batch",
    "minimize",
    "minimize_batch",
    "ms_bfgs",
    "ms_lbfgs",
    "mu_search",
    "optimizer",
    "problems",
    "psb",
    "scale_by_quasi_newton",
    "scipy_method",
    "solver",
    "sqn",
    "ssbroyden",
    "weighted_secant",
    "wolfe",
]
