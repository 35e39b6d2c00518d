"""Lanes in lockstep give what `jax.vmap` does."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax import lax

from jaxqn.programs.jaxprs import equations, marking
from jaxqn.programs.lockstep import folded, lockstep
from jaxqn.xla.target import targeting

pytestmark = [pytest.mark.quick, pytest.mark.core]

rng = np.random.default_rng(0)
A = rng.normal(size=(9, 4)) / 4
X = rng.normal(size=(5, 4))
COUNTS = np.int32([0, 3, 1, 4, 2])


def large(x):
    with marking():
        return jnp.tanh(A @ x) @ A


def small(x, count):
    """Take enough small steps to be worth a kernel."""
    for _ in range(5):
        x = jnp.where(count > 1, x * 0.9, jnp.sin(x))
    return x


def straight(x, count):
    return small(large(small(x, count)), count), count + 1, large(jnp.ones(4)), 2.0, x


def looped(x, count):
    return lax.while_loop(lambda c: c[1] < count, lambda c: (small(large(c[0]) + x, c[1]), c[1] + 1), (x, 0 * count))


def nested(x, count):
    return lax.while_loop(
        lambda c: c[1] < count, lambda c: (looped(c[0], c[1])[0], c[1] + 1), (jnp.ones(4), jnp.int32(0))
    )


def branched(x, count):
    return lax.switch(count, [lambda: x, lambda: large(x), lambda: looped(x, count)[0]])


def summed(x, count):
    with marking():
        rows = jnp.matmul(A, x, precision="highest")
        whole = jnp.arange(9, dtype=count.dtype) * count
        broken = jnp.where(count == 1, jnp.nan, rows)
        mixed = lax.dot(rows.astype("bfloat16"), rows.astype("bfloat16"), preferred_element_type="float32")
        outer = lax.dot_general(A[:, 0], rows, (((), ()), ((), ())))
        return outer, A.T @ rows, rows @ rows, A[:, 0] @ rows, jnp.sum(rows), whole @ whole, broken @ rows, mixed


@pytest.mark.parametrize("function", [straight, looped, nested, branched, summed])
def test_it_equals_vmap(function):
    with targeting(cpu=True):
        found = jax.jit(lockstep(function))(X, COUNTS)
    jax.tree.map(lambda a, b: np.testing.assert_allclose(a, b, atol=1e-14), found, jax.vmap(function)(X, COUNTS))


def test_a_fold_takes_the_lanes_in_order():
    def fold(carry, result, lane):
        return 2 * carry + result[0] * lane.astype(float)

    with targeting(cpu=True):
        found = jax.jit(lambda *args: folded(looped, args, fold, jnp.zeros(4)))(X, COUNTS)
    np.testing.assert_allclose(found, (2.0 ** np.arange(4, -1, -1) * np.arange(5)) @ jax.vmap(looped)(X, COUNTS)[0])


def test_only_the_objective_is_mapped():
    with targeting(cpu=True):
        jaxpr = jax.make_jaxpr(lockstep(lambda x, count: small(large(x), count)))(X, COUNTS).jaxpr
    ranks = {eqn.primitive.name: eqn.outvars[0].aval.ndim for eqn in equations(jaxpr)}
    assert (ranks["tanh"], ranks["sin"]) == (2, 1)
