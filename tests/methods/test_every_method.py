"""What must hold for every name in METHODS. One compiled batch solver a method serves all of it."""

import functools

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import jaxqn
from jaxqn import Status
from jaxqn.methods.registry import FACTORIES
from tests.helpers import assert_close, rosenbrock

N, BATCH = 4, 7
WINDOWED = ("lbfgs", "ms_bfgs", "ms_lbfgs", "almost_multisecant", "weighted_secant")
# Names alternate between the precisions. Each factory and each form of BFGS meets the default rule, and the other
# variants of BFGS a `gtol`, which compiles in half the time.
MEASURED = (*FACTORIES, "bfgsH", "bfgsRS", "bfgsZ")
CASES = [(name, "float32" if i % 2 else "float64", name in MEASURED) for i, name in enumerate(jaxqn.METHODS)]
CASES += [(name, "float32" if dtype == "float64" else "float64", False) for name, dtype, _ in CASES if name in WINDOWED]


def mixture(x, weights, centre):
    """A bowl, a valley, waves, a kink, a slope and a barrier, in any proportions."""
    z = x - centre
    barrier = jnp.where(weights[5] != 0, x, 1)
    bowl = jnp.sum(jnp.arange(1, N + 1, dtype=x.dtype) ** 2 * z**2)
    terms = [
        bowl,
        rosenbrock(x),
        jnp.sum(jnp.cos(3 * z)),
        jnp.sum(jnp.abs(z)),
        -x[0],
        jnp.sum(barrier - jnp.log(barrier)),
    ]
    return jnp.sum(jnp.where(weights != 0, weights * jnp.stack(terms), 0)), x


evaluate = jax.jit(jax.vmap(jax.value_and_grad(mixture, has_aux=True)))
hessians = jax.jit(jax.vmap(jax.hessian(mixture, has_aux=True)))


def solve(name, dtype, x0, weights, centre, gtol):
    inputs = [jnp.asarray(a, dtype) for a in (x0, weights, centre)]
    options = {"has_aux": True, "history": True, "keep_hess_inv": True, "maxiter": 300}
    options["lanes"] = 1 if gtol is None else 2  # with several, the default rule takes half as long again to compile
    return jaxqn.minimize_batch(mixture, inputs[0], tuple(inputs[1:]), method=name, gtol=gtol, **options), inputs


def check_strict(result, weights, centre):
    """At a strict minimum the Hessian in float64 is positive definite, and Newton's step is short."""
    x, weights, centre = (np.asarray(each, float) for each in (result.x, weights, centre))
    strict = np.asarray(result.strict)
    g, H = np.asarray(evaluate(x, weights, centre)[1])[strict], np.asarray(hessians(x, weights, centre)[0])[strict]
    assert np.all(np.linalg.eigvalsh(H) > 0)
    assert np.all(np.abs(np.linalg.solve(H, g[..., None])) <= 1e-2 * (1 + np.abs(x[strict, :, None])))


def check_honest(result, x0, weights, centre, gtol):
    (f0, _), g0 = evaluate(x0, weights, centre)
    (f, _), g = evaluate(result.x, weights, centre)
    f0, g0, f, g, x, fun, jac = map(np.asarray, (f0, g0, f, g, result.x, result.fun, result.jac))
    started, unit = np.isfinite(f0) & np.isfinite(g0).all(axis=1), 200 * np.finfo(x.dtype).eps
    assert np.array_equal(result.status == int(Status.NON_FINITE_START), ~started)
    assert np.isfinite(x).all()
    assert np.array_equal(result.aux, x)
    assert x.dtype == x0.dtype
    assert np.all(result.status != int(Status.RUNNING))
    assert np.all(result.nit <= 300)
    if gtol is None:
        check_strict(result, weights, centre)
    else:
        assert np.array_equal(result.success, started & (np.abs(jac).max(axis=1) <= np.asarray(gtol, x.dtype)))
    # Another compilation rounds differently, by a share of the terms and not of their sum.
    terms = (np.abs(weights).sum(axis=1) * 1e3 * (1 + np.abs(x.astype(float)).max(axis=1)) ** 4)[started]
    assert np.all(np.abs(fun[started] - f[started]) <= unit * terms)
    assert np.all(np.abs(jac[started] - g[started]).max(axis=1) <= unit * terms)
    assert np.all(fun[started] <= f0[started] + unit * np.abs(f0[started]))


@pytest.mark.parametrize(("name", "dtype", "measured"), CASES)
def test_method(name, dtype, measured):
    gtol = None if measured else 1e-3
    weights = np.zeros((BATCH, 6))
    weights[[0, 1, 2, 3, 4, 5, 5, 6], [0, 0, 0, 4, 5, 0, 2, 0]] = 1, 1, np.nan, 1, 1, 3, 0.3, 1
    x0, centre = np.full((BATCH, N), 3.0), np.ones((BATCH, N))
    x0[1] = 1
    result, inputs = solve(name, dtype, x0, weights, centre, gtol)
    check_honest(result, *inputs, gtol)
    assert result.status.tolist() == [0, 0, Status.NON_FINITE_START, Status.UNBOUNDED, 0, 0, 0]
    assert np.array_equal(result.strict, result.success & measured)
    assert result.nit[1] == 0 and (measured or result.nfev[1] == 1)
    # The same problem in a fresh lane and in a used one.
    assert result.nfev[0] == result.nfev[6]
    assert_close(result.x[6], result.x[0], 1e-5)
    assert_close(result.x[0], centre[0], 1e-3)
    after_last_step = result.nfev[0] - result.history["nfev"][0, result.nit[0]]
    assert after_last_step >= 0 if measured else after_last_step == 0
    assert all(np.isfinite(leaf[::4]).all() for leaf in jax.tree.leaves(result.hess_inv.model))

    tolerances = st.none() if measured else st.sampled_from([0.0, 1e-5, 1e-2])

    @settings(max_examples=12)
    @given(seed=st.integers(0, 10**6), gtol=tolerances, spread=st.sampled_from([0, 3, 15]))
    def never_lies(seed, gtol, spread):
        rng = np.random.default_rng(seed)
        draw = functools.partial(rng.normal, size=(BATCH, N))
        weights = rng.choice([0, 0, 0, 1, 1, 0.01, -1], (BATCH, 6)) * 10 ** rng.uniform(-spread, spread, (BATCH, 1))
        result, inputs = solve(name, dtype, (1 + draw()) * 10 ** rng.uniform(-1, 2, (BATCH, 1)), weights, draw(), gtol)
        check_honest(result, *inputs, gtol)

    never_lies()
