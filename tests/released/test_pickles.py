"""Results, methods and states that a release pickled open, and go on as they would have."""

import functools
import gzip
import pickle

import jax
import numpy as np
import pytest

import jaxqn
from tests.helpers import STORED, assert_close
from tests.released.samples import (
    FAMILIES,
    OPTIMIZERS,
    SOLVERS,
    X0,
    objective,
    start,
    stiff,
    told,
    training_step,
    transformations,
)

pytestmark = pytest.mark.usefixtures("lenient")


@functools.cache
def opened(version):
    return pickle.loads(gzip.decompress((STORED / f"objects-{version}.pickle.gz").read_bytes()))


@pytest.fixture(params=[1, 2])
def stored(request):
    return opened(request.param)


def described(tree):
    """What a checkpoint library matches a stored state by."""
    return [(jax.tree_util.keystr(path), leaf.shape, leaf.dtype) for path, leaf in jax.tree.leaves_with_path(tree)]


@pytest.mark.parametrize("name", FAMILIES)
def test_a_solve_goes_on(name, stored):
    sample, solver = stored[name], jaxqn.solver(objective, FAMILIES[name])
    assert_close(sample["result"].hess_inv @ np.ones_like(start(name)), sample["product"])
    assert described(sample["solver"]) == described(jax.eval_shape(solver.init, start(name)))
    state = solver.step(solver.step(sample["solver"]))
    assert_close(solver.result(state).x, sample["next"], 1e-7)
    while not state.done:
        state = solver.step(state)
    assert solver.result(state).success
    assert_close(solver.result(state).x, start(name) + 1, 1e-5)


@pytest.mark.parametrize("name", FAMILIES)
def test_training_goes_on(name, stored):
    # A factory's defaults may improve, so the same next step is asked of the method as it was pickled.
    pickled = transformations(stored["methods"].get(name, FAMILIES[name]))
    for kind, opt in transformations(FAMILIES[name]).items():
        x, state = stored[name][kind]
        assert described(state) == described(jax.eval_shape(opt.init, x))
        assert_close(training_step(pickled[kind])(x, state)[0], stored[name][f"{kind} next"], 1e-7)


@pytest.mark.parametrize("name", ["ms_bfgs", "ms_lbfgs"])
def test_training_reaches_the_same_answer_under_a_new_default(name, stored):
    step, carry = training_step(jaxqn.optimizer(name)), stored[name]["optimizer"]
    for _ in range(20):
        carry = step(*carry)
    assert_close(carry[0], start(name) + 1, 1e-6)


@pytest.mark.parametrize("name", ["auto", "auto-middle", "ms_lbfgs"])
def test_a_result_starts_another_solve(name, stored):
    result = stored[name]["result"]
    assert jaxqn.minimize(objective, result.x, method=FAMILIES[name], warm_start=result).success


@pytest.mark.quick
def test_a_batch_and_the_settings_open(stored):
    batch = stored["batch"]
    assert batch.success.all() and batch.x["name"] == "a" and np.array_equal(batch.aux["first"], batch.x["w"][:, 0])
    assert batch.hess_inv.todense().shape == (2, 3, 3) and batch.history["fun"][1, batch.nit[1]] == batch.fun[1]
    for name, method in stored["methods"].items():
        assert type(method) is type(jaxqn.METHODS[name])
        for old, new in zip(jax.tree.leaves(method), jax.tree.leaves(jaxqn.METHODS[name]), strict=True):
            np.testing.assert_allclose(old, new, rtol=1e-15)  # default weights are powers, which vary with the CPU
    assert stored["searches"] == [jaxqn.wolfe(c2=0.5), jaxqn.armijo(), jaxqn.fixed_step(0.1)]
    assert stored["status"] is jaxqn.Status.UNBOUNDED


@pytest.mark.parametrize("name", SOLVERS)
def test_a_solve_with_limits_or_a_seed_goes_on_by_step_and_by_ask_and_tell(name):
    sample, solver = opened(2)[f"solver {name}"], jaxqn.solver(objective, **SOLVERS[name])
    result = sample["result"]
    assert_close(result.hess_inv.todense(), sample["matrix"])
    assert described(sample["state"]) == described(jax.eval_shape(solver.init, X0))
    assert_close(solver.result(solver.step(sample["state"])).x, sample["next"], 1e-7)
    caller = jaxqn.solver(None, **SOLVERS[name])
    assert described(sample["blank"]) == described(jax.eval_shape(caller.start, X0))
    assert_close([each.ask(sample["asking"]) for each in (caller, sample["caller"])], [sample["asked"]] * 2, 1e-15)
    for state in (sample["state"], sample["blank"], sample["asking"]):
        while not state.done:
            state = told(caller, state)
        assert caller.result(state).success
        assert_close(caller.result(state).x, result.x, 1e-5)


@pytest.mark.parametrize("phase", [0, -1, -2, -3])
def test_a_solve_that_was_stored_while_it_was_stuck_goes_on(phase):
    caller, state = jaxqn.solver(None), opened(2)["stiff"][phase]
    while not state.done:
        state = told(caller, state, stiff)
    assert caller.result(state).x == pytest.approx([2e-8, 3], rel=1e-3)


@pytest.mark.parametrize("name", OPTIMIZERS)
def test_training_with_bounds_or_a_schedule_goes_on(name):
    sample, opt = opened(2)[f"optimizer {name}"], jaxqn.optimizer(**OPTIMIZERS[name])
    assert described(sample["carry"][1]) == described(jax.eval_shape(opt.init, X0))
    assert_close(training_step(opt)(*sample["carry"])[0], sample["next"], 1e-7)
