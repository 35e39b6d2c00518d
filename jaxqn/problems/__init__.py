"""Test problems: sensing data, regression objectives, and the papers' test functions."""

from jaxqn.problems.changing import decreasing_hessian, increasing_hessian, sinusoidal_hessian
from jaxqn.problems.mgh import MGH, Benchmark, mgh
from jaxqn.problems.regression import least_squares, logistic, sensing

__all__ = [
    "MGH",
    "Benchmark",
    "decreasing_hessian",
    "increasing_hessian",
    "least_squares",
    "logistic",
    "mgh",
    "sensing",
    "sinusoidal_hessian",
]
