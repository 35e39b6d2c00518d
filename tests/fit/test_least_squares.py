"""Least squares, against SciPy and against dense forms of its steps."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.optimize

import jaxqn
from bench.problems import fits
from jaxqn import Status
from jaxqn.fit.model import secant_update
from tests.helpers import assert_close

T = np.linspace(0, 5, 30)
Y = 3 * np.exp(-0.8 * T) + 0.5 + 0.05 * np.random.default_rng(0).normal(size=30)
X0, TIGHT = np.array([1.0, 0.3, 0.0]), {"xtol": 1e-15, "ftol": 1e-15, "gtol": 1e-15}


def model(t, a, rate, level):
    return a * jnp.exp(-rate * t) + level


def decay(x, y):
    return model(T.astype(x.dtype), *x) - y


@pytest.mark.core
def test_the_fit_and_its_errors_are_those_of_curve_fit():
    x, cov = scipy.optimize.curve_fit(model, T, Y, X0, **TIGHT)
    result = jaxqn.least_squares(decay, X0, (Y,), errors=True)
    assert result.success
    assert result.nfev <= 12
    assert result.fun == pytest.approx(np.sum(decay(x, Y) ** 2) / 2)
    assert_close(result.x, x, 1e-7)
    assert_close(result.cov, cov, 1e-5)
    absolute = jaxqn.least_squares(decay, X0, (Y,), errors="absolute")
    assert_close(absolute.cov, scipy.optimize.curve_fit(model, T, Y, X0, absolute_sigma=True)[1], 1e-4)
    early = jaxqn.least_squares(decay, X0, (Y,), maxiter=0)
    J, r = jax.jacfwd(decay)(X0, Y), decay(X0, Y)
    assert early.status == int(Status.MAX_ITERATIONS)
    assert np.allclose(early.jac, J.T @ r)


def test_the_first_step_is_levenberg_and_marquardts():
    x0 = np.array([2.5, 0.7, 0.3])
    J, r = jax.jacfwd(decay)(x0, Y), decay(x0, Y)
    step = np.linalg.solve(J.T @ J + 0.1 * np.diag(np.diag(J.T @ J)), J.T @ r)
    assert_close(jaxqn.least_squares(decay, x0, (Y,), maxiter=1).x, x0 - step)


@pytest.mark.quick
def test_the_secant_update_is_dennis_gay_and_welschs():
    rng = np.random.default_rng(0)
    S, (s, target) = np.diag([3.0, -1, 2]), rng.normal(size=(2, 3))
    y = s + 0.1 * target
    sized = min(1, abs(s @ target / (s @ S @ s))) * S
    miss = target - sized @ s
    expected = sized + (np.outer(miss, y) + np.outer(y, miss)) / (y @ s) - miss @ s * np.outer(y, y) / (y @ s) ** 2
    assert_close(secant_update(S, s, y, target), expected)
    assert_close(expected @ s, target)


@pytest.mark.parametrize("loss", ["soft_l1", "huber", "cauchy", "arctan"])
def test_robust_losses_are_scipys(loss):
    y = Y + 2 * (np.arange(30) % 7 == 3)
    x0, options = np.array([2.5, 0.7, 0.3]), {"loss": loss, "f_scale": 0.2}
    theirs = scipy.optimize.least_squares(decay, x0, jax.jacfwd(decay), args=(y,), **options, **TIGHT)
    ours = jaxqn.least_squares(decay, x0, (y,), **options)
    assert ours.success
    assert ours.fun == pytest.approx(theirs.cost, rel=1e-10)
    assert ours.nfev < 25
    assert_close(ours.x, theirs.x, 1e-6)


def padded(r):
    return jnp.zeros(20, r.dtype).at[: len(r)].set(r)


BROWN = np.arange(1, 21) / 5
# Moré, Garbow and Hillstrom's, with their starts and least sums of squares; then ones with many minimizers, or none.
CASES = {
    "Rosenbrock": (lambda x: jnp.array([10 * (x[1] - x[0] ** 2), 1 - x[0]]), [-1.2, 1], 0),
    "Freudenstein": (
        lambda x: x[0] + jnp.array([((5 - x[1]) * x[1] - 2) * x[1] - 13, ((x[1] + 1) * x[1] - 14) * x[1] - 29]),
        [0.5, -2],
        48.9842,
    ),
    "Brown badly scaled": (lambda x: jnp.array([x[0] - 1e6, x[1] - 2e-6, x[0] * x[1] - 2]), [1, 1], 0),
    "Jennrich": (
        lambda x: (lambda i: 2 + 2 * i - jnp.exp(i * x[0]) - jnp.exp(i * x[1]))(jnp.arange(1, 11, dtype=x.dtype)),
        [0.3, 0.4],
        124.362,
    ),
    "Powell singular": (
        lambda x: jnp.array(
            [x[0] + 10 * x[1], 5**0.5 * (x[2] - x[3]), (x[1] - 2 * x[2]) ** 2, 10**0.5 * (x[0] - x[3]) ** 2]
        ),
        [3, -1, 0, 1],
        0,
    ),
    "Brown and Dennis": (
        lambda x: (lambda t: (x[0] + t * x[1] - jnp.exp(t)) ** 2 + (x[2] + x[3] * jnp.sin(t) - jnp.cos(t)) ** 2)(
            BROWN.astype(x.dtype)
        ),
        [25, 5, -5, -1],
        85822.2,
    ),
    "rank-deficient": (lambda x: x[0] * x[1] - jnp.array([1, 3], x.dtype), [1, 3], 2),
    "under-determined": (lambda x: (x @ x - 4)[None], [1, 2, 3, 4], 0),
    "not finite beyond": (lambda x: jnp.log(x[:1]) + 5, [3], 0),
    "twins": (
        lambda x: (
            jnp.exp(-x[:2, None] * jnp.arange(3, dtype=x.dtype)[None]).sum(axis=0) - jnp.array([2, 1.0, 0.68], x.dtype)
        ),
        [1, 1],
        0,
    ),
    "a large constant": (lambda x: jnp.array([1e4 + 0 * x[0], jnp.tanh(x[0] - 1) / 1e3]), [0.3], 1e8),
    "no minimum": (lambda x: jnp.exp(-x[:1]), [0.3], None),
    "wrong Jacobian": (lambda x: 2 * jax.lax.stop_gradient(x) - x - 1, [3], None),
}


def case(z, which, units, scale):
    return scale * jax.lax.switch(which, [lambda x, r=r: padded(r(x)) for r, *_ in CASES.values()], units * z)


@pytest.mark.parametrize("dtype", ["float32", "float64"])
def test_hard_residuals_in_any_units(dtype):
    rng = np.random.default_rng(0)
    for which, (name, (residual, start, least)) in enumerate(CASES.items()):
        units, scale = 10 ** rng.uniform(-4, 4, (8, 4)), 10 ** rng.uniform(-4, 4, 8)
        z0, *args = (v.astype(dtype) for v in (np.pad(start, (0, 4 - len(start))) / units, units, scale))
        result = jaxqn.least_squares_batch(case, z0, (np.full(8, which), *args))
        assert np.all(result.success == (least is not None)), name
        assert np.isfinite(result.x).all(), name
        if least is not None:
            x = np.asarray(result.x) * units
            found = [np.sum(residual(one) ** 2) for one in x]
            assert found == pytest.approx([least] * 8, rel=1e-5, abs=0.1 if "badly" in name else 1e-6), name
            assert result.nfev.max() < 150, name
            assert name != "a large constant" or np.abs(x[:, 0] - 1).max() < 1e-4


def test_large_residuals_succeed_when_a_probe_must_bear_out_the_jacobian():
    rng, count = np.random.default_rng(0), 8 * 16
    which, (_, start, least) = list(CASES).index("Brown and Dennis"), CASES["Brown and Dennis"]
    starts, scales = start * np.exp(rng.normal(size=(count, 4)) / 2), 10 ** rng.uniform(-4, 4, count)
    for z0, scale in zip(np.split(starts, 16), np.split(scales, 16), strict=True):  # in the shape that is compiled
        result = jaxqn.least_squares_batch(case, z0, (np.full(8, which), np.ones((8, 4)), scale))
        assert result.success.all()
        assert np.allclose(2 * result.fun / scale**2, least)


def test_a_gap_that_damped_steps_cannot_close_is_closed_by_newtons(float32):
    def residuals(x, depth, c):  # JᵀJ sees next to none of the first variable's curvature, so the damping soars
        return jnp.stack([10 * (x[0] ** 2 + depth), x[0] - 1, 10 * (x[1] - c), 10 * (x[1] ** 2 + 2)])

    depth, c = np.random.default_rng(0).uniform([[1], [-1]], [[30], [1]], (2, 2000)).astype("float32")
    result = jaxqn.least_squares_batch(residuals, np.ones((2000, 2), "float32"), (depth, c))
    y = np.asarray(result.x[:, 1], float)
    assert result.strict.all()
    assert np.abs((2 * y**3 + 5 * y - c) / (6 * y**2 + 5)).max() < 1e-3


@pytest.mark.parametrize("name", fits.FITS)
def test_batches_in_float32_and_one_bad_fit_fails_alone(name, float32):
    exact = fits.FITS[name](seed=1, count=200)
    fit = exact.astype("float32")
    fit.data[7, 3] = np.nan
    result = jaxqn.least_squares_batch(fit.residual, fit.x0, (fit.data,), **fit.box)
    assert result.status[7] == Status.NON_FINITE_START
    assert result.success.sum() == 199
    assert result.nfev.mean() < 9
    assert np.all(exact.squares(result.x)[result.success] <= exact.squares(exact.truth)[result.success])


def test_a_saturation_curve_does_not_jump_its_poles(float32):
    rng, doses = np.random.default_rng(0), np.geomspace(1e-7, 1e-3, 12)
    top, half = rng.uniform(1e-9, 5e-9, (200, 1)), rng.uniform(1e-6, 2e-5, (200, 1))
    rates = top * (doses / (half + doses) + 0.02 * rng.normal(size=(200, 12)))
    result = jaxqn.least_squares_batch(
        lambda p, y: p[0] * doses / (p[1] + doses) - y, np.array([1e-9, 1e-5]), (rates,), in_axes=(None, 0)
    )
    assert result.success.all()
    assert np.abs(result.x[:, 1:] / half - 1).max() < 0.5


def test_float32_keeps_a_fit_that_the_normal_equations_lose(float32):
    V = np.vander(np.linspace(1, 2, 40), 5)  # its condition number is 1e5
    result = jaxqn.least_squares(lambda x, V, y: V @ x - y, np.zeros(5), (V, V @ np.arange(1.0, 6)))
    assert result.success
    assert np.abs(result.x - np.arange(1.0, 6)).max() < 0.1


def test_bounds_missing_points_and_errors_under_jit_and_vmap():
    def masked(x, y):
        return jnp.where(jnp.isnan(y), 0, decay(x, y))

    def fit(y, level):
        return jaxqn.least_squares(masked, X0, (y,), upper=jnp.array([9, 9, level]), errors=True)

    y = np.where(np.arange(30) % 4 == 1, np.nan, Y)
    result, t, kept = jax.jit(jax.vmap(fit, (None, 0)))(y, np.array([9, 0.3])), T[~np.isnan(y)], y[~np.isnan(y)]
    assert result.success.all()
    assert result.x[1, 2] == 0.3
    assert np.isnan(result.stderr[1, 2])
    assert_close(result.cov[0], scipy.optimize.curve_fit(model, t, kept, X0)[1], 1e-4)
    x, cov = scipy.optimize.curve_fit(lambda t, a, rate: model(t, a, rate, 0.3), t, kept, X0[:2], **TIGHT)
    assert_close(result.x[1, :2], x, 1e-6)
    assert_close(result.cov[1, :2, :2], cov, 1e-4)


def test_pytrees_complex_numbers_aux_history_and_callbacks():
    def residual(p):
        return {"wave": p["z"] * p["z"] - (3 + 4j), "product": p["a"] * p["b"] - np.array([1.9, 2.1])}, p["a"]

    seen, x0 = [], {"z": 1 + 1j, "a": 1.0, "b": 1.0}
    result = jaxqn.least_squares(residual, x0, has_aux=True, history=True, callback=seen.append, errors="absolute")
    assert result.success
    assert result.x["z"] == pytest.approx(2 + 1j)
    assert result.aux == result.x["a"]
    assert len(seen) == result.nit
    assert result.history["fun"][result.nit] == result.fun == pytest.approx(0.01)
    assert np.isinf(result.stderr["a"])
    assert result.stderr["z"] == pytest.approx((1 + 1j) / 20**0.5)


def test_the_derivative_of_the_solution():
    direction = np.cos(T)
    slope = jax.grad(lambda y: jaxqn.least_squares(decay, X0, (y,)).x[1])(Y) @ direction
    ahead, behind = (jaxqn.least_squares(decay, X0, (Y + h * direction,)).x[1] for h in (1e-3, -1e-3))
    assert float(slope) == pytest.approx(float(ahead - behind) / 2e-3, rel=1e-3)


def test_chains_on_devices_with_a_given_gtol():
    ys = Y[None] + np.linspace(0, 0.01, 12)[:, None] * np.exp(-T)[None]
    options = {"in_axes": (None, 0), "chain": 4, "devices": jax.devices(), "lanes": 2, "gtol": 1e-7}
    result = jaxqn.least_squares_batch(decay, X0, (ys,), **options)
    assert result.success.all()
    assert np.abs(result.jac).max() <= 1e-7
    assert result.nfev[3] < result.nfev[0]


def test_many_variables_and_a_residual_with_only_a_reverse_derivative():
    sine = jax.custom_vjp(jnp.sin)
    sine.defvjp(lambda x: (jnp.sin(x), x), lambda x, g: (g * jnp.cos(x),))
    A = np.random.default_rng(0).normal(size=(60, 40))
    result = jaxqn.least_squares(lambda x: A @ (sine(x) - 0.5), np.zeros(40))
    assert result.success
    assert np.abs(result.x - np.pi / 6).max() < 1e-9


@pytest.mark.quick
def test_refusals():
    for residual, n, options, message in (
        (lambda x: jnp.tile(x, 20), 10**4, {}, "Use minimize"),
        (lambda x: (), 2, {}, "no residuals"),
        (lambda x: x > 0, 2, {}, "real or complex floats"),
        (jnp.sin, 2, {"loss": "l1"}, "soft_l1"),
        (jnp.sin, 2, {"f_scale": 0}, "f_scale"),
        (jnp.sin, 2, {"errors": "relative"}, "'absolute'"),
    ):
        with pytest.raises((TypeError, ValueError), match=message):
            jaxqn.least_squares(residual, np.ones(n), **options)
