"""Weighted secants, against the n×n Lyapunov equation and the limits of the weights."""

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from numpy.linalg import eigvalsh, inv

import jaxqn
from tests import oracles
from tests.helpers import Learner, assert_close, secant_pairs

N, P = 7, 3
UPDATES = ("bfgs", "dfp", "psb")


def learner_for(update, weights, relative=True, secants=P):
    return Learner(jaxqn.weighted_secant(update, secants, weights, relative, initial_scale=1.0), N)


@pytest.mark.parametrize("relative", [True, False])
@pytest.mark.parametrize("update", UPDATES)
def test_matches_the_lyapunov_equation(update, relative):
    weights, M = np.array([0.5, 2.0, 7.0]), np.eye(N)
    learner, pairs = learner_for(update, weights, relative), secant_pairs(N, 8, noise=0.5 * (update == "psb"))
    for i, (s, y) in enumerate(pairs):
        S, Y = oracles.columns(pairs[: i + 1][-P:])
        S, Y = (Y, S) if update == "bfgs" else (S, Y)
        Z = S if update == "psb" else Y
        M = oracles.weighted(M, S, Y, Z, weights[-S.shape[1] :] / (np.sum(S * Z, axis=0) if relative else 1))
        assert_close(learner.learn(s, y), M if update == "bfgs" else inv(M))


@pytest.mark.parametrize("update", UPDATES)
def test_the_limits_of_the_weights(update):
    heavy, light, single = (
        learner_for(update, [1e10] * P),
        learner_for(update, [0] * P),
        learner_for(update, [0, 0, 1e10]),
    )
    B = B1 = np.eye(N)
    pairs = secant_pairs(N, 6)
    for i, (s, y) in enumerate(pairs):
        B = oracles.block(update, B, *oracles.columns(pairs[: i + 1][-P:]))
        B1 = oracles.block(update, B1, s[:, None], y[:, None])
        assert_close(heavy.learn(s, y), inv(B), 1e-6)
        assert_close(single.learn(s, y), inv(B1), 1e-6)
        assert_close(light.learn(s, y), np.eye(N))


@pytest.mark.parametrize("update", ["bfgs", "dfp"])
@given(seed=st.integers(0, 10**6), weight=st.sampled_from([0.1, 10.0, 1e4]))
def test_definite_on_indefinite_overlaps(update, seed, weight):
    learner = learner_for(update, [weight] * P)
    for s, y in secant_pairs(N, 6, 4.0, seed):
        assert eigvalsh(learner.learn(s, y))[0] > 0
