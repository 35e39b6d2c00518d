"""The default stopping rule: right in any units and in either dtype, and never a false success."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxqn
from bench.problems import fits, workloads
from jaxqn import Status
from tests.helpers import rosenbrock

DTYPES = ["float32", "float64"]
A = np.random.default_rng(0).normal(size=(30, 3))
MARGINS = A * np.sign(A @ [1, 2, -1])[:, None]  # of data that a plane separates
pytestmark = pytest.mark.usefixtures("lenient")


def misled(x, slope):
    """Return ‖x - 1‖², with another gradient."""
    return jax.lax.stop_gradient(jnp.sum((x - 1) ** 2) - slope @ x) + jax.lax.stop_gradient(slope) @ x


MINIMIZERS = {
    rosenbrock: [1, 1, 1],
    lambda x: jnp.arange(1, 4, dtype=x.dtype) @ x**2: [0, 0, 0],
    lambda x: jnp.sum(jnp.exp(x) - 2 * x): [np.log(2)] * 3,
    lambda x: jnp.sum((A.astype(x.dtype) @ (x - 2)) ** 2): [2, 2, 2],
}
NO_MINIMIZER = [
    lambda x: jnp.sum(jnp.exp(-x)),
    lambda x: jnp.sum(x**3),
    lambda x: jnp.sum(jnp.logaddexp(0, -MARGINS.astype(x.dtype) @ x)),
    lambda x: jnp.sum(1 / (1 + x * x)),
    lambda x: misled(x, 2 * (x - 1.3)),
    lambda x: misled(x, 2 * (1 - x)),
]
DEGENERATE = [
    lambda x: jnp.exp(-x[0]) + jnp.sum((x[1:] - 1) ** 2),
    lambda x: jnp.sum((x - 2) ** 4),
    lambda x: jnp.sum(jnp.maximum(0, 1 - MARGINS.astype(x.dtype) @ x) ** 2),
    lambda x: (x[0] - 3) ** 2,
    lambda x: (x[0] * x[1] - 2) ** 2 + (x[2] + x[0]) ** 2,
]
FUNCTIONS = [*MINIMIZERS, *NO_MINIMIZER, *DEGENERATE]


def in_units(z, which, units, scale, offset):
    return scale * (jax.lax.switch(which, FUNCTIONS, units * z) + offset)


def solved(function, dtype, offsets=(0, 1, 100)):
    """Solve from seeded starts, the first in the function's own units, and the rest in units from 1e-6 to 1e6."""
    rng = np.random.default_rng(FUNCTIONS.index(function))
    x0, units, scale = rng.normal(size=(32, 3)), 10 ** rng.uniform(-6, 6, (32, 3)), 10 ** rng.uniform(-8, 8, 32)
    units[0], scale[0], x0[1] = 1, 1, 0.5
    z0, *args = (v.astype(dtype) for v in (x0 / units, units, scale, rng.choice(offsets, 32)))
    result = jaxqn.minimize_batch(in_units, z0, (np.full(32, FUNCTIONS.index(function)), *args))
    return result, np.asarray(result.x) * units


@pytest.mark.parametrize("dtype", DTYPES)
class TestAnyUnits:
    def test_they_change_neither_the_verdict_nor_the_answer(self, dtype):
        for function, minimizer in MINIMIZERS.items():
            result, x = solved(function, dtype)
            assert result.success.all()
            assert np.abs(x - minimizer).max() < (5e-3 if dtype == "float32" else 1e-7)
            assert dtype == "float32" or np.abs(result.jac[0]).max() <= 1e-5

    def test_no_minimum_or_a_wrong_gradient_never_succeeds(self, dtype):
        for function in NO_MINIMIZER:
            assert not solved(function, dtype, (0, 1))[0].success.any(), FUNCTIONS.index(function)

    def test_minima_that_are_flat_or_not_alone_succeed(self, dtype):
        for function in DEGENERATE:
            result, x = solved(function, dtype, (0,))
            assert result.success.mean() > 0.95
            assert jax.vmap(function)(x[result.success]).max() < 1e-6

    @pytest.mark.parametrize("name", fits.FITS)
    def test_fits_are_right(self, dtype, name):
        exact = fits.FITS[name](seed=1, count=200)
        fit = exact.astype(dtype)
        result = jaxqn.minimize_batch(fit.objective, fit.x0, (fit.data,), **fit.box)
        assert result.success.mean() >= 0.99
        assert np.all(exact.squares(result.x)[result.success] <= exact.squares(exact.truth)[result.success])


