"""Problems on which a stopping rule is easily deceived. Each is a family, drawn from a seed."""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jax.scipy.special import gammaln

from bench.problems.corpus import Case


def _weibull(p: Any, times: Any, events: Any) -> Any:
    scale, shape = p
    logs = jnp.log(times / scale)
    return jnp.sum(jnp.exp(shape * logs) - events * (jnp.log(shape / scale) + (shape - 1) * logs))


def censored(rng: np.random.Generator) -> Case:
    """Only the last time is an event, so f falls by log 2 whenever the shape doubles."""
    times = np.sort(rng.choice(np.arange(5000.0, 15000, 100), 5, replace=False))
    return Case(_weibull, np.ones(2), (times, np.eye(5)[-1]), has_minimum=False)


def power_law(x: Any, k: Any, c: Any, d: Any) -> Any:
    return d + c * x**k


def _power_law(p: Any, x: Any, y: Any) -> Any:
    return jnp.sum((power_law(x, *p) - y) ** 2)


def ridge_to_infinity(rng: np.random.Generator) -> Case:
    """A logarithm, with k = 0 and c and d infinite, lies between the start and the minimum."""
    x = np.geomspace(0.012, 0.3, 14)
    return Case(_power_law, np.ones(3), (x, power_law(x, -0.4, 1.8, -3) + 0.1 * rng.normal(size=14)))


def relaxation(x: Any, a: Any, b: Any, c: Any) -> Any:
    return (a - c) * jnp.exp(-x / b) + c


def _relaxation(p: Any, x: Any, y: Any) -> Any:
    return jnp.sum((relaxation(x, *p) - y) ** 2)


def hidden_valley(rng: np.random.Generator) -> Case:
    """From the start, a huge and fast decay can fit the first point alone."""
    x = np.linspace(50, 2800, 150)
    return Case(_relaxation, np.ones(3), (x, 75 * np.exp(-x / 350) + 15 + 0.3 * rng.normal(size=150)))


def _moving_average(p: Any, y: Any) -> Any:
    weights = jnp.concatenate([jnp.ones(1, p.dtype), p[:-1]])
    filters = sum(weight * jnp.eye(len(y), len(y) + len(p) - 1, lag, p.dtype) for lag, weight in enumerate(weights))
    L = jnp.linalg.cholesky(jnp.exp(p[-1]) * filters @ filters.T)
    z = jax.scipy.linalg.solve_triangular(L, y, lower=True)
    return z @ z / 2 + jnp.sum(jnp.log(jnp.diag(L)))


def moving_average(rng: np.random.Generator) -> Case:
    """The exact likelihood of an MA(5), on differences of white noise."""
    return Case(_moving_average, np.zeros(6), (np.diff(rng.normal(size=20)),))


def _portfolio(z: Any, covariance: Any, returns: Any) -> Any:
    weights = jax.nn.softmax(z)
    return 5 * weights @ covariance @ weights - returns @ weights


def portfolio(rng: np.random.Generator, assets: int = 30) -> Case:
    """A weight that has become tiny is on a plateau."""
    factors = 0.1 * rng.normal(size=(assets, 4))
    covariance = factors @ factors.T + np.diag(rng.uniform(0.01, 0.06, assets))
    return Case(_portfolio, np.zeros(assets), (covariance, rng.normal(0.06, 0.04, assets)))


def _negative_binomial(p: Any, y: Any) -> Any:
    mean, r = jnp.exp(p[0]), jnp.exp(-p[1])
    terms = gammaln(y + r) - gammaln(r) - gammaln(y + 1) + r * jnp.log(r / (r + mean)) + y * jnp.log(mean / (r + mean))
    return -jnp.sum(terms)


def underdispersed(rng: np.random.Generator) -> Case:
    """The dispersion runs off to 0, where the log-gammas cancel and f is mostly rounding."""
    return Case(_negative_binomial, np.zeros(2), (rng.binomial(10, 0.5, 400).astype(float),))


def _poisson_equation(p: Any, t: Any, unit: Any) -> Any:
    weights, biases, outputs = p.reshape(3, -1)

    def u(t: Any) -> Any:
        return t * (1 - t) * (jnp.tanh(t * weights + biases) @ outputs)

    return unit * jnp.mean((jax.vmap(jax.grad(jax.grad(u)))(t) + 4 * np.pi**2 * jnp.sin(2 * np.pi * t)) ** 2)


def small_units(rng: np.random.Generator, unit: float = 1e-6) -> Case:
    """A physics-informed network, whose gradient is small from the start."""
    return Case(_poisson_equation, rng.normal(size=48), (np.linspace(0, 1, 40), np.array(unit)))


def profile(rates: Any, t: Any, y: Any, stop: Callable[[Any], Any] = lax.stop_gradient) -> Any:
    """Return the residuals of a sum of decays, whose heights are solved for."""
    basis = jnp.concatenate([jnp.exp(-t[:, None] * rates[None]), jnp.ones_like(t)[:, None]], axis=1)
    return (basis @ stop(jnp.linalg.solve(basis.T @ basis, basis.T @ y)) - y) / 0.05


def _profile(rates: Any, t: Any, y: Any) -> Any:
    return jnp.sum(profile(rates, t, y) ** 2) / 2


def profile_likelihood(rng: np.random.Generator) -> Case:
    """The gradient is right by the envelope theorem, and JAX's Hessian is not."""
    t = np.linspace(0, 3, 60)
    return Case(_profile, np.ones(1), (t, 3 * np.exp(-0.7 * t) + 1 + 0.05 * rng.normal(size=60)))


def _centred(w: Any, X: Any, y: Any) -> Any:
    r = X @ w - y
    return jnp.mean((r - lax.stop_gradient(jnp.mean(r))) ** 2)


def stopped_mean(rng: np.random.Generator, n: int = 4) -> Case:
    """One feature is near 1000, so JAX's Hessian has a million times its true curvature."""
    X = rng.normal(size=(200, n)) + 1000 * np.eye(n)[0]
    return Case(_centred, np.zeros(n), (X, X @ rng.normal(size=n) + rng.normal(size=200)))


TRAPS: dict[str, Callable[[np.random.Generator], Case]] = {
    "censored": censored,
    "ridge to infinity": ridge_to_infinity,
    "hidden valley": hidden_valley,
    "moving average": moving_average,
    "portfolio": portfolio,
    "wide portfolio": lambda rng: portfolio(rng, 60),
    "underdispersed": underdispersed,
    "small units": small_units,
    "profile likelihood": profile_likelihood,
    "stopped mean": stopped_mean,
    "wide stopped mean": lambda rng: stopped_mean(rng, 40),
}
