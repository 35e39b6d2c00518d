"""Seeded random solves, with every claim recomputed in NumPy: `python -m bench soak`."""

import collections
import itertools
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

import jaxqn
from bench.common import row, table, target

N, ROWS = 6, 12
FAMILIES = ("quadratic", "logistic", "valley", "barrier", "Poisson")
METHODS = {
    **{name: name for name in ("auto", "lbfgs", "ms_lbfgs", "bfgsRS", "ssbroyden", "almost_multisecant")},
    "diagonal": jaxqn.lbfgs(secant="biggs", diagonal=True),
    "ms_bfgs": jaxqn.ms_bfgs(scaling="limited"),
}


def objective(
    x: jax.Array, kind: jax.Array, R: jax.Array, c: jax.Array, scale: jax.Array, tilt: jax.Array
) -> jax.Array:
    z = x - c
    families = [
        lambda: jnp.sum((R @ z) ** 2) / 2,
        lambda: jnp.sum(jnp.logaddexp(0, R @ x)) + z @ z / 20,
        lambda: jnp.sum(100 * (z[1:] + 1 - (z[:-1] + 1) ** 2) ** 2 + z[:-1] ** 2),
        lambda: jnp.sum(x - jnp.exp(c) * jnp.log(x)),
        lambda: jnp.sum(jnp.exp(R @ z) - R @ z),
    ]
    return scale * jax.lax.switch(kind, families) + tilt @ x


def reference(
    x: np.ndarray, kind: int, R: np.ndarray, c: np.ndarray
) -> tuple[float, np.ndarray, np.ndarray, np.ndarray]:
    """Return the value, the gradient and the Hessian by hand, and the size of the terms that the gradient sums."""
    z = x - c
    if kind == 2:
        w, J = z + 1, np.eye(N)[1:] - 2 * (z[:-1] + 1)[:, None] * np.eye(N)[:-1]
        r, first = w[1:] - w[:-1] ** 2, np.arange(N) < N - 1
        H = 200 * J.T @ J + np.diag(np.append(2 - 400 * r, 0))
        return (
            100 * r @ r + z[:-1] @ z[:-1],
            200 * r @ J + 2 * z * first,
            H,
            200 * (np.abs(w[1:]) + w[:-1] ** 2) @ np.abs(J),
        )
    if kind == 3:
        return (
            np.sum(x - np.exp(c) * np.log(x)),
            1 - np.exp(c) / x,
            np.diag(np.exp(c) / x**2),
            1 + np.exp(c) / np.abs(x),
        )
    u, ridge = R @ (x if kind == 1 else z), 0.1 * (kind == 1)
    p, e = 1 / (1 + np.exp(-u)), np.exp(u)
    f, slope, bend = {0: (u * u / 2, u, 1 + 0 * u), 1: (np.logaddexp(0, u), p, p * (1 - p)), 4: (e - u, e - 1, e)}[kind]
    terms = (np.abs(slope) + (kind == 4) + bend * (np.abs(R) @ (np.abs(x) + np.abs(c)))) @ np.abs(R)
    return f.sum() + ridge * z @ z / 2, slope @ R + ridge * z, (R.T * bend) @ R + ridge * np.eye(N), terms


class Draw(NamedTuple):
    x0: np.ndarray
    kind: np.ndarray
    R: np.ndarray
    c: np.ndarray
    scale: np.ndarray
    lower: np.ndarray
    upper: np.ndarray
    l1: np.ndarray
    sound: np.ndarray  # it has a minimum, and a finite start


def draw(seed: int, count: int, dtype: str, region: str, chain: int | None) -> Draw:
    """Draw problems in runs of related ones, with solved, NaN, infinite and unbounded members mixed in."""
    rng, runs = np.random.default_rng(seed), np.arange(count) // (chain or 1)
    kind, R = rng.integers(len(FAMILIES), size=count)[runs], rng.normal(size=(count, ROWS, N))
    spread = 10 ** (rng.uniform(-1, 1, (count, 1, N)) * (2 if dtype == "float64" else 1))
    rotation = np.where(rng.uniform(size=(count, 1, 1)) < 0.5, np.linalg.qr(R[:, :N])[0], np.eye(N))
    R = np.where(kind[:, None, None] == 0, ((R * spread) @ rotation)[runs], R[runs] / 2)
    c = rng.normal(size=(count, N))[runs] * (1 + 0.03 * (np.arange(count) % (chain or 1)))[:, None]
    scale, x0 = (
        10 ** rng.uniform(-2, 1, count)[runs],
        c + rng.normal(size=(count, N)) * 10 ** rng.uniform(-1, 0.5, (count, 1)),
    )
    lower, upper, l1 = np.full((count, N), -np.inf), np.full((count, N), np.inf), np.zeros((count, N))
    if region != "free":
        lower = rng.choice([-np.inf, -1, 0, 0.3], (count, N))[runs]
        upper = np.maximum(lower, 0.1) + rng.choice([np.inf, np.inf, 0, 0.5, 2], (count, N))[runs]
    if region == "l1":
        l1 = (rng.choice([0, 0.1, 1], (count, N)) * scale[:, None])[runs]
    x0, special = np.where(kind[:, None] == 3, np.abs(x0), x0), rng.integers(40, size=count)
    x0[special == 0] = np.where(kind[:, None] == 3, np.exp(c), c)[special == 0]
    x0[special == 1, 0], scale[special == 2], scale[special == 3] = np.inf, np.nan, -1
    floats = [array.astype(dtype) for array in (R, c, scale, lower, upper, l1)]
    return Draw(x0.astype(dtype), kind.astype(np.int32), *floats, (special == 0) | (special > 3))


