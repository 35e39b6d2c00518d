"""Batches: lanes, threads, jit, vmap and memory."""

import re

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxqn
from jaxqn.batch import lanes as sizing
from jaxqn.batch.grid import deal
from tests.helpers import assert_close, bowl, regression, ridge, ridge_solution, rosenbrock

A, B = regression()
PENALTIES = jnp.logspace(-2, 2, 13)
SHARED = (None, None, None, 0)


def path(penalties=PENALTIES, gtol=1e-7, **options):
    return jaxqn.minimize_batch(ridge, jnp.zeros(4), (A, B, penalties), in_axes=SHARED, gtol=gtol, **options)


def solutions(penalties):
    return jax.vmap(ridge_solution, (None, None, 0))(A, B, penalties)


@pytest.mark.parametrize(("lanes", "jit"), [(None, False), pytest.param(3, True, marks=pytest.mark.core), (100, False)])
def test_members_match_solo_solves_whatever_the_lanes(lanes, jit):
    starts = jnp.asarray(np.random.default_rng(0).uniform(-2, 2, (13, 3))).at[4].set(jnp.nan).at[7].set(1)

    def solve(starts):
        return jaxqn.minimize_batch(bowl, starts, lanes=lanes, history=True, maxiter=99, keep_hess_inv=True)

    batch = (jax.jit(solve) if jit else solve)(starts)
    products = batch.hess_inv @ jnp.ones(3)
    for i, start in enumerate(starts):
        solo = jaxqn.minimize(bowl, start, history=True, maxiter=99)
        assert (batch.status[i], batch.nfev[i], batch.message[i]) == (solo.status, solo.nfev, solo.message)
        np.testing.assert_allclose(batch.x[i], solo.x, atol=1e-7)
        np.testing.assert_allclose(batch.history["fun"][i], solo.history["fun"], atol=1e-5)
        np.testing.assert_allclose(products[i], solo.hess_inv @ jnp.ones(3), rtol=1e-3)
    assert "12 of 13 problems converged" in repr(batch)
    assert "1 NON_FINITE_START" in repr(batch)


@pytest.mark.parametrize("size", [0, 1, 3])
def test_small_batches(size, capfd):
    result = path(PENALTIES[:size], lanes=8)
    assert result.x.shape == (size, 4)
    assert result.success.shape == (size,)
    assert result.hess_inv is None
    np.testing.assert_allclose(result.x, solutions(PENALTIES[:size]), atol=1e-5)
    assert capfd.readouterr() == ("", "")


def test_in_axes_reaches_into_pytrees_and_other_axes():
    def fun(x, data):
        return jnp.sum((x["w"] - data["centre"] * data["scale"]) ** 2), data["centre"][0]

    centres = jnp.arange(6.0).reshape(2, 3)
    args, axes = ({"centre": centres, "scale": 2.0},), (None, {"centre": -1, "scale": None})
    result = jaxqn.minimize_batch(fun, {"w": jnp.zeros(2)}, args, in_axes=axes, has_aux=True)
    assert_close(result.x["w"], 2 * centres.T, 1e-5)
    assert result.aux.tolist() == [0, 1, 2]


@pytest.mark.parametrize("jit", [False, True])
def test_progress_counts_finished_problems(jit, capsys):
    result = jax.jit(lambda: path(progress=True, lanes=2))() if jit else path(progress=True, lanes=2)
    jax.effects_barrier()
    assert result.success.all()
    assert "13/13" in capsys.readouterr().err


@pytest.mark.core
def test_nested_vmaps_make_one_queue():
    targets, gtols = jnp.stack([B, 2 * B, -B]), jnp.array([1e3, 1e-7])

    def solve(b, gtol):
        return jaxqn.minimize_batch(
            lambda x, p: ridge(x, A, b, p), jnp.zeros(4), (PENALTIES,), in_axes=(None, 0), gtol=gtol
        )

    result = jax.vmap(jax.vmap(solve, (0, None)), (None, 0))(targets, gtols)
    assert result.x.shape == (2, 3, 13, 4)
    assert np.all(result.nit[0] == 0)
    assert_close(result.x[1], [scale * solutions(PENALTIES) for scale in (1, 2, -1)], 1e-6)


