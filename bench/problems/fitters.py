"""Other ways to fit a batch. Each maps a `Fit` to a function that returns the solutions.

A peer with no bounds gets the unbounded problem, and is judged by the same sums of squares.
"""

import functools
import importlib.util
import logging
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from bench.problems.fits import Fit

STEPS = 200


def _tolerance(fit: Fit) -> float:
    return 1e-4 if fit.x0.dtype == np.float32 else 1e-6


def textbook(fit: Fit, x0: jax.Array, y: jax.Array) -> jax.Array:
    """Levenberg-Marquardt as users write it: normal equations, Marquardt's scaling, and clipping to the box."""

    def step(carry):
        x, damping, count, _ = carry
        r, J = fit.residual(x, y), jax.jacfwd(fit.residual)(x, y)
        A = J.T @ J
        trial = x - jnp.linalg.solve(A + damping * jnp.diag(jnp.diag(A)), J.T @ r)
        trial = jnp.clip(trial, fit.box["lower"], fit.box["upper"]) if fit.box else trial
        better = 2 * fit.objective(trial, y) < r @ r
        done = jnp.all(jnp.abs(trial - x) <= _tolerance(fit) * jnp.abs(x))
        return jnp.where(better, trial, x), jnp.where(better, damping / 10, damping * 10), count + 1, done

    return lax.while_loop(lambda c: ~c[3] & (c[2] < STEPS), step, (x0, jnp.asarray(1e-2, x0.dtype), 0, False))[0]


def _optimistix(fit: Fit, x0: jax.Array, y: jax.Array) -> jax.Array:
    import optimistix

    solver = optimistix.LevenbergMarquardt(rtol=_tolerance(fit), atol=_tolerance(fit) * float(np.abs(fit.data).mean()))
    return optimistix.least_squares(fit.residual, solver, x0, y, max_steps=STEPS, throw=False).value


def _jaxopt(fit: Fit, x0: jax.Array, y: jax.Array) -> jax.Array:
    import jaxopt

    options = {"solver": "cholesky", "materialize_jac": True, "stop_criterion": "madsen-nielsen"}
    return jaxopt.LevenbergMarquardt(fit.residual, maxiter=STEPS, xtol=_tolerance(fit), **options).run(x0, y).params


def _mapped(solve: Callable[..., Any], chunk: int | str | None, fit: Fit) -> Callable[[], Any]:
    def run(x0, data):
        one = functools.partial(solve, fit)
        return jax.vmap(one)(x0, data) if chunk == "vmap" else lax.map(lambda p: one(*p), (x0, data), batch_size=chunk)

    return functools.partial(jax.jit(run).lower(fit.x0, fit.data).compile(), fit.x0, fit.data)


def _scipy(fit: Fit) -> Callable[[], Any]:
    from scipy.optimize import least_squares

    options = {"bounds": tuple(fit.box.values()), "x_scale": "jac"} if fit.box else {"method": "lm"}
    pairs = list(zip(fit.x0.astype(float), fit.data.astype(float), strict=True))
    return lambda: np.array([least_squares(lambda x, y=y: fit.model(x, np) - y, x0, **options).x for x0, y in pairs])


def _nlsq(fit: Fit) -> Callable[[], Any]:
    """NLSQ works in float64 alone. One fitter serves every fit, so that it compiles once."""
    from nlsq import CurveFit

    def model(_: jax.Array, *x: jax.Array) -> jax.Array:
        return fit.model(jnp.stack(x), jnp)

    logging.disable(logging.WARNING)  # it logs several lines a fit
    fitter, points = CurveFit(), np.arange(float(fit.data.shape[1]))
    options = {"bounds": tuple(fit.box.values()), "x_scale": "jac"} if fit.box else {}
    pairs = list(zip(fit.x0.astype(float), fit.data.astype(float), strict=True))

    def run() -> np.ndarray:
        with jax.enable_x64(True):
            return np.array([fitter.curve_fit(model, points, y, x0, **options).x for x0, y in pairs])

    return run


BASELINES = {f"textbook, chunks of {size}": functools.partial(_mapped, textbook, size) for size in (10, 100)}
COMPILED = {
    f"{name}, {label}": functools.partial(_mapped, solve, chunk)
    for name, solve in (("Optimistix", _optimistix), ("JAXopt", _jaxopt))
    for label, chunk in (("map", None), ("chunks of 50", 50))
}
# NLSQ needs Python 3.12 and brings a great many packages, so it is timed only where someone has installed it.
LOOPS = {"SciPy": _scipy} | ({"NLSQ": _nlsq} if importlib.util.find_spec("nlsq") else {})
