"""`solver`'s verdicts, which it reaches by differences."""

import jax
import numpy as np
import pytest

import jaxqn
from bench.problems.corpus import large_units
from tests.descent.test_units import DEGENERATE, FUNCTIONS, MINIMIZERS, NO_MINIMIZER

pytestmark = pytest.mark.usefixtures("lenient")


def finish(solver, x0, *args):
    state = jax.lax.while_loop(
        lambda state: ~state.done, lambda state: solver.step(state, *args), solver.init(x0, *args)
    )
    return solver.result(state)


@pytest.mark.parametrize("dtype", ["float32", "float64"])
def test_it_succeeds_just_where_there_is_a_minimum(dtype):
    solver = jaxqn.solver(lambda x, which: jax.lax.switch(which, FUNCTIONS, x))
    solve = jax.jit(jax.vmap(lambda x0, which: finish(solver, x0, which), (0, None)))
    starts = np.random.default_rng(0).normal(size=(8, 3)).astype(dtype)
    for function, minimizer in MINIMIZERS.items():
        result = solve(starts, FUNCTIONS.index(function))
        assert result.success.all(), FUNCTIONS.index(function)
        assert np.abs(result.x - np.array(minimizer)).max() < 1e-3
    for function in DEGENERATE:
        assert solve(starts, FUNCTIONS.index(function)).success.all(), FUNCTIONS.index(function)
    for function in NO_MINIMIZER:
        assert not solve(starts, FUNCTIONS.index(function)).success.any(), FUNCTIONS.index(function)


def test_one_feature_in_large_units(float32):
    case = large_units(np.random.default_rng(0))
    X, y = case.args
    result = jax.jit(lambda: finish(jaxqn.solver(case.fun), case.x0, X, y))()
    assert result.success
    assert result.fun == pytest.approx(np.mean((X @ np.linalg.lstsq(X, y)[0] - y) ** 2), rel=1e-4)
