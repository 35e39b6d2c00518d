"""Solves inside the user's jit, the accelerator's way run on a CPU, and the switch that turns XLA's secrets off."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxqn
from bench.problems import fits
from bench.speed import soak
from jaxqn.batch import lanes
from jaxqn.batch.place import Place
from jaxqn.programs import kernels
from tests.helpers import assert_close, bowl, regression, ridge, ridge_solution

A, B = regression(12, 6)
PENALTIES = np.logspace(2, -2, 10)
EXACT = np.array([ridge_solution(A, B, penalty) for penalty in PENALTIES])


def path(penalties, **options):
    return jaxqn.minimize_batch(ridge, np.zeros(6), (A, B, penalties), in_axes=(None, None, None, 0), **options)


@pytest.fixture
def accelerator(monkeypatch):
    """Take the accelerator's way, and list each queue's pace."""
    paces, pace = [], lanes.schedule
    monkeypatch.setenv("JAXQN_LIKE_ACCELERATOR", "1")
    monkeypatch.setattr(lanes, "schedule", lambda *args, **named: paces.append(pace(*args, **named)) or paces[-1])
    return paces


@pytest.mark.core
def test_a_kernel_in_the_users_jit_survives_constants_and_unused_results():
    lowered = jax.jit(lambda: path(PENALTIES).nit.max() + jaxqn.minimize(bowl, np.zeros(3), gtol=1e-6).status).lower()
    if kernels._OLDER:  # the newer XLA marks loops itself
        assert ("xla_cpu_small_call" in lowered.as_text()) == kernels.safe()
    assert lowered.compile()() > 5


@pytest.mark.skipif(not kernels.safe() or not kernels._OLDER, reason="the newer XLA marks loops itself")
@pytest.mark.parametrize(("n", "expected"), [(2, 1), (20, 3)])
def test_brief_solves_share_one_kernel(n, expected):
    """Launching three for each would make a batch of curve fits half as slow again."""
    solve = jax.jit(lambda starts: jaxqn.minimize_batch(lambda x: x @ x, starts, gtol=1e-6).x)
    assert solve.lower(np.ones((50, n))).as_text().count("xla_cpu_small_call") == expected


@pytest.mark.core
@pytest.mark.quick
def test_what_xla_would_give_to_a_library_stays_out_of_kernels():
    for a, b in (((6, 6), (6, 12)), ((5000,), (5000,)), ((3, 1, 2000), (3, 2000, 1)), ((40, 50), (50,))):
        kernel = jax.jit(kernels.as_kernel(lambda i, a, b: (i + 1, a @ b)))
        assert np.all(kernel(np.int32(0), np.ones(a), np.ones(b))[1] == a[-1])


def test_no_kernel_goes_where_a_failure_could_not_be_ruled_out(monkeypatch):
    solve = jax.jit(lambda penalties: path(penalties, gtol=1e-6).x)
    assert "small_call" not in jax.export.export(solve)(PENALTIES).mlir_module()
    monkeypatch.setenv("XLA_FLAGS", "--xla_cpu_experimental_ynn_fusion_type=all")
    assert not kernels.safe()


def test_plain_xla(monkeypatch):
    monkeypatch.setenv("JAXQN_PLAIN_XLA", "1")
    lowered = jax.jit(lambda penalties: path(penalties).x).lower(PENALTIES)
    assert "small_call" not in lowered.as_text()
    assert_close(lowered.compile()(PENALTIES), EXACT, 1e-7)
    fit = fits.diffusion(count=9)
    assert jaxqn.least_squares_batch(fit.residual, fit.x0, (fit.data,), **fit.box).success.all()


def test_an_accelerators_lanes_are_the_same_in_a_plain_call_and_under_jit(accelerator, float32):
    starts = np.random.default_rng(0).uniform(-2, 2, (1000, 4))
    result = jaxqn.minimize_batch(bowl, starts, lanes=1024)
    jax.jit(lambda x: jaxqn.minimize_batch(bowl, x, lanes=1024).x).lower(starts)
    assert [pace.stride for pace in accelerator] == [8, 8]
    assert min(pace.lanes for pace in accelerator) >= 1000
    assert result.success.all()
    assert np.abs(result.x - 1).max() < 1e-4


@pytest.mark.parametrize("options", [{"chain": 4, "history": True}, {"devices": 2, "method": "ms_lbfgs"}], ids=str)
def test_an_accelerators_queue_refills_its_lanes(options, accelerator, capsys):
    options = options | ({"devices": jax.devices()[:2]} if "devices" in options else {})
    penalties = np.where(np.arange(10) == 5, np.nan, PENALTIES)
    result = path(penalties, lanes=2, progress=True, maxiter=99, **options)
    assert result.success.tolist() == [i != 5 for i in range(10)]
    assert accelerator[0].stride == 8
    assert_close(result.x[result.success], EXACT[result.success], 1e-7)
    assert jax.effects_barrier() or "10/10" in capsys.readouterr().err


@pytest.mark.parametrize("case", [("auto", "float32", "l1", 10), ("least_squares", "float32", "box", None)], ids=str)
def test_the_soak_on_an_accelerator(case, accelerator, lenient):
    counts = soak.trial(101, 300, *case)
    assert not soak.false_claims(counts)
    assert counts["unsolved"] <= 2
    assert accelerator[0].stride == 8


@pytest.mark.quick
def test_an_uncommitted_input_is_moved_once():
    elsewhere = jnp.arange(3.0)
    (moved,) = Place(jax.devices()[1], committed=False).put([elsewhere])
    assert moved.devices() == {jax.devices()[1]}
    assert not moved.committed
