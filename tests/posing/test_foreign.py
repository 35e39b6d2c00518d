"""pandas's and SciPy's arrays, and what "auto" makes of a trace."""

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest
import scipy.sparse
from jax.experimental.sparse import BCOO

import jaxqn
from tests.helpers import assert_close, regression, ridge, ridge_solution

pytestmark = pytest.mark.usefixtures("lenient")


def test_a_dataframe_is_never_stale_and_a_series_is_an_array():
    frame = pd.DataFrame({"y": [1.0, 2.0]})
    for frame["y"] in ([1.0, 2.0], [3.0, 4.0]):  # noqa: B020
        by_methods = jaxqn.minimize(lambda x, f: jnp.sum((x - f["y"].to_numpy()) ** 2), np.zeros(2), (frame,))
        as_array = jaxqn.minimize(lambda x, y: jnp.sum(jnp.subtract(x, y) ** 2), 0 * frame["y"], (frame["y"],))
        batched = jaxqn.minimize_batch(lambda x, y: (x - y) ** 2, 0.0, (frame["y"],), in_axes=(None, 0))
        assert_close([by_methods.x, as_array.x, batched.x], [frame["y"]] * 3, 1e-6)


@pytest.mark.parametrize("kind", [scipy.sparse.csr_array, scipy.sparse.csc_matrix])
def test_scipys_sparse_matrices(kind):
    A, b = regression()
    A, penalties = np.maximum(A, 0), np.array([0.1, 1.0, 10.0])
    result = jaxqn.minimize_batch(ridge, np.zeros(4), (kind(A), b, penalties), in_axes=(None, None, None, 0))
    assert_close(result.x, [ridge_solution(A, b, penalty) for penalty in penalties], 1e-4)
    with pytest.raises(ValueError, match="sparse matrix must be shared"):
        jaxqn.minimize_batch(ridge, np.zeros(4), (kind(A), b, penalties), in_axes=(None, 0, None, 0))


@pytest.mark.parametrize("columns", [(), (2,)])
def test_a_large_sparse_matrix_gives_the_dense_answer_and_is_never_stale(columns):
    rng = np.random.default_rng(0)
    A, b = rng.normal(size=(900, 80)) * (rng.uniform(size=(900, 80)) < 0.5), rng.normal(size=(900, *columns))
    A[3], A[:, 5] = 0, 0

    def fun(x, A, penalty):
        return jnp.sum((A @ x - b) ** 2) / 2 + penalty / 2 * jnp.sum(x * x)

    for scale, make in ((1, scipy.sparse.csr_array), (2, lambda A: BCOO.fromdense(A, nse=40_000))):
        args, axes = (make(scale * A), np.array([1.0, 50.0])), (None, None, 0)
        result = jaxqn.minimize_batch(
            fun, np.zeros((80, *columns)), args, in_axes=axes, lanes=2, gtol=1e-6 if columns else None
        )
        assert_close(result.x, [ridge_solution(scale * A, b, penalty) for penalty in args[1]], 1e-6)
    slope = jax.grad(lambda p: jaxqn.minimize(fun, np.zeros((80, *columns)), (args[0], p), gtol=1e-9).x.sum())(1.0)
    assert slope == pytest.approx(jax.grad(lambda p: ridge_solution(2 * A, b, p).sum())(1.0))


@pytest.mark.quick
@pytest.mark.parametrize(
    ("rows", "n", "hidden", "kind"),
    [
        (10, 10, 0, "BFGS"),
        (200, 150, 0, "DiagonalLBFGS"),
        (9000, 150, 0, "BFGS"),
        (3 * 10**6, 150, 0, "MSBFGS"),
        (20_000, 600, 0, "BFGS"),
        (10**6, 600, 0, "MSBFGS"),
        (10**6, 2000, 0, "DiagonalLBFGS"),
        (2000, 60, 12, "BFGS"),
        (2000, 600, 60, "DiagonalLBFGS"),
    ],
)
def test_auto_weighs_the_objective_against_the_update(rows, n, hidden, kind):
    def fun(x, A):
        return jnp.sum((jnp.tanh(A @ x[0]) @ x[1] if hidden else A @ x[0]) ** 2)

    x0 = (np.zeros((n, hidden)), np.zeros(hidden)) if hidden else (np.zeros(n),)
    result = jax.eval_shape(lambda A: jaxqn.minimize(fun, x0, (A,)), jax.ShapeDtypeStruct((rows, n), float))
    assert type(result.hess_inv.method).__name__ == kind


def test_our_objectives_take_a_scipy_matrix_anywhere():
    A, b = map(np.asarray, regression())
    slopes = [jax.grad(jaxqn.problems.logistic)(np.ones(4), M, np.sign(b)) for M in (A, scipy.sparse.csr_array(A))]
    assert_close(*slopes)
