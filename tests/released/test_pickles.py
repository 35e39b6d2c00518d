"""Results, methods and states that a release pickled open whole, and go on to the answer."""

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
    SIGNAL,
    SOLVERS,
    TIMES,
    WHOLE_SOLVES,
    X0,
    decay,
    held_last,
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


@pytest.fixture(params=[1, 2, 3, 4])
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
    state = sample["solver"]
    assert_close(solver.result(state).x, sample["result"].x)
    while not state.done:
        state = solver.step(state)
    assert solver.result(state).success
    assert_close(solver.result(state).x, start(name) + 1, 1e-5)


def trained(opt, carry):
    step = training_step(opt)
    for _ in range(100):
        carry = step(*carry)
    return carry[0]


@pytest.mark.parametrize("name", FAMILIES)
def test_training_goes_on(name, stored):
    for kind, opt in transformations(FAMILIES[name]).items():
        x, state = stored[name][kind]
        assert described(state) == described(jax.eval_shape(opt.init, x))
        assert_close(trained(opt, (x, state)), start(name) + 1, 1e-4)


@pytest.mark.parametrize("name", ["auto", "auto-middle", "ms_lbfgs"])
def test_a_result_starts_another_solve(name, stored):
    result = stored[name]["result"]
    assert jaxqn.minimize(objective, result.x, method=FAMILIES[name], warm_start=result).success


@pytest.mark.quick
def test_a_batch_and_the_settings_open(stored):
    batch = stored["batch"]
    assert batch.success.all()
    assert batch.strict.tolist() == [False, False]  # nothing was stored of it
    assert np.isnan(batch.gap).all()
    assert batch.message.tolist() == [jaxqn.Status.CONVERGED.message] * 2
    assert batch.x["name"] == "a"
    assert np.array_equal(batch.aux["first"], batch.x["w"][:, 0])
    assert batch.hess_inv.todense().shape == (2, 3, 3)
    assert batch.history["fun"][1, batch.nit[1]] == batch.fun[1]
    for name, method in stored["methods"].items():
        assert type(method) is type(jaxqn.METHODS[name])
        for old, new in zip(jax.tree.leaves(method), jax.tree.leaves(jaxqn.METHODS[name]), strict=True):
            np.testing.assert_allclose(old, new, rtol=1e-15)  # default weights are powers, which vary with the CPU
    assert stored["searches"] == [jaxqn.wolfe(c2=0.5), jaxqn.armijo(), jaxqn.fixed_step(0.1)]
    assert stored["status"] is jaxqn.Status.UNBOUNDED


@pytest.mark.parametrize("version", [2, 3, 4])
@pytest.mark.parametrize("name", SOLVERS)
def test_a_solve_with_limits_or_a_seed_goes_on_by_step_and_by_ask_and_tell(name, version):
    sample, solver = opened(version)[f"solver {name}"], jaxqn.solver(objective, **SOLVERS[name])
    result = sample["result"]
    assert_close(result.hess_inv.todense(), sample["matrix"])
    assert described(sample["state"]) == described(jax.eval_shape(solver.init, X0))
    caller = jaxqn.solver(None, **SOLVERS[name])
    assert described(sample["blank"]) == described(jax.eval_shape(caller.start, X0))
    assert_close([each.ask(sample["asking"]) for each in (caller, sample["caller"])], [sample["asked"]] * 2, 1e-15)
    for state in (solver.step(sample["state"]), sample["blank"], sample["asking"]):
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


@pytest.mark.parametrize("version", [3, 4])
@pytest.mark.parametrize("name", WHOLE_SOLVES)
def test_a_solve_goes_on_from_every_state_that_it_passed_through(name, version):
    fun, x0, options = WHOLE_SOLVES[name]
    caller, states = jaxqn.solver(None, **options), opened(version)["whole solves"][name]
    answer = caller.result(states[-1])
    for state in states:
        assert described(state) == described(jax.eval_shape(caller.start, x0))
        while not state.done:
            state = told(caller, state, fun)
        assert caller.result(state).success
        np.testing.assert_allclose(caller.result(state).x, answer.x, rtol=1e-3)


@pytest.mark.parametrize("version", [2, 3, 4])
@pytest.mark.parametrize(("name", "answer"), [("box", 0.5), ("schedule", 1.0)])
def test_training_with_bounds_or_a_schedule_goes_on(name, answer, version):
    carry, opt = opened(version)[f"optimizer {name}"]["carry"], jaxqn.optimizer(**OPTIMIZERS[name])
    assert described(carry[1]) == described(jax.eval_shape(opt.init, X0))
    assert_close(trained(opt, carry), np.full(3, answer), 1e-5)


@pytest.mark.quick
@pytest.mark.parametrize("version", [3, 4])
def test_error_bars_and_fits_open_whole(version):
    errors, fit, fits = (opened(version)[name] for name in ("errors", "fit", "fits"))
    assert_close(errors.cov, np.diag(1 / np.array([2, 10, 18])), 1e-6)
    assert_close(errors.stderr**2, np.diag(errors.cov))
    assert fit.success
    assert fit.history["fun"][fit.nit] == fit.fun
    assert fit.fun == pytest.approx(np.sum(decay(fit.x, SIGNAL) ** 2) / 2)
    assert fit.stderr["rate"] ** 2 == pytest.approx(fit.cov[1, 1])
    assert fits.x["height"][1] == pytest.approx(3 * fit.x["height"])
    assert fits.cov.shape == (2, 2, 2)
    assert "2 of 2" in repr(fits)


@pytest.mark.parametrize("version", [3, 4])
def test_results_with_measured_scales_scipys_result_and_a_solver_open(version):
    for result in opened(version)["minimized"].values():
        assert np.linalg.eigvalsh(result.hess_inv.todense()).min() > 0
        assert jaxqn.minimize(objective, X0, warm_start=result).success
    theirs = opened(version)["scipy"]
    assert_close(theirs.hess_inv @ np.ones(3), theirs.hess_inv.todense().sum(axis=1))
    solver = opened(version)["solver"]
    state = solver.init(X0)
    while not state.done:
        state = solver.step(state)
    assert_close(solver.result(state).x, np.ones(3), 1e-5)


@pytest.mark.quick
def test_curve_fits_open_whole():
    one, many = opened(4)["curve"], opened(4)["curves"]
    popt, pcov = one
    curve, error = one.predict(TIMES)
    assert one.success
    assert one.names == ("height", "rate")
    assert one.chisq == pytest.approx(np.sum((curve - SIGNAL) ** 2))
    assert error[0] ** 2 == pytest.approx(pcov[0, 0])
    assert "10 degrees of freedom" in repr(one)
    assert_close(many.x[1], popt * [3, 1], 1e-6)
    assert "2 of 2" in repr(many)


def test_training_with_a_held_parameter_goes_on():
    x, state = opened(4)["held"]
    assert described(state) == described(jax.eval_shape(held_last().init, x))
    assert_close(trained(held_last(), (x, state)), [X0[0], 1, 1], 1e-5)


@pytest.mark.quick
def test_a_failure_opens_with_its_message():
    failed = opened(4)["failed"]
    assert not failed.success
    assert "maxiter" in failed.message
