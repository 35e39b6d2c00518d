"""The measurement against dense NumPy, and the judge's functions one by one."""

import jax.numpy as jnp
import numpy as np
import pytest

from jaxqn.linalg.definite import definite_inverse
from jaxqn.step.tolerances import Tolerances
from jaxqn.verdict import judge, walk
from jaxqn.verdict.curvature import Site, of_matrix
from tests.helpers import assert_close, spd

pytestmark = pytest.mark.quick
EPS = np.finfo(float).eps.item()
FEW = Tolerances(EPS, variables=3)
MANY = Tolerances(EPS, variables=100)


def standing(**fields):
    usual = {"height": 1.0, "decrease": 10.0, "energy": 100.0, "noise": 0.0, "grad_max": 1e-6}
    usual |= {"slow": 0, "last_chance": False, "fruitless": False}
    return judge.Standing(**{name: jnp.asarray(value) for name, value in (usual | fields).items()})


def test_the_gain_and_the_step_are_newtons_in_any_units():
    units = np.logspace(-6, 6, 5)
    H = spd(5) * np.outer(units, units)
    g = np.arange(1.0, 6) * units
    site = Site(g=jnp.asarray(g), sizes=jnp.asarray(1 / units), height=jnp.asarray(1.0), barrier=None)
    found = of_matrix(jnp.asarray(spd(5)), site, EPS, jnp.array(True))
    assert found.gain == pytest.approx(g @ np.linalg.solve(H, g) / 2)
    np.testing.assert_allclose(found.newton, -np.linalg.solve(H, g), rtol=1e-7)
    np.testing.assert_allclose(found.scales, np.diag(H) ** -0.5)


@pytest.mark.parametrize("A", [[[0, 1.0], [1, 0]], [[1, 2.0], [2, 1]], np.diag([1.0, -1, 1]) + 0.1], ids=range(3))
def test_an_indefinite_matrix_gives_a_way_down_and_a_definite_inverse(A):
    found = definite_inverse(jnp.asarray(A), EPS)
    assert found.weakest @ np.asarray(A) @ found.weakest <= found.least < 0
    assert np.linalg.eigvalsh(found.inverse).min() > 0


def test_a_definite_matrix_is_inverted_as_it_is():
    A = spd(6) / 20
    found = definite_inverse(jnp.asarray(A), EPS)
    assert_close(found.inverse, np.linalg.inv(A))
    assert not found.doubt.any()


def test_a_constant_in_f_does_not_make_a_gain_negligible():
    assert judge.negligible_gain(standing(height=1e12), FEW) < 11 * judge.negligible_gain(standing(), FEW)


def test_an_f_that_has_vanished_is_all_negligible_but_not_for_a_large_offset_in_x():
    assert judge.negligible_gain(standing(height=1e-25), FEW) > 1e-25
    assert judge.negligible_gain(standing(height=0.1, energy=1e25), FEW) < 1e-15


def test_rounding_and_noise_excuse_a_gain_only_after_a_try():
    assert judge.unreachable_gain(standing(noise=1e-3), FEW) == 0
    assert judge.unreachable_gain(standing(noise=1e-3, fruitless=True), FEW) > 1e-3


def test_the_acceptable_level_needs_a_small_gradient_and_a_wait():
    assert judge.acceptable_gain(standing(slow=100), MANY) == pytest.approx(1e-5)
    assert judge.acceptable_gain(standing(slow=100, grad_max=1e-4), MANY) == 0
    assert judge.acceptable_gain(standing(slow=2), MANY) < 1e-20
    assert judge.acceptable_gain(standing(slow=400), FEW) < 1e-20
    assert judge.acceptable_gain(standing(slow=100, last_chance=True), FEW) > 1e-5


def test_a_change_must_exceed_both_rounding_and_the_allowed_gain():
    now = standing(slow=100)
    assert judge.least_change(now, MANY) >= judge.allowed_gain(now, MANY) + judge.rounding_of_f(now, MANY)


def test_f_is_blurred_between_vanishing_and_being_well_resolved():
    blurred = [judge.is_blurred(standing(height=k * EPS**2 * 100), jnp.asarray(0.0), FEW) for k in (1, 1e3, 1e9)]
    assert blurred == [False, True, False]


def test_only_a_variable_that_has_travelled_can_fade_or_be_unsettled():
    journey = jnp.array([30, 30, 1e-9])
    sizes = jnp.full(3, 30.0)
    assert judge.have_faded(journey, sizes, jnp.array([1e9, 1, 1e9]), 1e-12).tolist() == [True, False, False]
    assert judge.are_unsettled(journey, journey, sizes, jnp.array([1, 1e-6, 1])).tolist() == [True, False, False]


def test_a_tail_runs_off_and_a_level_floor_does_not():
    tail = np.exp(-30.0)
    assert judge.is_running_off(jnp.asarray(-30 * tail), tail / 2, underflowed=False)
    assert not judge.is_running_off(jnp.asarray(-1e-8), 1e-16, underflowed=False)
    assert not judge.is_running_off(jnp.asarray(0.0), 0.0, underflowed=False)
    assert judge.is_running_off(jnp.asarray(0.0), 0.0, underflowed=True)


def test_a_point_that_is_not_finite_is_higher():
    lower, higher = walk.compared(jnp.array([-2, -0.5, 2, np.nan, -np.inf]), 1.0)
    assert lower.tolist() == [True, False, False, False, False]
    assert higher.tolist() == [False, False, True, True, True]
