"""General constraints, against closed forms and SLSQP."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.optimize
import scipy.sparse
from scipy.optimize import LinearConstraint, NonlinearConstraint

import jaxqn
from jaxqn import Status, constraint
from tests.helpers import assert_close

pytestmark = pytest.mark.usefixtures("lenient")

RNG = np.random.default_rng(0)
POINTS = RNG.normal(size=(12, 5))
FACTORS = 0.1 * RNG.normal(size=(12, 3))
COVARIANCE = FACTORS @ FACTORS.T + np.diag(RNG.uniform(0.01, 0.05, 12))
RETURNS = RNG.uniform(0.02, 0.1, 12)


def distance(x, point, *_):
    return jnp.sum((x - point) ** 2) / 2


def onto_simplex(point):
    """Return the projection, and the derivative of `distance` in the sum."""
    shift = np.max((np.cumsum(np.sort(point)[::-1]) - 1) / np.arange(1, len(point) + 1))
    return np.maximum(point - shift, 0), -shift


def simplex_in_units(points, unit_of_f, unit_of_sum, x0=None, **options):
    return jaxqn.minimize_batch(
        lambda x, point, f, c: f * distance(x, point),
        np.zeros(5, points.dtype) if x0 is None else x0,
        (points, *(np.broadcast_to(unit, len(points)).astype(points.dtype) for unit in (unit_of_f, unit_of_sum))),
        in_axes=(None, 0, 0, 0),
        constraints=[constraint(lambda x, _, f, c: c * (x.sum() - 1), 0, 0), constraint(lambda x, *_: x, lower=0)],
        **options,
    )


@pytest.mark.parametrize(
    ("dtype", "tolerance"), [pytest.param("float64", 1e-8, marks=pytest.mark.core), ("float32", 1e-4)]
)
def test_a_projection_and_its_multipliers_in_any_units(dtype, tolerance):
    of_f, of_sum = 10.0 ** np.random.default_rng(1).integers(-6, 7, (2, 12))
    result = simplex_in_units(POINTS.astype(dtype), of_f, of_sum)
    x, slopes = map(np.array, zip(*map(onto_simplex, POINTS), strict=True))
    assert result.success.all() and result.x.dtype == dtype
    assert result.strict.mean() > 0.7
    np.testing.assert_allclose(result.x, x, atol=tolerance)
    np.testing.assert_allclose(result.fun / of_f, np.sum((x - POINTS) ** 2, 1) / 2, atol=10 * tolerance)
    np.testing.assert_allclose(result.jac / of_f[:, None], x - POINTS, atol=tolerance)
    np.testing.assert_allclose(result.multipliers[0] * of_sum / of_f, slopes, atol=10 * tolerance)
    np.testing.assert_allclose(result.multipliers[1] / of_f[:, None], x - POINTS - slopes[:, None], atol=10 * tolerance)
    assert np.all(result.violation <= tolerance / 10 * np.maximum(of_sum, 1))


@pytest.mark.parametrize("start", [0.0, [1e-8, 0.3, 1e-7, 0.7, 1e-9]], ids=["zero", "an earlier solution"])
def test_a_start_or_a_slope_that_is_small_by_chance_is_not_taken_for_units(start):
    points = POINTS * [1, 1e-5, 1, 1, 1]
    result = simplex_in_units(points.astype("float32"), 1, 1, x0=np.full(5, start, "float32"))
    assert result.success.all()
    np.testing.assert_allclose(result.x, [onto_simplex(point)[0] for point in points], atol=1e-4)


def test_rounds_go_on_by_the_gradient_where_float32_cannot_tell_values_apart():
    points = np.random.default_rng(0).normal(size=(200, 30))
    result = simplex_in_units(points.astype("float32"), 1, 1, x0=np.zeros(30, "float32"))
    assert result.success.all()
    np.testing.assert_allclose(result.x, [onto_simplex(point)[0] for point in points], atol=3e-5)


def test_limits_cover_the_whole_solve():
    for maxfev in (1, 2, 3, 9, 10, 11, 20):
        result = simplex_in_units(POINTS, 1, 1, maxfev=maxfev)
        assert np.all(result.status == Status.MAX_EVALUATIONS) and result.nfev.max() <= maxfev
        assert_close(result.jac, result.x - POINTS, 1e-12)
    result = simplex_in_units(POINTS, 1, 1, maxiter=4, maxfev=999)
    assert np.all((result.status == Status.MAX_ITERATIONS) & (result.nit == 4))


def frontier(caps, dtype="float64", **options):
    covariance, returns = COVARIANCE.astype(dtype), RETURNS.astype(dtype)
    limits = [constraint(jnp.sum, 1, 1), constraint(lambda w: w @ covariance @ w, upper=caps)]
    start = np.full(12, 1 / 12, dtype)
    return jaxqn.minimize_batch(lambda w: -returns @ w, start, in_axes=None, lower=0, constraints=limits, **options)


def slsqp(cap):
    limits = [LinearConstraint(np.ones(12), 1, 1), NonlinearConstraint(lambda w: w @ COVARIANCE @ w, -np.inf, cap)]
    options = {"bounds": [(0, None)] * 12, "constraints": limits, "method": "SLSQP", "tol": 1e-14}
    return scipy.optimize.minimize(lambda w: -RETURNS @ w, np.full(12, 1 / 12), **options).fun


CAPS = np.array([0.006, 0.008, 1e-4, 0.02, 1.0, 0.012])


@pytest.mark.parametrize(
    ("dtype", "how"), [("float64", {}), ("float32", {"lanes": 2, "devices": "all"}), ("float32", "jit")]
)
def test_a_frontier_is_slsqps_and_a_limit_that_cannot_be_met_fails_alone(dtype, how):
    if how == "jit":
        result = jax.jit(lambda caps: frontier(caps, dtype))(CAPS)
    else:
        result = frontier(CAPS, dtype, **{name: jax.devices() if v == "all" else v for name, v in how.items()})
    assert result.status.tolist() == [0, 0, Status.INFEASIBLE, 0, 0, 0]
    assert result.nfev[2] < 500 and result.violation[2] > 1e-4
    solved = np.asarray(result.success)
    np.testing.assert_allclose(
        result.fun[solved], list(map(slsqp, CAPS[solved])), rtol=1e-7 if dtype == "float64" else 1e-4
    )
    assert result.multipliers[1][4] == 0 and result.multipliers[1][0] < 0


def test_every_point_of_a_frontier_is_found_promptly():
    """A linear f is as large as the multipliers' terms, and of the other sign."""
    result = frontier(np.geomspace(0.006, 0.03, 1024))
    assert result.success.all() and result.nfev.max() < 400


