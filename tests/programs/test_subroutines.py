"""A program that calls a function from several loops holds it once, and computes the same."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax import lax

import jaxqn
from jaxqn.posing import objective
from jaxqn.programs import cache
from jaxqn.programs.jaxprs import equations
from jaxqn.programs.subroutines import subroutine, with_subroutines

pytestmark = pytest.mark.core

costly = subroutine(lambda x, data: (jnp.tanh(x * data), jnp.sum(x)))


def program(x, data, rounds):
    def inner(carry):
        count, x = carry
        first, _ = costly(x, data)
        second, total = costly(x + 1, data)
        return count + 1, first - second / 2 + total / 10  # the first result must outlive the second call

    def outer(carry):
        count, x, y = carry
        _, z = lax.while_loop(lambda c: c[0] < count, inner, (jnp.int32(0), x))
        return count + 1, y, costly(z, data)[0]

    return lax.while_loop(lambda c: c[0] < rounds, outer, (jnp.int32(0), x, costly(-x, data)[0])), data


def test_the_result_is_the_same_with_one_copy():
    args = jnp.array([0.3, -1.0]), jnp.array([0.5, 2.0])
    cut = jax.jit(with_subroutines(program))
    for rounds in map(jnp.int32, (0, 1, 4)):
        jax.tree.map(np.testing.assert_allclose, cut(*args, rounds), program(*args, rounds))
    for function, copies in ((program, 4), (cut, 1)):
        jaxpr = jax.make_jaxpr(function)(*args, rounds).jaxpr
        assert sum(eqn.primitive.name == "tanh" for eqn in equations(jaxpr)) == copies


def test_a_small_batch_of_a_long_objective_holds_one_copy_and_no_products(monkeypatch):
    monkeypatch.setattr(objective, "_LONG", 0)
    solve = jax.jit(lambda starts: jaxqn.minimize_batch(lambda x: jnp.sum(lax.erf(x) ** 2), starts))
    assert solve.lower(jnp.ones((5, 2))).as_text().count("chlo.erf") == 1


def test_a_long_objective_is_compiled_once(monkeypatch):
    monkeypatch.setattr(objective, "_LONG", 0)
    cache.clear()

    def with_gradient(x):
        sums = jax.pure_callback(np.asarray, x, x)  # JAX has no second derivative for this
        return jnp.sum(jnp.cosh(sums - 1)), jnp.sinh(sums - 1)

    lowered = jax.jit(lambda x: jaxqn.minimize(with_gradient, x, jac=True)).lower(jnp.zeros(3))
    compiled = lowered.compile()
    result = compiled(jnp.zeros(3))
    cache.clear()
    assert compiled.as_text().count('custom_call_target="xla_ffi_python_cpu_callback"') == 1
    assert result.strict
    np.testing.assert_allclose(result.x, 1)
