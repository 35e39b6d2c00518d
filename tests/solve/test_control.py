"""The user's own gradients, ask and tell, and control of a long solve."""

import re

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.optimize

import jaxqn
from jaxqn import Status
from tests.helpers import assert_close, bowl, rosenbrock, spd

X0 = np.array([-1.2, 1.0, 0.5])


def looping(x):
    root = jax.lax.while_loop(lambda r: jnp.abs(r * r - 1 - x @ x) > 1e-13, lambda r: (r + (1 + x @ x) / r) / 2, 9.0)
    return root + jnp.sum((x - 1) ** 2)


def outside(x):
    return jax.pure_callback(lambda x: (scipy.optimize.rosen(x), scipy.optimize.rosen_der(x)), (x[0], x), x)


@pytest.mark.quick
def test_a_given_gradient():
    plain, both = jaxqn.minimize(bowl, X0), jax.value_and_grad(lambda x: (bowl(x), x[0]), has_aux=True)
    paired, apart = jaxqn.minimize(both, X0, jac=True, has_aux=True), jaxqn.minimize(bowl, X0, jac=jax.grad(bowl))
    assert plain.nfev == paired.nfev == apart.nfev
    assert paired.aux == paired.x[0]
    assert_close([paired.x, apart.x], [plain.x] * 2)


def test_objectives_that_jax_cannot_differentiate_in_reverse():
    with pytest.raises(ValueError, match="jac='forward'"):
        jaxqn.minimize(looping, X0)
    with pytest.raises(ValueError, match="jac=True"):
        jaxqn.minimize(lambda x: outside(x)[0], X0)
    direct = jaxqn.minimize(lambda x: jnp.sqrt(1 + x @ x) + jnp.sum((x - 1) ** 2), X0, gtol=1e-8)
    assert_close(jaxqn.minimize(looping, X0, jac="forward").x, direct.x, 1e-6)
    assert_close(jaxqn.minimize_batch(outside, np.zeros((3, 2)), jac=True).x, np.ones((3, 2)), 1e-4)


@pytest.mark.parametrize("jac", ["forward", lambda z, c: jnp.conj(2 * (z - c))])
def test_complex_gradients_and_derivatives_of_the_solution(jac):
    def solution(c):
        return jaxqn.minimize(lambda z, c: (z - c).real ** 2 + (z - c).imag ** 2, 0j, (c,), jac=jac).x

    assert jax.jvp(solution, (1 + 2j,), (3j,)) == pytest.approx((1 + 2j, 3j))


@pytest.mark.quick
@pytest.mark.parametrize(
    ("gradient", "message"),
    [
        ({"w": np.ones(3), "b": 1.0}, "gradient['w'] has shape (3,)"),
        ({"w": np.ones(2)}, "gradient['b']"),
        (1.0, "structure"),
    ],
)
@pytest.mark.core
def test_a_wrong_gradient_is_named(gradient, message):
    x0, solver = {"w": np.ones(2), "b": 0.0}, jaxqn.solver(None)
    with pytest.raises(ValueError, match=re.escape(message)):
        jaxqn.minimize(lambda x: (x["b"], gradient), x0, jac=True)
    with pytest.raises(ValueError, match=re.escape(message)):
        solver.tell(solver.start(x0), 0.0, gradient)


def test_ask_and_tell():
    solver = jaxqn.solver(None, "lbfgs", gtol=1e-6, upper=0.8)
    state, asked = solver.start(X0), []
    while not state.done:
        asked.append(np.asarray(solver.ask(state)))
        state = solver.tell(state, scipy.optimize.rosen(asked[-1]), scipy.optimize.rosen_der(asked[-1]))
    result = solver.result(state)
    assert result.success
    assert result.nfev == len(asked)
    assert np.array_equal(result.x, asked[-1])
    assert np.max(asked) == 0.8
    assert_close(result.x, jaxqn.minimize(rosenbrock, X0, upper=0.8, gtol=1e-6).x, 1e-5)
    assert np.array_equal(solver.ask(state), result.x)
    jax.tree.map(np.testing.assert_array_equal, solver.tell(state, np.nan, np.ones(3)), state)
    with pytest.raises(TypeError, match="start, ask and tell"):
        solver.init(X0)


