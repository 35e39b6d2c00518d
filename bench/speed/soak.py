"""Seeded random solves, with every claim recomputed in NumPy: `python -m bench soak`."""

import collections
import itertools
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

import jaxqn
from bench.common import row, table, target
from bench.speed import wide_soak

N, ROWS = 6, 12
WIDE_COUNT = 200
DTYPES = ("float64", "float32")
FAMILIES = ("quadratic", "logistic", "valley", "barrier", "Poisson", "curve")
SUMS_OF_SQUARES = (0, 2, 5)
LEVELS = np.cos(np.arange(ROWS))
METHODS = {
    **{name: name for name in ("auto", "lbfgs", "ms_lbfgs", "bfgsRS", "ssbroyden", "almost_multisecant")},
    "diagonal": jaxqn.lbfgs(secant="biggs", diagonal=True),
    "ms_bfgs": jaxqn.ms_bfgs(scaling="limited"),
}


def objective(
    x: jax.Array, kind: jax.Array, R: jax.Array, c: jax.Array, scale: jax.Array, units: jax.Array, tilt: jax.Array
) -> jax.Array:
    x = units * x
    z = x - c
    families = [
        lambda: jnp.sum((R @ z) ** 2) / 2,
        lambda: jnp.sum(jnp.logaddexp(0, R @ x)) + z @ z / 20,
        lambda: jnp.sum(100 * (z[1:] + 1 - (z[:-1] + 1) ** 2) ** 2 + z[:-1] ** 2),
        lambda: jnp.sum(x - jnp.exp(c) * jnp.log(x)),
        lambda: jnp.sum(jnp.exp(R @ z) - R @ z),
        lambda: jnp.sum((jnp.sinh(R @ z) - LEVELS.astype(x.dtype)) ** 2) / 2,
    ]
    return scale * (jax.lax.switch(kind, families) + tilt @ x)


def residual(x: jax.Array, kind: jax.Array, R: jax.Array, c: jax.Array, scale: jax.Array, units: jax.Array) -> Any:
    z = units * x - c
    valley = 2**0.5 * jnp.concatenate([10 * (z[1:] + 1 - (z[:-1] + 1) ** 2), z[:-1], jnp.zeros(2, x.dtype)])
    curve = jnp.sinh(jnp.where(kind == 5, R @ z, 0)) - LEVELS.astype(x.dtype)
    return jnp.sqrt(scale) * jnp.where(kind == 0, R @ z, jnp.where(kind == 2, valley, curve))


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
    r = np.sinh(u) - LEVELS
    f, slope, bend = {
        0: (u * u / 2, u, 1 + 0 * u),
        1: (np.logaddexp(0, u), p, p * (1 - p)),
        4: (e - u, e - 1, e),
        5: (r * r / 2, r * np.cosh(u), np.cosh(u) ** 2 + r * np.sinh(u)),
    }[kind]
    terms = (np.abs(slope) + (kind >= 4) + np.abs(bend) * (np.abs(R) @ (np.abs(x) + np.abs(c)))) @ np.abs(R)
    return f.sum() + ridge * z @ z / 2, slope @ R + ridge * z, (R.T * bend) @ R + ridge * np.eye(N), terms


class Draw(NamedTuple):
    x0: np.ndarray
    kind: np.ndarray
    R: np.ndarray
    c: np.ndarray
    scale: np.ndarray
    units: np.ndarray  # the solver's variables are x / units, and its start, bounds and penalty follow
    lower: np.ndarray
    upper: np.ndarray
    l1: np.ndarray
    sound: np.ndarray  # it has a minimum, and a finite start


