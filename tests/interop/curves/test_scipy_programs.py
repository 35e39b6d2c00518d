"""Programs that were written for SciPy's `curve_fit`: its keywords, its errors, and what they do with its result."""

import copy
import pickle
import sys
import warnings

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.optimize
from scipy.optimize import OptimizeWarning

import jaxqn
from tests.helpers import assert_close
from tests.interop.curves.test_curve_fit import CUBE, SIGMA, T, Y, decay, scipys

pytestmark = [pytest.mark.usefixtures("lenient", "float32"), pytest.mark.filterwarnings("error")]


def slopes(t, height, rate, level):
    return np.column_stack([np.exp(-rate * t), -height * t * np.exp(-rate * t), np.ones_like(t)])


@pytest.mark.parametrize(
    "options",
    [
        {"maxfev": 10000, "check_finite": False},
        {"maxfev": 0, "epsfcn": 1e-10, "factor": 10, "diag": [1, 2, 3], "method": "lm"},
        {"max_nfev": 1e4, "x_scale": "jac", "tr_solver": "exact", "diff_step": 1e-6},
        {"method": "dogbox", "jac": "3-point", "x_scale": [1, 2, 3], "max_nfev": None},
        {"jac": slopes},
        {"jac": lambda *at: slopes(*at).T, "col_deriv": True},
    ],
    ids=lambda options: "-".join(options),
)
def test_keywords_that_choose_a_route_give_the_same_answer(options):
    assert_close(jaxqn.curve_fit(decay, T, Y, **options).x, scipys(T, Y)[0], 1e-6)


def test_every_argument_may_be_given_by_position():
    given = None, SIGMA, True, True, (0, [10, 10, 0.4]), "trf", slopes
    assert jaxqn.curve_fit(decay, T, Y, *given).x[2] == 0.4


def test_a_wrong_jacobian_is_named_and_does_no_harm():
    with pytest.warns(UserWarning, match="derivative in rate\\."):
        fit = jaxqn.curve_fit(decay, T, Y, jac=lambda *at: slopes(*at) * [1, -1, 1])
    assert_close(fit.x, scipys(T, Y)[0], 1e-6)


def test_maxfev_ends_a_fit():
    with pytest.raises(RuntimeError, match="Optimal parameters not found.*maxfev"):
        jaxqn.curve_fit(decay, T, Y, maxfev=3)


@pytest.mark.parametrize("loss", ["linear", "soft_l1"])
def test_each_tolerance_saves_evaluations_and_leaves_no_more_than_it_allows(loss):
    def fit(**tolerances):
        x, _, details, _, _ = jaxqn.curve_fit(decay, T, Y, loss=loss, full_output=True, **tolerances)
        squares = details["fvec"] ** 2
        return x, details["nfev"], np.sum(squares if loss == "linear" else 2 * np.sqrt(1 + squares) - 2)

    best, most, least = fit(ftol=0)
    for name in ("ftol", "xtol", "gtol"):
        x, evaluations, reached = fit(**{name: 1e-2})
        assert evaluations < most or loss != "linear", name  # a robust fit spends them on looking around
        assert not np.array_equal(x, best) or name != "gtol"
        assert reached <= 1.01 * least
        assert_close(x, best, 1e-2)


def test_full_output_has_the_residuals_and_their_factored_jacobian():
    popt, pcov, details, message, code = jaxqn.curve_fit(decay, T, Y, sigma=SIGMA, absolute_sigma=True, full_output=1)
    theirs = scipys(T, Y, sigma=SIGMA, full_output=True)[2]
    assert details.keys() == theirs.keys() and code in (1, 2, 3, 4) and "Converged" in message
    assert_close(details["fvec"], theirs["fvec"], 1e-5)
    R, order = np.triu(details["fjac"].T[:3]), details["ipvt"]
    assert_close(np.linalg.inv(R.T @ R), pcov[np.ix_(order, order)], 1e-6)
    assert np.abs(details["qtf"]).max() < 1e-6


