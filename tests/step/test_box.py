"""Bounds and L1: against SciPy and scikit-learn, and by their optimality conditions."""

import re

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.optimize
from hypothesis import given
from hypothesis import strategies as st
from sklearn.linear_model import Lasso, LogisticRegression

import jaxqn
from jaxqn import Status
from jaxqn.methods.registry import FACTORIES
from jaxqn.problems import least_squares, logistic
from tests.helpers import assert_close, regression, rosenbrock, spd

A, B = map(np.asarray, regression(30, 8))
N, BATCH = 5, 8
DEFINITE = [name for name, method in jaxqn.METHODS.items() if method.definite]


def fit(**options):
    return jaxqn.minimize(least_squares, np.zeros(8), (A, B), gtol=1e-9, **options)


def residual(x, g, lower, upper, l1):
    shrunk = np.sign(x - g) * np.maximum(np.abs(x - g) - l1, 0)
    return np.abs(x - np.clip(shrunk, lower, upper)).max(axis=-1)


def watched(x, M, centre, lower, upper):
    """A convex function that is NaN one rounding unit outside its box, where its aux says so too."""
    outside = jnp.any((x < lower) | (x > upper))
    z = x - centre
    return jnp.where(outside, jnp.nan, z @ M @ z / 2 + jnp.sum(z**4) / 10), outside


def draw(seed, dtype):
    rng = np.random.default_rng(seed)
    size = (BATCH, N)
    lower = rng.choice([-np.inf, -1.1, -0.3, 0, 0.1], size)
    upper = np.maximum(lower, -0.2) + rng.choice([np.inf, 0, 1e-7, 0.7, 2], size)
    upper = np.where(rng.uniform(size=size) < 0.1, np.maximum(lower, -5), upper)
    matrices = np.array([spd(N, seed + i) for i in range(BATCH)])
    arrays = 3 * rng.normal(size=size), matrices, rng.normal(size=size), lower, upper, rng.choice([0, 0.1, 3], size)
    return [array.astype(dtype) for array in arrays]


@pytest.mark.parametrize(
    ("method", "search", "dtype"),
    [
        (name, None, "float32" if i % 2 else "float64")
        for i, name in enumerate(DEFINITE)
        if name in (*FACTORIES, "bfgsH", "bfgsRS", "bfgsZ")
    ]
    + [("auto", None, "float32"), ("auto", jaxqn.armijo(), "float64"), ("lbfgs", jaxqn.fixed_step(0.5), "float64")],
)
def test_every_method_meets_the_optimality_conditions(method, search, dtype):
    gradient = jax.jit(jax.vmap(jax.value_and_grad(watched, has_aux=True)))

    @given(seed=st.integers(0, 10**6))
    def check(seed):
        x0, *args, l1 = draw(seed, dtype)
        lower, upper = args[2:]
        options = {"method": method, "line_search": search, "gtol": 1e-4, "has_aux": True, "maxiter": 5000}
        result = jaxqn.minimize_batch(watched, x0, tuple(args), lower=lower, upper=upper, l1=l1, **options)
        x, ((f, _), g) = np.asarray(result.x), gradient(result.x, *args)
        assert result.success.all()
        assert not result.aux.any()
        assert np.all(residual(x.astype(float), np.asarray(g, float), lower, upper, l1) <= 2e-4)
        np.testing.assert_allclose(result.fun, f + np.sum(l1 * np.abs(x), axis=1), rtol=1e-5, atol=1e-5)
        np.testing.assert_allclose(result.jac, g, atol=1e-4)

    check()


@pytest.mark.parametrize("dtype", ["float32", "float64"])
def test_every_trial_is_in_the_box(dtype):
    trials = []

    def fun(x, *args):
        value, outside = watched(x, *args)
        jax.debug.callback(trials.append, outside)
        return value

    x0, *args, l1 = (array[:7] for array in draw(0, dtype))
    result = jaxqn.minimize_batch(fun, x0, tuple(args), lower=args[2], upper=args[3], l1=l1, gtol=0, lanes=3, chain=2)
    assert len(trials) >= result.nfev.sum() > 50
    assert not any(trials)