def draw(seed: int, count: int, dtype: str, region: str, chain: int | None, kinds: Any, decades: float) -> Draw:
    """Draw problems in runs of related ones, with solved, NaN, infinite and unbounded members mixed in."""
    rng, runs = np.random.default_rng(seed), np.arange(count) // (chain or 1)
    kind, R = rng.choice(kinds, count)[runs], rng.normal(size=(count, ROWS, N))
    spread = 10 ** (rng.uniform(-1, 1, (count, 1, N)) * (2 if dtype == "float64" else 1))
    rotation = np.where(rng.uniform(size=(count, 1, 1)) < 0.5, np.linalg.qr(R[:, :N])[0], np.eye(N))
    R = np.where(kind[:, None, None] == 0, ((R * spread) @ rotation)[runs], R[runs] / 2)
    c = rng.normal(size=(count, N))[runs] * (1 + 0.03 * (np.arange(count) % (chain or 1)))[:, None]
    scale, x0 = (
        10 ** rng.uniform(min(-2, -decades), max(1, decades), count)[runs],
        c + rng.normal(size=(count, N)) * 10 ** rng.uniform(-1, 0.5, (count, 1)),
    )
    lower, upper, l1 = np.full((count, N), -np.inf), np.full((count, N), np.inf), np.zeros((count, N))
    if region != "free":
        lower = rng.choice([-np.inf, -1, 0, 0.3], (count, N))[runs]
        upper = np.maximum(lower, 0.1) + rng.choice([np.inf, np.inf, 0, 0.5, 2], (count, N))[runs]
    if region == "l1":
        l1 = rng.choice([0, 0.1, 1], (count, N))[runs] * scale[:, None]
    x0, special = np.where(kind[:, None] == 3, np.abs(x0), x0), rng.integers(40, size=count)
    x0[special == 0] = np.where(kind[:, None] == 3, np.exp(c), c)[special == 0]
    x0[special == 1, 0], scale[special == 2], scale[special == 3] = np.inf, np.nan, -1
    units = 10 ** (decades * rng.uniform(-1, 1, (count, N)) * rng.choice([0, 0.3, 1, 1], (count, 1)))[runs]
    floats = [array.astype(dtype) for array in (R, c, scale, units, lower / units, upper / units, l1 * units)]
    return Draw((x0 / units).astype(dtype), kind.astype(np.int32), *floats, (special == 0) | (special > 3))


def is_minimizer(x: np.ndarray, g: np.ndarray, H: np.ndarray, error: np.ndarray, limits: Any, near: float) -> bool:
    """Tell whether the true minimum is `near`, or as near as the gradient's `error` allows, by Newton's step to it."""
    lower, upper, l1 = limits
    slope = np.where(x != 0, g + np.sign(x) * l1, np.sign(g) * np.maximum(np.abs(g) - l1, 0))
    edge = np.where(slope > 0, np.where((x > 0) & (l1 > 0), np.maximum(lower, 0), lower), upper)
    edge = np.where((slope < 0) & (x < 0) & (l1 > 0), np.minimum(upper, 0), edge)
    free = (np.abs(x - edge) > near * (1 + np.abs(x))) & ((x != 0) | (l1 == 0) | (slope != 0))
    if not free.any():
        return True
    H, inside = H[np.ix_(free, free)], ((lower < x) & (x < upper) & (x != 0))[free]
    if inside.any() and np.linalg.eigvalsh(H[np.ix_(inside, inside)])[0] < -near * np.abs(H).max():
        return False
    inverse = np.linalg.pinv(H)
    return bool(np.all(np.abs(inverse @ slope[free]) <= near * (1 + np.abs(x).max()) + np.abs(inverse) @ error[free]))


def faults(one: Draw, result: Any, dx: np.ndarray | None, gtol: float | None) -> list[str]:
    """Return what is false in one problem's result."""
    eps, found = float(np.finfo(result.x.dtype).eps), []
    R, c, units = (np.asarray(v, float) for v in (one.R, one.c, one.units))
    x, lower, upper, jac, l1 = (
        result.x * units,
        one.lower * units,
        one.upper * units,
        result.jac / units,
        one.l1 / units,
    )
    if result.status == jaxqn.Status.NON_FINITE_START:
        return ["a sound start was refused"] * bool(one.sound and (one.kind < 4 or eps < 1e-10))
    if not np.all(np.isfinite(x) & (lower <= x) & (x <= upper)):
        return ["x is not finite and feasible"]
    f, g, H, terms = (float(one.scale) * part for part in reference(x, one.kind, R, c))
    error = 20 * eps * (np.abs(terms) + np.abs(H) @ (np.abs(x) + np.abs(c)))
    if not abs(result.fun - f - l1 @ np.abs(x)) <= 50 * eps * (abs(f) + l1 @ np.abs(x)) + error @ (1 + np.abs(x)):
        found.append("fun is not the value at x")
    overflows = np.isinf(jac) & (np.abs(g * units) > np.finfo(result.x.dtype).max)
    if not np.all((np.abs(jac - g) <= error) | (lower == upper) | overflows):
        found.append("jac is not the gradient at x")
    if result.status != jaxqn.Status.CONVERGED:
        return found + ["a bounded problem was called unbounded"] * bool(
            one.sound and result.status == jaxqn.Status.UNBOUNDED
        )
    if gtol is None:
        true = is_minimizer(x, g, H, error, (lower, upper, l1), 1e-5 if eps < 1e-10 else 1e-3)
    else:
        true = np.all(np.abs(np.clip(np.clip(x, g - l1, g + l1), x - upper, x - lower)) <= gtol + error)
    found += ["a strict success is false" if result.strict else "success is false"] * (not true)
    free = (lower < x) & (x < upper) & ((x != 0) | (l1 == 0))
    H, expected = H[np.ix_(free, free)], np.zeros(N)
    if (
        dx is not None
        and free.any()
        and one.sound
        and np.linalg.eigvalsh(H)[0] > 0
        and (condition := np.linalg.cond(H)) < eps**-0.5
    ):
        expected[free] = -np.linalg.solve(H, np.full(free.sum(), float(one.scale)))
        if not np.abs(dx * units - expected).max() <= 10 * condition * eps**0.75 * np.abs(expected).max():
            found.append("the derivative is NaN" if np.isnan(dx).any() else "the derivative is wrong")
    return found


