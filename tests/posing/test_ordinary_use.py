"""What plain JAX accepts is solved, or is refused with the reason."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxqn
from tests.helpers import assert_close, regression

pytestmark = pytest.mark.usefixtures("lenient")
CENTRE = np.array([1.0, 2.0])


def distance(x, centre):
    return jnp.sum((x - centre) ** 2)


def by_jvp(x, centre):
    f = jax.custom_jvp(lambda z: distance(z, centre))
    f.defjvp(lambda z, dz: (f(*z), 2 * (z[0] - centre) @ dz[0]))
    return f(x)


def by_vjp(x, centre):
    f, twice = jax.custom_vjp(lambda z: distance(z, centre)), 2 * centre
    f.defvjp(lambda z: (f(z), z), lambda z, df: ((2 * z - twice) * df,))
    return f(x)


def by_gradient(x, centre):
    return jax.custom_gradient(lambda z: (distance(z, centre), lambda df: (2 * (z - centre) * df,)))(x)


@pytest.mark.parametrize("fun", [by_jvp, by_vjp, by_gradient])
def test_a_derivative_rule_that_closes_over_an_argument(fun):
    for centre in (CENTRE, 2 * CENTRE):
        assert_close(jaxqn.minimize(fun, np.zeros(2), (centre,)).x, centre, 1e-6)
    with pytest.raises(ValueError, match="closes over an argument"):
        jax.grad(lambda c: jaxqn.minimize(fun, np.zeros(2), (c,)).x[0])(CENTRE)


@pytest.mark.core
def test_such_a_rule_in_a_batch_under_jit():
    centres = np.array([CENTRE, -CENTRE])
    solve = jax.jit(lambda c: jaxqn.minimize_batch(by_vjp, np.zeros(2), (c,), in_axes=(None, 0)).x)
    assert_close(solve(centres), centres, 1e-6)


@pytest.mark.core
def test_refs():
    ref = jax.new_ref(jnp.asarray(CENTRE))
    for fun, args in ((lambda x: distance(x, ref[...]), ()), (lambda x, ref: distance(x, ref[...]), (ref,))):
        with pytest.raises(TypeError, match=r"ref\[...\], in args"):
            jaxqn.minimize(fun, np.zeros(2), args)
    assert_close(
        jaxqn.minimize(lambda x: distance(x, jax.new_ref(jnp.asarray(CENTRE))[...]), np.zeros(2)).x, CENTRE, 1e-6
    )


def test_inputs_in_pinned_host_memory():
    pinned = jnp.zeros(()).sharding.with_memory_kind("pinned_host")
    x0, centre, centres = jax.device_put((np.zeros(2), CENTRE, CENTRE[None]), pinned)
    assert_close(jaxqn.minimize(distance, x0, (centre,), upper=centre).x, CENTRE, 1e-6)
    assert_close(jaxqn.minimize_batch(distance, x0, (centres,), in_axes=(None, 0)).x[0], CENTRE, 1e-6)


def test_a_list_stands_for_an_array_at_any_depth():
    def fun(x):
        return (x["a"] + 1) ** 2 + distance(x["w"], -1), {"a": 2 * x["a"] + 2, "w": list(2 * x["w"] + 2)}

    result = jaxqn.minimize(fun, {"a": 1.0, "w": np.ones(3)}, lower={"a": 0, "w": [0, -0.5, None]}, jac=True)
    assert result.x["a"] == 0
    assert result.x["w"] == pytest.approx([0, -0.5, -1])


@pytest.mark.quick
def test_labels_of_zero_and_one():
    (A, b), x, logistic = regression(), np.ones(4), jaxqn.problems.logistic
    for labels in (b > 0, np.asarray(b > 0, int), 1.0 * (b > 0)):
        assert logistic(x, A, labels) == logistic(x, A, jnp.sign(b)) == pytest.approx(jax.jit(logistic)(x, A, labels))
    with pytest.raises(ValueError, match="±1"):
        logistic(x, A, 1 + (b > 0))
    assert np.isnan(jax.jit(logistic)(x, A, 1 + (b > 0)))
