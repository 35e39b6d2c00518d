"""`scipy_method`, inside SciPy and scikit-learn."""

import pickle

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy.optimize import Bounds, OptimizeResult, OptimizeWarning, basinhopping, minimize, rosen, rosen_der
from sklearn.gaussian_process import GaussianProcessRegressor
from sklearn.gaussian_process.kernels import RBF, WhiteKernel

import jaxqn
from tests.helpers import assert_close

pytestmark = pytest.mark.usefixtures("float32")
X0 = [-1.2, 1.0]


def solve(fun=rosen, jac=rosen_der, **options):
    return minimize(fun, X0, jac=jac, method=jaxqn.scipy_method, **options)


@pytest.mark.quick
@pytest.mark.core
def test_it_works_in_float64_and_returns_plain_types():
    def fun(x, shift):
        assert type(x) is np.ndarray
        assert x.dtype == float
        assert not jax.config.jax_enable_x64
        x -= shift  # it has a copy
        return np.array([rosen(x)]), rosen_der(x)

    result = solve(fun, True, args=(1.0,), tol=1e-12)
    assert isinstance(result, OptimizeResult)
    assert result.success is True
    assert result.status == 0
    assert_close(result.x, [2, 2], 1e-8)
    assert [type(result[name]) for name in ("x", "jac", "fun", "nit", "nfev")] == [np.ndarray] * 2 + [float, int, int]
    assert_close(result.hess_inv.todense(), [[0.5, 1], [1, 2.005]], 0.1)


@pytest.mark.core
def test_one_compilation_serves_every_objective(compilations):
    solve()
    compilations()
    assert solve(lambda x: np.sum((x - 3) ** 2), None, options={"gtol": 1e-4, "maxiter": 9}).success
    assert not compilations()


@pytest.mark.parametrize(
    "bounds", [[(None, 0.5), (0.3, 0.3 + 1e-9)], Bounds([-np.inf, 0.3], [0.5, 0.3]), Bounds(-2, 0.5)]
)
def test_finite_differences_stay_in_the_box(bounds):
    points = []
    result = solve(lambda x: points.append(x) or rosen(x), None, bounds=bounds)
    theirs = minimize(rosen, X0, jac=rosen_der, bounds=bounds)
    assert result.success
    assert result.nfev == len(points) > result.njev
    assert np.max(points) <= 0.5
    assert_close(result.x, theirs.x, 1e-4)


def test_both_kinds_of_callback():
    points, values = [], []

    def stop(intermediate_result):
        values.append(intermediate_result.fun)
        if len(values) == 3:
            raise StopIteration

    whole, stopped = solve(callback=lambda xk: points.append(xk)), solve(callback=stop)
    assert len(points) == whole.nit
    assert np.array_equal(points[-1], whole.x)
    assert (stopped.status, stopped.success, stopped.nit, stopped.fun) == (99, False, 3, values[-1])


def test_the_options_of_lbfgsb():
    def ended(**options):
        return solve(options=options)

    assert (ended(maxiter=3).nit, ended(maxiter=3).status) == (3, 1)
    assert (ended(maxfun=5).nfev, ended(maxfun=5).status) == (5, 1)
    assert "ftol" in ended(ftol=0.1).message
    assert ended(ftol=0.1).nit < ended(gtol=1.0, ftol=0).nit < ended().nit
    assert (ended(maxls=1).status, ended(maxls=1).nfev) == (2, 2)
    assert ended(maxls=20).success
    assert ended(maxcor=1).success
    assert ended(maxcor=1).nfev != ended().nfev
    assert ended(method="ms_lbfgs").success
    assert solve(lambda x: x @ x, None, options={"eps": 0.5, "maxiter": 0}).jac == pytest.approx([-1.9, 2.5])


def test_mistakes():
    class Broken(Exception):
        pass

    def broken(x):
        raise Broken

    with pytest.raises(Broken):
        solve(broken)
    with pytest.raises(ValueError, match="no constraints"):
        solve(constraints={"type": "eq", "fun": np.sum})
    with pytest.raises(ValueError, match="above upper"):
        solve(bounds=[(1, 0), (0, 1)])
    with pytest.warns(OptimizeWarning, match="Unknown solver options: xtol"):
        assert solve(options={"xtol": 1}).success
    assert solve(lambda x: np.nan).status == 2


