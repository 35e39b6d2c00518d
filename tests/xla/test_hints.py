"""No hint, and no choice of loop or branch, changes a value."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

from jaxqn.xla.control import branch, iterate
from jaxqn.xla.hints import once, packed_loop, settled
from jaxqn.xla.target import targeting

pytestmark = [pytest.mark.quick, pytest.mark.core]


@pytest.mark.parametrize("count", [1, 20, 45])
def test_settled_flags_come_back_as_they_were(count):
    flags = np.random.default_rng(count).random((64, count)) < 0.5
    flags[0] = True
    back = jax.jit(jax.vmap(lambda row: jnp.stack(settled(list(row)))))(flags)
    np.testing.assert_array_equal(back, flags)


def test_once_keeps_every_float():
    values = np.array([0.0, 1e-300, -3.7, np.inf, -np.inf, np.nan])
    np.testing.assert_array_equal(jax.jit(once)(values), values)


def test_a_packed_loop_is_a_while_loop():
    def step(state):
        count, scalars, vector = state
        return count + 1, [2 * scalar for scalar in scalars], vector + scalars[9]

    start = jnp.int32(0), list(jnp.arange(11.0)), jnp.zeros(3)
    ours = packed_loop(lambda state: state[0] < 4, step, start)
    jax.tree.map(np.testing.assert_array_equal, ours, jax.lax.while_loop(lambda state: state[0] < 4, step, start))


@pytest.mark.parametrize("cpu", [True, False])
def test_skipping_and_masking_agree(cpu):
    with targeting(cpu):
        assert branch(jnp.array(True), lambda: jnp.ones(()), jnp.zeros(())) == 1
        assert branch(jnp.array(False), lambda: jnp.ones(()), jnp.zeros(())) == 0
        assert iterate(lambda x: x < 8, lambda x, _: jnp.minimum(2 * x, 8), jnp.ones(()), most=10) == 8
