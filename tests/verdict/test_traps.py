"""Points that look like minima and are not, and Hessians that look right and are not."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.optimize
from jax import lax
from sklearn.datasets import load_breast_cancer

import jaxqn
from bench.problems import traps
from bench.problems.corpus import logistic
from bench.speed.verdicts import is_near

pytestmark = pytest.mark.usefixtures("lenient")


def family(make, count, dtype, **options):
    """Solve some members of a family as one batch. Returns them, with their data as it was rounded."""
    cases = [make(np.random.default_rng(seed)) for seed in range(count)]
    cases = [case._replace(args=tuple(arg.astype(dtype).astype(float) for arg in case.args)) for case in cases]
    x0, *args = (
        np.stack(parts).astype(dtype) for parts in zip(*((case.x0, *case.args) for case in cases), strict=True)
    )
    with jax.enable_x64(dtype == "float64"):
        return cases, jax.device_get(jaxqn.minimize_batch(cases[0].fun, x0, tuple(args), **options))


@pytest.mark.parametrize("dtype", ["float32", "float64"])
def test_a_likelihood_with_no_minimum_is_no_success(dtype):
    def censored(rng):
        return traps.censored(rng)._replace(args=(np.array([7100.0, 8300, 11200, 12600, 12900]), np.eye(5)[-1]))

    for make in (censored, traps.censored):
        _, result = family(make, 4, dtype)
        assert not result.success.any()


@pytest.mark.parametrize(
    ("name", "dtype", "count"),
    [
        ("ridge to infinity", "float64", 12),
        ("hidden valley", "float32", 12),
        ("moving average", "float32", 12),
        ("portfolio", "float32", 100),
        ("wide portfolio", "float32", 20),
        ("underdispersed", "float32", 12),
    ],
)
def test_a_strict_success_is_never_false(name, dtype, count):
    cases, result = family(traps.TRAPS[name], count, dtype)
    assert np.isfinite(result.fun).all()
    assert [i for i in np.flatnonzero(result.strict) if not is_near(cases[i], result.x[i], dtype)] == []
    assert all("weaker" in message for message in result.message[result.success & ~result.strict])


def test_a_loss_that_is_mostly_rounding_is_never_strict():
    _, result = family(traps.underdispersed, 12, "float32")
    assert not result.strict.any()


@pytest.mark.parametrize(
    ("make", "model", "truth", "dtype"),
    [
        (traps.ridge_to_infinity, traps.power_law, (-0.4, 1.8, -3), "float64"),
        (traps.ridge_to_infinity, traps.power_law, (-0.4, 1.8, -3), "float32"),
        (traps.hidden_valley, traps.relaxation, (90, 350, 15), "float32"),
    ],
)
@pytest.mark.filterwarnings("ignore")
def test_a_fit_finds_the_minimum_or_is_not_strict_and_has_infinite_errors(make, model, truth, dtype):
    x = make(np.random.default_rng(0)).args[0]
    curves = np.stack([make(np.random.default_rng(seed)).args[1] for seed in range(12)])
    fit = jaxqn.curve_fit(model, x.astype(dtype), curves.astype(dtype))
    least = [2 * scipy.optimize.least_squares(lambda p, y=y: model(x, *p) - y, truth).cost for y in curves]
    right = np.asarray(fit.chisq) < 1.001 * np.array(least)
    assert not (fit.strict & ~right).any()
    assert np.isinf(np.asarray(fit.stderr)[np.asarray(fit.success) & ~right]).any(axis=1).all()


def test_small_units_of_f_give_a_success_that_says_it_was_slow():
    _, result = family(traps.small_units, 3, "float64")
    assert result.success.all()
    assert not result.strict.any()
    assert all("progress was slow" in message for message in result.message)


def _bisected(target):
    def halve(_, ends):
        middle = sum(ends) / 2
        low = middle**3 + middle < target
        return jnp.where(low, middle, ends[0]), jnp.where(low, ends[1], middle)

    return lax.fori_loop(0, 60, halve, (jnp.full_like(target, -9), jnp.full_like(target, 9)))[0]


def _forward(target):
    root = _bisected(target)
    return root, root


root_by_vjp = jax.custom_vjp(_bisected)
root_by_vjp.defvjp(_forward, lambda root, pull: (pull / (3 * root**2 + 1),))
root_by_jvp = jax.custom_jvp(_bisected)
root_by_jvp.defjvp(lambda at, move: (_bisected(*at), move[0] / (3 * _bisected(*at) ** 2 + 1)))


@pytest.mark.parametrize("root", [root_by_vjp, root_by_jvp], ids=["vjp", "jvp"])
def test_a_root_by_bisection_has_its_true_errors(root):
    result = jaxqn.minimize(lambda p: jnp.sum((root(p) - 1) ** 2) / 0.02, np.array([1.0, 4.0]), errors=True)
    assert result.strict
    np.testing.assert_allclose(result.x, 2)
    np.testing.assert_allclose(result.stderr, 0.1 * 4, rtol=1e-3)


def test_a_profile_likelihood_has_the_errors_that_it_has_without_stop_gradient():
    case = traps.profile_likelihood(np.random.default_rng(0))
    result = jaxqn.minimize(case.fun, case.x0, case.args, errors=True)
    H = jax.jit(jax.hessian(lambda p: jnp.sum(traps.profile(p, *case.args, stop=lambda c: c) ** 2) / 2))(result.x)
    assert result.success
    np.testing.assert_allclose(result.stderr, np.diag(H) ** -0.5, rtol=1e-3)
    fit = jaxqn.least_squares(traps.profile, case.x0, case.args, errors="absolute")
    np.testing.assert_allclose(fit.stderr, result.stderr, rtol=0.05)


def test_a_wrong_hessian_with_many_variables_gives_way_to_differences():
    def fun(x):
        return jnp.sum(x**2 + (c := lax.stop_gradient(x / 2)) ** 2 - x * c - x)

    result = jaxqn.minimize(fun, np.zeros(40), errors=True)
    assert result.strict
    np.testing.assert_allclose(result.stderr, 1.5**-0.5, rtol=1e-3)


@pytest.mark.parametrize(("name", "count"), [("stopped mean", 200), ("wide stopped mean", 20)])
def test_a_wrong_hessian_does_not_end_a_regression_early(name, count):
    cases, result = family(traps.TRAPS[name], count, "float32")
    assert result.success.mean() >= 0.9
    for i in np.flatnonzero(result.success):
        X, y = cases[i].args
        least = np.linalg.lstsq(X - X.mean(0), y - y.mean())[1][0] / len(y)
        assert np.var(X @ result.x[i] - y) < 1.001 * least


def test_a_wrong_hessian_does_not_hide_a_maximum():
    def fun(x):
        c = lax.stop_gradient(2 * x)
        return x**2 + c**2 / 2 - 2 * x * c + x**4

    result = jaxqn.minimize(fun, 0.0)
    assert result.success
    assert result.fun == pytest.approx(-0.25)


def test_float32_gives_errors_wherever_it_can(float32):
    X, y = load_breast_cancer(return_X_y=True)
    X = np.column_stack([X, np.ones(len(X))])
    rows = np.random.default_rng(0).integers(len(y), size=(100, len(y)))
    args = X[rows].astype("f"), (2 * y[rows] - 1).astype("f")
    result = jaxqn.minimize_batch(logistic, np.zeros(31, "f"), args, in_axes=(None, 0, 0), errors=True)
    assert result.success.all()
    for A, x, stderr in zip(X[rows], np.asarray(result.x, float), np.asarray(result.stderr), strict=True):
        H = A.T / (2 + 2 * np.cosh(A @ x)) @ A + np.diag(np.arange(31) < 30)
        np.testing.assert_allclose(stderr, np.diag(np.linalg.inv(H)) ** 0.5, rtol=0.05)


def test_errors_at_repeated_eigenvalues_come_from_differences():
    def fun(M):
        return jnp.sum(jnp.linalg.eigvalsh(M + M.T) ** 2) / 8 + jnp.sum((M - M.T) ** 2) / 8 - jnp.trace(M)

    result = jaxqn.minimize(fun, np.zeros((6, 6)), errors=True)
    assert result.success
    np.testing.assert_allclose(result.stderr, 1, rtol=1e-4)
