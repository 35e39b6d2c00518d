"""A batch on shared data starts from one measured Hessian. That may change its evaluations, and never its answers."""

import functools

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax import export
from scipy.special import expit
from sklearn.datasets import load_digits

import jaxqn
from jaxqn.batch import host
from jaxqn.xla.target import targeting
from tests.batch.test_accelerators import host_reads
from tests.helpers import assert_close

ROWS, SIZE = 10_000, 12
AXES = (None, None, 0, 0, 0)
MANY = 3e-3  # the accuracy of x with many variables, shared or not


def loss(x, A, y, w, ridge):
    return w @ jax.nn.softplus(-y * (A @ x)) + ridge / 2 * x @ x


@functools.cache
def resamples(n=12):
    """Return correlated features in unlike units, and each problem's labels, weights and penalty."""
    rng = np.random.default_rng(n)
    A = rng.normal(size=(ROWS, n)) @ (np.eye(n) + rng.normal(size=(n, n)) / (2 * n**0.5)) * np.logspace(0, -1.5, n)
    y = np.sign(A @ rng.normal(size=n) / 2 + rng.logistic(size=ROWS))
    return A, np.tile(y, (SIZE, 1)), rng.poisson(1, (SIZE, ROWS)) / ROWS, np.full(SIZE, 1e-4)


def hessian(x, A, y, w, ridge):
    p = expit(A @ x)
    return (A.T * (w * p * (1 - p))) @ A + ridge * np.eye(len(x))


def newton(A, *own):
    def one(y, w, ridge):
        x = np.zeros(A.shape[1])
        for _ in range(30):
            x -= np.linalg.solve(hessian(x, A, y, w, ridge), ridge * x - (w * y * expit(-y * (A @ x))) @ A)
        return x

    return np.array([one(*problem) for problem in zip(*own, strict=True)])


@functools.cache
def minima(n=12):
    return newton(*resamples(n))


def solve(args, fun=loss, **options):
    return jaxqn.minimize_batch(fun, np.zeros(args[0].shape[1]), args, in_axes=AXES, **options)


def alone(args, **options):
    """Solve without sharing, which a start for each problem rules out."""
    return jaxqn.minimize_batch(loss, np.zeros((SIZE, args[0].shape[1])), args, in_axes=(0, *AXES[1:]), **options)


@pytest.mark.parametrize("n", [5, 12, 100])  # confirmed by the whole Hessian, by a few products, and limited memory
def test_resamples_take_far_fewer_evaluations(n):
    shared = solve(resamples(n))
    assert shared.strict.all()
    assert_close(shared.x, minima(n), 1e-5 if n <= 32 else MANY)
    assert shared.nfev.mean() < 0.7 * alone(resamples(n)).nfev.mean()


def spoiled(kind, place):
    A, y, w, ridge = map(np.copy, resamples())
    if kind == "broken":
        w[place, 0] = np.nan
    elif kind == "separable":
        y[place], ridge[place] = np.sign(A[:, 0]), 0
    elif kind == "empty":
        w[place], ridge[place] = 0, 0
    elif kind == "concave":
        ridge[place] = -1
    elif kind == "stiff":
        ridge[place] = 1e4
    elif kind == "lopsided":
        w[place] *= 100 * (np.abs(A[:, 0]) < 0.05)
    return A, y, w, ridge


@pytest.mark.parametrize("kind", ["broken", "separable", "empty", "concave", "stiff", "lopsided"])
def test_one_odd_problem_harms_no_other_wherever_it_is(kind):
    usual = solve(resamples())
    for place in (0, 5, SIZE - 1):
        args = spoiled(kind, place)
        shared, each = solve(args), alone(args)
        assert np.array_equal(shared.success, each.success)
        assert np.array_equal(shared.strict, each.strict)
        assert_close(shared.x[each.strict], each.x[each.strict], 1e-5)
        assert np.delete(shared.strict, place).all()
        assert np.delete(shared.nfev - usual.nfev, place).max() <= 5


@pytest.fixture
def programs(monkeypatch):
    """The programs that the host runs, one after the other."""
    seen = []
    together = host.together
    monkeypatch.setattr(host, "together", lambda jobs: seen.append(jobs[0].args[0]) or together(jobs))
    return seen


def briefly(args, fun=loss, **options):
    """Solve with one penalty for all, so that the problems differ in data alone."""
    axes = (*AXES[:-1], None)
    return jaxqn.minimize_batch(fun, np.zeros(args[0].shape[1]), (*args[:3], args[3][0]), in_axes=axes, **options)