def test_the_callback_sees_each_step_and_can_stop_the_fit(capsys):
    costs = []

    def watch(intermediate_result):
        costs.append(intermediate_result.cost)

    def stop(x):
        raise StopIteration

    fit = jaxqn.curve_fit(decay, T, Y, method="trf", callback=watch, verbose=1)
    assert costs == sorted(costs, reverse=True) and costs[-1] == pytest.approx(fit.chisq / 2)
    assert "rate" in capsys.readouterr().out
    with pytest.raises(RuntimeError, match="StopIteration"):
        jaxqn.curve_fit(decay, T, Y, method="trf", callback=stop)


@pytest.mark.parametrize(
    "arguments",
    [
        {"method": "newton"},
        {"method": "lm", "bounds": (0, 9)},
        {"method": "lm", "x_scale": 1},
        {"method": "trf", "epsfcn": 1e-8},
        {"method": "trf", "x_scale": [1, -1, 1]},
        {"method": "trf", "jac": "4-point"},
        {"method": "trf", "max_nfev": 0},
        {"method": "trf", "verbose": 3},
        {"method": "trf", "p0": [1, np.nan, 1]},
        {"jac": lambda *at: slopes(*at)[:, :2]},
        {"args": (1,)},
        {"colour": "red"},
        {"p0": [1, 1]},
        {"xdata": [], "ydata": []},
        {"xdata": T[:2], "ydata": Y[:2]},
        {"ydata": ["a"] * 20},
        {"ydata": np.where(T > 0, Y, np.nan), "nan_policy": "omit", "check_finite": True},
        {"ydata": np.where(T > 0, np.nan, Y), "nan_policy": "omit"},
        {"bounds": (3, 2)},
    ],
    ids=lambda arguments: "-".join(arguments),
)
def test_it_raises_the_type_that_scipy_raises(arguments):
    call = {"xdata": T, "ydata": Y} | arguments
    with pytest.raises((TypeError, ValueError)) as theirs:
        scipy.optimize.curve_fit(lambda t, a, k, c: a * np.exp(-k * t) + c, **call)
    with pytest.raises(theirs.type):
        jaxqn.curve_fit(decay, **call)


@pytest.mark.quick
def test_what_needs_one_curve_on_the_host_says_so():
    with pytest.raises(ValueError, match="full_output is for a single curve"):
        jaxqn.curve_fit(decay, T, CUBE, full_output=True)
    with pytest.raises(ValueError, match="callback.*transformation"):
        jax.jit(lambda y: jaxqn.curve_fit(decay, T, y, callback=print))(Y)
    with pytest.raises(ValueError, match="jac cannot be checked"):
        jax.jit(lambda p0: jaxqn.curve_fit(decay, T, Y, p0, jac=slopes))(jnp.ones(3))


def test_an_idle_parameter_gives_scipys_warning_and_its_infinite_matrix():
    with pytest.warns(OptimizeWarning, match="^Covariance of the parameters could not be estimated.*determine b"):
        fit = jaxqn.curve_fit(lambda t, a, b: a * t, T, Y)
    assert np.isinf(fit[1]).all()
    assert np.isfinite(fit.stderr).tolist() == [True, False]


def test_a_single_float32_curve_has_scipys_digits():
    t, y = T.astype("float32"), Y.astype("float32")
    popt, pcov = jaxqn.curve_fit(decay, t, y)
    assert popt.dtype == pcov.dtype == np.float32
    np.testing.assert_allclose(popt, scipys(t, y)[0], rtol=2e-7)
    assert jaxqn.curve_fit(lambda *at: decay(*at).astype("float32"), t, y, [1, 1, 1]).strict


def test_the_result_can_be_changed_copied_and_pickled(monkeypatch):
    fit = jaxqn.curve_fit(lambda t, a, k, c: decay(t, a, k, c), T, Y)
    popt, pcov = fit
    popt[0] *= 2
    pcov *= 2
    assert_close(copy.deepcopy(fit).predict(T)[0], fit.predict(T)[0], 1e-12)
    monkeypatch.setitem(sys.modules, "cloudpickle", None)
    again = pickle.loads(pickle.dumps(fit))
    assert repr(again) == repr(fit)
    with pytest.raises(ValueError, match="predict needs the model"), warnings.catch_warnings(action="ignore"):
        again.predict(T)
