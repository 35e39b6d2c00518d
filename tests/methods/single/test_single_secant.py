"""BFGS and its variants, the classics, SQN and L-BFGS, against their dense definitions."""

import itertools

import jax.numpy as jnp
import numpy as np
import pytest
from numpy.linalg import inv, norm

import jaxqn
from jaxqn.methods.base import make_pair
from tests import oracles
from tests.helpers import Learner, assert_close, secant_pairs

N = 6
FORMS = ("inverse", "hessian", "cholesky", "conjugate")
SECANTS, SAFEGUARDS = ("plain", "yuan", "andrei", "zhang"), ("skip", "powell", "cautious")
# Every form meets every scaling, secant and safeguard, and every secant meets every safeguard.
VARIANTS = [
    (form, ("none", "self", "limited")[j % 3], SECANTS[j], SAFEGUARDS[(i + j) % 3])
    for i, form in enumerate(FORMS)
    for j in range(4)
] + [("inverse", "mild", "biggs", "skip")]


def variant(B, s, y, g, rise, form, scaling, secant, safeguard):
    """Gill and Runnoe's sections 2 and 4, in the order secant, safeguard, scaling."""
    slope = (g + y) @ s
    if s @ y > 0 and secant == "yuan" and slope > rise:
        y = 2 * (slope - rise) / (s @ y) * y
    if s @ y > 0 and secant == "andrei":
        y = min(s @ y / (y @ y + abs(slope)), 1) * y
    if s @ y > 0 and secant == "biggs":
        y = np.clip(6 * (slope - rise) / (s @ y) - 2, 0.1, 10) * y
    if s @ y > 0 and secant == "zhang":
        gamma = 3 * (2 * g + y) @ s - 6 * rise
        y = y + (gamma / (s @ s) * s if s @ y + gamma >= 1e-18 * s @ s else 0)
    if safeguard == "powell" and s @ y < 0.2 * s @ B @ s:
        theta = 0.8 * s @ B @ s / (s @ B @ s - s @ y)
        y = theta * y + (1 - theta) * B @ s
    if s @ y <= 0 or safeguard == "cautious" and s @ y / (s @ s) < 1e-6 * norm(g) ** (0.01 if norm(g) >= 1 else 3):
        return B
    if scaling == "self":
        B = B * (y @ inv(B) @ y / (s @ y) if form in ("inverse", "conjugate") else s @ y / (s @ B @ s))
    if scaling == "limited":
        B = B / max(1, s @ B @ s / (s @ y))
    if scaling == "mild":
        B = B / max(1, np.sqrt(s @ B @ s / (s @ y)), s @ y / (y @ inv(B) @ y))
    return oracles.bfgs(B, s, y)


@pytest.mark.parametrize("parts", VARIANTS, ids="-".join)
def test_variant_matches_its_definition(parts):
    rng, learner, B = np.random.default_rng(1), Learner(jaxqn.bfgs(*parts, initial_scale=2.0), N), np.eye(N) / 2
    pairs, faint = secant_pairs(N, 10, noise=0.5), 1e-7 if parts[3] == "cautious" else 0.03
    pairs[3], pairs[6] = (pairs[3][0], -pairs[3][1]), (pairs[6][0], faint * pairs[6][1])
    compared = 0
    for s, y in pairs:
        g, excess = rng.normal(size=N), 0.1 * rng.normal() * s @ y
        H = learner.learn(s, y, g, excess)
        B = variant(B, s, y, g, (2 * g + y) @ s / 2 + excess, *parts)
        if learner.notes.get("rescaled"):
            B = inv(H)
        else:
            compared += 1
            assert_close(H, inv(B), 1e-6)
    assert compared >= 4


def test_every_combination_of_parts_is_a_method():
    made = {jaxqn.bfgs(*parts) for parts in itertools.product(FORMS, ("none", "self", "limited"), SECANTS, SAFEGUARDS)}
    assert len(made) == 4 * 3 * 4 * 3


def test_the_reports_names():
    assert jaxqn.METHODS["bfgsRS"] == jaxqn.bfgs("cholesky", "self")
    assert jaxqn.METHODS["bfgsY"] == jaxqn.bfgs("hessian", secant="yuan")
    assert sum(name.startswith("bfgs") and name != "bfgs" for name in jaxqn.METHODS) == 11


