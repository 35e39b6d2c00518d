"""Where a user's data and JAX's contexts meet a solve. Each is read as it is, or refused with the reason."""

import warnings

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest
import scipy.optimize
import xarray as xr
from jax.experimental import checkify

import jaxqn

pytestmark = pytest.mark.usefixtures("lenient")
TARGETS = np.arange(6.0).reshape(3, 2)


def distance(x, target):
    return jnp.sum((x - target) ** 2)


def line(p, t, y):
    return p[0] * (t - t[0]) + p[1] - y


def squares(p, t, y):
    return jnp.sum(line(p, t, y) ** 2)


ENTRIES = {
    "minimize": lambda *args: jaxqn.minimize(squares, np.zeros(2), args, maxiter=0),
    "least squares": lambda *args: jaxqn.least_squares(line, np.zeros(2), args, maxiter=0),
    "solver": lambda *args: jaxqn.solver(squares).init(np.zeros(2), *args),
}


@pytest.mark.parametrize("entry", ENTRIES)
def test_integers_that_would_wrap_are_refused(entry, float32):
    with pytest.raises(ValueError, match=r"args\[0\] holds 17.*wrap"):
        ENTRIES[entry](1_700_000_000_000 + 1000 * np.arange(20), np.arange(20.0))


def test_times_that_float32_blurs_get_a_warning_and_ordinary_data_none(float32):
    with pytest.warns(UserWarning, match=r"args\[0\] is float64"):
        ENTRIES["minimize"](1.7e9 + 10.0 * np.arange(20), np.arange(20.0))
    with warnings.catch_warnings(action="error"):
        ENTRIES["minimize"](2000 + np.arange(20) / 3, np.full(20, 0.1))


@pytest.mark.parametrize("form", [pd.DataFrame, xr.DataArray, lambda a: a.astype(">f8")])
def test_a_table_or_a_files_array_is_batched(form):
    result = jaxqn.minimize_batch(distance, np.zeros(2), (form(TARGETS),), in_axes=(None, 0))
    np.testing.assert_allclose(result.x, TARGETS, atol=1e-9)


def test_a_tables_columns_are_arrays():
    table = pd.DataFrame({"t": np.arange(5.0), "y": 2 * np.arange(5.0) + 1, "site": list("abcde")})
    result = jaxqn.least_squares(lambda p, d: p[0] * jnp.sqrt(d["t"]) ** 2 + p[1] - d.y, np.zeros(2), (table,))
    np.testing.assert_allclose(result.x, [2, 1])


def test_a_second_derivative_by_a_bound():
    def least(p):
        return jaxqn.minimize(lambda x: (x - p[0]) ** 2, 3.0, lower=p[1]).fun

    np.testing.assert_allclose(jax.hessian(least)(jnp.array([0.0, 1.0])), [[2, -2], [-2, 2]])


def test_an_error_bar_beside_an_unused_variable_has_a_gradient():
    def error(a):
        return jaxqn.minimize(lambda x: a * (x[0] - 1) ** 2, np.zeros(2), errors=True).stderr[0]

    assert jax.grad(error)(2.0) == pytest.approx(-1 / 8)


@pytest.mark.parametrize("form", ["devices", "vmap"])
def test_a_gradient_on_an_explicit_mesh(form):
    mesh = jax.make_mesh((3,), ("batch",))

    def total(targets):
        if form == "devices":
            return jaxqn.minimize_batch(distance, np.zeros(2), (targets,), in_axes=(None, 0), devices=mesh).x.sum()
        return jax.vmap(lambda target: jaxqn.minimize(distance, np.zeros(2), (target,)).x)(targets).sum()

    with jax.set_mesh(mesh):
        np.testing.assert_allclose(jax.grad(total)(jax.device_put(TARGETS, jax.P("batch"))), np.ones((3, 2)))


@pytest.mark.parametrize("transformation", [jax.vmap, jax.jacfwd])
def test_float64_inside_a_jitted_function(transformation, float32):
    @jax.jit
    def nearest(target):
        with jax.enable_x64(True):
            return jaxqn.minimize(distance, jnp.zeros_like(target, float), (target.astype(float),)).x.astype("float32")

    expected = [1, 2] if transformation is jax.vmap else np.eye(2)
    np.testing.assert_allclose(transformation(nearest)(jnp.array([1.0, 2.0])), expected, atol=1e-6)


@pytest.mark.parametrize("context", [jax.disable_jit, lambda: jax.transfer_guard("disallow")])
def test_scipys_face_in_any_context(context):
    with context():
        found = scipy.optimize.minimize(lambda x: np.sum((x - 1) ** 2), [0, 0], method=jaxqn.scipy_method)
    np.testing.assert_allclose(found.x, 1, atol=1e-5)


@pytest.mark.parametrize("gtol", [None, 1e-8])
def test_error_bars_under_a_transfer_guard(gtol):
    x0, target = jax.device_put((np.zeros(2), TARGETS[1]))
    with jax.transfer_guard("disallow"):
        result = jaxqn.minimize(distance, x0, (target,), errors=True, gtol=gtol)
    np.testing.assert_allclose(result.stderr, 0.5**0.5)


def test_checkify_reports_an_index_out_of_range():
    def solve(index):
        return jaxqn.minimize(lambda x: distance(x, jnp.asarray(TARGETS)[index]), np.zeros(2)).x

    error, _ = checkify.checkify(solve, checkify.index_checks)(7)
    assert "out-of-bounds" in error.get()


def with_ref(x):
    total = jax.new_ref(0.0)
    total[...] += distance(x, 1.0)
    return total[...]


def with_axis(target):
    return jaxqn.minimize(lambda x: distance(x, target + jax.lax.axis_index("i")), np.zeros(2)).x


def exported():
    solve = jax.jit(lambda target: jaxqn.minimize(distance, 0 * target, (target,)).x)
    return jax.export.export(solve)(jax.ShapeDtypeStruct(jax.export.symbolic_shape("n"), float))


@pytest.mark.parametrize(
    ("attempt", "reason"),
    [
        (lambda: jax.jit(lambda x0: jaxqn.minimize(with_ref, x0).x)(np.zeros(2)), "jax.Ref"),
        (lambda: jax.vmap(with_axis, axis_name="i")(TARGETS), "axis name"),
        (exported, "symbolic"),
    ],
)
def test_rare_features_are_refused_with_the_reason(attempt, reason):
    with pytest.raises((ValueError, TypeError), match=reason):
        attempt()


@pytest.mark.quick
def test_groups_of_different_sizes_are_pointed_to_the_recipe():
    groups = [np.ones(size) for size in range(3, 300)]
    with pytest.raises(ValueError, match=r"^args\[0\] is a list of 297 arrays, of lengths 3 to 299.{,150}recipes.md$"):
        jaxqn.minimize_batch(lambda x, y: jnp.sum((x - y) ** 2), 0.0, (groups,), in_axes=(None, 0))
