"""What people really minimize, from 2 to 5,000 variables, with raw features and the starts that they would use."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from sklearn import datasets
from sklearn.preprocessing import PolynomialFeatures


class Case(NamedTuple):
    """`fun(x, *args)` from `x0`. Every array is float64, and is cast by the benchmark."""

    fun: Callable[..., jax.Array]
    x0: np.ndarray
    args: tuple[np.ndarray, ...] = ()
    lower: float | None = None
    has_minimum: bool = True


def _with_ones(X: np.ndarray) -> np.ndarray:
    return np.column_stack([X, np.ones(len(X))])


def squares(w: Any, X: Any, y: Any) -> Any:
    return jnp.mean((X @ w - y) ** 2)


def logistic(w: Any, X: Any, y: Any) -> Any:
    return jnp.sum(jnp.logaddexp(0, -y * (X @ w))) + w[:-1] @ w[:-1] / 2


def poisson(w: Any, X: Any, y: Any) -> Any:
    return jnp.mean(jnp.exp(X @ w) - y * (X @ w))


def large_units(rng: np.random.Generator, n: int = 33) -> Case:
    X = rng.normal(size=(300, n))
    y = X @ rng.normal(size=n) + rng.normal(size=300)
    X[:, rng.integers(n)] *= 1e7
    return Case(squares, np.zeros(n), (X, y))


def unix_times(rng: np.random.Generator) -> Case:
    X = rng.normal(size=(300, 40))
    y = X @ rng.normal(size=40) + rng.normal(size=300)
    X[:, 0] = 1.7e9 + 3e7 * rng.uniform(size=300)
    return Case(squares, np.zeros(40), (X, y))


def diabetes(rng: np.random.Generator, pairs: bool = False) -> Case:
    X, y = datasets.load_diabetes(return_X_y=True, scaled=False)
    rows = rng.permutation(len(y))[:400]
    X = PolynomialFeatures(2 if pairs else 1, interaction_only=True).fit_transform(X)
    return Case(squares, np.zeros(X.shape[1]), (X[rows], y[rows]))


def cancer(rng: np.random.Generator) -> Case:
    X, y = datasets.load_breast_cancer(return_X_y=True)
    rows = rng.permutation(len(y))[:500]
    return Case(logistic, np.zeros(31), (_with_ones(X[rows]), 2.0 * y[rows] - 1))


def claims(rng: np.random.Generator) -> Case:
    """Poisson counts, by age, income and region."""
    X = np.column_stack(
        [rng.uniform(18, 80, 1000), rng.lognormal(10, 0.5, 1000), np.eye(6)[rng.integers(6, size=1000)]]
    )
    y = rng.poisson(np.exp(X @ np.append([0.02, 1e-5], rng.normal(size=6) / 2 - 1)))
    return Case(poisson, np.zeros(8), (X, y.astype(float)))


def wide_logistic(rng: np.random.Generator) -> Case:
    X = rng.normal(size=(400, 4999)) * (rng.uniform(size=(400, 4999)) < 0.02) * rng.lognormal(size=4999)
    return Case(logistic, np.zeros(5000), (_with_ones(X), np.sign(X @ rng.normal(size=4999) + rng.normal(size=400))))


def _softmax(w: Any, X: Any, onehot: Any) -> Any:
    scores = X @ w.reshape(X.shape[1], -1)
    return -jnp.mean(jnp.sum(onehot * jax.nn.log_softmax(scores), axis=1)) + 1e-3 * w @ w / 2


def softmax(rng: np.random.Generator) -> Case:
    X, y = datasets.load_digits(return_X_y=True)
    rows = rng.permutation(len(y))[:1000]
    return Case(_softmax, np.zeros(650), (_with_ones(X[rows] / 16), np.eye(10)[y[rows]]))


def _random_intercepts(p: Any, groups: Any, t: Any, y: Any) -> Any:
    mean, slope, log_noise, effects = p[0], p[1], p[2], p[3:]
    errors = y - groups @ effects - slope * t
    return jnp.sum(errors**2 / 2 * jnp.exp(-2 * log_noise) + log_noise) + jnp.sum((effects - mean) ** 2) / 50


def hierarchical(rng: np.random.Generator) -> Case:
    groups = np.eye(50)[np.arange(500) % 50]
    t = rng.uniform(20, 60, 500)
    y = groups @ rng.normal(170, 5, 50) + 0.1 * t + 3 * rng.normal(size=500)
    return Case(_random_intercepts, np.zeros(53), (groups, t, y))


def _normal(p: Any, y: Any) -> Any:
    return jnp.sum((y - p[0]) ** 2 / 2 * jnp.exp(-2 * p[1]) + p[1])


def normal(rng: np.random.Generator) -> Case:
    return Case(_normal, np.zeros(2), (rng.normal(170, 8, 200),))


def _mixture(p: Any, y: Any) -> Any:
    parts = jax.nn.log_softmax(p[:2])[None] + jax.scipy.stats.norm.logpdf(
        y[:, None], p[None, 2:4], jnp.exp(p[None, 4:])
    )
    return -jnp.sum(jax.nn.logsumexp(parts, axis=1))


def mixture(rng: np.random.Generator) -> Case:
    """Two normals, from equal components."""
    return Case(_mixture, np.zeros(6), (np.append(rng.normal(-2, 1, 150), rng.normal(3, 0.7, 100)),))


def _evidence(p: Any, X: Any, y: Any) -> Any:
    Z = X * jnp.exp(-p[None, 2:])
    K = jnp.exp(2 * p[0] - jnp.sum((Z[:, None] - Z[None]) ** 2, axis=2) / 2)
    L = jnp.linalg.cholesky(K + jnp.exp(2 * p[1]) * jnp.eye(len(y), dtype=p.dtype))
    z = jax.scipy.linalg.solve_triangular(L, y, lower=True)
    return z @ z / 2 + jnp.sum(jnp.log(jnp.diag(L)))


def gaussian_process(rng: np.random.Generator) -> Case:
    """The second input is irrelevant."""
    X = rng.uniform(-3, 3, (40, 2))
    return Case(_evidence, np.zeros(4), (X, np.sin(X[:, 0]) + 0.1 * rng.normal(size=40)))


def _factors(p: Any, A: Any) -> Any:
    U, V = jnp.split(p.reshape(-1, 3), [len(A)])
    return jnp.sum((U @ V.T - A) ** 2)


def factorization(rng: np.random.Generator, constant: bool = False, lower: float | None = None) -> Case:
    A = rng.uniform(size=(20, 3)) ** 2 @ rng.uniform(size=(3, 15)) ** 2 + 0.01 * rng.normal(size=(20, 15))
    return Case(_factors, np.full(105, 0.5) if constant else rng.uniform(size=105), (A,), lower)


def _lennard_jones(p: Any) -> Any:
    atoms = p.reshape(-1, 3)
    first, second = np.triu_indices(len(atoms), 1)
    sixth = jnp.sum((atoms[first] - atoms[second]) ** 2, axis=1) ** -3
    return 4 * jnp.sum(sixth * sixth - sixth)


def atoms(rng: np.random.Generator, side: int = 3, layers: int = 2) -> Case:
    """With one layer the cluster is flat, which leads to a saddle."""
    grid = 1.15 * np.indices((side, side, layers)).reshape(3, -1).T
    return Case(_lennard_jones, (grid + 0.05 * rng.normal(size=grid.shape) * [1, 1, layers > 1]).ravel())


def _network(p: Any, t: Any, y: Any) -> Any:
    weights, biases, outputs = p[:-1].reshape(3, -1)
    return jnp.mean((jnp.tanh(t[:, None] * weights[None] + biases[None]) @ outputs + p[-1] - y) ** 2)


def network(rng: np.random.Generator, units: int = 16) -> Case:
    t = np.linspace(-3, 3, 100)
    return Case(_network, rng.normal(size=3 * units + 1) / 2, (t, np.sin(t)))


def _deblurring(x: Any, blur: Any, y: Any) -> Any:
    return jnp.sum((blur @ x - y) ** 2) / 2 + 1e-3 * jnp.sum(jnp.diff(x) ** 2)


def deconvolution(rng: np.random.Generator) -> Case:
    t = np.arange(200)
    blur = np.exp(-((t[:, None] - t) ** 2) / 18) / 7.5
    signal = np.repeat(rng.uniform(size=20) * (rng.uniform(size=20) < 0.6), 10)
    return Case(_deblurring, np.zeros(200), (blur, blur @ signal + 0.01 * rng.normal(size=200)), lower=0.0)


def _quartic(x: Any, A: Any) -> Any:
    return jnp.sum((A @ x) ** 4)


def flat(rng: np.random.Generator) -> Case:
    return Case(_quartic, rng.normal(size=100), (rng.normal(size=(100, 100)) / 10,))


CASES: dict[str, Callable[[np.random.Generator], Case]] = {
    "normal": normal,
    "Gaussian process": gaussian_process,
    "mixture": mixture,
    "claims": claims,
    "diabetes": diabetes,
    "small network": lambda rng: network(rng, 4),
    "breast cancer": cancer,
    "large units": large_units,
    "Unix times": unix_times,
    "network": network,
    "hierarchical": hierarchical,
    "atoms": atoms,
    "diabetes pairs": lambda rng: diabetes(rng, pairs=True),
    "flat minimum": flat,
    "factors": factorization,
    "factors, constant": lambda rng: factorization(rng, constant=True),
    "factors, positive": lambda rng: factorization(rng, lower=0.0),
    "flat atoms": lambda rng: atoms(rng, 6, 1),
    "deconvolution": deconvolution,
    "softmax": softmax,
    "wide logistic": wide_logistic,
}
