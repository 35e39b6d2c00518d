"""`curve_fit`, against SciPy's and against the scatter of simulated fits."""

import pickle

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest
import scipy.optimize
import xarray as xr

import jaxqn
from jaxqn.interop.curves import fitter
from tests.helpers import assert_close

pytestmark = pytest.mark.usefixtures("lenient", "float32")

RNG = np.random.default_rng(0)
T = np.linspace(0, 5, 20)
Y = 3 * np.exp(-0.8 * T) + 0.5 + 0.05 * RNG.normal(size=20)
SIGMA = RNG.uniform(0.03, 0.1, 20)
GAPS = np.arange(20) % 6 == 2
CUBE = 3 * np.exp(-RNG.uniform(0.5, 1, (4, 5, 1)) * T) + 0.5 + 0.05 * RNG.normal(size=(4, 5, 20))


def decay(t, height, rate, level):
    return height * jnp.exp(-rate * t) + level


def scipys(t, y, **options):
    tight = {"xtol": 1e-14, "ftol": 1e-14}
    return scipy.optimize.curve_fit(lambda t, a, k, c: a * np.exp(-k * t) + c, t, y, **options, **tight)


@pytest.mark.parametrize(
    "options",
    [
        {},
        {"p0": [2, 1, 0], "sigma": SIGMA},
        {"sigma": SIGMA, "absolute_sigma": True},
        {"sigma": 0.3, "absolute_sigma": True},
        {"sigma": np.outer(SIGMA, SIGMA) * 0.5 ** np.abs(np.subtract.outer(range(20), range(20)))},
        {"bounds": (0, [10, 10, 5])},
        {"bounds": scipy.optimize.Bounds(0, [10, 10, 0.4])},
    ],
    ids=lambda options: "-".join(options),
)
def test_it_gives_scipys_answer(options):
    popt, pcov = jaxqn.curve_fit(decay, T, Y, **options)
    x, cov = scipys(T, Y, **options)
    assert popt.dtype == np.float64
    assert_close(popt, x, 1e-6)
    assert_close(pcov, cov, 1e-4)


def test_missing_points_are_left_out_however_they_are_marked():
    x, cov = scipys(T[~GAPS], Y[~GAPS], sigma=SIGMA[~GAPS])
    for t, y, policy in (
        (T, np.where(GAPS, np.nan, Y), "omit"),
        (np.where(GAPS, np.nan, T), Y, "omit"),
        (T, np.ma.array(np.where(GAPS, 99, Y), mask=GAPS), "raise"),
    ):
        fit = jaxqn.curve_fit(decay, t, y, sigma=SIGMA, nan_policy=policy)
        assert_close(fit.x, x, 1e-6)
        assert_close(fit.cov, cov, 1e-4)
        assert fit.dof == 17 - 3


def test_a_point_at_the_origin_counts():
    def rate(s, v, k):
        return v * s / (k + s)

    s, y = [0, 1, 3, 9], [0, 1.1, 1.9, 2.6]
    assert_close(jaxqn.curve_fit(rate, s, y).cov, scipy.optimize.curve_fit(rate, s, y)[1], 1e-3)


def test_containers_and_dtypes_are_read_as_they_are():
    counts = np.round(100 * Y)
    expected = scipys(T, counts, p0=[300, 1, 50])[0]
    for t, y in (
        (T.tolist(), counts.tolist()),
        (pd.Series(T), pd.Series(counts)),
        (xr.DataArray(T), xr.DataArray(counts)),
        (T.astype(">f8"), counts.astype(">u2")),
    ):
        assert_close(jaxqn.curve_fit(decay, t, y, [300, 1, 50]).x, expected, 1e-6)


def test_unix_times_keep_their_digits():
    fit = jaxqn.curve_fit(
        lambda t, slope, start: slope * (t - start), 1.7e9 + T, (2 * T).astype("float32"), [1, 1.7e9 + 1]
    )
    assert fit.x - [2, 1.7e9] == pytest.approx([0, 0], abs=1e-5)


def test_a_cube_gives_maps_one_bad_pixel_fails_alone_and_new_data_compiles_nothing(compilations):
    jaxqn.curve_fit(decay, T, CUBE + 0.01, sigma=SIGMA)
    compilations()
    cube = CUBE.copy()
    cube[1, 2, 7] = np.nan
    with pytest.warns(RuntimeWarning, match="1 of 20 fits failed"):
        fit = jaxqn.curve_fit(decay, T, cube, sigma=SIGMA)
    assert not compilations()
    assert np.argwhere(~fit.success).tolist() == [[1, 2]]
    assert fit.chisq.shape == fit.dof.shape == (4, 5)
    x, cov = scipys(T, cube[3, 1], sigma=SIGMA)
    assert_close(fit.x[3, 1], x, 1e-6)
    assert_close(fit.cov[3, 1], cov, 1e-4)
    assert "19 of 20" in repr(fit)