def test_hard_cases_in_two_variables():
    """Each is a row of one batch: (linear part of f, its quadratic part, its cubic part, x0, limits)."""
    free = -np.inf, np.inf

    def values(x, *_):
        return jnp.stack([x[0], x[0], x @ x, x[0] * x[1], x[1] ** 2])

    cases = {
        "a circle from its centre": ([0, 0], [1, 2], 0, [0, 0], [free, free, (1, 1), free, free], [1, 0]),
        "a cubic that falls beyond": ([0, 0], [0, 0], -1, [0.1, 0.1], [free, free, (0, 4), free, free], [2, 0]),
        "twice the same": ([0, 0], [1, 1], 0, [3, 3], [(1, 1), (1, 1), free, free, free], [1, 0]),
        "nothing to minimize": ([0, 0], [0, 0], 0, [3, 1], [(2, 2), free, free, (6, 6), free], [2, 3]),
        "a solution at 0": ([1, 0], [1, 1], 0, [3, 1], [(0, np.inf), free, free, free, free], [0, 0]),
        "a start far off": ([1, 1], [0, 0], 0, [1e5, -3e5], [free, free, (0, 2), free, free], [1, 1]),
        "a solution far off": ([1, 1], [0, 0], 0, [0, 0], [free, free, (-1, 2e10), free, free], [1e5, 1e5]),
        "no multiplier": ([0, 1], [1, 0], 0, [1, 1], [free, free, free, free, (-1, 0)], None),
        "a conflict": ([0, 0], [1, 1], 0, [3, 3], [(1, np.inf), (-np.inf, 0), free, free, free], Status.INFEASIBLE),
        "no real root": ([1, 0], [0, 0], 0, [3, 3], [free, free, (-1, -1), free, free], Status.INFEASIBLE),
        "a conflict, and no floor": ([0, 1], [0, 0], 0, [3, 3], [(1, 1), (0, 0), free, free, free], Status.INFEASIBLE),
        "no floor": ([0, 1], [0, 0], 0, [3, 3], [(1, 1), free, free, free, free], Status.UNBOUNDED),
        "a broken start": ([0, 1], [0, 0], 0, [np.nan, 3], [(1, 1), free, free, free, free], Status.NON_FINITE_START),
    }
    linear, quadratic, cubic, x0, limits = (np.array([case[i] for case in cases.values()], float) for i in range(5))
    result = jaxqn.minimize_batch(
        lambda x, a, b, c: a @ x + b @ x**2 + c * x[0] ** 3,
        x0,
        (linear, quadratic, cubic),
        constraints=constraint(values, limits[..., 0], limits[..., 1]),
    )
    for i, (name, (*_, expected)) in enumerate(cases.items()):
        if isinstance(expected, Status):
            assert result.status[i] == expected, name
        elif expected is None:
            assert abs(result.x[i, 1]) < 1e-5, name
        else:
            assert result.success[i], name
            np.testing.assert_allclose(abs(result.x[i]), expected, atol=1e-6, rtol=1e-7, err_msg=name)
    assert_close(result.violation[8:10], [0.5, 1], 1e-6)
    assert result.nfev[8:11].max() < 300


