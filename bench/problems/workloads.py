"""The batched workloads. Each is an ordinary JAX objective, its inputs, and their batch axes."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import scipy.sparse
from jax.experimental.sparse import BCOO
from sklearn.datasets import load_digits

from jaxqn import problems

GTOL = 1e-6
MAXITER = 5000
RIDGE = 1e-3  # of the resampled regressions


class Workload(NamedTuple):
    """`fun(x, *args)` over a batch. `in_axes` is over `(x0, *args)`."""

    fun: Callable[..., jax.Array]
    x0: jax.Array
    args: tuple[jax.Array, ...]
    in_axes: tuple[int | None, ...]
    chain: int | None = None
    l1: np.ndarray | None = None  # a column, with a row for each problem

    @property
    def first(self) -> list[jax.Array]:
        """The start and the arguments of the first problem."""
        inputs = zip((self.x0, *self.args), self.in_axes, strict=True)
        return [value if axis is None else value[0] for value, axis in inputs]

    def mapped(self, solve: Callable[..., Any], chunk: int | str | None) -> Callable[..., Any]:
        """Apply `solve(f, x0)` to every problem: one at a time, in chunks of a size, or all at once by `"vmap"`.

        If the workload is chained, those are runs, along which each solve starts from the last solution.
        """

        def run(*inputs):
            def one(own):
                x0, *args = (shared if mine is None else mine for shared, mine in zip(inputs, own, strict=True))
                return solve(lambda x: self.fun(x, *args), x0)

            def along(run):
                return jax.lax.scan(lambda x, own: (one([x, *own[1:]]),) * 2, inputs[0], run)[1]

            own = [None if axis is None else value for value, axis in zip(inputs, self.in_axes, strict=True)]
            if self.chain:
                own = jax.tree.map(lambda value: value.reshape(-1, self.chain, *value.shape[1:]), own)
            each = along if self.chain else one
            out = jax.vmap(each)(own) if chunk == "vmap" else jax.lax.map(each, own, batch_size=chunk)
            return out.reshape(-1, out.shape[-1]) if self.chain else out

        return run

    def share_solved(self, x: Any, gtol: float = GTOL) -> float:
        """Recompute every gradient, and return the share that is small enough."""
        x, gradient = np.asarray(x), jax.jit(jax.grad(self.fun))
        args = [BCOO.from_scipy_sparse(arg) if scipy.sparse.issparse(arg) else arg for arg in self.args]
        own = [arg if axis is None else np.asarray(arg) for arg, axis in zip(args, self.in_axes[1:], strict=True)]
        g = np.array(
            [
                gradient(
                    one, *(arg if axis is None else arg[i] for arg, axis in zip(own, self.in_axes[1:], strict=True))
                )
                for i, one in enumerate(x)
            ]
        )
        residual = g if self.l1 is None else np.clip(x, g - self.l1, g + self.l1)  # x - shrink(x - g)
        return float(np.mean(np.abs(residual).max(axis=1) <= gtol))


def logistic(x: jax.Array, A: jax.Array, b: jax.Array, ridge: jax.Array, w: jax.Array | None = None) -> jax.Array:
    """The objective as a user would write it. Every solver gets this one."""
    return jnp.average(jnp.logaddexp(0, -b * (A @ x)), weights=w) + ridge / 2 * x @ x


def chained_rosenbrock(x: jax.Array) -> jax.Array:
    return jnp.sum(100 * (x[1:] - x[:-1] ** 2) ** 2 + (1 - x[:-1]) ** 2)


def sensing(seed: int = 0, count: int = 512) -> Workload:
    """Ridge logistic regressions, each with its own 400×100 data."""
    rng = np.random.default_rng(seed)
    draw = jax.vmap(lambda key, decay: problems.sensing(key, 400, 100, decay=decay, signal=0.1))
    A, b = draw(jax.random.split(jax.random.key(seed), count), rng.choice([10.0, 20.0, 30.0], count))
    ridge = jnp.asarray(rng.permutation(np.logspace(-5, -1, count)))
    return Workload(logistic, jnp.zeros(100), (A, b, ridge), (None, 0, 0, 0))


def path(seed: int = 0, count: int = 1000) -> Workload:
    """Regressions that share the digits: 10 labels × 5 folds × count / 50 penalties."""
    X, digit = load_digits(return_X_y=True)
    A = np.column_stack([X / 16, np.ones(len(X))])
    folds = np.random.default_rng(seed).permutation(len(X)) % 5
    grid = np.meshgrid(np.arange(10), np.arange(5), np.logspace(-6, 0, count // 50), indexing="ij")
    label, fold, ridge = (axis.ravel() for axis in grid)
    b, w = np.where(digit == label[:, None], 1.0, -1.0), 1.0 * (folds != fold[:, None])
    return Workload(logistic, jnp.zeros(65), tuple(map(jnp.asarray, (A, b, ridge, w))), (None, None, 0, 0, 0))


def multistart(seed: int = 0, count: int = 4096, n: int = 16) -> Workload:
    """The chained Rosenbrock function from random starts."""
    return Workload(chained_rosenbrock, jnp.asarray(np.random.default_rng(seed).uniform(-2, 2, (count, n))), (), (0,))


def chained(seed: int = 0) -> Workload:
    """`path`, with the penalty falling along runs of 20."""
    cold, order = path(seed), np.arange(1000).reshape(50, 20)[:, ::-1].ravel()
    return cold._replace(args=(cold.args[0], *(arg[order] for arg in cold.args[1:])), chain=20)


def lasso(seed: int = 0) -> Workload:
    """`chained`, with an L1 penalty in place of the ridge."""
    ridged = chained(seed)
    A, b, ridge, w = ridged.args
    return ridged._replace(args=(A, b, 0 * ridge, w), l1=np.tile(np.logspace(-1, -4, 20), 50)[:, None])


def text(seed: int = 0, m: int = 20_000, n: int = 47_000) -> Workload:
    """Ridge logistic regressions that share a sparse matrix of word counts: 5 folds × 20 penalties."""
    rng, frequency = np.random.default_rng(seed), 1 / np.arange(1, n + 1)
    words = rng.choice(n, 75 * m, p=frequency / frequency.sum())
    A = scipy.sparse.csr_array((np.ones(75 * m), (np.repeat(np.arange(m), 75), words)), (m, n))
    A = scipy.sparse.csr_array(scipy.sparse.diags_array(1 / np.sqrt((A * A).sum(axis=1))) @ A)
    A.indices, A.indptr = A.indices.astype(np.int32), A.indptr.astype(np.int32)
    score = A @ rng.normal(size=n)
    b = np.where(score - np.median(score) + 0.3 * score.std() * rng.normal(size=m) > 0, 1.0, -1.0)
    w = 1.0 * (rng.permutation(m) % 5 != np.repeat(np.arange(5), 20)[:, None])
    args = A, jnp.asarray(b), jnp.asarray(np.tile(np.logspace(-2, -7, 20), 5)), jnp.asarray(w)
    return Workload(logistic, jnp.zeros(n), args, (None, None, None, 0, 0), chain=20)


def costly(seed: int = 0, count: int = 32, correlated: bool = False) -> Workload:
    """Ridge logistic regressions that share 60,000×100 sensing data, so that evaluations are all the cost.

    The features differ in scale. If they are `correlated`, they are rotated at random too.
    """
    A, b = problems.sensing(jax.random.key(seed), 60_000, 100, decay=10.0, signal=0.02)
    if correlated:
        A = A @ jax.random.orthogonal(jax.random.key(seed + 1), 100)
    return Workload(logistic, jnp.zeros(100), (A, b, jnp.logspace(-5, -1, count)), (None, None, None, 0))


def _features(rng: np.random.Generator, rows: int, n: int) -> np.ndarray:
    """Return correlated columns, whose scales span a decade."""
    mixing = np.eye(n) + 0.3 / np.sqrt(n) * rng.normal(size=(n, n))
    return rng.normal(size=(rows, n)) @ (mixing * np.geomspace(1, 0.1, n))


def _resampled(
    losses: Callable[..., jax.Array], n: int, A: np.ndarray, y: np.ndarray, count: int, seed: int
) -> Workload:
    """Return ridge regressions with n variables, on Poisson's bootstrap of the rows. `losses` gives each row's."""

    def fun(x: jax.Array, A: jax.Array, y: jax.Array, w: jax.Array) -> jax.Array:
        return w @ losses(x, A, y) / w.sum() + RIDGE / 2 * x @ x

    weights = np.random.default_rng([seed, count]).poisson(1, (count, len(A))) / len(A)
    return Workload(fun, jnp.zeros(n), tuple(map(jnp.asarray, (A, y, weights))), (None, None, None, 0))


def bootstrap(seed: int = 0, rows: int = 20_000, count: int = 256) -> Workload:
    """Resamples of a logistic regression with 128 features."""
    rng = np.random.default_rng(seed)
    A = _features(rng, rows, 128)
    y = np.where(A @ rng.normal(0, 0.5, 128) > rng.logistic(size=rows), 1.0, -1.0)
    return _resampled(lambda x, A, y: jnp.logaddexp(0, -y * (A @ x)), 128, A, y, count, seed)


def counts(seed: int = 0, rows: int = 20_000, count: int = 512) -> Workload:
    """Resamples of a Poisson regression with 24 features."""
    rng = np.random.default_rng(seed)
    A = _features(rng, rows, 24)
    y = 1.0 * rng.poisson(np.exp(A @ rng.normal(0, 1 / 3, 24)))
    return _resampled(lambda x, A, y: jnp.exp(A @ x) - y * (A @ x), 24, A, y, count, seed)


def softmax(seed: int = 0, count: int = 100) -> Workload:
    """Resamples of a multinomial regression on the digits."""

    def losses(x: jax.Array, A: jax.Array, digit: jax.Array) -> jax.Array:
        scores = A @ x.reshape(-1, 10)
        return jax.nn.logsumexp(scores, axis=1) - jnp.sum(jax.nn.one_hot(digit, 10) * scores, axis=1)

    X, digit = load_digits(return_X_y=True)
    return _resampled(losses, 640, X / 16, digit, count, seed)


RESAMPLED = {"bootstrap": bootstrap, "counts": counts, "softmax": softmax}
WORKLOADS = {"sensing": sensing, "path": path, "multistart": multistart}
CHAINED = {"chained": chained, "lasso": lasso, "text": text}


def quadratic(x: jax.Array, spectrum: jax.Array) -> jax.Array:
    return jnp.sum(spectrum * x * x) / 2


def large(n: int = 10**6) -> tuple[jax.Array, jax.Array]:
    """Return the start and the spectrum of one float32 diagonal quadratic."""
    return jnp.ones(n, jnp.float32), jnp.asarray(np.logspace(0, 4, n), jnp.float32)