def test_safeguard_parameters_take_effect():
    (s, y), g = secant_pairs(N, 1)[0], np.full(N, 10.0)
    damped = Learner(jaxqn.bfgs(safeguard="powell", powell_mu=0.3, initial_scale=1.0), N)
    assert s @ inv(damped.learn(s, -y)) @ s == pytest.approx(0.7 * s @ s)
    assert damped.notes["damped"]
    for alpha, skipped in ((1.0, False), (3.0, True)):
        cautious = jaxqn.bfgs(safeguard="cautious", cautious_eps=1e-2, cautious_alpha=alpha, initial_scale=1.0)
        assert np.array_equal(Learner(cautious, N).learn(s, y, g), np.eye(N)) == skipped


@pytest.mark.parametrize("form", FORMS)
def test_first_scale_is_estimated_and_zeros_in_the_step_do_no_harm(form):
    learner, B = Learner(jaxqn.bfgs(form), N), None
    for s in np.eye(N)[[0, -1, 2]] + [[0] * N, [0] * N, [1, 0, 0, 0, 0, 0]]:
        y = np.linspace(2, 1, N) * s
        B = oracles.bfgs(np.eye(N) * (y @ y) / (s @ y) if B is None else B, s, y)
        assert_close(learner.learn(s, y), inv(B))
        if form == "cholesky":
            R = np.asarray(learner.model.matrix)
            assert np.array_equal(R, np.triu(R))
            assert np.all(np.diag(R) > 0)


def test_cholesky_resets_at_the_condition_limit():
    s = np.eye(N)[0]
    learner = Learner(jaxqn.bfgs("cholesky", condition_limit=1e3, initial_scale=1.0), N)
    assert_close(learner.learn(s, 100 * s), np.diag([0.01] + [1] * (N - 1)))
    assert_close(learner.learn(s, 1e4 * s), 1e-4 * np.eye(N))
    assert learner.notes["reset"]


def test_conjugate_form_lengthens_short_columns():
    s, learner = np.eye(N)[0], Learner(jaxqn.bfgs("conjugate", initial_scale=1e-6), N)
    assert_close(learner.learn(s, 4 * s), np.eye(N) / 4)
    assert learner.notes["rescaled"]


@pytest.mark.parametrize("name", ["dfp", "psb", "broyden"])
def test_classic_matches_its_definition(name):
    learner, B = Learner(getattr(jaxqn, name)(initial_scale=0.5), N), 2 * np.eye(N)
    for s, y in secant_pairs(N, 8, noise=0.3):
        B = oracles.block(name, B, s[:, None], y[:, None])
        assert_close(learner.learn(s, y), inv(B))


@pytest.mark.parametrize("nominal", [-2.0, 0.0, 1.0, 3.0])
def test_sqn_matches_its_definition_and_proposition_3(nominal):
    rng, learner = np.random.default_rng(0), Learner(jaxqn.sqn(nominal, initial_scale=0.3), N)
    for s, y in secant_pairs(N, 6, noise=0.2):
        before = inv(learner.learn(s, y, taken=False))
        B, lam, r, omega = oracles.sqn(before, s, y, nominal)
        H = learner.learn(s, y)
        assert_close(H, inv(B), 1e-2 if lam != nominal else 1e-8)  # at the limit on λ, B is all but singular
        assert learner.notes["lambda"] == pytest.approx(lam)
        if nominal == 1:
            assert_close(H, inv(oracles.bfgs(before, s, y)))
        g = rng.normal(size=N)
        step = float(learner.method.first_trial(learner.model, g, H @ g))
        assert step == pytest.approx(g @ H @ g / (g @ H @ g + (1 - lam) * (s @ y) * (g @ H @ omega) ** 2))
        low, high = sorted([1, 1 - (1 - lam) * r])
        assert low * (1 - 1e-3) <= step <= high * (1 + 1e-9)
        if lam != nominal:
            learner = Learner(learner.method, N)


