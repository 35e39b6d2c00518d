"""Taking problems out of a batch's result."""

import dataclasses

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxqn
from jaxqn import Status

CENTRES = np.array([3.0, np.nan, 1.0, 2.0])


def bowl(p, centre):
    return centre + jnp.sum((p["a"] - centre) ** 2), {"twice": 2 * centre}


@pytest.fixture(scope="module")
def batch():
    options = {"has_aux": True, "history": True, "maxiter": 9, "keep_hess_inv": True, "errors": True, "gtol": 1e-9}
    start = {"a": np.zeros(2), "name": "text"}
    return jaxqn.minimize_batch(bowl, start, (CENTRES,), in_axes=(None, 0), devices=jax.devices()[:2], **options)


@pytest.mark.core
@pytest.mark.parametrize("index", [2, -1, slice(2, None), slice(0), [3, 0], jnp.array([3, 0]), CENTRES > 1.5], ids=str)
def test_every_field_is_indexed(batch, index):
    part, centres = batch[index], CENTRES[index]
    assert part.success.shape == centres.shape and part.success.all() and part.x["name"] == "text"
    np.testing.assert_allclose(part.fun, centres)
    np.testing.assert_allclose(part.x["a"][..., 0], centres)
    np.testing.assert_allclose(part.aux["twice"], 2 * centres)
    assert part.history["fun"].shape == (*centres.shape, 10)
    assert part.cov.shape == part.hess_inv.todense().shape == (*centres.shape, 2, 2)


def test_a_wrong_index_is_refused_and_a_loop_ends(batch):
    assert [bool(each.success) for each in batch] == [True, False, True, True]
    assert len(batch[batch.success].fun) == 3
    for index in (4, [0, -5], np.ones(3, bool), (0, 0), 0.5):
        with pytest.raises(IndexError):
            batch[index]
    with pytest.raises(TypeError, match="one problem"):
        batch[0][0]
    with pytest.raises(TypeError, match="result.x"):
        batch["x"]
    with pytest.raises(ValueError, match="empty"):
        batch[:0].best()


@pytest.mark.parametrize("wrap", [lambda f: f, jax.jit], ids=["eager", "jit"])
def test_the_best_is_a_success_or_else_finite(batch, wrap):
    def best(fun, status):
        return dataclasses.replace(batch, fun=fun, status=status).best().aux["twice"] / 2

    failed = int(Status.MAX_ITERATIONS)
    fun = np.array([3.0, np.nan, -np.inf, 2.0])
    assert wrap(best)(fun, np.array([0, failed, failed, failed])) == 3
    assert wrap(best)(fun, np.full(4, failed)) == 2
    assert wrap(lambda i: batch[i].fun)(2) == pytest.approx(1)


def test_results_on_the_host_and_with_two_batch_axes(batch):
    square = jax.device_get(batch[np.array([[0, 1], [2, 3]])])
    with jax.enable_x64(False):
        best = square.best()
    assert best.fun.dtype == np.float64 and best.fun == square[1, 0].fun == square[1].best().fun == best.best().fun
