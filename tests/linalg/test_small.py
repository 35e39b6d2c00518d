"""The small factorizations, against NumPy's."""

import jax
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from jaxqn import linalg
from jaxqn.xla.target import inside_kernel, targeting
from tests.helpers import assert_close, spd


def on(cpu, function):
    return jax.jit(targeting(cpu)(lambda *args: function(*args)))


@pytest.mark.parametrize(("n", "cpu"), [(1, True), (2, False), (5, True), (5, False), (12, False)])
def test_eigenvalues(n, cpu):
    eigen = on(cpu, linalg.eigen)
    for seed in range(10):
        root = np.random.default_rng(seed).normal(size=(n, n)) * np.logspace(0, -seed, n)[:, None]
        for A in (root + root.T, root @ root.T, np.ones((n, n)), np.eye(n)):
            values, Q = map(np.asarray, eigen(A))
            assert_close(np.sort(values), np.linalg.eigvalsh(A), 1e-13)
            assert_close(Q * values @ Q.T, A, 1e-13)


@pytest.mark.parametrize(("dtype", "condition"), [("float64", 1e12), ("float32", 1e4)])
def test_a_polar_iteration_of_fixed_length_is_long_enough(dtype, condition):
    rotation, _ = np.linalg.qr(np.random.default_rng(0).normal(size=(6, 6)))
    A = rotation * np.geomspace(1, condition, 6)
    assert_close(on(False, linalg.polar)(A.astype(dtype), np.linalg.inv(A).astype(dtype)), rotation, 1e-3)


@given(seed=st.integers(0, 10**6), power=st.integers(-200, 200))
def test_a_triangle_of_any_rank_and_scale(seed, power):
    D = np.random.default_rng(seed).normal(size=(4, 3))[[0, 1, 1, 2, 3]] * np.array([1, 1, 1, 0, 1])[:, None]
    R = np.asarray(jax.jit(linalg.triangle)(D * 10.0**power)) / 10.0**power
    assert not np.tril(R, -1).any()
    assert_close(R.T @ R, D @ D.T, 1e-13)


def test_definiteness():
    assert [bool(linalg.is_definite(spd(5) - shift * np.eye(5))) for shift in (0.99, 1.01, np.nan)] == [
        True,
        False,
        False,
    ]


@pytest.mark.parametrize("spoiler", [np.nan, np.inf])
def test_an_entry_that_is_not_finite_spoils_only_the_blocks_that_hold_it(spoiler):
    A = np.arange(16.0).reshape(4, 4)
    A[0, 2] = spoiler
    sums = linalg.leading_sums(A)
    assert sums[:2].tolist() == [0, 10]
    assert np.all(sums[2:] > 1e300)
    stack = np.array([np.pad(np.ones((k, k)), (0, 4 - k)) for k in (1, 2, 3, 4)])
    norms = linalg.squared_norms(stack, A)
    assert norms[:2].tolist() == [0, 42]
    assert np.all(norms[2:] > 1e300)


@pytest.mark.parametrize("inner", [1, 8, 9, 27])
def test_a_product_inside_a_kernel(inner):
    A, B = (np.random.default_rng(0).normal(size=shape) for shape in ((5, inner), (inner, 300)))
    assert_close(jax.jit(inside_kernel()(lambda A, B: linalg.dot(A, B)))(A, B), A @ B, 1e-14)
