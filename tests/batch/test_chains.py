"""Runs of related problems."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxqn
from jaxqn import Status
from tests.helpers import assert_close, regression, ridge, ridge_solution, spd

A, B = regression(30, 8)
A = A * jnp.logspace(0, 1, 8)[None, :]
PENALTIES = np.tile(np.logspace(2, -2, 12), 3)[:32]  # the last run is short
EXACT = np.array([ridge_solution(A, B, penalty) for penalty in PENALTIES])


def path(penalties=PENALTIES, b=B, gtol=1e-5, **options):
    axes = None, None, None, 0
    return jaxqn.minimize_batch(ridge, np.zeros(8), (A, b, penalties), in_axes=axes, gtol=gtol, **options)


@pytest.fixture(scope="module")
def chained():
    return path(chain=12, history=True, maxiter=99)


@pytest.mark.quick
def test_a_chain_saves_evaluations_and_keeps_the_order(chained):
    cold = path()
    assert chained.success.all()
    assert chained.nfev.mean() < 0.5 * cold.nfev.mean()
    assert_close(chained.x, EXACT, 1e-4)
    assert np.array_equal(chained.nfev[::12], cold.nfev[::12])
    assert np.array_equal(chained.nfev[:8], chained.nfev[24:])
    assert np.array_equal(chained.history["nfev"][np.arange(32), chained.nit], chained.nfev)


def test_a_chain_saves_evaluations_under_the_default_rule():
    chained = path(chain=12, gtol=None)
    assert chained.success.all()
    assert np.mean(chained.nfev[1:12]) < 0.5 * int(chained.nfev[0])
    assert_close(chained.x, EXACT, 1e-8)


@pytest.mark.parametrize("how", ["lanes", "jit", "devices", "vmap"])
def test_every_way_of_running_gives_the_same_chain(how, chained, capsys):
    if how == "vmap":
        result = jax.tree.map(lambda leaf: leaf[1], jax.vmap(lambda b: path(b=b, chain=12))(jnp.stack([2 * B, B])))
    else:
        options = {
            "chain": 12,
            "lanes": 2,
            "progress": True,
            "devices": jax.devices()[:2] if how == "devices" else None,
        }
        result = jax.jit(lambda: path(**options))() if how == "jit" else path(**options)
        assert jax.effects_barrier() or "32/32" in capsys.readouterr().err
    assert result.success.all()
    assert np.abs(result.nfev - chained.nfev).max() <= 2  # a chain carries its rounding along
    assert_close(result.x, EXACT, 1e-4)


@pytest.mark.parametrize("method", ["lbfgs", "ms_lbfgs", "bfgsRS", "almost_multisecant", "psb"])
def test_other_methods(method):
    result = path(chain=12, method=method)
    assert result.success.all()
    assert np.asarray(result.nfev)[1:12].mean() < int(result.nfev[0])
    assert_close(result.x, EXACT, 1e-4)


def test_a_bad_member_spoils_nobody():
    penalties = PENALTIES.copy()
    penalties[[3, 16]] = np.nan, -1e5
    result, cold = path(penalties, chain=12, history=True, maxiter=99), path()
    assert result.status[np.array([3, 16])].tolist() == [Status.NON_FINITE_START, Status.UNBOUNDED]
    assert result.success.sum() == 30
    assert result.nfev[4] == cold.nfev[4]
    assert result.nfev[17] == cold.nfev[17]
    assert_close(result.x[result.success], EXACT[result.success], 1e-4)


def test_a_start_outside_the_next_members_domain_is_given_up():
    edges = np.array([0.0, 0.1, 5.0, 5.1])
    fun = lambda x, edge: x - jnp.log(x - edge)  # noqa: E731
    assert_close(jaxqn.minimize_batch(fun, 9.0, (edges,), in_axes=(None, 0), chain=4).x, edges + 1, 1e-4)


@pytest.mark.parametrize(("spread", "offset"), [(0, 0), (3, 0), (0, 100), (3, 100)])
def test_unrelated_problems_cost_little_more(spread, offset):
    rng = np.random.default_rng(0)
    matrices = np.array([10 ** rng.uniform(-spread, spread) * spd(8, seed, 1e3) for seed in range(60)])
    args, fun = (matrices, offset + rng.normal(size=(60, 8))), lambda x, M, c: (x - c) @ M @ (x - c)
    cold, run = (jaxqn.minimize_batch(fun, np.zeros(8), args, in_axes=(None, 0, 0), chain=k) for k in (None, 20))
    assert run.success.all()
    assert int(run.nfev.sum()) <= 1.5 * int(cold.nfev.sum())


def test_a_warm_start_begins_each_run(chained):
    models = path(keep_hess_inv=True)
    each, runs = path(chain=12, warm_start=models), path(chain=12, warm_start=jax.tree.map(lambda v: v[::12], models))
    assert each.success.all()
    assert np.all(each.nfev[::12] < chained.nfev[::12])
    assert np.array_equal(each.nfev, runs.nfev)


def test_derivatives():
    found = jax.grad(lambda p: path(p, chain=12, gtol=1e-10).x[:, 0].sum())(PENALTIES)
    assert_close(found, jax.vmap(jax.grad(lambda p: ridge_solution(A, B, p)[0]))(PENALTIES), 1e-6)
    with pytest.raises(ValueError, match="chain must be"):
        path(chain=0)
