"""Keys, costs, kernels and the rewriting of factorizations."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

from jaxqn.programs import cache, compilation, jaxprs, kernels, unbatch
from jaxqn.programs.capture import capture

pytestmark = [pytest.mark.core, pytest.mark.quick]
X = np.ones(3)


def test_numbers_and_arrays_are_inputs_and_all_else_is_structure():
    first, _, _ = capture(lambda x: 2.0 * x + X, X)
    second, constants, _ = capture(lambda x: 5.0 * x + 2 * X, X)
    assert first == second
    assert first(constants, [X])[0].tolist() == [7, 7, 7]
    others = [lambda x: x * 2.0 + X, lambda x: 2.0 * x - X, lambda x: (2.0 * x + X).astype("float32")]
    assert all(capture(other, X)[0] != first for other in others)
    assert capture(jax.jit(lambda x: 0.0 / x), X)[0] != capture(jax.jit(lambda x: -0.0 / x), X)[0]


def test_a_product_that_is_written_twice_is_taken_once():
    program, constants, _ = capture(lambda x, A: jnp.exp(A @ x) - A @ x + x @ A, X, np.tri(3))
    assert sum(eqn.primitive.name == "dot_general" for eqn in program.eqns) == 2
    np.testing.assert_allclose(program(constants, [X, np.tri(3)])[0], np.exp([1, 2, 3]) + np.array([2, 0, -2]))


def test_the_cache_is_bounded_and_keeps_what_is_in_use(monkeypatch):
    monkeypatch.setattr(cache, "_entries", type(cache._entries)())
    for i in range(2 * cache.CAPACITY):
        assert cache.cached(i, lambda i=i: i) == i
        assert cache.cached(0, lambda: None) == 0
    assert len(cache._entries) == cache.CAPACITY
    assert 1 not in cache._entries


def test_costs_see_inside_nested_programs():
    def outer(x):
        return jnp.sum(x[:, None] @ x[None, :])

    plain, nested = (jax.make_jaxpr(f)(np.ones(100)).jaxpr for f in (outer, jax.jit(outer)))
    assert jaxprs.cost(plain) == jaxprs.cost(nested) >= 10**4
    assert jaxprs.intermediate_bytes(nested) >= 8 * 10**4


@pytest.mark.core
@pytest.mark.skipif(not kernels.AVAILABLE, reason="kernels are off on this version of JAX")
@pytest.mark.parametrize(("places", "fits"), [(1, True), (-1, True), (7, True), ([0, 2], False)])
def test_a_kernel_holds_an_update_at_one_place(places, fits):
    def update(count, x, i):
        return count + 1, x.at[i].set(5.0).at[i].add(x[0]).at[i, 1].add(2.0)

    args = jnp.int32(0), jnp.arange(6.0).reshape(3, 2), jnp.array(places)
    assert kernels.suits(jax.make_jaxpr(update)(*args).jaxpr) == fits
    assert (jax.jit(kernels.as_kernel(update))(*args)[1] == update(*args)[1]).all()


@pytest.mark.skipif(not kernels.AVAILABLE, reason="kernels are off on this version of JAX")
def test_a_kernel_survives_parameters_that_xla_finds_no_use_for():
    kernel = kernels.as_kernel(lambda i, x, c, idle, unread: (i + 1, x * c + (idle * 0).astype(x.dtype), unread, 2.0))

    def program(x):
        return kernel(jnp.int32(0), x, np.float64(2), jnp.int32(4), x)

    run = compilation.compiled(lambda _: program, (X,), on_cpu=True)
    assert "xla_cpu_small_call" in run.as_text()
    assert [np.asarray(out).tolist() for out in run(jnp.ones(3))] == [1, [2, 2, 2], [1, 1, 1], 2]


def test_batched_factorizations_become_loops_at_any_depth():
    def f(A):
        return jax.lax.scan(lambda A, _: (A + jnp.linalg.solve(A, jnp.linalg.cholesky(A @ A.mT)), None), A, length=2)[0]

    A = np.random.default_rng(0).normal(size=(2, 3, 4, 4))
    closed = jax.make_jaxpr(f)(A)
    assert unbatch.has_batched_factorization(closed.jaxpr)
    assert not unbatch.has_batched_factorization(jax.make_jaxpr(unbatch.unbatched(closed))(A).jaxpr)
    np.testing.assert_allclose(jax.jit(unbatch.unbatched(closed))(A)[0], jax.jit(f)(A), rtol=1e-8)


def test_work_on_the_data_alone_is_found_through_jit_and_assumed_of_a_loop():
    def fixed(function):
        return jaxprs.fixed_cost(jax.make_jaxpr(function)(jnp.ones(10), jnp.ones((100, 10))).jaxpr, [True])

    assert fixed(lambda x, A: jnp.sum((A @ x) ** 2)) == 0
    assert fixed(jax.jit(lambda x, A: x @ (A.T @ A) @ x)) == 100 * 10 * 10
    assert fixed(lambda x, A: jax.lax.fori_loop(0, 3, lambda _, x: A.T @ A @ x, x)) == np.inf
