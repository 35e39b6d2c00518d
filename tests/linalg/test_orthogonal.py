"""Gram-Schmidt sweeps against NumPy."""

import numpy as np
import pytest

from jaxqn.linalg import orthogonal
from tests.helpers import assert_close

pytestmark = pytest.mark.quick
RNG = np.random.default_rng(0)


@pytest.mark.parametrize("n", [4, 40])
def test_factor(n):
    A, b = RNG.normal(size=(n, 60)) / 8, RNG.normal(size=60)
    A[2] = 0
    L, c = orthogonal.factor(A, b, 1e-14)
    assert_close(L @ L.T, A @ A.T)
    assert_close(L @ c, A @ b)
    assert c @ c == pytest.approx(b @ np.linalg.pinv(A) @ A @ b)


def test_inverse_root():
    W, S = RNG.normal(size=(2, 4, 4))
    T = orthogonal.inverse_root(W, np.float64(2), (S + S.T) / 10)
    assert_close(T.T @ T, np.linalg.inv(W @ W.T + 2 * np.eye(4) + (S + S.T) / 10))
