"""Curve fits: one model, and a batch of noisy data sets for it."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np

COUNT = 20_000
GRID = [axis.ravel() for axis in np.meshgrid(np.arange(11.0), np.arange(11.0))]
TIMES = np.linspace(0, 12, 64)
WEIGHTINGS = np.array([0, 10, 20, 30, 50, 75, 100, 150, 200, 300, 400, 600, 800, 1000.0])


class Fit(NamedTuple):
    """`model(x, xp)` gives the expected data, with `xp` as NumPy or `jax.numpy`."""

    model: Callable[..., Any]
    truth: np.ndarray
    x0: np.ndarray
    data: np.ndarray
    box: dict[str, np.ndarray]

    def residual(self, x: Any, y: Any) -> Any:
        return self.model(x, jnp) - y

    def objective(self, x: Any, y: Any) -> Any:
        return jnp.sum(self.residual(x, y) ** 2) / 2

    def astype(self, dtype: str) -> "Fit":
        box = {name: bound.astype(dtype) for name, bound in self.box.items()}
        return self._replace(x0=self.x0.astype(dtype), data=self.data.astype(dtype), box=box)

    def squares(self, x: Any) -> np.ndarray:
        """Recompute each fit's sum of squares in float64."""
        with np.errstate(all="ignore"):
            return np.sum((self.model(np.asarray(x, float).T[:, :, None], np) - self.data.astype(float)) ** 2, axis=1)


def _peak(x: Any, xp: Any) -> Any:
    (a, u0, v0, w, c), (u, v) = x, (axis.astype(x.dtype) for axis in GRID)
    return a * xp.exp(-((u - u0) ** 2 + (v - v0) ** 2) / (2 * w**2)) + c


def _decay(x: Any, xp: Any) -> Any:
    (a, p, b, q), t = x, TIMES.astype(x.dtype)
    return a * xp.exp(-t / p) + b * xp.exp(-t / q)


def _diffusion(x: Any, xp: Any) -> Any:
    (s, f, d, e), t = x, WEIGHTINGS.astype(x.dtype)
    return s * (f * xp.exp(-t * d) + (1 - f) * xp.exp(-t * e))


def _drawn(model: Any, low: list[float], high: list[float], seed: int, count: int) -> tuple[Any, ...]:
    rng = np.random.default_rng(seed)
    truth = rng.uniform(low, high, (count, len(low)))
    return rng, truth, model(truth.T[:, :, None], np)


def peak(seed: int = 0, count: int = COUNT) -> Fit:
    """A Gaussian spot on a background, in Poisson counts."""
    rng, truth, mean = _drawn(_peak, [50, 4, 4, 1, 5], [500, 6, 6, 2, 20], seed, count)
    y = rng.poisson(mean).astype(float)
    return Fit(_peak, truth, np.column_stack(np.broadcast_arrays(np.ptp(y, axis=1), 5, 5, 1.5, y.min(axis=1))), y, {})


def decay(seed: int = 0, count: int = COUNT) -> Fit:
    """Two lifetimes, in Poisson counts."""
    rng, truth, mean = _drawn(_decay, [500, 0.3, 300, 2.5], [2000, 0.6, 1000, 4], seed, count)
    y = rng.poisson(mean).astype(float)
    return Fit(_decay, truth, np.column_stack(np.broadcast_arrays(y[:, 0] / 2, 0.5, y[:, 0] / 2, 3)), y, {})


def diffusion(seed: int = 0, count: int = COUNT) -> Fit:
    """A fast and a slow rate, in a box."""
    rng, truth, mean = _drawn(_diffusion, [0.9, 0.1, 0.02, 0.0005], [1.1, 0.3, 0.08, 0.002], seed, count)
    box = {"lower": np.array([0, 0, 0.005, 0]), "upper": np.array([2, 1, 0.2, 0.004])}
    x0 = np.tile([1, 0.1, 0.01, 0.001], (count, 1))
    return Fit(_diffusion, truth, x0, mean + 0.01 * rng.normal(size=mean.shape), box)


FITS = {"peak": peak, "decay": decay, "diffusion": diffusion}
