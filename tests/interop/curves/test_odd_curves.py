"""Curves that could be fitted wrongly without a word: too few points, gaps, labels, kinks and extreme units."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.optimize
from scipy.optimize import OptimizeWarning

import jaxqn
from jaxqn import Status
from tests.helpers import assert_close
from tests.interop.curves.test_curve_fit import CUBE, GAPS, SIGMA, T, Y, decay

pytestmark = [pytest.mark.usefixtures("lenient", "float32"), pytest.mark.filterwarnings("error")]
NOISE = np.random.default_rng(0).normal(size=(20, 20))


def line(x, slope, level):
    return slope * x + level


def test_a_pixel_with_too_few_points_fails_alone():
    rows, sigma = CUBE[0].copy(), np.tile(SIGMA, (5, 1))
    rows[0] = rows[1, 2:] = np.nan
    sigma[2, 2:] = np.inf
    for y, policy in ((rows, "omit"), (np.ma.masked_invalid(rows), None)):
        with pytest.warns(RuntimeWarning, match="3 of 5 fits failed \\(3 TOO_FEW_POINTS\\)"):
            fit = jaxqn.curve_fit(decay, T, y, sigma=sigma, nan_policy=policy)
        assert fit.status.tolist() == [Status.TOO_FEW_POINTS] * 3 + [Status.CONVERGED] * 2


@pytest.mark.parametrize("gap", ["xdata", "ydata"])
@pytest.mark.parametrize("model", [lambda x, a, b: a * x.cumsum() + b, lambda x, a, b: a * (x - x.mean()) + b])
def test_a_model_that_looks_along_xdata_never_sees_a_missing_point(model, gap):
    data = {"xdata": T, "ydata": Y}
    data[gap] = np.where(GAPS, np.nan, data[gap])
    fit = jaxqn.curve_fit(model, **data, sigma=SIGMA, nan_policy="omit")
    x, cov = scipy.optimize.curve_fit(model, T[~GAPS], Y[~GAPS], sigma=SIGMA[~GAPS])
    assert_close(fit.x, x, 1e-6)
    assert_close(fit.cov, cov, 1e-4)


def test_under_jit_a_gap_in_xdata_is_masked_or_else_the_fit_fails():
    def fits(t):
        models = line, lambda x, a, b: a * x.cumsum() + b
        return [jaxqn.curve_fit(model, t, Y, nan_policy="omit") for model in models]

    masked, failed = jax.jit(fits)(np.where(GAPS, np.nan, T))
    assert_close(masked.x, np.polyfit(T[~GAPS], Y[~GAPS], 1), 1e-4)
    assert masked.strict and not failed.success


def test_other_gaps_in_a_single_curve_compile_nothing(compilations):
    jaxqn.curve_fit(decay, T, np.where(GAPS, np.nan, Y), nan_policy="omit")
    compilations()
    assert jaxqn.curve_fit(decay, T, np.where(T[5] == T, np.nan, Y), nan_policy="omit").dof == 19 - 3
    assert not compilations()


def test_a_square_sigma_that_could_be_either_is_refused_and_the_advice_works():
    y = line(T, 2, 1) + 0.1 * NOISE
    covariance = 0.01 * 0.5 ** np.abs(np.subtract.outer(range(20), range(20)))
    with pytest.raises(ValueError, match=r"ambiguous.*\(20, 1, 20\).*\(1, 20, 20\)"):
        jaxqn.curve_fit(line, T, y, sigma=covariance)
    for given, sigma, first in ((y[..., None, :], covariance, covariance), (y, covariance[None], covariance[0])):
        errors = jaxqn.curve_fit(line, T, given, sigma=sigma, absolute_sigma=True).cov.reshape(20, 2, 2)[0]
        assert_close(errors, scipy.optimize.curve_fit(line, T, y[0], sigma=first, absolute_sigma=True)[1], 1e-4)
    assert jaxqn.curve_fit(line, T, y, sigma=np.full((20, 20), 0.1)).strict.all()


def test_a_fixed_parameter_has_no_error_and_takes_no_degree_of_freedom():
    y = 2 * T + 0.1 * NOISE[:2]
    both = jaxqn.curve_fit(line, T, y, [1, 0], bounds=([[-9, 0], [-9, -9]], [[9, 0], [9, 9]]))
    assert both.dof.tolist() == [19, 18]
    variance = scipy.optimize.curve_fit(lambda x, a: a * x, T, y[0])[1].item()
    assert_close(both.cov[0], [[variance, 0], [0, 0]], 1e-5)
    assert_close(both.cov[1], scipy.optimize.curve_fit(line, T, y[1])[1], 1e-5)
    assert both.stderr[0, 1] == 0


def test_tiny_and_huge_float32_data_give_the_answer_in_ordinary_units():
    y = line(T, 2, 1) + 0.1 * NOISE[0]
    x, cov = scipy.optimize.curve_fit(line, T, y)
    units = np.array([1e-24, 1e-19, 1, 1e20])
    rows = np.outer(units, y).astype("float32")
    for unit, row in zip(units, rows, strict=True):
        popt, pcov = jaxqn.curve_fit(line, T, row)
        np.testing.assert_allclose(popt / unit, x, rtol=1e-5)
        np.testing.assert_allclose(pcov / unit**2, cov, rtol=1e-3)
    fit = jax.jit(lambda rows: jaxqn.curve_fit(line, T, rows))(rows)
    assert fit.success.all()
    np.testing.assert_allclose(fit.x / units[:, None], np.tile(x, (4, 1)), rtol=1e-3)
    np.testing.assert_allclose(fit.stderr / units[:, None], np.tile(np.sqrt(np.diag(cov)), (4, 1)), rtol=1e-2)


def test_a_float32_batch_has_true_chisq_and_absolute_errors():
    y, sigma = (1e4 * CUBE[0]).astype("float32"), 1e4 * SIGMA
    narrow, wide = (jaxqn.curve_fit(line, T, rows, sigma=sigma, absolute_sigma=True) for rows in (y, y.astype(float)))
    assert narrow.x.dtype == np.float32
    for field in ("x", "cov", "stderr", "chisq"):
        np.testing.assert_allclose(getattr(narrow, field), getattr(wide, field), rtol=1e-3)


@pytest.mark.parametrize("xdata", [None, {"t": T}])
def test_a_constant_model_gives_the_mean(xdata):
    fit = jaxqn.curve_fit(lambda x, c: c, xdata, Y)
    assert_close([*fit.x, *fit.stderr], [Y.mean(), Y.std(ddof=1) / 20**0.5], 1e-7)


def test_labels_in_xdata_are_passed_as_they_are():
    def model(x, first, second, slope):
        return jnp.stack([first, second])[x["group"]] + slope * x["t"] * (x["kind"] == "treated")

    xdata = {"group": np.arange(20) % 2, "t": T, "kind": ["treated", "control"] * 5 + ["treated"] * 10}
    y = model(xdata | {"kind": np.array(xdata["kind"])}, 1, 2, 3) + 1e-3 * NOISE[0]
    fit = jaxqn.curve_fit(model, xdata, y)
    assert_close(fit.x, [1, 2, 3], 1e-3)
    assert_close(fit.predict(xdata)[0], y, 1e-3)


def joined(x, knee, level, before, after):
    return level + jnp.where(x < knee, before, after) * (x - knee)


def crossing(x, level, before, other, after):
    return jnp.maximum(level + before * (x - 9000), other + after * (x - 9000))


@pytest.mark.parametrize(
    ("model", "p0", "dtype"),
    [(joined, [9100, 0.1, 2e-5, 4e-5], "float64"), (crossing, [0.1, 2e-5, 0.098, 4e-5], "float32")],
)
def test_a_breakpoint_on_a_data_point_is_a_weak_success_at_the_minimum(model, p0, dtype):
    x = np.linspace(7000, 11000, 21)
    y = (np.asarray(model(x, *p0)) + np.random.default_rng(0).normal(0, 0.003, (25, 21))).astype(dtype)
    with pytest.warns(RuntimeWarning, match=r"^\d of 25 fits converged but not strictly"):
        fit = jaxqn.curve_fit(model, x, y, p0)
    for row, p, chisq in zip(y[~fit.strict], fit.x[~fit.strict], fit.chisq[~fit.strict], strict=True):
        knee = p[0] if model is joined else 9000 + (p[0] - p[2]) / (p[3] - p[1])
        knee = x[np.abs(x - knee).argmin()]
        lines = np.column_stack([np.ones(21), np.minimum(x - knee, 0), np.maximum(x - knee, 0)])
        assert chisq == pytest.approx(np.linalg.lstsq(lines, row)[1].item(), rel=1e-4)
    if model is joined:
        with pytest.warns(OptimizeWarning, match="not strictly"):
            jaxqn.curve_fit(model, x, y[~fit.strict][0], p0)


def test_a_long_bent_valley_is_followed_to_its_end():
    def rate(kelvin, A, E):
        return A * jnp.exp(-E / (8.314 * kelvin))

    kelvin = np.linspace(290, 370, 12)
    y = (3e12 * np.exp(-8e4 / (8.314 * kelvin)) * (1 + 0.04 * NOISE[0, :12])).astype("float32")
    assert jaxqn.curve_fit(rate, kelvin, y).chisq == pytest.approx(jaxqn.curve_fit(rate, kelvin, y, [3e12, 8e4]).chisq)
    with pytest.raises(RuntimeError, match="fit its logarithm"):
        jaxqn.curve_fit(rate, kelvin, y, maxiter=50)


def test_few_counts_are_told_to_bound_the_background_and_then_fit():
    counts = np.random.default_rng(0).poisson(20 * np.exp(-1.5 * T), (40, 20))
    with pytest.warns(RuntimeWarning, match=r"bounds=\(0, np.inf\)"):
        jaxqn.curve_fit(decay, T, counts, [10, 1, 0.5], loss="poisson")
    assert jaxqn.curve_fit(decay, T, counts, [10, 1, 0.5], loss="poisson", bounds=(0, np.inf)).success.all()
