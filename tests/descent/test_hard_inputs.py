"""The inputs on which quasi-Newton solvers are known to fail."""

import functools

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxqn
from jaxqn import Status
from tests.helpers import rosenbrock

# Functions of one size share a compiled solver: `which` chooses among them, and `a` is a parameter.
FUNCTIONS = {
    1: {
        "barrier": lambda x, a: 100 * x[0] - jnp.log(x[0]),
        "cosh": lambda x, a: jnp.cosh(x[0]),
        "nan": lambda x, a: x[0] * jnp.nan,
        "nan_slope": lambda x, a: jnp.sqrt(x[0] ** 2),
        "kink": lambda x, a: jnp.abs(x[0] - 0.3),
        "slope": lambda x, a: -x[0],
        "dome": lambda x, a: -(x[0] ** 2),
        "pit": lambda x, a: jnp.where(x[0] < 0, -jnp.inf, (x[0] - 0.1) ** 2),
        "wrong": lambda x, a: 2 * jax.lax.stop_gradient(x[0] ** 2) - x[0] ** 2,
        "far": lambda x, a: (x[0] / a - 2) ** 2,
    },
    2: {
        "rosenbrock": lambda x, a: rosenbrock(x),
        "offset": lambda x, a: x @ x + a,
        "scaled": lambda x, a: a * ((x[0] - 1) ** 2 + 10 * (x[1] + 2) ** 2),
        "idle": lambda x, a: jnp.cosh(x[0] - 1),
        "trough": lambda x, a: x[1] ** 2 - x[0],
    },
    10: {
        "flat": lambda x, a: a + jnp.sum(jnp.logspace(0, 2, 10, dtype=x.dtype) * (x - 1) ** 2) / 2,
        "cancelling": lambda x, a: jnp.sum(jnp.logspace(0, 2, 10, dtype=x.dtype) * (x * x - 2 * x + 1)) / 2,
        "inexact": lambda x, a: a + jnp.sum(jnp.logspace(0, 2, 10, dtype=x.dtype) * (jnp.exp(x) - 3.3 * x)),
    },
}


def objective(x, which, a):
    return jax.lax.switch(which, list(FUNCTIONS[len(x)].values()), x, a)


def run(method, search, dtype, name, x0, a=0.0, maxiter=1000, **options):
    x0 = jnp.asarray(x0, dtype)
    args = list(FUNCTIONS[len(x0)]).index(name), jnp.asarray(a, dtype)
    result = jaxqn.minimize(objective, x0, args, method=method, line_search=search, maxiter=maxiter, **options)
    if result.status != int(Status.NON_FINITE_START):
        assert np.isfinite(result.x).all()
        assert np.isfinite(result.hess_inv.todense()).all()
    return result


# Both kinds of model that "auto" can be, and a multisecant one with the other search. Every method has its own test.
SOLVERS = {
    "auto": ("auto", None),
    "diagonal": (jaxqn.lbfgs(20, secant="biggs", diagonal=True), None),
    "armijo": ("ms_lbfgs", jaxqn.armijo()),
}


@pytest.fixture(params=SOLVERS)
def solve(request):
    return functools.partial(run, *SOLVERS[request.param])


@pytest.mark.parametrize(("name", "a"), [("flat", 1e4), ("cancelling", 0)])
def test_slopes_are_trusted_once_values_are_flat(solve, name, a):
    result = solve("float32", name, np.zeros(10), a, gtol=5e-5)
    assert result.success
    assert np.abs(result.x - 1).max() <= 1e-4


def test_a_prompt_stop_when_precision_runs_out(solve):
    result = solve("float32", "inexact", np.zeros(10), 1e4, gtol=0)
    assert result.status == int(Status.PRECISION_LIMIT)
    assert "precision" in result.message
    assert result.nfev < 200
    assert np.abs(result.x - np.log(3.3).item()).max() < 1e-5


@pytest.mark.parametrize("dtype", ["float32", "float64"])
class TestBothPrecisions:
    def test_rosenbrock_descends_all_the_way(self, solve, dtype):
        for x0 in ([0, 0], [-1.2, 1]):
            result = solve(dtype, "rosenbrock", x0, gtol=1e-4)
            assert result.success
            assert np.abs(result.x - 1).max() < 1e-3
            steps = [solve(dtype, "rosenbrock", x0, maxiter=k, gtol=1e-4) for k in range(int(result.nit) + 1)]
            assert np.all(np.diff([step.fun for step in steps]) <= 1e-10)
            for k, step in enumerate(steps[:11]):
                assert (step.nit, step.status) == (k, int(Status.MAX_ITERATIONS))
                np.testing.assert_allclose(step.fun, rosenbrock(step.x), rtol=1e-5)
                np.testing.assert_allclose(step.jac, jax.grad(rosenbrock)(step.x), atol=1e-3)

    def test_offsets_and_a_start_at_the_optimum(self, solve, dtype):
        for offset in (0, -25, -1000):
            assert np.abs(solve(dtype, "offset", [3, 4], offset).x).max() <= 1e-5
        result = solve(dtype, "offset", [0, 0])
        assert result.success
        assert result.nit == 0

    def test_scale_changes_nothing(self, solve, dtype):
        results = [solve(dtype, "scaled", [0, 0], a, gtol=1e-4 * a) for a in (1e-12, 1, 1e20)]
        assert all(result.success for result in results)
        assert np.ptp([result.nit for result in results]) <= 2

    def test_a_block_without_gradient(self, solve, dtype):
        np.testing.assert_allclose(solve(dtype, "idle", [4, 7]).x, [1, 7], atol=1e-4)

    def test_an_unbounded_trough(self, solve, dtype):
        assert not solve(dtype, "trough", [0, 1]).success


