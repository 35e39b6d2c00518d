"""The line searches, on scalar functions."""

import jax
import jax.numpy as jnp
import numpy as np
from hypothesis import given, settings
from hypothesis import strategies as st

import jaxqn
from jaxqn._pytrees import cast
from jaxqn.searches.base import Trial


def phi(t, length, power, waves, wall):
    """A function with φ(0) = 0 and φ'(0) = -1, whose minimum is near `length`."""
    u = t / length
    return jnp.where(u < wall, length * (u**power / power - u + waves * (1 - jnp.cos(7 * u)) / 7), jnp.inf)


@jax.jit
def search(method, fresh, *shape):
    method = cast(method, float)

    def trial(carry):
        step = carry[0].step
        seen = Trial(step, *jax.value_and_grad(phi)(step, *shape))
        return *method.judge(carry[0], seen, jnp.array(False), fresh), seen

    start = method.start(jnp.ones(()), jnp.ones(1))
    return jax.lax.while_loop(lambda c: ~(c[1].accepted | c[1].failed), trial, trial((start,)))


shapes = st.tuples(
    st.floats(-8, 8).map(lambda p: 10**p), st.floats(2, 8), st.floats(0, 0.9), st.sampled_from([2.0, np.inf])
)


@settings(max_examples=200)
@given(shape=shapes, c2=st.sampled_from([0.9, 0.1]))
def test_wolfe_meets_both_conditions(shape, c2):
    bracket, verdict, last = search(jaxqn.wolfe(c2=c2), False, *shape)
    assert verdict.accepted
    assert bracket.trials <= 25
    assert last.rise <= -1e-4 * last.step
    assert abs(last.slope) <= c2


@settings(max_examples=100)
@given(shape=shapes)
def test_armijo_backtracks_and_its_first_step_obeys_goldstein(shape):
    _, verdict, last = search(jaxqn.armijo(), False, *shape)
    assert verdict.accepted
    assert last.step <= 1
    assert last.rise <= -1e-4 * last.step
    _, verdict, last = search(jaxqn.armijo(), True, *shape)
    assert verdict.accepted
    assert 0.25 <= -last.rise / last.step <= 0.75


def test_interpolation_is_exact_on_a_parabola():
    for method in (jaxqn.wolfe(), jaxqn.armijo()):
        bracket, _, last = search(method, False, 0.2, 2.0, 0.0, np.inf)
        assert bracket.trials == 2
        assert np.isclose(last.step, 0.2)