@pytest.mark.quick
def test_against_nnls_and_lasso():
    for result, expected in (
        (fit(lower=0), scipy.optimize.nnls(A, B)[0]),
        (fit(l1=0.1), Lasso(0.1, fit_intercept=False, tol=1e-12).fit(A, B).coef_),
    ):
        assert result.success
        assert np.array_equal(result.x == 0, expected == 0)
        assert 0 < np.count_nonzero(expected) < 8
        assert_close(result.x, expected, 1e-7)


def test_against_liblinear_and_lbfgsb():
    penalties = np.logspace(-1, -2, 6)
    path = jaxqn.minimize_batch(
        logistic, np.zeros(8), (A, np.sign(B)), in_axes=None, l1=penalties[:, None], chain=6, gtol=1e-8
    )
    for x, penalty in zip(path.x, penalties, strict=True):
        model = LogisticRegression(l1_ratio=1, C=1 / (30 * penalty), solver="liblinear", fit_intercept=False, tol=1e-9)
        np.testing.assert_allclose(x, model.fit(A, np.sign(B)).coef_[0], atol=1e-5)
    bounds = [(None, 0.5), (0.4, None), (-1, 1), (None, None)]
    theirs = scipy.optimize.minimize(
        scipy.optimize.rosen, np.zeros(4), jac=scipy.optimize.rosen_der, bounds=bounds, tol=1e-14
    )
    ours = jaxqn.minimize(rosenbrock, np.zeros(4), lower=[None, 0.4, -1, None], upper=[0.5, None, 1, None], gtol=1e-8)
    assert ours.success
    assert ours.x[:2].tolist() == [0.5, 0.4]
    assert_close(ours.x, theirs.x, 1e-6)


def test_pytrees_prefixes_and_narrow_dtypes(lenient):
    x0 = {"a": {"w": jnp.zeros((2, 2), "float32"), "b": jnp.zeros((), "bfloat16")}, "c": 5.0, "name": "text"}

    def fun(x):
        return jnp.sum((x["a"]["w"] + 1) ** 2) + (x["a"]["b"].astype(float) + 1) ** 2 + (x["c"] + 1) ** 2

    result = jaxqn.minimize(fun, x0, lower={"a": 0.1, "c": None, "name": None}, upper=3)
    assert result.success
    assert np.all(result.x["a"]["w"] == 0.1)
    assert result.x["a"]["b"] == 0.1
    assert result.x["c"] == pytest.approx(-1, abs=1e-4)


def test_every_variable_may_be_fixed(compilations):
    for value in (0.3, 0.7):
        compilations()
        result = jaxqn.minimize(rosenbrock, np.zeros(3), lower=value, upper=value)
        assert result.success
        assert result.nfev == 1
        assert result.x.tolist() == [value] * 3
    assert "jit(solve)" not in compilations()


@pytest.mark.parametrize(
    ("fun", "minimum"),
    [
        (lambda x: x * jnp.log(x), 0.36787944),
        (lambda x: 5 * x - jnp.sqrt(x), 0.01),
        (lambda x: jnp.sqrt(x) / 8 + (x - 1 / 32) ** 2 - 2 * x, 1.0),
        (lambda x: x * x - jnp.sqrt(x) ** 3 - x / 2, 1.0),
    ],
)
def test_a_gradient_that_is_not_finite_on_a_bound(fun, minimum):
    starts = np.array([[3.0, 20.0], [1.2, 300.0]] + [[0.0, -1.0]] * (minimum < 1))
    result = jaxqn.minimize_batch(lambda x: jnp.sum(fun(x)), starts, lower=0, gtol=1e-7)
    assert result.success.all()
    np.testing.assert_allclose(result.x, minimum, rtol=1e-4)


def test_many_variables_close_to_a_bound_where_the_objective_is_undefined():
    energies = np.linspace(0, 12, 40)
    result = jaxqn.minimize(lambda x: jnp.sum(x * (jnp.log(x) + energies)), np.ones(40), lower=0, gtol=1e-7)
    assert result.success
    np.testing.assert_allclose(result.x, np.exp(-1 - energies), atol=1e-6)