def test_sqn_takes_unit_steps_on_request():
    learner = Learner(jaxqn.sqn(estimate_step=False), N)
    H = learner.learn(*secant_pairs(N, 1)[0])
    assert learner.method.first_trial(learner.model, np.ones(N), H @ np.ones(N)) == 1


def test_sqn_repairs_a_direction_that_does_not_descend():
    learner, g = Learner(jaxqn.sqn(initial_scale=1.0), 2), jnp.array([1.0, 3.0])
    broken = learner.model._replace(matrix=jnp.diag(jnp.array([1.0, -1.0])))
    model, Hg = learner.method.advance(broken, make_pair(g, g, g @ g, g, g, g[0], jnp.array(False)), g, g)
    assert g @ Hg == pytest.approx(1e-4 * g @ g)
    assert_close(model.matrix @ g, Hg)


@pytest.mark.parametrize("scale", [None, 0.5])
def test_lbfgs_is_bfgs_over_its_memory(scale):
    learner, kept = Learner(jaxqn.lbfgs(3, initial_scale=scale), N), []
    for i, (s, y) in enumerate(secant_pairs(N, 10, noise=0.3, sizes=(1e-4, 1e2))):
        y = -y if i == 4 else y
        kept = [*kept, (s, y)][-3:] if s @ y > 0 else kept
        B = np.eye(N) / (scale or kept[-1][0] @ kept[-1][1] / (kept[-1][1] @ kept[-1][1]))
        for pair in kept:
            B = oracles.bfgs(B, *pair)
        assert_close(learner.learn(s, y), inv(B))


def test_diagonal_lbfgs_is_bfgs_on_the_diagonal_of_bfgs():
    learner, kept, diagonal = Learner(jaxqn.lbfgs(3, secant="biggs", diagonal=True), N), [], np.eye(N)
    for i, (s, y) in enumerate(secant_pairs(N, 10, noise=0.3, sizes=(1e-4, 1e2))):
        y = -y if i == 4 else y
        if s @ y > 0:
            kept = [*kept, (s, 0.4 * y)][-3:]
            diagonal = np.diag(np.diag(oracles.bfgs(diagonal * (0.4 * y @ inv(diagonal) @ y) / (s @ y), *kept[-1])))
        B = diagonal
        for pair in kept:
            B = oracles.bfgs(B, *pair)
        assert_close(learner.learn(s, y, excess=0.1 * s @ y), inv(B))


def test_the_diagonal_of_a_variable_that_never_moves_stays_in_range():
    learner, awake = Learner(jaxqn.lbfgs(3, secant="biggs", diagonal=True), N), np.arange(N) > 0
    for s, y in secant_pairs(N, 500, noise=0.5):
        H = learner.learn(awake * s, awake * y)
    assert 1e-9 < H[0, 0] / H[1, 1] < 1e9
    assert np.linalg.eigvalsh(H)[0] > 0


def test_lbfgs_takes_a_secant_rule():
    learner, B = Learner(jaxqn.lbfgs(secant="biggs", initial_scale=1.0), N), np.eye(N)
    for s, y in secant_pairs(N, 4, noise=0.3):
        B = oracles.bfgs(B, s, 0.4 * y)
        assert_close(learner.learn(s, y, excess=0.1 * s @ y), inv(B))


@pytest.mark.parametrize("seed", range(3))
def test_ssbroyden_matches_the_dense_definition(seed):
    learner, H = Learner(jaxqn.ssbroyden(initial_scale=0.3), 6), 0.3 * np.eye(6)
    for i, (s, y) in enumerate(secant_pairs(6, 12, noise=0.3, seed=seed)):
        H = oracles.ssbroyden(H, s, 3.0 ** (i % 3 - 1) * y, first=i == 0)
        assert_close(learner.learn(s, 3.0 ** (i % 3 - 1) * y), H, 1e-8)
        assert np.linalg.eigvalsh(H)[0] > 0


@pytest.mark.parametrize("n", [1, 6])
def test_ssbroyden_where_the_model_is_right_already(n):
    learner, s = Learner(jaxqn.ssbroyden(), n), np.arange(1.0, n + 1)
    for curvature in (4.0, 4.0, 2.0):
        assert_close(learner.learn(s, curvature * s) @ (curvature * s), s)
