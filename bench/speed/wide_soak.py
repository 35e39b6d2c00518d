"""The soak's problems with 33 to 200 variables, where the Hessian is never formed.

Each family's least value is known, so a success is judged by the value that NumPy finds at its point.
"""

import collections
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

import jaxqn

SIZES = (33, 80, 200)
FAMILIES = ("regression", "counts", "saddle", "runaway", "separable")
STRICT_MINIMA = FAMILIES[:3]
LEAST = 1.0  # of every family but the last, which has no minimum
NEAR = {"float64": 1e-5, "float32": 1e-3}  # what a success may leave, as a share of that
ACCEPTABLE = 2e-6  # and as a share of the fall of f, since small units make any gradient small


def _families(x: Any, R: Any, c: Any, xp: Any) -> list[Any]:
    """In the saddle and the runaway, the last variable is the special one."""
    u = R @ (x - c)
    v = R[:, :-1] @ (x - c)[:-1]
    return [
        lambda: LEAST + u @ u / 2,
        lambda: LEAST + xp.sum(xp.expm1(u) - u),
        lambda: LEAST + v @ v / 2 + (x[-1] ** 2 - 1) ** 2,
        lambda: LEAST + v @ v / 2 + xp.exp(-x[-1]),
        lambda: xp.sum(xp.logaddexp(0, -xp.sign(R @ c) * (R @ x))),
    ]


def objective(x: jax.Array, kind: jax.Array, R: jax.Array, c: jax.Array, scale: jax.Array, units: jax.Array) -> Any:
    return scale * jax.lax.switch(kind, _families(units * x, R, c, jnp))


def trial(seed: int, count: int, n: int, dtype: str) -> collections.Counter:
    """Solve one batch from 0, with f and the variables in units from 1e-4 to 1e4, and count as `soak.trial` does."""
    rng = np.random.default_rng(seed)
    kind = np.arange(count, dtype=np.int32) % len(FAMILIES)
    R = rng.normal(size=(count, 2 * n, n)) + rng.choice([0, 1], (count, 1, 1)) * rng.normal(size=(count, 2 * n, 1))
    c = rng.normal(size=(count, n))
    scale = 10 ** rng.uniform(-4, 4, count)
    odd = rng.uniform(size=(count, n)) < rng.choice([0, 2 / n, 1], (count, 1))  # no variable, a few, or all
    units = 10 ** (odd * rng.uniform(-4, 4, (count, n)))
    R, c, scale, units = (array.astype(dtype) for array in (R / np.sqrt(2 * n), c, scale, units))
    with jax.enable_x64(dtype == "float64"):
        x0 = np.zeros((count, n), dtype)
        result = jax.device_get(jaxqn.minimize_batch(objective, x0, (kind, R, c, scale, units), maxiter=2000))

    counts = collections.Counter(solves=count, strict=int(result.strict.sum()))
    for i, family in enumerate(kind):
        has_minimum = FAMILIES[family] != "separable"
        with np.errstate(all="ignore"):
            points = units[i] * result.x[i].astype(float), np.zeros(n)
            value, first = (_families(x, R[i].astype(float), c[i], np)[family]() for x in points)
        allowed = NEAR[dtype] * LEAST + ACCEPTABLE * (first - LEAST)
        counts["sound"] += has_minimum
        counts["unsolved"] += has_minimum and not result.success[i]
        if result.strict[i] and not (FAMILIES[family] in STRICT_MINIMA and value - LEAST <= NEAR[dtype] * LEAST):
            counts[f"a strict success is false: {FAMILIES[family]}"] += 1
        elif result.success[i] and not (has_minimum and value - LEAST <= allowed):
            counts[f"success is false: {FAMILIES[family]}"] += 1
    return counts