@pytest.mark.parametrize("edge", [jnp.sqrt, lambda x: x + jnp.sqrt(x) ** 3])
def test_a_minimum_on_a_bound_where_the_gradient_is_not_finite(edge):
    result = jaxqn.minimize(lambda x: edge(x[0]) + jnp.cosh(x[1] - 2), np.ones(2), lower=0)
    assert result.success
    assert result.x[0] < 1e-5
    assert result.x[1] == pytest.approx(2, abs=1e-4)


@pytest.mark.quick
@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"lower": 1, "upper": {"w": 0}}, "lower['w'] is above upper['w']"),
        ({"upper": np.array([0, np.nan])}, "upper['w'] holds NaN"),
        ({"l1": -1}, "l1['w'] must be"),
        ({"lower": np.zeros(3)}, "lower['w'] has shape (3,)"),
        ({"lower": {"v": 0}}, "prefix of x0"),
        ({"lower": "0"}, "real numbers"),
        ({"l1": 1, "method": "psb"}, "positive definite"),
    ],
)
def test_mistakes_are_named(options, message):
    with pytest.raises(ValueError, match=re.escape(message)):
        jaxqn.minimize(lambda x: x["w"] @ x["w"], {"w": np.ones(2)}, **options)
    with pytest.raises(ValueError, match="real variables"):
        jaxqn.minimize(jnp.abs, 1j, lower=0)


def test_traced_mistakes_get_a_status():
    lower, l1 = np.array([0, 2, np.nan, 0]), np.array([0.1, 0.1, 0.1, -1])
    result = jax.vmap(lambda lower, l1: fit(lower=lower, upper=1, l1=l1))(lower, l1)
    assert result.status.tolist() == [0] + [Status.INVALID_BOUNDS] * 3
    assert np.isfinite(result.x).all()


def test_the_solver_devices_and_warm_starts():
    expected, solver = fit(lower=-0.1, l1=0.02), jaxqn.solver(least_squares, lower=-0.1, l1=0.02, gtol=1e-9)
    state = solver.init(np.zeros(8), A, B)
    while not state.done:
        state = solver.step(state, A, B)
    assert_close(solver.result(state).x, expected.x, 1e-7)
    options = {"lower": np.full((5, 1), -0.1), "l1": 0.02, "devices": jax.devices(), "warm_start": expected}
    batch = jaxqn.minimize_batch(least_squares, np.zeros((5, 8)), (A, B), in_axes=(0, None, None), **options)
    assert_close(batch.x, np.tile(expected.x, (5, 1)), 1e-3)


def test_derivatives_reach_the_arguments_the_bounds_and_the_penalty():
    @jax.jit
    def outputs(p):
        result = jaxqn.minimize(least_squares, np.zeros(8), (A, p[0] * B), lower=p[1], upper=p[2], l1=p[3], gtol=1e-12)
        return jnp.append(result.x, result.fun)

    p = np.array([1.0, -0.1, 0.1, 0.04])
    x = np.asarray(outputs(p))[:8]
    assert {-0.1, 0, 0.1} < set(x)
    differences = np.array([(outputs(p + h) - outputs(p - h)) / 2e-6 for h in 1e-6 * np.eye(4)]).T
    assert_close(jax.jit(jax.jacrev(outputs))(p), differences, 1e-5)


def test_a_penalty_for_each_problem_can_be_tuned_by_gradient():
    def total(l1):
        options = {"in_axes": (0, None, None), "l1": l1[:, None], "gtol": 1e-12}
        return jnp.sum(jaxqn.minimize_batch(least_squares, np.zeros((2, 8)), (A, B), **options).x ** 2)

    l1 = np.array([0.1, 0.02])
    assert_close(jax.grad(total)(l1), [(total(l1 + h) - total(l1 - h)) / 2e-6 for h in 1e-6 * np.eye(2)], 1e-5)