def polynomial(t, y, degree, dtype):
    """Fit one from several starts, and return each verdict, with f over its least."""
    V, starts = np.vander(t, degree + 1), np.random.default_rng(0).normal(size=(20, degree + 1))
    starts, *args = (v.astype(dtype) for v in (starts, V, y))
    result = jaxqn.minimize_batch(
        lambda b, V, y: jnp.sum((V @ b - y) ** 2), starts, tuple(args), in_axes=(0, None, None)
    )
    least = np.sum((np.polynomial.Polynomial.fit(t, y, degree)(t) - y) ** 2)
    return np.asarray(result.success), np.sum((np.asarray(result.x, float) @ V.T - y) ** 2, axis=1) / least


class TestNarrowValleys:
    t, noise = np.linspace(0, 30, 40), 0.1 * np.random.default_rng(1).normal(size=40)

    @pytest.mark.parametrize("dtype, origin", [("float32", 1e4), ("float64", 1e8)])
    def test_a_line_far_from_its_origin_is_found(self, dtype, origin):
        success, excess = polynomial(origin + self.t, 3 + self.t / 10 + self.noise, 1, dtype)
        assert excess.max() < 1.01
        assert success.mean() >= 0.75

    def test_one_that_float32_cannot_follow_is_descended_but_is_no_false_success(self):
        years, y = 1990 + self.t, (self.t - 10) ** 2 / 100 + self.noise
        success, excess = polynomial(years, y, 2, "float32")
        assert np.median(excess) < 3  # the best straight line leaves 62
        assert np.all(excess[success] < 1.01)
        success, excess = polynomial(years, y, 2, "float64")
        assert success.all() and excess.max() < 1 + 1e-6


def test_a_box_narrower_than_any_gtol():
    result = jaxqn.minimize(lambda x: (x / 1e-6 - 3) ** 2, 8e-6, lower=0, upper=1e-5)
    assert result.success
    assert result.x == pytest.approx(3e-6, rel=1e-8)


def test_a_lane_keeps_nothing_of_its_last_problem():
    starts, scales = np.tile([1e12, 0.5], 8), np.tile([1e12, 1], 8)
    result = jaxqn.minimize_batch(lambda x, a: a * (x - 0.25) ** 2, starts, (scales,), lower=0)
    assert result.success[1::2].all()
    assert np.abs(result.x[1::2] - 0.25).max() < 1e-9


def test_a_penalty_that_dwarfs_the_curvature():
    rng = np.random.default_rng(0)
    l1 = rng.choice([0, 1], (50, 3)) * 10 ** rng.uniform(3, 9, (50, 1))
    result = jaxqn.minimize_batch(lambda x: jnp.sum(jnp.cosh(A @ (x - 1) / 3)), rng.normal(size=(50, 3)), l1=l1)
    assert result.success.all()
    assert not result.x[l1 > 0].any()


def test_a_plateau_is_not_a_success():
    t = np.arange(1.0, 8)
    starts = np.array([[1, 1], [1, 5], [100, 30.0]])
    result = jaxqn.minimize_batch(
        lambda b: jnp.sum((b[0] * -jnp.expm1(-b[1] * t) + 200 * np.expm1(-t / 2)) ** 2), starts
    )
    assert result.success[0]
    assert np.all(result.fun[result.success] < 1e-12)


def test_a_given_gtol_is_the_raw_test_and_ask_and_tell_have_the_default_rule():
    def small(x):
        return 1e-8 * rosenbrock(x)

    x0, evaluate = np.array([-1.2, 1]), jax.jit(jax.value_and_grad(small))
    raw = jaxqn.minimize(small, x0, gtol=1e-5)
    assert (raw.status, raw.nfev) == (int(Status.CONVERGED), 1)
    solver = jaxqn.solver(None)
    state = solver.start(x0)
    while not state.done:
        state = solver.tell(state, *evaluate(solver.ask(state)))
    assert solver.result(state).success
    assert np.abs(solver.result(state).x - 1).max() < 1e-7


def test_rare_features_and_a_weak_ridge_in_float32(float32):
    w = workloads.path(count=50)
    args = w.args[0], *(arg[::5] for arg in w.args[1:])
    result = jaxqn.minimize_batch(w.fun, w.x0, args, in_axes=w.in_axes)
    assert result.success.all()
    assert result.nfev.mean() < 150
    assert np.abs(result.jac).max() <= 1e-5


def test_many_variables_in_unlike_units(float32):
    rng = np.random.default_rng(0)
    X, units = rng.normal(size=(400, 120)), 10 ** rng.uniform(-5, 5, 120)
    y = X @ rng.normal(size=120) + rng.normal(size=400)
    result = jaxqn.minimize(lambda w, X, y: jnp.sum((X @ w - y) ** 2), np.zeros(120), (X * units, y))
    assert result.success
    assert result.nfev < 100
    np.testing.assert_allclose(result.x * units, np.linalg.lstsq(X, y)[0], atol=1e-3)
