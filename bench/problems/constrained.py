"""Constrained problems whose answers are known: portfolios, planted convex programs, and a monotone fit."""

from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
import scipy.optimize

import jaxqn


class Portfolios(NamedTuple):
    """The best mean return on a simplex, with a limit on the variance."""

    returns: np.ndarray
    covariances: np.ndarray
    caps: np.ndarray

    @classmethod
    def drawn(cls, count: int = 4096, assets: int = 30, seed: int = 0) -> "Portfolios":
        rng = np.random.default_rng(seed)
        factors = 0.08 * rng.normal(size=(count, assets, 5))
        covariances = factors @ factors.mT + np.eye(assets) * rng.uniform(0.1, 0.3, (count, 1, assets)) ** 2
        caps = covariances.mean((1, 2)) * rng.uniform(1, 6, count)  # equal weights meet them
        return cls(rng.uniform(0.02, 0.12, (count, assets)), covariances, caps)

    @property
    def start(self) -> np.ndarray:
        return np.full_like(self.returns[0], 1 / self.returns.shape[1])

    def ours(self) -> jaxqn.Result:
        limits = [
            jaxqn.constraint(lambda w, *_: w.sum(), 1, 1),
            jaxqn.constraint(lambda w, _, covariance: w @ covariance @ w, upper=self.caps),
        ]
        args = self.returns, self.covariances
        return jaxqn.minimize_batch(
            lambda w, returns, _: -returns @ w, self.start, args, in_axes=(None, 0, 0), lower=0, constraints=limits
        )

    def slsqp(self, number: int, ftol: float) -> float:
        """Return the least value that SLSQP finds for one, with exact gradients in NumPy."""
        returns, covariance, cap = (part[number] for part in self)
        limits = [
            {"type": "eq", "fun": lambda w: w.sum() - 1, "jac": np.ones_like},
            {"type": "ineq", "fun": lambda w: cap - w @ covariance @ w, "jac": lambda w: -2 * covariance @ w},
        ]
        options = {"method": "SLSQP", "bounds": scipy.optimize.Bounds(0), "constraints": limits, "tol": ftol}
        return scipy.optimize.minimize(lambda w: -returns @ w, self.start, jac=lambda w: -returns, **options).fun


class Planted(NamedTuple):
    """Convex programs that are built around their solutions and multipliers, in random units."""

    x: np.ndarray
    multipliers: np.ndarray
    sizes: np.ndarray  # of the variables
    x0: np.ndarray
    args: tuple[np.ndarray, ...]
    lower: np.ndarray
    upper: np.ndarray

    @classmethod
    def drawn(cls, count: int, n: int, m: int, decades: float, seed: int = 0) -> "Planted":
        """A third of the constraints are equalities, a third are quadratic and hold, and the rest have room.

        The units of f and of each constraint span twelve decades, and those of each variable so many `decades`.
        """
        rng = np.random.default_rng(seed)
        z, A = rng.normal(size=(count, n)), rng.normal(size=(count, m, n))
        root = rng.normal(size=(count, n, n)) * np.logspace(0, -1, n) / n**0.5
        kind = np.arange(m) % 3
        bends = (kind > 0) * rng.uniform(0, 0.5, (count, m))
        forces = np.where(kind == 0, rng.normal(size=(count, m)), (kind == 1) * rng.uniform(0.1, 1, (count, m)))
        H = root @ root.mT + 0.05 * np.eye(n)
        slope = -np.einsum("bij,bj->bi", H, z) - np.einsum("bm,bmn->bn", forces, A + bends[..., None] * z[:, None])
        limits = np.einsum("bmn,bn->bm", A, z) + bends * np.sum(z * z, 1, keepdims=True) / 2 + (kind == 2)
        of_f, of_c = 10 ** rng.uniform(-6, 6, count), 10 ** rng.uniform(-6, 6, (count, m))
        sizes = 10 ** (rng.uniform(-3, 3, (count, 1)) + decades * rng.uniform(-0.5, 0.5, (count, n)))
        x0 = sizes * rng.normal(size=(count, n)) * (np.arange(count)[:, None] % 2 if not decades else 1)
        args = H, slope, A, bends, of_f, of_c, sizes
        lower = np.where(kind == 0, of_c * limits, -np.inf)
        return cls(sizes * z, -forces * of_f[:, None] / of_c, sizes, x0, args, lower, of_c * limits)

    def ours(self, dtype: str) -> jaxqn.Result:
        def fun(x: Any, H: Any, slope: Any, A: Any, bends: Any, of_f: Any, of_c: Any, sizes: Any) -> Any:
            z = x / sizes
            return of_f * z @ (H @ z / 2 + slope)

        def values(x: Any, H: Any, slope: Any, A: Any, bends: Any, of_f: Any, of_c: Any, sizes: Any) -> Any:
            z = x / sizes
            return of_c * (A @ z + bends * (z @ z) / 2)

        args = tuple(arg.astype(dtype) for arg in self.args)
        limits = jaxqn.constraint(values, self.lower, self.upper)
        return jaxqn.minimize_batch(fun, self.x0.astype(dtype), args, constraints=limits)


def monotone(y: Any) -> jaxqn.Result:
    """Return the nearest sequence that never falls."""
    rising = jaxqn.constraint(jnp.diff, lower=0)
    return jaxqn.minimize(lambda x: jnp.sum((x - y) ** 2), jnp.zeros_like(y), constraints=rising, maxiter=10_000)
