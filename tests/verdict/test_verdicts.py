"""Inputs on which a verdict is easily wrong. Each runs as a user would: with the defaults, and in either dtype."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxqn
from bench.problems.corpus import CASES
from bench.speed import verdicts
from jaxqn import Status

pytestmark = pytest.mark.usefixtures("lenient")


def solved(name, dtype, seed):
    return verdicts.solved(CASES[name](np.random.default_rng(seed)), dtype)


@pytest.mark.parametrize(
    ("name", "dtype"),
    [
        ("large units", "float32"),
        ("Unix times", "float32"),
        ("hierarchical", "float32"),
        ("mixture", "float32"),
        ("factors, positive", "float32"),
        ("factors, constant", "float64"),
        ("flat atoms", "float32"),
        ("Gaussian process", "float64"),
        ("network", "float64"),
        ("small network", "float64"),
        ("flat minimum", "float64"),
        ("deconvolution", "float64"),
    ],
)
def test_it_succeeds_at_a_minimum(name, dtype):
    for seed in range(5):
        case, result = solved(name, dtype, seed)
        assert result.success
        assert verdicts.is_near(case, result.x, dtype)


@pytest.mark.parametrize("dtype", ["float32", "float64"])
def test_one_feature_in_small_units_among_many(dtype):
    rng = np.random.default_rng(0)
    X = rng.normal(size=(600, 200))
    y = X @ np.ones(200) + rng.normal(size=600)
    units = np.ones((7, 200))
    units[:, 5] = 10.0 ** -np.arange(2, 9)
    args = tuple(array.astype(dtype) for array in (X, y, units))
    result = jaxqn.minimize_batch(
        lambda w, X, y, units: jnp.mean((X @ (units * w) - y) ** 2),
        np.zeros(200, dtype),
        args,
        in_axes=(None,) * 3 + (0,),
    )
    assert result.success.all()
    np.testing.assert_allclose(result.fun, np.linalg.lstsq(X, y)[1][0] / 600, rtol=1e-4)


def test_a_valley_that_float32_barely_follows_ends_at_its_minimum_but_not_strictly():
    for seed in range(3):
        case, result = solved("diabetes pairs", "float32", seed)
        X, y = case.args
        least = np.mean((X @ (np.linalg.lstsq(X / X.max(0), y)[0] / X.max(0)) - y) ** 2)
        assert not result.strict
        assert case.fun(result.x.astype(float), X, y) < 1.0005 * least


STATIONARY = [
    (lambda x: jnp.cos(x[0]) + x[1] ** 2, -1),
    (lambda x: (x[0] - 1) ** 2 + (x[1] ** 2 - 1) ** 2, 0),
    (lambda x: (x[0] * x[1] - 1) ** 2, 0),
    (lambda x: 100 + x[0] ** 2 - x[1] ** 2 + x[1] ** 4, 99.75),
]


@pytest.mark.parametrize(("method", "dtype"), [("auto", "float32"), ("lbfgs", "float64")])
def test_a_maximum_or_a_saddle_is_left(method, dtype):
    def fun(x, which):
        return jax.lax.switch(which, [function for function, _ in STATIONARY], x)

    which = np.arange(len(STATIONARY))
    result = jaxqn.minimize_batch(fun, np.zeros(2, dtype), (which,), in_axes=(None, 0), method=method)
    assert result.success.all()
    np.testing.assert_allclose(result.fun, [least for _, least in STATIONARY], atol=1e-5)


def test_a_saddle_in_a_corner_is_left_only_if_the_box_allows():
    def fun(x, sign):
        return sign * x[0] * x[1] + jnp.sum(x**4)

    result = jaxqn.minimize_batch(fun, np.zeros(2), (np.array([-1.0, 1.0]),), in_axes=(None, 0), lower=0)
    assert result.success.all()
    np.testing.assert_allclose(result.x, [[0.5, 0.5], [0, 0]], atol=1e-6)


def test_a_variable_that_runs_off_has_an_infinite_error(compilations):
    result = jaxqn.minimize(
        lambda x: 3 + jnp.exp(-x[0]) + (x[1] - 1) ** 2 + (x[2] + x[1] - 1) ** 2, np.zeros(3), errors=True
    )
    assert compilations() == ["jit(solve)"]
    assert result.success
    np.testing.assert_allclose(result.stderr, [np.inf, 0.5**0.5, 1])


def test_a_weak_effect_beside_a_large_f_has_its_true_error(float32):
    effects = np.array([[0.02, 3], [0.3, 3], [1.5, 3]])
    result = jaxqn.minimize_batch(
        lambda x, c: 1e4 + jnp.sum((x - c) ** 2) / 2, np.zeros(2), (effects,), in_axes=(None, 0), errors=True
    )
    assert result.success.all()
    np.testing.assert_allclose(result.stderr, 1, rtol=1e-5)


def test_it_comes_back_from_a_plateau(float32):
    t = np.array([1, 2, 3, 5, 7, 10], "float32")
    y = 200 * -np.expm1(-t / 2)
    result = jaxqn.minimize_batch(
        lambda b: jnp.sum((b[0] * -jnp.expm1(-b[1] * t) - y) ** 2), np.array([[1, 1], [1, 3.0]])
    )
    assert result.success.all()
    np.testing.assert_allclose(result.x, [[200, 0.5]] * 2, rtol=1e-4)


def test_a_hessian_that_is_not_finite_is_taken_by_differences():
    dose = np.array([0, 1, 2, 4, 8.0])
    result = jaxqn.minimize(lambda a: jnp.sum(((a[0] * dose) ** 1.5 - (2 * dose) ** 1.5) ** 2), np.ones(1))
    assert result.success
    assert result.x[0] == pytest.approx(2)


def test_products_count_against_maxfev():
    def fun(x):
        return jnp.sum(jnp.cosh(x - 1))

    whole = int(jaxqn.minimize(fun, np.zeros(9), maxfev=1000).nfev)
    short = jaxqn.minimize(fun, np.zeros(9), maxfev=whole - 5)
    assert short.status == Status.MAX_EVALUATIONS
    assert short.nfev == whole - 5


def test_a_stall_is_noticed_however_the_rounding_falls(float32):
    def fun(x, a):
        return a + jnp.sum(jnp.logspace(0, 2, 10) * (jnp.exp(x) - 3.3 * x))

    offsets = np.linspace(5e3, 2e4, 32)
    result = jaxqn.minimize_batch(fun, np.zeros(10), (offsets,), in_axes=(None, 0), method="bfgsRS", gtol=0)
    assert set(result.status.tolist()) <= {Status.PRECISION_LIMIT, Status.CONVERGED}
    assert result.nfev.max() < 200


def test_curvature_that_overflows_ends_the_solve(float32):
    starts = 10 ** np.random.default_rng(0).uniform(-6, 6, (256, 3))
    result = jaxqn.minimize_batch(lambda x: jnp.sum(jnp.log(x) - x), starts, lower=0, maxiter=100, maxfev=100_000)
    assert not result.success.any()
    assert result.nfev.max() < 100_000
