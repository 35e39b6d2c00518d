"""The methods that start from a measured matrix, against dense updates."""

import jax.numpy as jnp
import numpy as np
import pytest

import jaxqn
from jaxqn.methods.single.anchored import anchored
from tests import oracles
from tests.helpers import Learner, assert_close, secant_pairs, spd

pytestmark = pytest.mark.quick

N = 7
MATRIX = spd(N, seed=3)
PAIRS = secant_pairs(N, 6, noise=0.05)


def learner_of(method, fitting=True):
    learner = Learner(anchored(method, jnp.asarray(MATRIX), fitting), N)
    learner.model = learner.method.adopt(learner.model, jnp.array(True), jnp.asarray(MATRIX))
    return learner


@pytest.mark.parametrize("fitting", [True, False])
def test_the_dense_model_is_self_scaled_while_it_is_fitting(fitting):
    learner = learner_of(jaxqn.bfgs(scaling="none"), fitting)
    B = np.linalg.inv(MATRIX)
    for s, y in PAIRS:
        B = oracles.bfgs(B * (y @ np.linalg.solve(B, y) / (s @ y) if fitting else 1), s, y)
        assert_close(learner.learn(s, y), np.linalg.inv(B))


def test_the_limited_model_applies_its_pairs_to_a_multiple_of_the_matrix():
    memory = 3
    learner = learner_of(jaxqn.lbfgs(memory, diagonal=True))
    first = B = np.linalg.inv(MATRIX)
    for count, (s, y) in enumerate(PAIRS, 1):
        B = first = first * (s @ y) / (s @ (Bs := B @ s))
        for pair in PAIRS[max(0, count - memory) : count]:
            B = oracles.bfgs(B, *pair)
        assert_close(learner.learn(s, y, Bs=Bs), np.linalg.inv(B))


def test_after_a_restart_it_is_the_plain_method():
    method = jaxqn.lbfgs(3, diagonal=True)
    learners = learner_of(method), Learner(method, N)
    for each in learners:
        each.model = each.method.restart(each.model, jnp.array(True), jnp.zeros(N), jnp.array(2.0), jnp.ones(N))
    for s, y in PAIRS:
        assert_close(*(each.learn(s, y, Bs=y) for each in learners))
