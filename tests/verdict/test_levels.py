"""The two levels of success: what is strict, what that costs, and what a result says of the rest."""

import os
import subprocess
import sys

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax.experimental.ode import odeint
from sklearn.datasets import load_digits

import jaxqn
from jaxqn import Status
from tests.helpers import ROOT, ridge, ridge_solution

pytestmark = pytest.mark.usefixtures("lenient")


@pytest.mark.parametrize(
    ("n", "dtype", "options"),
    [
        (100, "float32", {}),
        (100, "float64", {"lower": 0}),
        (100, "float32", {"l1": 3.0, "chain": 8}),
        (10, "float32", {"lower": -0.1, "upper": 0.1}),
        (10, "float64", {"chain": 8, "devices": "all"}),
    ],
)
def test_ordinary_regressions_are_strict_and_are_not_walked_around(n, dtype, options):
    rng = np.random.default_rng(0)
    A, b = rng.normal(size=(300, n)).astype(dtype), rng.normal(size=300).astype(dtype)
    penalties = np.logspace(3, -2, 64).astype(dtype)
    options = options | {"devices": jax.devices()} if "devices" in options else options

    def solve(penalties):
        args = A, b, penalties
        return jaxqn.minimize_batch(ridge, np.zeros(n, dtype), args, in_axes=(None, None, None, 0), **options)

    with jax.enable_x64(dtype == "float64"):
        result = jax.device_get(jax.jit(solve)(penalties))
    assert result.strict.all()
    assert np.all((result.gap >= 0) & (result.gap < 1e-6 * result.fun))
    assert np.mean(result.nfev - result.nit) < (12 if n > 32 else n + 8)
    assert "weaker" not in repr(result)


def test_the_gap_is_how_far_f_is_above_the_minimum_and_a_gtol_measures_nothing():
    rng = np.random.default_rng(0)
    args = rng.normal(size=(30, 6)), rng.normal(size=30), 1.0
    early = jaxqn.minimize(ridge, np.zeros(6), args, maxiter=2, errors=True)
    assert not early.strict
    assert early.gap == pytest.approx(early.fun - ridge(ridge_solution(*args), *args))
    named = jaxqn.minimize(ridge, np.zeros(6), args, gtol=1e-9)
    assert named.success
    assert not named.strict
    assert np.isnan(named.gap)


@pytest.mark.parametrize("dtype", ["float32", "float64"])
def test_ordinary_fits_are_strict(dtype):
    t = np.linspace(0, 10, 50, dtype=dtype)
    y = (8 * np.exp(-t / 2) + 1 + 0.1 * np.random.default_rng(0).normal(size=(200, 50))).astype(dtype)
    fit = jaxqn.curve_fit(lambda t, a, b, c: a * jnp.exp(-t / b) + c, t, y, p0=[5, 1, 0])
    assert fit.strict.shape == (200,)
    assert fit.strict.all()


def test_a_weaker_success_says_why_alone_and_in_a_batch():
    def fun(x, which):
        cases = [lambda: (x[1] - 2) ** 2, lambda: 0 * x[1], lambda: jnp.exp(-x[1]), lambda: jnp.nan * x[1]]
        return 3 + (x[0] - 1) ** 2 + jax.lax.switch(which, cases)

    result = jaxqn.minimize_batch(fun, np.zeros(2), (np.arange(4),), in_axes=(None, 0))
    assert result.success.tolist() == [True, True, True, False]
    assert result.strict.tolist() == [True, False, False, False]
    assert np.isnan(result.gap).tolist() == [False, False, False, True]
    assert result.message[0] == Status.CONVERGED.message
    for message, reason in zip(result.message[1:], ["is flat", "has run off"], strict=False):
        assert "weaker" in message
        assert reason in message
        assert any("1 of those not strictly" in line and reason in line for line in repr(result).splitlines())


def test_a_start_near_the_answer_costs_no_more_than_one_from_zero():
    A, y = load_digits(return_X_y=True)

    def loss(x, w):
        z = A / 16 @ x.reshape(64, 10)
        return w @ (jax.nn.logsumexp(z, 1) - jnp.sum(z * np.eye(10)[y], 1)) + 1e-3 / 2 * x @ x

    weights = np.random.default_rng(0).poisson(1, (16, len(y))) / len(y)
    cold = jaxqn.minimize_batch(loss, np.zeros(640), (weights,), in_axes=(None, 0))
    near = jaxqn.minimize_batch(loss, cold.x.mean(0), (weights,), in_axes=(None, 0))
    assert cold.strict.all()
    assert near.strict.all()
    assert near.nfev.sum() <= cold.nfev.sum()