def assert_same_solves(result, expected):
    for name in ("status", "strict", "nit", "nfev"):
        assert np.array_equal(getattr(result, name), getattr(expected, name)), name
    assert np.allclose(result.x[expected.strict], expected.x[expected.strict], rtol=0, atol=1e-9)
    assert np.allclose(result.gap[expected.strict], expected.gap[expected.strict], rtol=1e-2, atol=1e-25)


@pytest.mark.parametrize("n", [5, pytest.param(12, marks=pytest.mark.core), 100])
def test_resamples_need_only_the_brief_review(n, programs):
    result = briefly(resamples(n))
    assert len(programs) == 1
    assert_same_solves(result, solve(resamples(n)))
    assert len(set(map(id, programs))) == len(programs) == 2  # penalties of their own go straight to the whole one


@pytest.mark.parametrize("place", [0, SIZE - 1])
def test_the_brief_review_ends_a_broken_start_itself(place, programs):
    args = spoiled("broken", place)
    result = briefly(args)
    assert len(programs) == 1
    expected = solve(args)
    assert_same_solves(result, expected)
    assert result.status[place] == jaxqn.Status.NON_FINITE_START
    for name in ("x", "fun", "gap"):
        assert np.array_equal(getattr(result, name)[place], getattr(expected, name)[place], equal_nan=True), name


def test_a_start_that_is_broken_on_a_bound_still_gets_its_second_try(programs):
    def barred(x, *args):
        return loss(x, *args) - 1e-3 * jnp.log(x[0] + args[2][0])  # not finite where the first weight is 0

    A, y, w, ridge = map(np.copy, resamples())
    w[:, 0] = 1 / ROWS
    w[3, 0] = 0
    result = briefly((A, y, w, ridge), fun=barred, lower=np.r_[0, np.full(11, -np.inf)])
    assert len(programs) == 2
    assert result.success.all()


@pytest.mark.parametrize("kind", ["empty", "separable", "flat"])
@pytest.mark.parametrize("lanes", [None, 1])
def test_the_whole_review_takes_over_where_the_brief_one_stopped(kind, lanes, programs, capsys):
    for place in (0, SIZE - 1):
        A, y, w, ridge = spoiled(kind, place)
        if kind == "flat":
            A[20:, 3] = w[place, :20] = 0
        args = A, y, w, np.zeros(SIZE)
        programs.clear()
        result = briefly(args, lanes=lanes, progress=True)
        assert len(programs) == 2
        assert f"{SIZE}/{SIZE}" in capsys.readouterr().err
        assert_same_solves(result, solve(args))


@pytest.mark.parametrize("maxiter", [0, 6, 9])
def test_the_brief_review_leaves_limits_to_the_whole_one(maxiter):
    assert_same_solves(briefly(resamples(), maxiter=maxiter), solve(resamples(), maxiter=maxiter))


def test_penalties_over_many_decades_lose_nothing():
    args = *resamples()[:3], np.logspace(1, -7, SIZE)
    shared, each = solve(args), alone(args)
    assert shared.strict.all()
    assert_close(shared.x, newton(*args), 1e-5)
    assert shared.nfev.sum() <= each.nfev.sum()
    assert (shared.nfev <= each.nfev + 5).all()


def test_penalties_on_nearly_separable_data_lose_nothing():
    pixels, digit = load_digits(return_X_y=True)
    A = np.tile(np.c_[pixels / 16, np.ones(len(pixels))], (3, 1))  # enough rows to be worth measuring
    y = np.tile(np.where(digit == 3, 1.0, -1.0), (SIZE, 3))
    args = A, y, np.full(y.shape, 1 / len(A)), np.logspace(0, -6, SIZE)
    shared, each = solve(args), alone(args)
    assert shared.strict.all()
    assert shared.nfev.mean() <= each.nfev.mean() + 65 // SIZE


def test_a_resample_that_loses_a_feature_is_not_strict():
    A, y, w, ridge = map(np.copy, resamples())
    A[20:, 3] = 0
    w[1, :20] = 0
    result = solve((A, y, w, 0 * ridge))
    assert result.success.all()
    assert list(np.flatnonzero(~result.strict)) == [1]


def test_a_start_at_the_minimum_stays_there():
    A, y, w, ridge = resamples()
    result = jaxqn.minimize_batch(loss, minima()[0], (A, y, np.tile(w[0], (SIZE, 1)), ridge), in_axes=AXES)
    assert result.strict.all()
    assert_close(result.x, np.tile(minima()[0], (SIZE, 1)))


def test_no_steps_leave_the_start():
    result = solve(resamples(), maxiter=0)
    assert not result.x.any()
    assert (result.status == jaxqn.Status.MAX_ITERATIONS).all()


