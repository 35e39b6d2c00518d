"""A call never answers for old data, and never compiles what it has compiled before."""

import gc
import types
import weakref

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxqn
from jaxqn.programs import cache

pytestmark = pytest.mark.usefixtures("lenient")


def minimizer(fun, *args):
    result = jaxqn.minimize(fun, np.zeros(2), args, gtol=1e-4)
    assert result.success
    return pytest.approx(np.asarray(result.x), abs=1e-3)


def distance(x, centre):
    return jnp.sum((x - centre) ** 2)


@pytest.mark.quick
@pytest.mark.parametrize("x64", [True, False])
@pytest.mark.core
def test_a_change_at_any_depth_is_seen_without_compiling(x64, compilations):
    array, config, owner = np.ones(2), {"data": {"y": 0.0}}, types.SimpleNamespace(inner=types.SimpleNamespace(y=0.0))
    with jax.enable_x64(x64):
        for i in range(1, 4):
            array[:], config["data"]["y"], owner.inner.y = i, 10.0 * i, 100 * i
            assert minimizer(lambda x: distance(x - array - config["data"]["y"], owner.inner.y)) == [111 * i] * 2
            assert i == 1 or not compilations()
            compilations()


def test_a_rebound_variable_and_an_object_in_args_are_read_afresh():
    class Model:
        def loss(self, x):
            return distance(x, self.centre)

    model = Model()
    for centre in (1.0, 1.0, jnp.array(2.0), np.array([3.0, 3.0]), 4):
        model.centre = centre
        expected = np.broadcast_to(centre, 2)
        assert minimizer(lambda x: distance(x, centre)) == expected  # noqa: B023
        assert minimizer(model.loss) == expected
        assert minimizer(lambda x, m: m.loss(x), model) == expected


def test_numbers_in_nested_programs_and_exponents_are_told_apart():
    for c in (1.0, 2.0):
        assert minimizer(lambda x, c=c: jax.lax.fori_loop(0, 2, lambda _, f: f + distance(x, c), 0.0)) == [c, c]
        assert minimizer(lambda x, c=c: jnp.sum((x + 1) ** (2 * c) - 8 * x)) == [(4 / c) ** (1 / (2 * c - 1)) - 1] * 2


@pytest.mark.parametrize("custom", [jax.custom_jvp, pytest.param(jax.custom_vjp, marks=pytest.mark.core)])
def test_equal_values_with_different_derivatives_are_told_apart(custom):
    def slope(factor):
        f = custom(lambda x: jnp.sum(x * x))
        if custom is jax.custom_jvp:
            f.defjvp(lambda x, dx: (f(*x), (factor * x[0]) @ dx[0]))
        else:
            f.defvjp(lambda x: (f(x), x), lambda x, dy: (factor * x * dy,))
        return jaxqn.minimize(f, np.ones(2), gtol=0, maxiter=0).jac.tolist()

    assert [slope(2.0), slope(3.0), slope(np.full(2, 4.0)), slope(np.full(2, 5.0))] == [[k, k] for k in (2, 3, 4, 5)]


def test_equal_gradients_with_different_second_derivatives_are_told_apart():
    def sensitivity(curvature):
        gradient = jax.custom_jvp(lambda x: x)
        gradient.defjvp(lambda x, dx: (x[0], curvature * dx[0]))
        f = jax.custom_jvp(lambda x: x * x / 2)
        f.defjvp(lambda x, dx: (f(*x), gradient(*x) * dx[0]))
        return jax.grad(lambda a: jaxqn.minimize(lambda x, a: f(x) - a * x, 0.0, (a,), gtol=1e-9).x)(1.0)

    assert [sensitivity(1.0), sensitivity(4.0)] == pytest.approx([1, 0.25])


@pytest.mark.core
def test_callbacks_are_told_apart():
    for c in (1.0, 2.0):
        assert minimizer(lambda x, c=c: distance(x, jax.pure_callback(lambda: np.full(2, c), x))) == [c, c]


@pytest.mark.parametrize("wrap", [lambda f: f, jax.jit])
def test_no_data_is_kept_or_compiled_in(wrap, compilations):
    def solve(value):
        data = jnp.asarray(np.full((500, 2), value))
        assert minimizer(wrap(lambda x: distance(jax.nn.relu(x + 1), data + 1) / 500)) == [value] * 2
        return weakref.ref(data)

    first = solve(1.0)
    size, _ = len(cache._entries), compilations()
    others = [solve(value) for value in (2.0, 3.0)]
    gc.collect()
    assert not any(ref() is not None for ref in (first, *others))
    assert not compilations()
    assert len(cache._entries) == size


@pytest.mark.quick
@pytest.mark.core
def test_a_first_call_compiles_one_program(compilations):
    jaxqn.minimize(lambda x: jnp.sum(jnp.cosh(x - 3)), [0.0, 1.0, 2.0, 3.0, 4.0])
    jaxqn.minimize_batch(lambda x, c: jnp.sum(jnp.cosh(x - c)), np.zeros(5), (np.ones(9),), in_axes=(None, 0))
    assert compilations() == ["jit(solve)", "jit(solve_batch)"]


def test_transformations_outside_jit_reuse_their_programs(compilations):
    def solution(c):
        return jaxqn.minimize(lambda x: jnp.logaddexp(x - c, c - x), 0.0, gtol=1e-8).x

    for c in (1.0, 2.0):
        compilations()
        assert jax.grad(solution)(c) == pytest.approx(1)
        assert jax.vmap(solution)(np.full(2, c)) == pytest.approx(c, abs=1e-4)
    assert not compilations()


def with_root(x, a):
    root = jax.lax.custom_root(lambda y: y**3 - x, x, lambda _, y: jnp.cbrt(x), lambda g, y: y / g(1.0))
    return (root - a) ** 2


def with_relu(x, a):
    return (jax.nn.relu(x) - a) ** 2


@pytest.mark.parametrize(
    ("fun", "options"),
    [
        pytest.param(with_root, {}, marks=pytest.mark.core),
        (with_relu, {"errors": True}),
        (with_relu, {"errors": True, "gtol": 1e-9}),
    ],
)
def test_a_custom_derivative_compiles_once(fun, options, compilations):
    assert jaxqn.minimize(fun, 1.0, (2.0,), **options).success
    compilations()
    assert jaxqn.minimize(fun, 1.0, (3.0,), **options).success
    assert compilations() == []