def test_an_adaptive_solver_is_never_differentiated_twice(float32):
    def loss(p):
        t = jnp.linspace(0, 2, 8)
        return jnp.mean((odeint(lambda y, t, p: p[0] - p[1] * y, 0.0, t, p, rtol=1e-5) - 0.6 * jnp.tanh(t)) ** 2)

    def loops(function):
        return jax.jit(function).lower(jnp.ones(2)).as_text().count("stablehlo.while")

    assert jaxqn.minimize(loss, jnp.ones(2)).success
    assert loops(lambda x0: jaxqn.minimize(loss, x0).x) <= 4 * loops(jax.grad(loss)) + 8


def _relu_network(p):
    t = jnp.linspace(-1, 1, 30, dtype=p.dtype)
    weights, biases, outputs = p.reshape(3, -1)
    return jnp.mean((jax.nn.relu(t[:, None] * weights + biases) @ outputs - jnp.sin(3 * t)) ** 2)


@pytest.mark.parametrize("dtype", ["float32", "float64"])
def test_a_failure_at_a_kink_names_kinks_and_gives_no_advice_that_cannot_be_followed(dtype):
    starts = np.random.default_rng(0).normal(size=(32, 12)).astype(dtype)
    result = jaxqn.minimize_batch(_relu_network, starts)
    stuck = np.isin(result.status, [Status.PRECISION_LIMIT, Status.LINE_SEARCH_FAILED])
    assert stuck.any()
    for message in result.message[stuck]:
        assert "kink" in message
        assert not any(word in message for word in ("gtol", "jac", "gradient"))
        assert dtype == "float32" or "float64" not in message


NEW_RULES = """
import jax, jax.numpy as jnp, numpy as np, jaxqn

def by_callback(x):
    return jax.pure_callback(np.cosh, jax.ShapeDtypeStruct(x.shape, x.dtype), x)

cosh = jax.custom_vjp(by_callback)
cosh.defvjp(lambda x: (by_callback(x), x), lambda x, pull: (pull * jnp.sinh(x),))
many = jaxqn.minimize_batch(lambda x, c: jnp.sum(cosh(x - c)), jnp.zeros(2), (jnp.arange(4.0),), in_axes=(None, 0))
np.testing.assert_allclose(many.x[:, 0], np.arange(4), atol=1e-2)

square = jax.custom_vjp(jnp.square)
square.defvjp(lambda x: (x * x, x), lambda x, pull: (2 * x * pull,))
smooth = jax.checkpoint(lambda x: jax.nn.softplus(x) - x / 2)
one = jaxqn.minimize(lambda x: square(x[0] - 1) / 2 + smooth(x[1]), jnp.full(2, 0.5), errors=True)
np.testing.assert_allclose(one.stderr, [1, 2], rtol=1e-2)
"""


@pytest.mark.core
@pytest.mark.skipif(jax.__version_info__ < (0, 12), reason="these rules come with jax 0.12")
def test_jaxs_coming_custom_derivatives():
    flags = dict.fromkeys(("JAX_CUSTOM_VJP3", "JAX_CUSTOM_JVP3", "JAX_REMAT3"), "1")
    run = subprocess.run([sys.executable, "-c", NEW_RULES], env=os.environ | flags, cwd=ROOT, capture_output=True)
    assert run.returncode == 0, run.stderr.decode()


def test_a_minimum_just_inside_a_bound_is_strict(float32):
    def loss(x, centre):
        return jnp.sum(jnp.cosh(x - centre)) + jnp.sum(jnp.diff(x - centre) ** 2)

    rng = np.random.default_rng(0)
    centres = np.where(rng.uniform(size=(32, 50)) < 0.1, 10 ** rng.uniform(-4.5, -3.5, (32, 50)), 1).astype("f")
    result = jaxqn.minimize_batch(loss, np.full((32, 50), 2, "f"), (centres,), lower=0)
    assert result.strict.all()
    assert np.abs(result.x - centres).max() < 1e-3
