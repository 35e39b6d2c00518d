"""MS-BFGS and MS-LBFGS, against the paper's definitions and properties."""

import jax.numpy as jnp
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from numpy.linalg import eigvalsh, inv

import jaxqn
from tests import oracles
from tests.helpers import Learner, assert_close, rosenbrock, secant_pairs

N = 8


def rough_pairs(seed):
    """Pairs that make windows fill, shrink and wrap, and that need damping of both signs."""
    pairs = secant_pairs(N, 26, noise=0.4, seed=seed)
    for i, factor in ((7, -1.0), (12, 2e-3), (19, -3e-3)):
        pairs[i] = pairs[i][0], factor * pairs[i][1]
    pairs[15] = pairs[13][0] + 1e-3 * pairs[15][0], pairs[13][1] + 1e-3 * pairs[15][1]
    return pairs


@pytest.mark.parametrize(
    ("secants", "exact_last", "memory", "scale"),
    [(4, False, None, 1.0), (4, True, None, None), (0, False, None, 1.0)]
    + [(4, False, 6, None), (4, True, 6, 1.0), (8, False, 4, None), (0, False, 3, None), (4, False, 26, 1.0)],
)
def test_matches_the_dense_definition(secants, exact_last, memory, scale):
    factory = jaxqn.ms_bfgs if memory is None else lambda *a, **k: jaxqn.ms_lbfgs(*a, memory=memory, **k)
    lengths, damped = set(), 0
    for seed in range(3):
        learner = Learner(factory(secants, exact_last, initial_scale=scale, forget=False), N)
        oracle = oracles.Gubarev(N, secants, exact_last, memory=memory, scale=scale)
        for s, y in rough_pairs(seed):
            H, expected = learner.learn(s, y), oracle.learn(s, y)
            assert (learner.notes["secants"], learner.notes["damped"]) == (oracle.length, oracle.damped)
            lengths.add(oracle.length)
            damped += oracle.damped
            assert_close(H, expected, 1e-3 if damped else 1e-9)  # the oracle's damping is iterative
    assert lengths == set(range(1, oracle.most + 1))
    assert damped


@pytest.mark.parametrize("factory", [jaxqn.ms_bfgs, lambda *a, **k: jaxqn.ms_lbfgs(*a, memory=6, **k)])
class TestProperties:
    def test_secant_equations_are_exact_on_a_quadratic(self, factory):
        learner, pairs = Learner(factory(4, initial_scale=1.0), N), secant_pairs(N, 9)
        for i, (s, y) in enumerate(pairs):
            H = learner.learn(s, y)
            S, Y = oracles.columns(pairs[: i + 1][-learner.notes["secants"] :])
            assert_close(H @ Y, S)
        assert learner.notes["secants"] == 4

    @given(seed=st.integers(0, 10**6), noise=st.sampled_from([0.5, 3.0, 30.0]))
    def test_definite_and_rotated_on_any_overlap(self, factory, seed, noise):
        learner, pairs = Learner(factory(4, initial_scale=1.0), N), secant_pairs(N, 8, noise, seed)
        since_damping = 0
        for i, (s, y) in enumerate(pairs):
            H = learner.learn(s, y)
            assert eigvalsh(H)[0] > 0
            since_damping = 0 if learner.notes["damped"] else since_damping + 1
            if learner.notes["secants"] <= since_damping:
                S, Y = oracles.columns(pairs[: i + 1][-learner.notes["secants"] :])
                assert_close(H @ Y, S @ inv(oracles.kernel(S.T @ Y, False)) @ S.T @ Y, 1e-7)

    def test_last_secant_is_exact_when_asked(self, factory):
        learner = Learner(factory(4, True, initial_scale=1.0), N)
        for s, y in secant_pairs(N, 9, noise=0.5):
            assert_close(learner.learn(s, y) @ y, s)
        assert learner.notes["secants"] > 1

    def test_one_secant_is_bfgs(self, factory):
        learner, B = Learner(factory(1, initial_scale=1.0), N), np.eye(N)
        for s, y in secant_pairs(N, 5, noise=0.3):
            B = oracles.bfgs(B, s, y)
            assert_close(learner.learn(s, y), inv(B))


@pytest.mark.parametrize("diagonal", [False, True])
def test_compact_hessian_product_inverts_the_model(diagonal):
    learner, v = Learner(jaxqn.ms_lbfgs(4, memory=6, diagonal=diagonal), N), jnp.arange(N, dtype=float)
    for s, y in rough_pairs(0)[:10]:
        H = learner.learn(s, y)
    assert_close(H @ learner.method.hessian_product(learner.model, v), v)


def test_limited_scaling_multiplies_the_model_first():
    learner, oracle = (
        Learner(jaxqn.ms_bfgs(4, scaling="limited", initial_scale=0.01, forget=False), N),
        oracles.Gubarev(N, 4, False),
    )
    oracle.H *= 0.01
    for s, y in secant_pairs(N, 8, noise=0.3):
        oracle.H *= max(1, s @ inv(oracle.H) @ s / (s @ y))
        assert_close(learner.learn(s, y), oracle.learn(s, y))


@pytest.mark.parametrize(("diagonal", "cpu"), [(False, True), (True, True), (False, False)])
def test_forgetting_the_diagonal_and_the_accelerators_route_match_the_definition(diagonal, cpu):
    learner = Learner(jaxqn.ms_lbfgs(4, memory=6, diagonal=diagonal), N, cpu)
    oracle, paper = (
        oracles.Gubarev(N, 4, False, memory=6, scale=None, forget=f, diagonal=diagonal) for f in (True, False)
    )
    damped = forgot = False
    for s, y in secant_pairs(N, 8, noise=1.5) + rough_pairs(0):
        H, expected, _ = learner.learn(s, y), oracle.learn(s, y), paper.learn(s, y)
        damped, forgot = damped or oracle.damped, forgot or oracle.length < paper.length
        assert (learner.notes["secants"], learner.notes["damped"]) == (oracle.length, oracle.damped)
        assert_close(H, expected, 1e-3 if damped else 1e-9)
    assert damped
    assert forgot


def test_forgetting_saves_evaluations_in_a_curved_valley():
    starts = np.random.default_rng(1).uniform(-2, 2, (32, 12))
    ours, papers = (jaxqn.minimize_batch(rosenbrock, starts, method=jaxqn.ms_lbfgs(forget=f)) for f in (True, False))
    assert ours.success.all()
    assert int(ours.nfev.sum()) < 0.8 * int(papers.nfev.sum())
