"""What a caller does to an array after handing it over changes nothing, and nor do we change what we hand out."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxqn
from tests.helpers import assert_close, bowl

pytestmark = pytest.mark.usefixtures("lenient")
N = 2000


def aligned(values):
    """Return a copy that JAX reads in place."""
    room = np.empty(N + 8)
    out = room[-room.ctypes.data % 64 // 8 :][:N]
    out[:] = values
    return out


def distance(x, centre):
    return jnp.sum(jnp.cosh(x - centre))


@pytest.mark.core
def test_what_tell_start_and_the_bounds_were_given():
    x0, upper, g = aligned(0.5), aligned(2), aligned(0)
    solver = jaxqn.solver(None, upper=upper)
    state = solver.start(x0)
    x0[:], upper[:] = np.nan, 0
    while not state.done:
        x = np.asarray(solver.ask(state))
        g[:] = np.sinh(x - 1)
        state = solver.tell(state, np.cosh(x - 1).sum(), g)
        g[:] = 0
    assert_close(solver.result(state).x, np.ones(N), 1e-5)


def test_the_arguments_of_a_step_and_the_vector_of_a_product():
    solver, centre = jaxqn.solver(distance), aligned(1)
    state = solver.init(np.zeros(N), centre)
    while not state.done:
        centre[:] = 1
        state = solver.step(state, centre)
        centre[:] = 5
    result = solver.result(state)
    product, centre[:] = result.hess_inv @ centre, 0
    assert_close([result.x, product], [np.ones(N), result.hess_inv @ np.full(N, 5.0)], 1e-5)


def test_data_that_is_changed_during_a_solve_or_just_after_it():
    centre = aligned(1)
    assert_close(
        jaxqn.minimize(distance, np.zeros(N), (centre,), gtol=1e-7, callback=lambda _: centre.fill(5)).x,
        np.ones(N),
        1e-5,
    )
    centre[:] = 1
    x, _ = jax.vjp(lambda a: jaxqn.minimize(lambda x: distance(x, a * centre), np.zeros(N), gtol=1e-7).x, 1.0)
    centre[:] = 5
    assert_close(x, np.ones(N), 1e-5)


def test_an_optimizers_bounds():
    upper = np.full(3, 0.5)
    opt, upper[:] = jaxqn.optimizer(upper=upper), -1
    assert opt.update(jax.grad(bowl)(np.zeros(3)), opt.init(np.zeros(3)), np.zeros(3), value_fn=bowl)[0].min() > 0


@pytest.mark.parametrize("wrap", [lambda f: f, jax.jit])
def test_a_callback_may_keep_what_it_is_given(wrap):
    kept = []

    def callback(result):
        kept.append((np.asarray(result.x), np.array(result.x)))

    wrap(lambda x: jaxqn.minimize(distance, x, (np.linspace(0, 3, N),), gtol=1e-6, callback=callback).x)(
        np.zeros(N)
    ).block_until_ready()
    assert len(kept) > 3
    assert all(np.array_equal(*pair) for pair in kept)


@pytest.mark.parametrize("use", ["loop", "exponent", "branch"])
def test_a_cached_program_is_not_changed_with_an_array_that_it_was_traced_with(use):
    def value(c, solve):
        def fun(x):
            if use == "loop":
                return jax.lax.fori_loop(0, 2, lambda _, f: f + c * x, x)
            return x**c if use == "exponent" else jax.lax.cond(x > 0, lambda: 1 + c * x, lambda: x)

        return solve(fun), fun(3.0)

    first = np.array(2.0)
    assert np.isclose(*value(first, lambda f: jaxqn.minimize(f, 3.0, gtol=0, maxiter=0).fun))
    first[...] = 4
    assert np.isclose(*value(np.array(2.0), lambda f: jaxqn.minimize(f, 3.0, gtol=0, maxiter=0, maxfev=1).fun))
