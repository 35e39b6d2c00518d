"""The linear solve behind derivatives."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

from jaxqn.linalg.conjugate import solve_symmetric
from tests.helpers import assert_close, spd

pytestmark = pytest.mark.quick


@jax.jit
def solve(A, b, M):
    return solve_symmetric(lambda v: A @ v, b, lambda v: M @ v, 2.0**-52)


@pytest.mark.parametrize(
    "guess", [np.eye(6), 1e300 * np.eye(6), np.diag([1.0, 0, 0, 0, 0, 0]), np.full((6, 6), np.nan)]
)
def test_a_poor_guess_never_changes_the_answer(guess):
    A, b = spd(6, condition=1e4), np.arange(6.0)
    assert_close(solve(A, b, guess), np.linalg.solve(A, b), 1e-8)
    assert not solve(A, 0 * b, guess).any()


def test_a_solve_that_fails_gives_nan():
    assert jnp.isnan(solve(np.diag([1.0, 1, 1, 1, 1, 0]), np.ones(6), np.eye(6))).all()
