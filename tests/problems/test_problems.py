"""The test problems, and the real workloads in both precisions."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from sklearn.linear_model import LogisticRegression

import jaxqn
from bench.problems import workloads
from jaxqn import problems
from tests.helpers import assert_close, regression, spd

SIZES = [("watson", 9), ("watson", 12), ("penalty_1", 10), ("penalty_2", 10), ("chebyquad", 8)]


@pytest.mark.parametrize(("name", "n"), [(name, None) for name in problems.MGH] + SIZES)
def test_each_function_reaches_its_published_minimum(name, n):
    problem = problems.mgh(name, n)
    # These two have a published local minimum as well, which the standard start may lead to.
    x0 = {"biggs": jnp.array([1.0, 9, 1, 4, 3, 2]), "trigonometric": problem.x0 / 4}.get(name, problem.x0)
    result = jaxqn.minimize(problem.fun, x0, gtol=1e-13, maxiter=5000)
    assert result.fun == pytest.approx(problem.minimum, rel=1e-5, abs=1e-15)


def test_values_at_the_standard_starts():
    known = {"helical_valley": 2500, "rosenbrock": 48.4, "wood": 19192, "powell_singular": 215, "beale": 14.203125}
    assert len(problems.MGH) == 18
    for name, value in known.items():
        assert problems.mgh(name).fun(problems.mgh(name).x0) == pytest.approx(value)
    with pytest.raises(ValueError, match="multiple of 4"):
        problems.mgh("powell_singular", 6)


def test_the_changing_hessians():
    x, eta, U = jnp.array([0.3, -0.7, 1.1]), jnp.array([0.0, 2.0, 5.0]), np.linalg.eigh(spd(3))[1]
    z = eta * (x @ U)
    for fun, curvatures in (
        (problems.decreasing_hessian, 1 + z**2),
        (problems.increasing_hessian, 1 / (1 + z**2)),
        (problems.sinusoidal_hessian, 1 + jnp.sin(z)),
    ):
        assert_close(jax.jit(jax.hessian(fun))(x, eta, U), U @ np.diag(curvatures) @ U.T)
        assert fun(jnp.zeros(4)) == 0


@pytest.mark.parametrize(("decay", "rate"), [("easy", 10), ("medium", 20), ("hard", 30)])
def test_sensing_has_the_stated_signal_and_noise(decay, rate):
    c = np.exp(-rate * np.arange(10) / 10)
    signals = {}
    for regime in ("high", "low"):
        A, b = map(np.asarray, problems.sensing(jax.random.key(0), 4000, 10, regime=regime, decay=decay))
        assert set(b) == {1, -1}
        np.testing.assert_allclose((b[:, None] * A).std(axis=0), 10 * c, rtol=0.06)
        signals[regime] = np.asarray(
            problems.sensing(jax.random.key(0), 4000, 10, regime=regime, decay=decay, noise=0)[0]
        )
    assert_close(signals["low"], signals["high"] * (1 - c))


def test_the_objectives_are_exact_and_do_not_overflow():
    (A, b), x, w = regression(), jnp.arange(4.0), jnp.linspace(0, 1, 12)
    b = jnp.sign(b)

    def plain(x):
        return jnp.sum(w * jnp.log(1 + jnp.exp(-b * (A @ x)))) / w.sum() + 0.1 * x @ x

    for transform in (lambda f: f, jax.grad, jax.hessian):
        for point in (x, 0 * x):
            assert_close(
                jax.jit(transform(lambda x: problems.logistic(x, A, b, 0.2, w)))(point), transform(plain)(point)
            )
    value, gradient = jax.value_and_grad(problems.logistic)(1e6 * x, A, b)
    assert value == pytest.approx(np.maximum(0, -b * (A @ x)).mean() * 1e6)
    assert np.isfinite(gradient).all()
    assert problems.least_squares(x, A, b) == pytest.approx(np.mean((A @ x - b) ** 2) / 2)


def solve(workload, **options):
    return jaxqn.minimize_batch(workload.fun, workload.x0, workload.args, in_axes=workload.in_axes, **options)


def test_the_digits_fits_agree_with_scikit_learns():
    path = workloads.path()
    A, b, ridge, w = path.args[0], *(arg[::83] for arg in path.args[1:])
    result = solve(path._replace(fun=problems.logistic, args=(A, b, ridge, w)), gtol=1e-10)
    assert result.success.all()
    for i in range(len(b)):
        reference = LogisticRegression(
            C=1 / float(ridge[i] * w[i].sum()), fit_intercept=False, solver="newton-cholesky", tol=1e-13
        )
        assert_close(result.x[i], reference.fit(A, b[i], sample_weight=w[i]).coef_[0], 1e-4)


@pytest.mark.parametrize(
    ("name", "method"),
    [("sensing", "auto"), ("sensing", "ms_lbfgs"), ("path", "lbfgs"), ("path", "almost_multisecant")],
)
def test_the_workloads_are_all_solved_in_float32(name, method, float32):
    workload = workloads.WORKLOADS[name]()
    result = solve(workload, method=method, gtol=1e-4)
    assert result.x.dtype == "float32"
    assert result.success.all()
    assert workload.share_solved(result.x, 1.01e-4) == 1