def test_ask_and_tell_drive_a_batch_with_one_outside_call():
    solver = jaxqn.solver(None)
    ask, tell = jax.jit(jax.vmap(solver.ask)), jax.jit(jax.vmap(solver.tell))
    state = jax.vmap(solver.start)(np.array([X0, np.ones(3)]))
    while not state.done.all():
        x = np.asarray(ask(state))
        state = tell(state, scipy.optimize.rosen(x.T), np.array([scipy.optimize.rosen_der(row) for row in x]))
    assert solver.result(state).success.all()
    assert solver.result(state).nfev[1] == 1


def test_maxfev():
    for most in (1, 7):
        result = jaxqn.minimize(rosenbrock, X0, maxfev=most)
        assert (result.status, result.nfev) == (int(Status.MAX_EVALUATIONS), most)
        assert result.fun == pytest.approx(rosenbrock(result.x))
    args = (np.array([0.0, 0.0, 50.0, 0.0]),)
    for most in (1, 2, 4):
        run = jaxqn.minimize_batch(lambda x, c: jnp.cosh(x - c), 0.0, args, in_axes=(None, 0), chain=4, maxfev=most)
        assert run.nfev.max() == most
    with pytest.raises(ValueError, match="maxfev"):
        jaxqn.minimize(rosenbrock, X0, maxfev=0)


@pytest.mark.parametrize("wrap", [lambda f: f, jax.jit])
@pytest.mark.core
def test_a_callback_sees_each_step_and_can_stop_the_solve(wrap, capsys):
    seen = []

    def callback(result):
        seen.append((int(result.nit), float(result.fun)))
        if len(seen) == 5:
            raise StopIteration

    result = wrap(lambda x: jaxqn.minimize(rosenbrock, x, callback=callback, progress=True))(X0)
    assert result.status == int(Status.STOPPED)
    assert result.nit == 5
    assert [nit for nit, _ in seen] == [1, 2, 3, 4, 5]
    assert seen[-1][1] == result.fun
    assert re.search(r"5 steps.*fun=.*max\|jac\|=", capsys.readouterr().err)


def test_a_callbacks_error_comes_through_and_vmap_is_refused():
    with pytest.raises(ZeroDivisionError):
        jaxqn.minimize(rosenbrock, X0, callback=lambda result: 1 / 0)
    with pytest.raises(ValueError, match="vmap cannot map"):
        jax.vmap(lambda x: jaxqn.minimize(rosenbrock, x, callback=print))(np.zeros((2, 3)))
    slope = jax.grad(lambda c: jaxqn.minimize(lambda x: (x - c) ** 2, 0.0, callback=lambda result: None).x)(2.0)
    assert slope == pytest.approx(1)


def quadratic(x, M):
    return (x - 1) @ M @ (x - 1) / 2


@pytest.mark.parametrize("method", ["auto", "ms_lbfgs", "bfgsRS"])
def test_an_exact_diagonal_hess_inv0_gives_newtons_step(method):
    d = np.logspace(0, 6, 4)
    result = jaxqn.minimize(quadratic, np.zeros(4), (np.diag(d),), method=method, hess_inv0=1 / d, gtol=1e-5)
    assert result.success
    assert result.nfev == 2
    assert_close(result.hess_inv @ d, np.ones(4), 1e-6)
    assert jaxqn.minimize(quadratic, np.zeros(4), (np.diag(d),), method=method, warm_start=result, gtol=1e-5).nfev == 2


def test_a_matrix_hess_inv0_alone_in_a_batch_and_in_a_box():
    M = np.array([spd(4, seed, 1e3) for seed in range(3)])
    H = np.linalg.inv(M)
    batch = jaxqn.minimize_batch(quadratic, np.zeros(4), (M,), in_axes=(None, 0), hess_inv0=H, keep_hess_inv=True)
    assert batch.nit.max() <= 2
    assert_close(batch.hess_inv.todense(), H, 1e-6)
    boxed, plain = (
        jaxqn.minimize(quadratic, np.zeros(4), (M[0],), upper=0.5, gtol=1e-7, hess_inv0=h) for h in (H[0], None)
    )
    assert boxed.success
    assert_close(boxed.x, plain.x, 1e-4)
    for options, message in (
        ({"hess_inv0": -H[0]}, "positive definite"),
        ({"hess_inv0": np.zeros(4)}, "above 0"),
        ({"hess_inv0": H[0], "method": "lbfgs"}, "only a diagonal"),
        ({"hess_inv0": 1.0, "warm_start": plain}, "not both"),
    ):
        with pytest.raises(ValueError, match=message):
            jaxqn.minimize(quadratic, np.zeros(4), (M[0],), **options)
