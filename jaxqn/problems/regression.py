"""Lee and Sun's sensing data, and the two objectives fitted to it."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxqn import _checks as check
from jaxqn._pytrees import Real
from jaxqn.linalg import dot
from jaxqn.posing.foreign import converted

DECAYS = {"easy": 10.0, "medium": 20.0, "hard": 30.0}


def sensing(
    key: Array,
    m: int = 200,
    n: int = 100,
    *,
    regime: str = "high",
    decay: str | Real = "medium",
    noise: Real = 10.0,
    signal: Real = 1.0,
) -> tuple[Array, Array]:
    """Draw an ill-conditioned classification problem on the device, and return `(A, b)`.

    A[i, j] = signal·b[i]·z[j] + noise·N[i, j]·c[j], with c[j] = exp(-decay·j / n) for j from 0,
    z and N standard normal, and b[i] = ±1. Use `jax.vmap` over keys for a batch.

    Args:
        key: A `jax.random` key.
        m: The number of samples.
        n: The number of features.
        regime: `"high"` signal, or `"low"`, which multiplies z[j] by 1 - c[j].
        decay: `"easy"`, `"medium"` or `"hard"` for 10, 20 or 30, or a number.
        noise: The size of the noise.
        signal: The size of the signal.
    """
    m = check.whole("m", m, 1)
    n = check.whole("n", n, 1)
    rate = DECAYS[check.choice("decay", decay, DECAYS)] if isinstance(decay, str) else decay
    label_key, signal_key, noise_key = jax.random.split(key, 3)
    b = jax.random.rademacher(label_key, (m,), dtype=float)
    c = jnp.exp(-jnp.asarray(rate, float) * jnp.arange(n, dtype=float) / n)
    z = signal * jax.random.normal(signal_key, (n,))
    if check.choice("regime", regime, ("high", "low")) == "low":
        z *= 1 - c
    return b[:, None] * z[None, :] + noise * jax.random.normal(noise_key, (m, n)) * c[None, :], b


@jax.custom_jvp
def _softplus(z: Array) -> Array:
    return jnp.maximum(z, 0) + jnp.log1p(jnp.exp(-jnp.abs(z)))


@_softplus.defjvp
def _(primals: tuple[Array], tangents: tuple[Array]) -> tuple[Array, Array]:
    # One exponential serves the value and the slope. Unlike abs, `where` has the right curvature at 0.
    (z,) = primals
    (dz,) = tangents
    small = jnp.exp(jnp.where(z >= 0, -z, z))
    return jnp.where(z >= 0, z, 0) + jnp.log1p(small), jnp.where(z >= 0, 1, small) / (1 + small) * dz


# Under jit, every trace has the same custom derivative, so what was compiled for one serves the next.
_jitted_softplus = jax.jit(_softplus)


def predict(A: Any, x: Array) -> Array:
    """Return A·x, for dense or sparse A."""
    A = converted(A)
    return dot(A, x) if isinstance(A, jax.Array) or not hasattr(A, "todense") else A @ x


def _penalized(losses: Array, x: Array, ridge: Real, weights: Array | None) -> Array:
    mean = jnp.mean(losses) if weights is None else jnp.sum(weights * losses) / jnp.sum(weights)
    return mean + ridge / 2 * jnp.sum(x * x)


def _signs(labels: Any) -> Any:
    labels = converted(labels)
    xp = jnp if isinstance(labels, jax.core.Tracer) else np
    labels = xp.asarray(labels)
    labels = labels.astype(labels.dtype if jnp.issubdtype(labels.dtype, jnp.floating) else float)
    negative = (labels == 0) | (labels == -1)
    one = xp.ones_like(labels)
    if xp is np and not np.all(valid := negative | (labels == 1)):
        raise ValueError(f"the labels of logistic must be ±1, or 0 and 1, but one is {labels[~valid][0]}")
    return xp.where(negative, -one, xp.where(labels == 1, one, np.nan * one))


def logistic(x: Array, A: Any, b: Array, ridge: Real = 0.0, weights: Array | None = None) -> Array:
    """Return the weighted mean of log(1 + exp(-b·Ax)), plus ridge/2·‖x‖². No margin overflows it.

    Args:
        x: The n coefficients.
        A: The m×n data, dense or sparse, SciPy's or JAX's.
        b: The m labels, each 1 or -1. A 0 or False is read as -1. Any other is an error, or if it is traced, NaN.
        ridge: The penalty λ.
        weights: A weight for each sample, or None for equal ones.
    """
    return _penalized(_jitted_softplus(-_signs(b) * predict(A, x)), x, ridge, weights)


def least_squares(x: Array, A: Any, b: Array, ridge: Real = 0.0, weights: Array | None = None) -> Array:
    """Return the weighted mean of (Ax - b)² / 2, plus ridge/2·‖x‖². The arguments are as for `logistic`."""
    return _penalized(jnp.square(predict(A, x) - b) / 2, x, ridge, weights)