@pytest.mark.parametrize(
    "how", ["one lane", "devices", pytest.param("jit", marks=pytest.mark.core), "vmap", "accelerator"]
)
def test_the_result_does_not_depend_on_where_it_runs(how):
    args = resamples()
    if how == "one lane":
        result = solve(args, lanes=1)
    elif how == "devices":
        result = solve(args, devices=jax.devices())
    elif how == "vmap":
        result = jax.vmap(lambda *own: jaxqn.minimize(loss, np.zeros(12), (args[0], *own)))(*args[1:])
    else:
        with targeting(cpu=how == "jit"):
            result = jax.jit(lambda args: solve(args))(args)
    plain = solve(args)
    assert np.array_equal(result.nit, plain.nit)
    assert_close(result.x, plain.x, 1e-9)


def test_an_accelerator_reads_nothing_more_in_a_pass():
    def reads(method):
        return host_reads(lambda args: solve(args, method=method, gtol=1e-6).x, resamples())

    assert reads("auto") == reads(jaxqn.bfgs(scaling="mild", secant="biggs"))


def test_float32_stays_float32_on_an_accelerator():
    args = jax.tree.map(np.float32, resamples(100))
    function = jax.jit(lambda args: jaxqn.minimize_batch(loss, np.zeros(100, "f"), args, in_axes=AXES).x)
    assert "f64>" not in export.export(function, platforms=["cuda"])(args).mlir_module()


@pytest.mark.usefixtures("float32")
@pytest.mark.parametrize("unit", [1e-6, 1.0, 1e6])
def test_float32_under_jit_in_any_units(unit):
    A, y, w, ridge = resamples()
    result = _jitted((A * unit, y, w / unit, ridge * unit))
    assert result.strict.all()
    assert_close(result.x * unit, minima(), 2e-3)
    assert result.nfev.mean() < 20


_jitted = jax.jit(lambda args: solve(jax.tree.map(jnp.float32, args)))


def test_a_pytree_with_error_bars_and_a_history():
    def of_tree(p, *args):
        return loss(jnp.concatenate([p["a"][None], p["b"]]), *args)

    A, *own = args = resamples()
    start = {"a": 0.0, "b": np.zeros(11)}
    result = jaxqn.minimize_batch(of_tree, start, args, in_axes=AXES, errors=True, history=True)
    assert result.strict.all()
    assert result.nit.max() <= 12
    assert_close(result.x["b"], minima()[:, 1:], 1e-5)
    assert_close(result.history["fun"][:, 0], own[1].sum(1) * np.log(2))
    covariance = np.linalg.inv(hessian(minima()[0], A, *(each[0] for each in own)))
    assert_close(result.stderr["b"][0], np.sqrt(np.diag(covariance))[1:], 1e-4)


@pytest.mark.parametrize(("lower", "upper", "l1"), [(0.0, 0.4, 0.0), (-np.inf, np.inf, 1e-3)])
def test_bounds_and_l1(lower, upper, l1):
    options = {"lower": lower, "upper": upper, "l1": l1}
    shared, each = solve(resamples(), **options), alone(resamples(), **options)
    assert shared.success.all()
    assert (each.x == 0).any()
    assert np.array_equal(shared.x == 0, each.x == 0)
    assert_close(shared.x, each.x, 1e-5)
    assert shared.nfev.sum() <= each.nfev.sum()
    assert_same_solves(briefly(resamples(), **options), shared)


def test_a_named_method_shares_nothing():
    first, second = (solve(args, method="bfgs", gtol=1e-6) for args in (resamples(), spoiled("stiff", slice(1, None))))
    assert np.array_equal(first.x[0], second.x[0])


def test_the_model_that_is_kept_serves_a_warm_start():
    args = resamples(100)
    rough = solve(args, gtol=1e-4, keep_hess_inv=True)
    assert rough.nit.max() <= 8
    again = solve(args, warm_start=rough)
    assert again.strict.all()
    assert_close(again.x, minima(100), MANY)


def test_derivatives_of_the_solutions():
    A, y, w, ridge = resamples()
    slope = jax.grad(lambda ridge: solve((A, y, w, ridge)).x[0].sum())(ridge)
    expected = -np.linalg.solve(hessian(minima()[0], A, y[0], w[0], ridge[0]), minima()[0]).sum()
    assert_close(slope, expected * np.eye(SIZE)[0], 1e-4)


@pytest.mark.parametrize("listens", [False, True])
def test_one_tall_problem_measures_its_own(listens):
    A, y, w, ridge = resamples()
    seen = []
    result = jaxqn.minimize(loss, np.zeros(12), (A, y[0], w[0], ridge[0]), callback=seen.append if listens else None)
    assert result.strict
    assert_close(result.x, minima()[0], 1e-5)
    assert result.nit <= 12
    assert result.nfev > result.nit + 12  # the Hessian's columns are counted
    assert len(seen) == (result.nit if listens else 0)