def faults(one: Draw, result: Any, dx: np.ndarray, gtol: float) -> list[str]:
    """Return what is false in one problem's result."""
    eps, found = float(np.finfo(result.x.dtype).eps), []
    x, jac, R, c, lower, upper, l1 = (np.asarray(v, float) for v in (result.x, result.jac, one.R, one.c, *one[5:8]))
    if result.status == jaxqn.Status.NON_FINITE_START:
        return ["a sound start was refused"] * bool(one.sound and (one.kind != 4 or eps < 1e-10))
    if not np.all(np.isfinite(x) & (lower <= x) & (x <= upper)):
        return ["x is not finite and feasible"]
    f, g, H, terms = (float(one.scale) * part for part in reference(x, one.kind, R, c))
    error = 20 * eps * (np.abs(terms) + np.abs(H) @ (np.abs(x) + np.abs(c)))
    if not abs(result.fun - f - l1 @ np.abs(x)) <= 50 * eps * (abs(f) + l1 @ np.abs(x)) + error @ (1 + np.abs(x)):
        found.append("fun is not the value at x")
    if not np.all((np.abs(jac - g) <= error) | (lower == upper)):
        found.append("jac is not the gradient at x")
    if result.status != jaxqn.Status.CONVERGED:
        return found + ["a bounded problem was called unbounded"] * bool(
            one.sound and result.status == jaxqn.Status.UNBOUNDED
        )
    if not np.all(np.abs(np.clip(np.clip(x, g - l1, g + l1), x - upper, x - lower)) <= gtol + error):
        found.append("success is false")
    free = (lower < x) & (x < upper) & ((x != 0) | (l1 == 0))
    H, expected = H[np.ix_(free, free)], np.zeros(N)
    if free.any() and one.sound and np.linalg.eigvalsh(H)[0] > 0 and (condition := np.linalg.cond(H)) < eps**-0.5:
        expected[free] = -np.linalg.solve(H, np.ones(free.sum()))
        if not np.abs(dx - expected).max() <= 10 * condition * eps**0.75 * np.abs(expected).max():
            found.append("the derivative is NaN" if np.isnan(dx).any() else "the derivative is wrong")
    return found


def trial(seed: int, count: int, method: str, dtype: str, region: str, chain: int | None) -> collections.Counter:
    """Solve one batch, and count its solves, its sound problems that were left unsolved, and each fault."""
    problems, gtol = draw(seed, count, dtype, region, chain), 1e-6 if dtype == "float64" else 1e-3
    limits = {} if region == "free" else {"lower": problems.lower, "upper": problems.upper}
    limits |= {"l1": problems.l1} if region == "l1" else {}

    def solve(tilt: jax.Array) -> tuple[jax.Array, jaxqn.Result]:
        options = {"method": METHODS[method], "chain": chain, "gtol": gtol, "maxiter": 2000, **limits}
        result = jaxqn.minimize_batch(
            objective, problems.x0, (*problems[1:5], tilt), in_axes=(0, 0, 0, 0, 0, None), **options
        )
        return result.x, result

    _, dx, result = jax.device_get(jax.jvp(solve, (np.zeros(N, dtype),), (np.ones(N, dtype),), has_aux=True))
    counts = collections.Counter(solves=count, sound=int(problems.sound.sum()))
    counts["unsolved"] = int(np.sum(problems.sound & (result.status != 0)))
    with np.errstate(all="ignore"):
        for i in range(count):
            counts.update(faults(*jax.tree.map(lambda leaf, i=i: leaf[i], (problems, result)), dx[i], gtol))
    return counts


def false_claims(counts: collections.Counter) -> dict[str, int]:
    return {name: count for name, count in counts.items() if name not in ("solves", "sound", "unsolved")}


def main(count: int = 4200) -> None:
    """Every method in every region, with the dtypes and the chains taking turns."""
    table("Soak", "method", "region", "dtype", "chain", "solves", "unsolved", "false claims")
    total = collections.Counter()
    for seed, (method, region) in enumerate(itertools.product(METHODS, ("free", "box", "l1"))):
        dtype, chain = ("float64", "float32")[seed % 2], (None, 10)[seed // 2 % 2]
        counts = trial(seed, count, method, dtype, region, chain)
        row(method, region, dtype, chain or "", count, counts["unsolved"], false_claims(counts) or 0)
        total += counts
    row("all", "", "", "", total["solves"], f"{total['unsolved']} of {total['sound']}", false_claims(total) or 0)
    target("soak, false claims", sum(false_claims(total).values()), most=0)
