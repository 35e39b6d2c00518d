"""The μ search and the almost multisecant updates."""

import jax
import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy.linalg import eigvalsh, inv

import jaxqn
from tests import oracles
from tests.helpers import Learner, assert_close, secant_pairs

N, P = 7, 3
CASES = [
    *[("bfgs", True, repair, "correction") for repair in ("search", "exact", "oracle", "symmetrize", "none")],
    *[("bfgs", True, repair, "curvature") for repair in ("search", "exact")],
    *[
        (update, False, repair, "correction")
        for update in ("bfgs", "dfp", "psb", "broyden")
        for repair in ("search", "none")
    ],
    ("dfp", False, "oracle", "correction"),
    ("broyden", False, "exact", "correction"),
    ("psb", False, "symmetrize", "correction"),
]


def make(update, inverse, repair, target, **settings):
    return jaxqn.almost_multisecant(update, inverse, P, repair=repair, target=target, **settings)


@pytest.mark.parametrize("case", CASES, ids=lambda case: "-".join(map(str, case)))
def test_matches_the_dense_definition(case):
    _, inverse, repair, _ = case
    learner, M, pairs = Learner(make(*case, initial_scale=1.0), N), np.eye(N), secant_pairs(N, 9, noise=1.5, seed=2)
    shifts = []
    for i, (s, y) in enumerate(pairs):
        M, mu = oracles.almost(M, *oracles.columns(pairs[: i + 1][-P:]), *case, 0.01)
        assert_close(learner.learn(s, y), M if inverse else inv(M), 1e-7)
        assert learner.notes == pytest.approx({"mu": mu, "secants": min(i + 1, P)}, rel=1e-6, abs=1e-9)
        shifts.append(mu)
        if learner.method.definite:
            assert eigvalsh(M)[0] > 0
    assert (max(shifts) > 0) == (repair not in ("symmetrize", "none"))


@pytest.mark.parametrize("case", [CASES[0], CASES[2], CASES[4], CASES[5]], ids=lambda case: "-".join(case[2:]))
def test_limited_memory_is_one_update_of_a_scaled_identity(case):
    learner, pairs = Learner(make(*case, limited_memory=True), N), secant_pairs(N, 8, noise=1.5, seed=2)
    for i, (s, y) in enumerate(pairs):
        H, _ = oracles.almost(abs(s @ y) / (y @ y) * np.eye(N), *oracles.columns(pairs[: i + 1][-P:]), *case, 0.01)
        assert_close(learner.learn(s, y), H, 1e-7)


def test_anchored_pairs_end_at_the_newest_point():
    learner, H = Learner(make(*CASES[5], pairs="anchored", initial_scale=1.0), N), np.eye(N)
    pairs = secant_pairs(N, 7, noise=1.5, seed=2)
    for i, (s, y) in enumerate(pairs):
        S, Y = (np.cumsum(A[:, ::-1], axis=1)[:, ::-1] for A in oracles.columns(pairs[: i + 1][-P:]))
        H, _ = oracles.almost(H, S, Y, *CASES[5], 0.01)
        assert_close(learner.learn(s, y), H, 1e-7)


@pytest.mark.parametrize("case", [CASES[5], *(case for case in CASES if case[2] == "none")], ids=str)
def test_secant_equations_are_exact_on_a_quadratic(case):
    learner, pairs = Learner(make(*case, initial_scale=1.0), N), secant_pairs(N, 6)
    for s, y in pairs:
        H = learner.learn(s, y)
    S, Y = oracles.columns(pairs[-P:])
    assert_close(H @ Y, S)


def test_one_secant_is_bfgs_and_scaling_applies():
    learner, B = Learner(jaxqn.almost_multisecant(secants=1, scaling="limited", initial_scale=0.01), N), 100 * np.eye(N)
    for s, y in secant_pairs(N, 5, noise=0.3):
        B = oracles.bfgs(B / max(1, s @ B @ s / (s @ y)), s, y)
        assert_close(learner.learn(s, y), inv(B))


