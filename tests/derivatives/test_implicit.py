"""Derivatives through a solve."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxqn
from tests.helpers import assert_close, regression, ridge, ridge_solution

A, B = regression()


def solve(*args, **options):
    return jaxqn.minimize(ridge, jnp.zeros(4), args, gtol=1e-11, **options)


@pytest.mark.parametrize("method", ["auto", "lbfgs", "broyden"])
def test_reverse_mode_matches_ridge_regression(method):
    found = jax.jit(jax.jacrev(lambda *args: solve(*args, method=method).x, (0, 1, 2)))(A, B, 0.5)
    jax.tree.map(lambda a, b: assert_close(a, b, 1e-7), found, jax.jacrev(ridge_solution, (0, 1, 2))(A, B, 0.5))


def test_forward_mode_through_a_closure_matches_finite_differences():
    @jax.jit
    def outputs(c):
        def fun(x, index):
            return jnp.sum(jnp.cosh(x["u"] - c)) + c * jnp.sum(x["u"] ** 4) + jnp.abs(x["z"] - 1j) ** 2, (
                c * x["u"][index],
                index,
            )

        result = jaxqn.minimize(fun, {"u": jnp.zeros(2), "z": 0j}, (1,), has_aux=True, gtol=1e-12)
        return jnp.array([result.x["u"][0], result.fun, result.aux[0]])

    assert_close(jax.jvp(outputs, (0.7,), (1.0,))[1], (outputs(0.7 + 1e-5) - outputs(0.7 - 1e-5)) / 2e-5, 1e-6)


@pytest.mark.core
def test_gradients_through_a_batch():
    penalties = jnp.array([0.1, 1.0, 5.0])

    def batch(b, penalties):
        args = (A, b, penalties)
        return jaxqn.minimize_batch(ridge, jnp.zeros(4), args, in_axes=(None, None, None, 0), gtol=1e-11, lanes=2).x

    def pull(function):
        return jax.vjp(function, B, penalties)[1](jnp.arange(12.0).reshape(3, 4))

    exact = pull(lambda b, penalties: jax.vmap(ridge_solution, (None, None, 0))(A, b, penalties))
    jax.tree.map(lambda a, b: assert_close(a, b, 1e-7), pull(batch), exact)


def test_second_derivatives():
    found = jax.jit(jax.hessian(lambda p: jnp.sum(solve(A, B, p).x ** 2)))(0.5)
    assert_close(found, jax.hessian(lambda p: jnp.sum(ridge_solution(A, B, p) ** 2))(0.5), 1e-6)


def test_an_unconverged_solve_uses_the_formula_at_its_last_point_and_the_start_has_no_effect():
    def last(x0, penalty):
        return jaxqn.minimize(ridge, x0, (A, B, penalty), maxiter=1).x

    x, (by_start, by_penalty) = last(jnp.ones(4), 0.5), jax.jit(jax.jacfwd(last, (0, 1)))(jnp.ones(4), 0.5)
    assert not np.any(by_start)
    assert_close(by_penalty, -jnp.linalg.solve(A.T @ A + 0.5 * jnp.eye(4), x), 1e-7)


@pytest.mark.parametrize(("n", "method"), [(1, "auto"), (30, "auto"), (30, "lbfgs")])
def test_a_start_that_is_solved_already(n, method):
    def solve(a):
        return jaxqn.minimize(lambda x, a: jnp.sum((x - a) ** 2), jnp.zeros(n), (a,), method=method, gtol=1e-5)

    assert jax.grad(lambda a: solve(a).x[0])(0.0) == pytest.approx(1)
    assert np.array_equal(np.asarray(solve(1e-9).hess_inv), np.eye(n))


def test_a_singular_hessian_gives_nan():
    assert np.isnan(jax.grad(lambda a: jaxqn.minimize(lambda x: a * x[0] + x[1] ** 2, jnp.zeros(2)).x[0])(0.0))


def test_an_objective_that_has_only_a_reverse_derivative(lenient):
    from jax.experimental.ode import odeint

    def misfit(rate, end):
        return (odeint(lambda y, t, k: -k * y, 1.0, jnp.array([0.0, 1.0]), rate)[1] - end) ** 2

    assert jax.grad(lambda end: jaxqn.minimize(misfit, 0.5, (end,), gtol=1e-7).x)(0.25) == pytest.approx(-4, rel=1e-4)