def test_pytrees_l1_aux_and_a_given_gradient():
    """The lasso on a plane: its solution is a soft threshold of the shifted point."""
    point = {"a": np.array([3.0, 0.4]), "b": np.array(-2.0)}

    def both(p):
        error = jax.tree.map(jnp.subtract, p, point)
        return (sum(jnp.sum(e**2) for e in error.values()) / 2, p["b"]), error

    limits = constraint(
        lambda p: {"sum": p["a"].sum() + p["b"], "each": p["a"]}, {"sum": 0.5, "each": None}, {"sum": 0.5, "each": 9}
    )
    start = jax.tree.map(np.zeros_like, point)
    result = jaxqn.minimize(both, start, jac=True, has_aux=True, l1=1, constraints=(limits,))
    assert result.success and result.hess_inv is None
    assert_close([*result.x["a"], result.x["b"]], [1.75, 0, -1.25], 1e-7)
    assert result.x["a"][1] == 0 and result.aux == result.x["b"]
    (multipliers,) = result.multipliers
    assert_close([multipliers["sum"], *multipliers["each"]], [-0.25, 0, 0], 1e-7)
    assert result.fun == pytest.approx((1.25**2 + 0.4**2 + 0.75**2) / 2 + 3)


@pytest.mark.parametrize("method", ["psb", "ms_lbfgs"])
def test_other_methods_and_a_norm_from_zero(method):
    ball = constraint(lambda x, _: jnp.linalg.norm(x), upper=1)
    result = jaxqn.minimize(distance, np.zeros(5), (3 * POINTS[0],), method=method, constraints=ball)
    assert result.success
    assert_close(result.x, POINTS[0] / np.linalg.norm(POINTS[0]), 1e-7)


def test_scipys_forms_have_scipys_meaning():
    def f(x, centre):
        return ((x - centre) ** 2).sum()

    limits = [
        LinearConstraint(scipy.sparse.csr_array([[1.0, 1, 1], [1, -1, 0]]), [1, -np.inf], [1, 5]),
        NonlinearConstraint(lambda x: [x[0] * x[1]], -np.inf, 0.05),
        {"type": "ineq", "fun": lambda x, least: x[2] - least, "args": (0.2,)},
    ]
    call = {"fun": f, "x0": np.array([0.5, 0, 0.5]), "args": (np.array([2.0, 1.5, 0]),), "constraints": limits}
    result = jaxqn.minimize(**call)
    assert_close(result.x, scipy.optimize.minimize(**call, method="SLSQP", tol=1e-13).x, 1e-6)
    assert [np.shape(each) for each in result.multipliers] == [(2,), (1,), ()]


