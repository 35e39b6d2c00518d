"""Whatever we do to an objective for speed, it gives what `jax.jit(jax.value_and_grad(f))` gives."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.sparse
from jax import lax
from jax.experimental.sparse import BCOO

import jaxqn

pytestmark = pytest.mark.usefixtures("lenient")
N = 6
SPECIAL = [np.nan, np.inf, -np.inf, 0.0, -0.0, -1.0]

# Each takes a vector, a vector of data and a number. Those that XLA compiles as one kernel come first.
PIECES = [
    lambda v, d, c: jnp.sin(v) * d + jnp.cos(c * v),
    lambda v, d, c: jnp.exp(-(v**2)) / d - jnp.expm1(jnp.tanh(v)),
    lambda v, d, c: jnp.log(v + d) + 0 * d,
    lambda v, d, c: jnp.sqrt(jnp.abs(v)) + jnp.abs(v) ** c,
    lambda v, d, c: jnp.where(v > 0, jnp.log1p(v), d),
    lambda v, d, c: jnp.where(jnp.isnan(d), 0, v * d),
    lambda v, d, c: jnp.maximum(v, d) - jnp.clip(v, -c, c),
    lambda v, d, c: jnp.logaddexp(v, d) + jax.nn.relu(v) + jax.nn.sigmoid(v),
    lambda v, d, c: jax.nn.softmax(v) * jnp.max(v * d) + jnp.prod(v),
    lambda v, d, c: jnp.cumsum(v)[::-1] + jnp.roll(v, 2) * jnp.pad(d[1:], (1, 0)),
    lambda v, d, c: jnp.outer(v, d) @ v / N,
    lambda v, d, c: lax.erf(v) + lax.lgamma(1 + v * v) + jnp.arctan2(v, d),
    lambda v, d, c: lax.cond(v[0] > 0, lambda: c * v, lambda: v / d),
    lambda v, d, c: lax.scan(lambda a, b: (c * a + b, jnp.tanh(a)), d[0], v)[1],
    lambda v, d, c: jax.jit(lambda v: v * d - c)(v) + lax.stop_gradient(jnp.floor(v)),
    lambda v, d, c: v[np.array([0, 0, 5, 2, 2, 1])] + d.at[np.array([1, 1, 4])].add(v[:3]),
    lambda v, d, c: jnp.sort(v) * d + lax.top_k(v, 1)[0],
    lambda v, d, c: jnp.linalg.solve(jnp.eye(N) + jnp.outer(v, v), d),
    lambda v, d, c: jnp.abs(jnp.fft.fft(v + d)) + jnp.convolve(v, d[:3], "same"),
    lambda v, d, c: jax.checkpoint(lambda v: jnp.sinh(jnp.tanh(v)) * c)(v),
    lambda v, d, c: v * jax.random.normal(jax.random.key(3), (N,), v.dtype) + jnp.interp(v, jnp.arange(N) - 2.0, d),
    lambda v, d, c: jnp.mean(jnp.cos(v[:, None] * jnp.linspace(0, 1, 5000, dtype=v.dtype)), axis=1),
]


def assert_same(result, expected, tolerance):
    for ours, theirs in zip((result.fun, result.jac), expected, strict=True):
        size = np.abs(theirs[np.isfinite(theirs)]).max(initial=1)
        np.testing.assert_allclose(ours, theirs, rtol=tolerance, atol=tolerance * size)


@pytest.mark.parametrize(
    ("seed", "lanes"),
    [(0, 3), pytest.param(1, 1, marks=pytest.mark.core), (2, 1), pytest.param(3, 3, marks=pytest.mark.core)],
)
def test_random_objectives(seed, lanes):
    rng, dtype = np.random.default_rng(seed), ("float64", "float32")[seed % 2]
    # Every piece is in some objective, and the first two objectives are small enough to be one kernel.
    chosen = rng.permutation([*range(seed % 2, len(PIECES) if seed > 1 else 15, 2)])

    def objective(numbers):
        def fun(x, data):
            parts = (
                PIECES[i](PIECES[j](x, data, c), data, c)
                for i, j, c in zip(chosen, np.roll(chosen, 1), numbers, strict=True)
            )
            return sum(jnp.sum(part) for part in parts)

        return fun

    starts, data = rng.uniform(0.1, 1, (2, 23, N)).astype(dtype)
    starts[4:9] -= 0.5
    for row, value in enumerate(SPECIAL):
        data[10 + row, rng.integers(N)], starts[16 + row, rng.integers(N)] = value, 0.0 if row < 3 else value
    fun, options = objective(rng.uniform(0.5, 2, len(chosen)).tolist()), {"maxiter": 0, "gtol": 0}
    with jax.enable_x64(dtype == "float64"):
        plain = jax.jit(jax.value_and_grad(fun))
        result = jaxqn.minimize_batch(fun, starts, (data,), lanes=lanes, **options)
        for i in range(len(starts)):
            one = jax.tree.map(lambda leaf, i=i: np.asarray(leaf)[i], result)
            assert_same(one, jax.device_get(plain(starts[i], data[i])), 1e-3 if dtype == "float32" else 1e-9)


@pytest.mark.parametrize("bad", [pytest.param(np.nan, marks=pytest.mark.core), np.inf])
def test_a_packed_sparse_matrix_reads_only_what_its_entries_touch(bad):
    rng = np.random.default_rng(0)
    rows, columns = rng.integers(1, 900, 40_000), rng.integers(1, 300, 40_000)  # with duplicates
    A = BCOO((rng.normal(size=40_000) / 9, np.column_stack([rows, columns])), shape=(900, 300))

    def fun(x, A, weights):
        fitted = A @ (x + jnp.zeros(300).at[0].set(bad))
        return jnp.sum(jnp.where(jnp.isfinite(fitted), fitted**2, 0)) + jnp.sum(jnp.sqrt((A @ x) ** 2 + weights))

    x, weights = rng.normal(size=300), 1.0 * (np.arange(900) > 0)  # the first row's cotangent is not finite
    expected = jax.device_get(jax.jit(jax.value_and_grad(fun))(x, A, weights))
    assert np.isfinite(expected[1]).all()
    for matrix in (A, scipy.sparse.coo_array((np.asarray(A.data), (rows, columns)), A.shape)):
        assert_same(jaxqn.minimize(fun, x, (matrix, weights), gtol=0, maxiter=0), expected, 1e-9)


def test_a_step_does_not_pack(monkeypatch):
    monkeypatch.delattr("jaxqn.programs.sparse.packed")
    A, solver = (
        scipy.sparse.eye_array(40_000),
        jaxqn.solver(lambda x, A: jnp.sum((jaxqn.problems.regression.predict(A, x) - 1) ** 2)),
    )
    assert solver.result(solver.step(solver.init(np.zeros(40_000), A), A)).nfev == 2
