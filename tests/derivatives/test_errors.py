"""Error bars from `minimize`."""

import pickle

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxqn
from tests.helpers import assert_close, spd

M, UNITS = spd(3), np.array([1e-4, 1, 1e5])


def bowl(x, M):
    z = x / UNITS.astype(x.dtype) - 1
    return z @ M @ z / 2 + jnp.sum(z**4)


def test_cov_is_the_inverse_of_the_true_hessian_and_has_a_derivative():
    result = jaxqn.minimize(bowl, np.zeros(3), (M,), errors=True)
    assert_close(result.cov / np.outer(UNITS, UNITS), np.linalg.inv(M), 1e-7)
    np.testing.assert_allclose(result.stderr, np.sqrt(np.diag(result.cov)))
    assert np.array_equal(pickle.loads(pickle.dumps(result)).cov, result.cov)
    plain = jaxqn.minimize(bowl, np.zeros(3), (M,))
    assert plain.cov is None
    assert plain.stderr is None
    slope = jax.grad(lambda k: jaxqn.minimize(bowl, np.zeros(3), (k * M,), errors=True).stderr[1])(1.0)
    assert slope == pytest.approx(-result.stderr[1] / 2)


def test_a_batch_under_jit_in_float32_leaves_out_what_is_on_a_bound(float32):
    upper = np.array([[np.inf] * 3, [np.inf, 0.5, np.inf]])
    solve = jax.jit(lambda M: jaxqn.minimize_batch(bowl, np.zeros(3), M, in_axes=None, upper=upper, errors=True))
    result = solve(M)
    np.testing.assert_allclose(result.stderr[0] / UNITS, np.sqrt(np.diag(np.linalg.inv(M))), rtol=1e-3)
    free = np.ix_([0, 2], [0, 2])
    H = M + np.diag(12 * (np.asarray(result.x[1]) / UNITS - 1) ** 2)
    np.testing.assert_allclose((result.cov[1] / np.outer(UNITS, UNITS))[free], np.linalg.inv(H[free]), rtol=1e-3)
    assert np.isnan(result.stderr[1, 1])
    assert np.isnan(result.cov[1, 1]).all()


def test_what_is_not_determined_is_infinite():
    def f(p):
        return jnp.sum((p["a"] * p["b"] - np.array([1.9, 2.2])) ** 2) + 2 * (p["c"] - 1) ** 2

    stderr = jaxqn.minimize(f, {"a": 1.0, "b": 3.0, "c": 0.0, "unused": np.ones(2)}, errors=True).stderr
    assert stderr["c"] == pytest.approx(0.5)
    assert np.isinf([stderr["a"], stderr["b"], *stderr["unused"]]).all()


@pytest.mark.quick
def test_refusals():
    with pytest.raises(ValueError, match="errors must be True or False"):
        jaxqn.minimize(jnp.sum, np.zeros(3), errors="absolute")
    with pytest.raises(ValueError, match="errors=True cannot be had"):
        jaxqn.minimize(jnp.sum, np.zeros(10**5), errors=True)
