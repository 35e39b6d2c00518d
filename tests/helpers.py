"""Objectives and drivers that several test files share."""

import functools
from pathlib import Path

import jax
import jax.numpy as jnp
import numpy as np

from jaxqn._pytrees import cast
from jaxqn.methods.base import make_pair
from jaxqn.xla.target import targeting

ROOT = Path(__file__).parents[1]
STORED = ROOT / "tests/stored"


def rosenbrock(x):
    return jnp.sum(100 * (x[1:] - x[:-1] ** 2) ** 2 + (1 - x[:-1]) ** 2)


def bowl(x):
    """Convex but not quadratic. Unlike Rosenbrock's valley, it does not amplify a difference in rounding."""
    return jnp.sum(jnp.linspace(1, 30, len(x)) * (x - 1) ** 2 + (x - 1) ** 4)


def ridge(x, A, b, penalty):
    return jnp.sum((A @ x - b) ** 2) / 2 + penalty / 2 * x @ x


def ridge_solution(A, b, penalty):
    return jnp.linalg.solve(A.T @ A + penalty * jnp.eye(A.shape[1]), A.T @ b)


def regression(m=12, n=4, seed=0):
    rng = np.random.default_rng(seed)
    return jnp.asarray(rng.normal(size=(m, n))), jnp.asarray(rng.normal(size=m))


def spd(n, seed=0, condition=20.0):
    Q, _ = np.linalg.qr(np.random.default_rng(seed).normal(size=(n, n)))
    return Q * np.geomspace(1, condition, n) @ Q.T


def secant_pairs(n, count, noise=0.0, seed=0, sizes=(0.5, 2.0)):
    """Random steps on a quadratic. Noise makes the overlaps asymmetric, and much of it makes them indefinite."""
    rng, A = np.random.default_rng(seed), spd(n, seed, 5.0)
    steps = rng.normal(size=(count, n)) * np.exp(rng.uniform(*np.log(sizes), size=(count, 1)))
    return [(s, A @ s + noise * np.linalg.norm(s) * rng.normal(size=n)) for s in steps]


@functools.partial(jax.jit, static_argnums=0)
def _update(cpu, method, model, s, y, g, excess, taken, Bs):
    with targeting(cpu):
        Bs = method.hessian_product(model, s) if Bs is None else Bs
        model = method.update(model, make_pair(s, y, s @ y, Bs, g, excess, taken))
    return model, jax.vmap(functools.partial(method.apply, model), out_axes=1)(jnp.eye(len(s)))


class Learner:
    """Feeds pairs to a method, and shows its inverse Hessian as a matrix. It can take an accelerator's route."""

    def __init__(self, method, n, cpu=True):
        self.cpu = cpu
        self.method = cast(method, float)
        self.model = self.method.init(jnp.zeros(n), jnp.asarray(method.initial_scale or 1.0, float))

    def learn(self, s, y, g=None, excess=0.0, taken=True, Bs=None):
        g = np.ones_like(s) if g is None else g
        self.model, H = _update(self.cpu, self.method, self.model, s, y, g, np.float64(excess), np.bool_(taken), Bs)
        return np.asarray(H)

    @property
    def notes(self):
        return {name: value.item() for name, value in self.method.diagnostics(self.model).items()}


def assert_close(actual, expected, tolerance=1e-9):
    """Compare relative to the largest entry."""
    expected = np.asarray(expected)
    np.testing.assert_allclose(actual, expected, rtol=0, atol=tolerance * np.abs(expected).max(), equal_nan=False)