@pytest.mark.parametrize(("offset", "min_angle", "left"), [(1e-12, None, 2), (0.02, None, 3), (0.02, 0.1, 2)])
def test_dependent_pairs_are_dropped_oldest_first(offset, min_angle, left):
    (a, b, c), learner = secant_pairs(N, 3), Learner(make(*CASES[5], min_angle=min_angle, initial_scale=1.0), N)
    for s, y in (a, b, (a[0] + offset * c[0], a[1] + offset * c[1])):
        H = learner.learn(s, y)
    assert learner.notes["secants"] == left
    assert_close(H @ b[1], b[0])


@settings(max_examples=200)
@given(seed=st.integers(0, 10**6), power=st.floats(-6, 3), deficient=st.booleans(), mu0=st.sampled_from([1e-2, 1e-8]))
def test_mu_is_enough_and_at_most_twice_that(seed, power, deficient, mu0):
    rng = np.random.default_rng(seed)
    S, Y = (10**power * A for A in oracles.columns(secant_pairs(30, 3, 1.0, seed)))
    W = np.block([[Y.T @ S + Y.T @ Y, Y.T @ S], [S.T @ Y, np.zeros((3, 3))]])
    D1 = D2 = np.hstack([Y, S])
    if deficient:
        D1, D2, W = D1[:, [0, 0, 1, 3, 3, 3]], D1[:, [1, 2, 2, 3, 0, 0]], rng.normal(size=(6, 6))
    needed = max(0, eigvalsh(oracles.sym(D1 @ inv(W) @ D2.T))[-1])
    assert needed * (1 - 1e-12) <= jaxqn.mu_search(D1, D2, W, mu0) <= max(2 * needed * (1 + 1e-12), mu0)


def test_mu_search_edges():
    D, W = np.ones((4, 1)), np.ones((1, 1))
    assert jax.vmap(lambda mu0: jaxqn.mu_search(D, D, W, mu0))(np.array([3.0, 5.0])).tolist() == [6, 5]
    assert jaxqn.mu_search(D, D, -W) == 0.01
    assert 4e200 <= jaxqn.mu_search(D, D, 1e-200 * W, 1e-100) <= 8e200
    assert np.isnan(jaxqn.mu_search(D, D, 0 * W))
    assert np.isnan(jaxqn.mu_search(D * np.inf, D, W))
    with pytest.raises(ValueError, match="n×k"):
        jaxqn.mu_search(D, D.T, W)


@pytest.mark.parametrize("case", [CASES[0], CASES[5]])
def test_an_accelerators_search_finds_the_same_mu(case):
    learners = [Learner(make(*case, initial_scale=1.0), N, cpu) for cpu in (True, False)]
    for s, y in secant_pairs(N, 9, noise=1.5, seed=2):
        assert_close(*(learner.learn(s, y) for learner in learners))
        assert learners[0].notes == pytest.approx(learners[1].notes)


@pytest.mark.parametrize("case", [CASES[5], ("psb", False, "symmetrize", "correction")])
def test_forgetting_keeps_the_longest_window_that_is_nearly_symmetric(case):
    learner, pairs, length = Learner(make(*case, forget=True), N), secant_pairs(N, 12, noise=2.5, seed=2), 0
    lengths = []
    for i, (s, y) in enumerate(pairs):
        learner.learn(s, y)
        windows = (oracles.columns(pairs[: i + 1][-k:]) for k in range(1, min(length + 1, P) + 1))
        length = max(S.shape[1] for S, Y in windows if not oracles.is_stale(S.T @ Y))
        assert learner.notes["secants"] == length
        lengths.append(length)
    assert min(lengths[P:]) < P


@pytest.mark.parametrize("repair", ["exact", "symmetrize", "none"])
def test_a_mu0_that_has_no_effect_is_warned_of(repair):
    with pytest.warns(UserWarning, match="mu0 has no effect"):
        assert jaxqn.almost_multisecant(repair=repair, mu0=1.0).recipe.mu0 == 1