@pytest.mark.parametrize(
    "make", [lambda w: jaxqn.weighted_secant(weights=w), lambda mu0: jaxqn.almost_multisecant(mu0=mu0)]
)
def test_vmap_sweeps_a_setting_in_one_compilation(make):
    values, made = jnp.array([0.1, 1.0, 30.0]), []

    def solve(value):
        made.append(value)
        return jaxqn.minimize(rosenbrock, jnp.full(4, -1.0), method=make(value), gtol=0, maxiter=15)

    swept = jax.jit(jax.vmap(solve))(values)
    assert len(made) == 1
    assert len(set(swept.fun.tolist())) == 3
    assert_close(swept.x, [solve(value).x for value in values], 1e-6)


def test_warm_starts_one_for_each_and_one_for_all():
    first = path(keep_hess_inv=True)
    args, axes = (A, B, 1.01 * PENALTIES), (0, *SHARED[1:])
    each = jaxqn.minimize_batch(ridge, first.x, args, in_axes=axes, gtol=1e-7, warm_start=first)
    assert_close(each.x, solutions(1.01 * PENALTIES), 1e-4)
    assert each.nfev.mean() < first.nfev.mean()
    one = path(warm_start=first[0])
    assert one.success.all()
    assert one.nfev[0] < first.nfev[0]
    with pytest.raises(ValueError, match="keep_hess_inv"):
        path(warm_start=each)


def test_shared_data_is_never_copied_and_memory_follows_the_lanes():
    data = jax.ShapeDtypeStruct((2000, 60), float), jax.ShapeDtypeStruct((2000,), float)

    def temporaries(solve, count):
        compiled = jax.jit(solve).lower(*data, jax.ShapeDtypeStruct((count,), float)).compile()
        return compiled.memory_analysis().temp_size_in_bytes

    def batch(*args):
        return jaxqn.minimize_batch(ridge, jnp.zeros(60), args, in_axes=SHARED, lanes=16)

    plain = jax.vmap(lambda *args: jaxqn.minimize(ridge, jnp.zeros(60), args, gtol=1e-6).x, SHARED[1:])
    assert temporaries(plain, 500) < 30e6  # 500 copies of the data would take 480 MB
    assert temporaries(batch, 5000) <= 1.1 * temporaries(batch, 500) < 5e6


def test_a_history_shows_nothing_of_a_lanes_last_problem():
    assert not path(method="lbfgs", history=True, maxiter=20, lanes=1).history["pairs"][:, 0].any()


def test_default_lanes_follow_the_data_and_the_device():
    assert sizing.cpu_lanes(own=320_000, shared=800, state=80_000) == 1
    assert sizing.cpu_lanes(own=320_000, shared=800, state=20_000, intricate=True) == 8
    assert sizing.cpu_lanes(own=30_000, shared=10**6, state=35_000) > 8

    assert [sizing.accelerator_lanes(10**9, 2**20, 0, gib * 2**30) for gib in (8, 80)] == [2048, 20480]
    # A pass that costs more than its launches gets few lanes, and a cheap one gets many.
    assert (
        sizing.accelerator_lanes(1000, 2**20, 10**10, 2**36)
        < 10
        < 1000
        < sizing.accelerator_lanes(1000, 999, 99, 2**36)
    )


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"in_axes": (None, 0, 0, 0)}, "args[0] has 12, args[1] has 12, args[2] has 13"),
        ({"in_axes": (None, 0)}, "needs 4"),
        ({"in_axes": None}, "nothing is batched"),
        ({"in_axes": (None, None, None, 1)}, "args[2] has shape (13,)"),
        ({"in_axes": SHARED, "lanes": 0}, "lanes must be"),
        ({"in_axes": SHARED, "devices": 2}, "devices must be"),
    ],
)
@pytest.mark.core
def test_mistakes_are_named(options, message):
    with pytest.raises(ValueError, match=re.escape(message)):
        jaxqn.minimize_batch(ridge, jnp.zeros(4), (A, B, PENALTIES), **options)


@pytest.mark.parametrize(("queues", "total"), [(1, 3), (2, 20), (3, 7), (5, 13)])
def test_every_problem_is_dealt_once_and_no_queue_gets_a_fixed_seat(queues, total):
    shares, hands = deal(total, 1, queues)
    assert all(
        np.array_equal(hand, share.run(np.arange(share.size))) for share, hand in zip(shares, hands, strict=True)
    )
    assert sorted(np.concatenate(hands)) == list(range(total))
    assert all(len(set(hand % queues)) == min(queues, len(hand)) for hand in hands)
