"""Products that take another form inside a kernel, against NumPy's."""

import jax
import numpy as np
import pytest

from jaxqn.linalg.products import minor_product
from jaxqn.xla.target import inside_kernel
from tests.helpers import assert_close

pytestmark = [pytest.mark.quick, pytest.mark.core]


@pytest.mark.parametrize("n", [1, 20, 40])
def test_a_minor_product_in_either_order(n):
    rng = np.random.default_rng(n)
    A = rng.normal(size=(n, n))
    v = rng.normal(size=n)
    with inside_kernel():
        right, left = jax.jit(lambda A, v: (minor_product(A, v), minor_product(v, A)))(A, v)
    assert_close(right, A @ v, 1e-12)
    assert_close(left, v @ A, 1e-12)