def test_non_finite_trials_are_backed_away_from(solve):
    for name, x0, minimum in (("barrier", 0.5, 0.01), ("cosh", 20, 0), ("cosh", 80, 0), ("pit", 0.5, 0.1)):
        result = solve("float32", name, [x0], gtol=1e-4)
        assert result.success
        assert abs(result.x[0] - minimum) < 1e-4


def test_a_first_step_too_short_to_move_grows(solve):
    assert solve("float32", "far", [1e10], 1e10, gtol=1e-15).x[0] == pytest.approx(2e10, rel=1e-4)


def test_non_finite_starts(solve):
    for name, x0 in (("nan", 1.0), ("slope", np.inf), ("nan_slope", 0.0)):
        result = solve("float32", name, [x0])
        assert (result.status, result.nit, result.x[0]) == (int(Status.NON_FINITE_START), 0, x0)


def test_failures_are_named(solve):
    assert solve("float32", "slope", [0]).status == int(Status.UNBOUNDED)
    assert solve("float32", "dome", [1]).status == int(Status.UNBOUNDED)
    wrong = solve("float32", "wrong", [1])
    assert (wrong.status, wrong.x[0]) == (int(Status.LINE_SEARCH_FAILED), 1)
    kink = solve("float32", "kink", [1])
    assert not kink.success
    assert abs(kink.x[0] - 0.3) < 1e-3
    assert kink.fun == jnp.abs(kink.x[0] - 0.3)


def test_a_long_vector_takes_its_curvature_from_the_slopes():
    def f(x, d):
        return jnp.sum(d * (jnp.exp(x[1:]) - 2 * x[1:]))  # x[0] is idle

    d = jnp.logspace(0, 3, 2**17, dtype="float32")
    x0 = jnp.zeros(len(d) + 1, d.dtype)
    result = jaxqn.minimize(f, x0, (d,), gtol=1e-3)
    assert result.success
    assert result.nfev < 300
    assert np.abs(result.x[1:] - np.log(2).item()).max() < 1e-3
    assert jaxqn.minimize(f, x0.at[0].set(jnp.inf), (d,)).status == int(Status.NON_FINITE_START)
    early = jaxqn.minimize(f, x0, (d,), maxiter=1)
    s, y = early.x, early.jac - jax.grad(f)(x0, d)
    Hy = early.hess_inv @ y  # the secant equation, up to Biggs's factor
    np.testing.assert_allclose(Hy / jnp.abs(Hy).max(), s / jnp.abs(s).max(), atol=1e-3)


@pytest.mark.parametrize("start", [0.0, 1.0])
def test_one_huge_column_in_float32(start, float32):
    for seed, method in enumerate(("auto", "auto", "lbfgs")):
        rng = np.random.default_rng(seed)
        u = rng.uniform(size=80)
        A, y = np.column_stack([np.ones(80), 1e8 * u]), 3 + 2 * u + 0.1 * rng.normal(size=80)
        result = jaxqn.minimize(lambda w, A, y: jnp.mean((A @ w - y) ** 2), np.array([start, 0]), (A, y), method=method)
        assert result.fun < 0.015
        assert abs(result.x[0] - 3) < 0.1


def test_noise_far_above_the_rounding_of_f():
    t = np.linspace(0, 10, 40)

    def likelihood(p, y):
        L = jnp.linalg.cholesky(
            jnp.exp(2 * p[0] - (t[:, None] - t) ** 2 / 2 / jnp.exp(2 * p[1])) + jnp.exp(2 * p[2]) * np.eye(40)
        )
        z = jax.scipy.linalg.solve_triangular(L, y, lower=True)
        return z @ z / 2 + jnp.log(jnp.diag(L)).sum()

    ys = np.sin(t) + 1e-3 * np.random.default_rng(0).normal(size=(30, 40))
    result = jaxqn.minimize_batch(likelihood, np.zeros(3), (ys,), in_axes=(None, 0))
    assert result.success.sum() >= 27
    assert set(result.status.tolist()) <= {Status.CONVERGED, Status.PRECISION_LIMIT}


def test_a_gradient_that_is_wrong_by_any_factor_still_fails_the_search():
    def wrong(x, factor):
        true = 5 + jnp.sum((x - 1) ** 2)
        return jax.lax.stop_gradient(true - factor * true) + factor * true

    result = jaxqn.minimize_batch(wrong, np.zeros(3), (-np.logspace(-3, 2, 6),), in_axes=(None, 0))
    assert np.all(result.status == int(Status.LINE_SEARCH_FAILED))
    assert np.all(result.fun <= 8.001)