def test_a_memmap_is_fitted_in_parts_and_devices_give_the_same(tmp_path, monkeypatch, capsys):
    whole = jaxqn.curve_fit(decay, T, CUBE, sigma=SIGMA)
    np.save(tmp_path / "cube.npy", np.moveaxis(CUBE, 2, 0).copy())
    mapped = np.moveaxis(np.load(tmp_path / "cube.npy", mmap_mode="r"), 0, 2)
    assert_close(jaxqn.curve_fit(decay, T, CUBE, sigma=SIGMA, devices=jax.devices()).x, whole.x, 1e-7)
    monkeypatch.setattr(fitter, "_PART", 8 * 29 * 7)
    parts = jaxqn.curve_fit(decay, T, mapped, p0=[CUBE[..., 0], 1, 0], sigma=SIGMA, progress=True)
    assert_close(parts.x, whole.x, 1e-6)
    assert "20/20" in capsys.readouterr().err


def test_images_are_curves_too():
    def plane(xy, a, b):
        return a * xy[0] + b * xy[1]

    grid = np.meshgrid(np.arange(3.0), np.arange(3.0))
    images = np.array([plane(grid, 1, 2), plane(grid, 3, 4)]) + 0.01 * np.eye(3)
    assert_close(jaxqn.curve_fit(plane, grid, images, sigma=np.ones((3, 3))).x, [[1, 2], [3, 4]], 1e-2)


def test_poisson_fits_are_unbiased_and_their_errors_match_their_scatter():
    t = np.linspace(0, 4, 64)
    counts = np.random.default_rng(1).poisson(8 * np.exp(-0.7 * t), (3000, 64)).astype("uint8")
    fit = jaxqn.curve_fit(lambda t, a, k: a * jnp.exp(-k * t), t, counts, [5, 1], loss="poisson")
    assert fit.success.all()
    np.testing.assert_allclose(fit.x.mean(axis=0), [8, 0.7], rtol=0.015)
    np.testing.assert_allclose(fit.stderr.mean(axis=0), fit.x.std(axis=0), rtol=0.06)
    curves, errors = fit.predict([0.5, 3])
    np.testing.assert_allclose(errors.mean(axis=0), curves.std(axis=0), rtol=0.06)


def test_under_jit_and_grad():
    def rate(y):
        fit = jaxqn.curve_fit(decay, T, y, [2, 1, 0])
        return fit.x[1], fit

    slope, fit = jax.jit(jax.grad(rate, has_aux=True))(jnp.asarray(Y))
    ahead, behind = (scipys(T, Y + h * np.cos(T))[0][1] for h in (1e-4, -1e-4))
    assert fit.success
    assert float(slope @ np.cos(T)) == pytest.approx((ahead - behind) / 2e-4, rel=1e-2)


def test_a_single_fit_prints_its_parameters_and_pickles():
    fit = pickle.loads(pickle.dumps(jaxqn.curve_fit(decay, T, Y, sigma=0.05)))
    assert f"rate   = {fit[0][1]:.6g} ± {fit.stderr[1]:.3g}" in repr(fit)
    assert f"reduced χ² = {np.sum(((fit.predict(T)[0] - Y) / 0.05) ** 2) / 17:.4g}" in repr(fit)


def test_a_single_failure_raises():
    with pytest.raises(RuntimeError, match="iteration limit"):
        jaxqn.curve_fit(decay, T, Y, maxiter=1)


@pytest.mark.quick
@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ({"ydata": CUBE.T}, r"\(20, 5, 4\).*\(20,\)"),
        ({"sigma": SIGMA[:7]}, r"\(7,\).*\(20,\)"),
        ({"sigma": -np.eye(20)}, "positive definite"),
        ({"sigma": 0 * SIGMA}, "poisson"),
        ({"sigma": SIGMA, "loss": "poisson"}, "cannot go with sigma"),
        ({"ydata": -Y, "loss": "poisson"}, "negative"),
        ({"p0": [1, 1]}, "height, rate, level"),
        ({"p0": [1, 1, 1], "bounds": (2, 3)}, "outside"),
        ({"ydata": np.where(GAPS, np.nan, Y)}, "nan_policy='omit'"),
        ({"nan_policy": "propagate"}, "'omit'"),
        ({"xdata": np.arange(20).astype("datetime64[s]")}, "dates"),
        ({"f": lambda t, a: np.exp(a * t)}, "jax.numpy"),
    ],
)
def test_mistakes_are_named(arguments, message):
    with pytest.raises((TypeError, ValueError), match=message):
        jaxqn.curve_fit(**{"f": decay, "xdata": T, "ydata": Y} | arguments)
