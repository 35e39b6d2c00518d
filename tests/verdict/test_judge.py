"""The measurement against dense NumPy, and the judge's functions one by one."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

from jaxqn.linalg.definite import definite_inverse
from jaxqn.solve.options import Options
from jaxqn.solve.problems import pose_minimization
from jaxqn.step.point import Point
from jaxqn.step.region import Free
from jaxqn.step.tolerances import Tolerances
from jaxqn.verdict import judge, scales, walk
from jaxqn.verdict.curvature import of_matrix
from jaxqn.verdict.examine import site_of
from jaxqn.verdict.krylov import Effort, by_products
from jaxqn.verdict.site import Site
from tests.helpers import assert_close, spd

pytestmark = pytest.mark.quick
EPS = np.finfo(float).eps.item()
FEW = Tolerances(EPS, variables=3)


def levels(**fields):
    usual = {"height": 1.0, "decrease": 10.0, "energy": 100.0}
    return judge.Levels(**{name: jnp.asarray(value) for name, value in (usual | fields).items()})


def test_the_gap_and_the_step_are_newtons_in_any_units():
    units = np.logspace(-6, 6, 5)
    H = spd(5) * np.outer(units, units)
    g = np.arange(1.0, 6) * units
    x = jnp.asarray(1 / units)
    point = Point(x, f=jnp.ones(()), g=jnp.asarray(g), grad_max=g.max(), aux=None)
    site = Site(None, None, Free(), FEW, point, levels(), sizes=x, free=None)
    found = of_matrix(jnp.asarray(spd(5)), site, jnp.array(True))
    assert found.positive
    assert found.gap == pytest.approx(g @ np.linalg.solve(H, g) / 2)
    np.testing.assert_allclose(found.newton, -np.linalg.solve(H, g), rtol=1e-7)
    np.testing.assert_allclose(found.scales, np.diag(H) ** -0.5)
    np.testing.assert_allclose(found.probe.change, H @ found.probe.step, rtol=1e-7)


def test_one_product_finds_the_scales_of_a_diagonal_hessian():
    curvatures = jnp.logspace(-20, 20, 50)
    lengths, balanced = scales.rebalanced(jnp.ones(50), jnp.ones(50), curvatures)
    assert not balanced
    np.testing.assert_allclose(lengths, curvatures**-0.5)
    assert scales.rebalanced(lengths, lengths, curvatures * lengths)[1]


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


def test_a_constant_in_f_does_not_make_a_gap_negligible():
    assert judge.allowed_gap(levels(height=1e12), FEW) < 11 * judge.allowed_gap(levels(), FEW)


def test_an_f_that_has_vanished_is_all_negligible_but_not_for_a_large_offset_in_x():
    assert judge.allowed_gap(levels(height=1e-25), FEW) > 1e-25
    assert judge.allowed_gap(levels(height=0.1, energy=1e25), FEW) < 1e-15


def test_noise_excuses_a_gap_only_after_a_try_and_never_for_a_strict_minimum():
    assert judge.allowed_gap(levels(noise=1e-3), FEW) < 1e-14
    assert judge.allowed_gap(levels(noise=1e-3, retried=True), FEW) > 1e-3
    assert judge.resolution(levels(noise=1e-3, retried=True, acceptable=1e-3), FEW) < 1e-10


def test_a_change_must_exceed_both_rounding_and_the_allowed_gap():
    now = levels(acceptable=1e-5)
    assert judge.least_change(now, FEW) >= 1e-5 + judge.rounding_of_f(now, FEW)


def test_f_is_blurred_between_vanishing_and_being_well_resolved():
    blurred = [judge.is_blurred(levels(height=k * EPS**2 * 100), jnp.asarray(0.0), FEW) for k in (1, 1e3, 1e9)]
    assert blurred == [False, True, False]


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


def test_a_model_that_rounding_has_made_indefinite_proves_nothing():
    options = Options(gtol=None, maxiter=10, maxfev=None, has_aux=False, history=False, lower=None, upper=None)
    x = jnp.linspace(1, 2, 40)
    _, machine, _, _, problem, *_ = pose_minimization(lambda x: x @ x, x, (), options, warm_start=None)

    @jax.jit
    def gap(sign):
        site = site_of(machine.objective, problem, Free(), machine.objective.evaluate(x, problem), levels(), x)
        effort = Effort(wanted=jnp.array(True), descent=jnp.int32(5), model=lambda r: sign * r / 2)
        return by_products(site, x, effort, jnp.array(True), jnp.array(True), jnp.int32(100))[0].gap

    assert gap(1.0) == pytest.approx(float(x @ x), rel=1e-3)
    assert gap(-1.0) == np.inf