def trial(
    seed: int, count: int, method: str, dtype: str, region: str, chain: int | None, gtol: float | None = None
) -> collections.Counter:
    """Solve one batch, and count its solves, its sound problems that were left unsolved, and each fault.

    Under the default rule, f and each variable have units from 1e-6 to 1e6.
    """
    kinds = SUMS_OF_SQUARES if method == "least_squares" else len(FAMILIES)
    problems = draw(seed, count, dtype, region, chain, kinds, 6 if gtol is None else 0)
    options = {"chain": chain, "gtol": gtol, "maxiter": 2000}
    options |= {} if region == "free" else {"lower": problems.lower, "upper": problems.upper}
    options |= {"l1": problems.l1} if region == "l1" else {}

    def solve(tilt: jax.Array) -> tuple[jax.Array, jaxqn.Result]:
        args, in_axes = (*problems[1:6], tilt), (0,) * 6 + (None,)
        result = jaxqn.minimize_batch(objective, problems.x0, args, in_axes=in_axes, method=METHODS[method], **options)
        return result.x, result

    if method == "least_squares":
        dx, result = [None] * count, jaxqn.least_squares_batch(residual, problems.x0, problems[1:6], **options)
    else:
        _, dx, result = jax.jvp(solve, (np.zeros(N, dtype),), (np.ones(N, dtype),), has_aux=True)
    dx, result = jax.device_get((dx, result))
    counts = collections.Counter(solves=count, sound=int(problems.sound.sum()))
    counts["unsolved"] = int(np.sum(problems.sound & (result.status != 0)))
    counts["strict"] = int(result.strict.sum())
    with np.errstate(all="ignore"):
        for i in range(count):
            counts.update(faults(*jax.tree.map(lambda leaf, i=i: leaf[i], (problems, result)), dx[i], gtol))
    return counts


def false_claims(counts: collections.Counter) -> dict[str, int]:
    return {name: count for name, count in counts.items() if name not in ("solves", "sound", "unsolved", "strict")}


def main(count: int = 4200) -> None:
    """Every method in every region, with the dtypes and the chains taking turns."""
    table("Soak", "method", "dtype", "region", "chain", "gtol", "solves", "strict", "unsolved", "false claims")
    pairs = enumerate(itertools.product(METHODS, ("free", "box", "l1")))
    cases = [(method, DTYPES[i % 2], region, (None, 10)[i // 2 % 2], None) for i, (method, region) in pairs]
    for dtype, gtol in zip(DTYPES, (1e-6, 1e-3), strict=True):
        cases += [("least_squares", dtype, "free", 10, None), ("least_squares", dtype, "box", None, None)]
        cases += [("auto", dtype, "l1", None, gtol)]
    total = collections.Counter()
    for seed, case in enumerate(cases):
        counts = trial(seed, count, *case)
        row(*(part or "" for part in case), count, counts["strict"], counts["unsolved"], false_claims(counts) or 0)
        total += counts
    for n, dtype in itertools.product(wide_soak.SIZES, DTYPES):
        counts = wide_soak.trial(n, WIDE_COUNT, n, dtype)
        row(
            f"auto, n = {n}",
            dtype,
            "free",
            "",
            "",
            WIDE_COUNT,
            counts["strict"],
            counts["unsolved"],
            false_claims(counts) or 0,
        )
        total += counts
    row(
        "all",
        "",
        "",
        "",
        "",
        total["solves"],
        total["strict"],
        f"{total['unsolved']} of {total['sound']}",
        false_claims(total) or 0,
    )
    target(
        "soak, false strict successes", sum(n for name, n in false_claims(total).items() if "strict" in name), most=0
    )
    target("soak, false claims", sum(false_claims(total).values()), most=0)
    target("soak, solvable problems left unsolved", total["unsolved"], most=100)
