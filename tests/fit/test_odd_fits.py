"""Fits whose verdict or error bars are easily wrong, and the two speeds."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.optimize
from jax.experimental.ode import odeint

import jaxqn
from bench.problems import fits
from tests.helpers import assert_close

pytestmark = pytest.mark.usefixtures("lenient")
T = np.arange(-15.0, 15)


def bump(p, t):
    return p[0] * jnp.exp(-(((t - p[1]) / p[2]) ** 2) / 2) + p[3]


def misfit(p, t, y):
    return bump(p, t) - y


@pytest.mark.parametrize(
    ("dtype", "k"), [("float32", 1e-9), ("float32", 1e-11), ("float64", 1e-15), ("float64", 1e-30)]
)
def test_a_signal_far_below_the_start(dtype, k):
    truth = np.array([5 * k, 3, 2, k])
    args = T.astype(dtype), np.asarray(bump(truth, T), dtype)
    result = jaxqn.least_squares(misfit, np.array([1, 1, 3, 0], dtype), args)
    assert result.success
    np.testing.assert_allclose(np.abs(result.x), truth, rtol=1e-3)


def test_a_large_offset():
    t = 1.7e9 + 128 * (T + 15)
    y = np.asarray(bump([5, t[14], 300, 0], t), "float32")
    result = jaxqn.least_squares(misfit, np.array([4, t[14], 400, 0], "float32"), (t.astype("float32"), y))
    assert result.success
    assert result.fun < 1e-9


def test_a_saddle_in_a_corner():
    omega = np.logspace(-1, 5, 40)

    def impedance(p):
        return p[0] + 1 / (1 / p[1] + p[2] * jnp.exp(p[3] * np.log(1j * omega)))

    truths = np.array([[20, 500, 1e-5, 0.8], [100, 1e4, 1e-6, 0.9], [10, 100, 1e-4, 0.7]])
    data = jax.vmap(impedance)(truths)
    box = {"lower": 0, "upper": np.array([np.inf, np.inf, np.inf, 1])}
    result = jaxqn.least_squares_batch(lambda p, z: impedance(p) / z - 1, np.ones(4), (data,), in_axes=(None, 0), **box)
    assert np.all(result.fun[result.success] < 1e-15)


@pytest.mark.parametrize("dtype", ["float32", "float64"])
def test_a_variable_that_does_not_matter_yet(dtype):
    t = np.linspace(0, 2000, 40).astype(dtype)
    y = 5 * np.exp(-t / 400) + 2
    result = jaxqn.least_squares(lambda p: p[0] * jnp.exp(-p[1] * t) + p[2] - y, np.ones(3, dtype))
    assert result.fun <= 1.001 * np.sum((y[1:] - y[1:].mean()) ** 2) / 2


def test_a_derivative_that_is_nan_at_a_dose_of_zero():
    dose = np.array([0, 0.1, 0.3, 1, 3, 10, 30])
    y = 5 / (1 + (dose / 2) ** 0.8) + 0.01 * np.cos(np.arange(7))
    result = jaxqn.least_squares(lambda p: p[0] / (1 + (dose / p[1]) ** p[2]) - y, np.ones(3), errors=True)
    x, cov = scipy.optimize.curve_fit(lambda d, top, half, h: top / (1 + (d / half) ** h), dose, y)
    assert result.success
    assert_close(result.x, x, 1e-6)
    assert_close(result.cov, cov, 1e-4)


def test_a_model_with_its_own_tolerance():
    t = np.linspace(0, 8, 25)

    def growth(p):
        return odeint(lambda y, _, p: p[0] * y * (1 - y / p[1]), 0.5, t, p, rtol=1e-3, atol=1e-6)

    data = growth(np.array([1.0, 10])) + 0.1 * np.random.default_rng(0).normal(size=(20, 25))
    result = jaxqn.least_squares_batch(lambda p, y: growth(p) - y, np.array([0.7, 8]), (data,), in_axes=(None, 0))
    assert result.success.all()


def test_error_bars_with_outliers_match_the_scatter():
    rng = np.random.default_rng(0)
    t = np.linspace(0, 1, 50)
    data = 2 * t + 1 + 0.1 * rng.normal(size=(400, 50))
    for row in data:
        row[rng.choice(50, 3, replace=False)] += 10
    options = {"in_axes": (None, 0), "loss": "soft_l1", "f_scale": 0.1, "errors": True}
    result = jaxqn.least_squares_batch(lambda p, y: p[0] * t + p[1] - y, np.zeros(2), (data,), **options)
    np.testing.assert_allclose(np.median(result.stderr, axis=0), result.x.std(axis=0), rtol=0.2)


def test_error_bars_with_no_information_or_next_to_no_range(float32):
    t = np.linspace(0, 5, 30)
    y = 3 * np.exp(-t) + 0.05 * np.cos(9 * t)
    starts = np.array([[1, 1], [1, 2], [1e-18, 2]])
    data = np.array([0 * y, y, 1e-18 * y])
    result = jaxqn.least_squares_batch(lambda p, y: p[0] * jnp.exp(-t / p[1]) - y, starts, (data,), errors=True)
    assert np.isinf(result.stderr[0, 1])
    np.testing.assert_allclose(result.stderr[2], result.stderr[1] * np.array([1e-18, 1]), rtol=0.05)


def test_careful_steps_are_compiled_only_for_a_hard_fit_and_jit_gives_the_same(compilations):
    fit = fits.diffusion(seed=3, count=16)

    def solve(data):
        return jaxqn.least_squares_batch(fit.residual, fit.x0, (data,), errors=True, **fit.box)

    easy = solve(fit.data)
    assert compilations() == ["jit(solve_batch)"]
    assert easy.success.all()
    fit.data[3] = np.exp(-fits.WEIGHTINGS / 2000) * (1 + fits.WEIGHTINGS / 9000)
    plain = solve(fit.data)
    staged = jax.jit(solve)(fit.data)
    assert np.array_equal(plain.status, staged.status)
    np.testing.assert_allclose(plain.fun, staged.fun, rtol=1e-9)
    np.testing.assert_allclose(plain.stderr, staged.stderr, rtol=1e-4)


def test_a_sum_of_squares_that_underflows_is_no_strict_minimum():
    t = np.linspace(1, 10, 20, dtype="float32")
    data = np.float32([[1], [1e-19], [1e-24]]) * (2 * t + np.cos(t))[None]
    fits = jaxqn.least_squares_batch(lambda a, y: a * t - y, np.float32(1), (data,), in_axes=(None, 0))
    assert fits.strict.tolist() == [True, False, False]