def test_inside_basinhopping():
    def waves(x):
        return np.sum(x**2 + 3 * (1 - np.cos(3 * x)))

    found = basinhopping(waves, [4.0, -4.0], 40, stepsize=2, minimizer_kwargs={"method": jaxqn.scipy_method}, seed=0)
    assert found.fun < 1e-8
    assert found.nfev > 40


def test_inside_a_gaussian_process():
    def optimizer(objective, theta, bounds):
        result = minimize(objective, theta, jac=True, bounds=bounds, method=jaxqn.scipy_method)
        return result.x, result.fun

    t = np.linspace(0, 10, 30)[:, None]
    y = np.sin(t[:, 0]) + 0.1 * np.random.default_rng(0).normal(size=30)
    fits = [
        GaussianProcessRegressor(RBF() + WhiteKernel(), optimizer=o).fit(t, y) for o in (optimizer, "fmin_l_bfgs_b")
    ]
    assert fits[0].log_marginal_likelihood_value_ == pytest.approx(fits[1].log_marginal_likelihood_value_, abs=1e-5)


@pytest.mark.parametrize("wrap", [lambda value: value, float])
@pytest.mark.parametrize("dtype", ["float32", "float64"])
def test_differences_follow_the_dtype(wrap, dtype):
    result = minimize(lambda x: wrap(jnp.sum((jnp.asarray(x) - 3) ** 2)), np.ones(3, dtype), method=jaxqn.scipy_method)
    assert result.success
    assert result.x == pytest.approx(3, abs=1e-4)


@pytest.mark.parametrize("n", [5, 10, 30])
def test_one_short_step_is_no_success(n):
    m = np.linspace(-8, 2, n)
    options = {"jac": lambda x: np.log(x) - m, "bounds": [(1e-100, None)] * n, "method": jaxqn.scipy_method}
    result = minimize(lambda x: x @ (np.log(x) - 1 - m), np.ones(n), **options)
    assert result.success
    assert result.fun == pytest.approx(-np.exp(m).sum(), abs=1e-6)


def test_the_habits_of_lbfgsb(capsys):
    result = solve(options={"disp": True, "iprint": 10})
    copy, out = pickle.loads(pickle.dumps(result)), capsys.readouterr().out
    assert np.array_equal(copy.hess_inv.todense(), result.hess_inv.todense())
    assert "step 20: " in out
    assert "Converged" in out
    assert_close(copy.hess_inv @ np.ones(2), result.hess_inv.todense().sum(axis=1), 1e-14)

    def slope(bounds=None, **options):
        return solve(lambda x: x @ x, None, bounds=bounds, options={"maxiter": 0, **options}).jac

    assert slope(finite_diff_rel_step=0.5) == pytest.approx([-1.8, 2.5])
    assert slope([(-1.2, 0), (0, 1)], differences="3-point", eps=0.1) == pytest.approx([-2.4, 2])
    assert slope(differences="3-point") == pytest.approx([-2.4, 2], abs=1e-9)
    assert np.isnan(slope([(None, None), (1, 1)])).tolist() == [False, True]


def test_it_runs_with_no_cpu_back_end(monkeypatch):
    def local_devices(backend=None, devices=jax.local_devices):
        if backend == "cpu":
            raise RuntimeError("Unknown backend cpu")
        return devices()

    monkeypatch.setattr(jax, "local_devices", local_devices)
    assert solve().success


def test_the_transpose_of_an_unsymmetric_model_and_limits_that_are_floats():
    def solve(maxiter):
        options = {"method": "broyden", "maxiter": maxiter}
        return minimize(rosen, [-1.2, 1, 0.5], jac=rosen_der, method=jaxqn.scipy_method, options=options)

    found = solve(5.1)
    H = found.hess_inv.todense()
    assert found.nit == 6 == minimize(rosen, [-1.2, 1, 0.5], method="L-BFGS-B", options={"maxiter": 5.1}).nit
    assert not np.allclose(H, H.T)
    assert_close(found.hess_inv.T @ np.eye(3), H.T, 1e-12)
    assert solve(7e0).nit == 7