def test_derivatives_go_through_the_solution():
    """On a ball and a bound, x = (r·u, floor) for the unit vector u along the point's first two entries."""

    def solved(point, radius, floor):
        ball = constraint(lambda x, _: x[:2] @ x[:2] / radius**2, upper=1)
        result = jaxqn.minimize(
            distance, jnp.ones(3), (point,), constraints=[ball, constraint(lambda x, _: x[2], floor)]
        )
        return result.x, result.fun, result.multipliers[1]

    def closed(point, radius, floor):
        x = jnp.append(point[:2] * jnp.minimum(1, radius / jnp.linalg.norm(point[:2])), jnp.maximum(point[2], floor))
        return x, distance(x, point), x[2] - point[2]

    points = jnp.array([[3.0, 4, -1], [0.3, 0.4, 2]])
    ours, theirs = (
        jax.jit(jax.vmap(jax.jacrev(f, (0, 1, 2)), (0, None, None)))(points, 2.0, 0.5) for f in (solved, closed)
    )
    jax.tree.map(lambda a, b: np.testing.assert_allclose(a, b, atol=1e-6), ours, theirs)


def test_an_obstacle_with_many_variables_forms_no_matrix():
    t = np.linspace(-1, 1, 200)

    def solve(obstacle):
        above = constraint(lambda u: u - obstacle, lower=0)
        return jaxqn.minimize(
            lambda u: jnp.sum(jnp.diff(u, prepend=0, append=0) ** 2), 0 * t, maxiter=5000, constraints=above
        )

    obstacle = 0.5 - 2 * t**2
    program = jax.jit(solve).lower(obstacle).compile()
    bounded = jaxqn.minimize(lambda u: jnp.sum(jnp.diff(u, prepend=0, append=0) ** 2), 0 * t, lower=obstacle)
    result = program(obstacle)
    assert result.success and result.violation < 1e-7
    assert_close(result.x, bounded.x, 1e-4)
    assert program.memory_analysis().temp_size_in_bytes < 8 * 200 * 200


def test_a_long_chain_of_constraints_that_hold():
    y = np.linspace(0, 10, 1000) + np.random.default_rng(0).normal(size=1000)
    result = jaxqn.minimize(distance, 0 * y, (y,), constraints=constraint(lambda x, _: jnp.diff(x), 0), maxiter=5000)
    assert result.success
    np.testing.assert_allclose(result.x, scipy.optimize.isotonic_regression(y).x, atol=2e-4)


@pytest.mark.quick
@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"constraints": constraint(jnp.sin, upper=np.ones(4))}, r"constraint 0, upper has shape \(4,\)"),
        ({"constraints": constraint(jnp.sin, [0, 2, 0], 1)}, "lower is above upper"),
        ({"constraints": constraint(jnp.sin, np.nan)}, "NaN"),
        ({"constraints": [constraint(jnp.sin), constraint(np.sin)]}, "cannot trace constraint 1"),
        ({"constraints": constraint(lambda x: x.sum() <= 1)}, "not a comparison"),
        ({"constraints": constraint(lambda x, extra: x)}, "the objective's own args"),
        ({"constraints": jnp.sum}, "jaxqn.constraint"),
        ({"constraints": {"type": "less", "fun": jnp.sum}}, "'ineq'"),
        ({"constraints": LinearConstraint(np.ones(4), 0, 1)}, "vector of length 4"),
        ({"constraints": LinearConstraint(np.ones(3), 0, 1, keep_feasible=True)}, "keep_feasible"),
        ({"gtol": 1e-5}, "gtol cannot go with constraints"),
        ({"errors": True}, "errors cannot"),
        ({"history": True}, "history cannot"),
        ({"callback": print}, "callback cannot"),
        ({"line_search": jaxqn.fixed_step(1)}, "fixed step cannot"),
    ],
)
def test_mistakes_are_named(options, message):
    with pytest.raises((TypeError, ValueError), match=message):
        jaxqn.minimize(jnp.sum, np.zeros(3), **{"constraints": constraint(jnp.sum, 0)} | options)


def test_an_accelerator_stays_in_float32():
    def solve(caps):
        return frontier(caps, "float32").x

    text = jax.export.export(jax.jit(solve), platforms=["cuda"])(CAPS.astype("float32")).mlir_module()
    assert "f64>" not in text and "callback" not in text


def test_progress_counts_problems_and_not_rounds(capsys):
    simplex_in_units(POINTS, 1, 1, progress=True)
    assert "12/12" in capsys.readouterr().err.split("\r")[-1]
