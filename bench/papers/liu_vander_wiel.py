"""Liu and Vander Wiel's tables 2 and 3 and figures 3 and 4: `python -m bench liu-vander-wiel`."""

import jax
import jax.numpy as jnp
import numpy as np
from matplotlib.figure import Figure

import jaxqn
from bench.common import row, save, table
from jaxqn import problems

SEARCH = jaxqn.wolfe(max_step=1e6)
# The function's index, n, and the printed ratios of SQN's steps and evaluations to BFGS's.
TABLE_2 = [
    *[(1, 3, 1.02, 1.00), (2, 6, 0.86, 0.90), (3, 3, 0.85, 1.10), (4, 2, 0.90, 0.94), (5, 3, 0.71, 0.90)],
    *[(7, 6, 0.90, 0.92), (7, 9, 0.56, 0.70), (7, 12, 0.44, 0.66), (8, 4, 0.84, 0.87), (8, 10, 0.85, 0.91)],
    *[(9, 4, 0.91, 0.98), (9, 10, 0.77, 0.83), (10, 2, 0.96, 1.02), (11, 4, 0.85, 0.90), (12, 3, 0.80, 0.92)],
    *[(16, 2, 0.76, 0.88), (17, 4, 0.93, 1.00), (18, 4, 0.75, 0.88), (18, 6, 0.61, 0.78), (18, 8, 0.58, 0.83)],
]
TABLE_3 = [
    (index, 4 * 2**i, steps[i], evaluations[i])
    for index, steps, evaluations in (
        (6, (0.98, 0.96, 0.97, 1.02, 0.98, 1.00), (0.99, 0.97, 0.97, 1.01, 0.99, 1.00)),
        (13, (0.93, 0.92, 0.88, 0.91, 0.97, 0.94), (0.94, 0.97, 0.91, 0.91, 0.98, 0.95)),
        (14, (0.90, 0.87, 0.90, 0.80, 0.79, 0.86), (0.96, 0.95, 0.98, 0.89, 0.88, 0.93)),
        (15, (0.92, 0.88, 0.87, 0.95, 0.91, 0.86), (0.94, 0.96, 0.95, 0.99, 0.95, 0.91)),
    )
    for i in range(6)
]


def _counts(index: int, n: int) -> np.ndarray:
    """Return steps and evaluations to criterion (32), by start, for BFGS and SQN. Omit starts where they part."""
    problem = problems.mgh(problems.MGH[index - 1], n)
    factors = jnp.arange(1.0, 1 + {7: 1, 12: 9}.get(index, 10))

    def trace(nominal, factor):
        solver = jaxqn.solver(problem.fun, jaxqn.sqn(nominal, initial_scale=1.0), SEARCH, gtol=0, maxiter=2000)

        def step(state, _):
            now = solver.result(state)
            return solver.step(state), (now.x, now.fun, now.nit, now.nfev)

        return jax.lax.scan(step, solver.init(factor * problem.x0), length=3000)[1]

    traces = jax.jit(jax.vmap(jax.vmap(trace, (0, None)), (None, 0)))(jnp.array([1.0, 0.0]), factors)
    derivatives, counts = jax.jit(lambda x: (jax.grad(problem.fun)(x), jax.hessian(problem.fun)(x))), []
    for x, f, nit, nfev in zip(*map(np.asarray, traces), strict=True):
        best = np.unravel_index(np.argmin(f), f.shape)
        (g, G), e = map(np.asarray, derivatives(x[best])), x - x[best]
        near = f - f[best] + np.abs(e @ g) + np.abs(np.sum(e @ G * e, axis=-1)) < 1e-9 * (1 + abs(f[best]))
        if near.any(axis=1).all():
            counts.append([(nit[i, k], nfev[i, k]) for i, k in enumerate(near.argmax(axis=1))])
    return np.array(counts)


def _table(title: str, cases: list[tuple[int, int, float, float]]) -> None:
    table(
        f"{title}: SQN over BFGS (printed)",
        "function",
        "n",
        "starts",
        "BFGS steps",
        "BFGS evaluations",
        "steps",
        "evaluations",
    )
    ratios = []
    for index, n, *printed in cases:
        counts = _counts(index, n)
        if len(counts):
            bfgs, sqn = counts.mean(axis=0)
            ratios.append(sqn / bfgs)
            row(
                problems.MGH[index - 1],
                n,
                len(counts),
                *map(float, bfgs),
                *map("{:.2f} ({:.2f})".format, ratios[-1], printed),
            )
        jax.clear_caches()
    printed = np.mean([case[2:] for case in cases], axis=0)
    row(f"mean of {len(ratios)}", "", "", "", "", *map("{:.2f} ({:.2f})".format, np.mean(ratios, axis=0), printed))


def _figures() -> None:
    eta, nominals = np.array([1.0, 2, 4, 8]), jnp.arange(-2, 4.25, 0.5)
    cases = (
        (problems.decreasing_hessian, 200, "a little below 0"),
        (problems.increasing_hessian, 50, "about 2"),
        (problems.sinusoidal_hessian, 1000 * np.linalg.norm(eta), "about 0"),
    )
    figure = Figure(figsize=(12, 6.4), layout="constrained")
    columns = ("function", "best nominal", "printed", "evaluations: SQN", "with unit steps", "BFGS", "unsolved")
    table("Figures 3 and 4: 1,000 starts", *columns)
    for (top, bottom), (fun, K, printed) in zip(figure.subplots(2, 3).T, cases, strict=True):
        starts = K * eta * (1 + np.random.default_rng(0).normal(size=(1000, 4)) / 3)
        scales = jax.vmap(lambda x, fun=fun: jnp.diag(jax.hessian(fun)(x)) ** -0.5)(starts)

        def scaled(u, scale, fun=fun):
            """B0 = G(x0) is B0 = I in these variables. The gradient vanishes at the paper's tolerance."""
            f = fun(scale * u)
            return jnp.where(f < 1e-10, jax.lax.stop_gradient(f), f)

        def solve(nominal, estimate, starts=starts, scales=scales, scaled=scaled):
            method = jaxqn.sqn(nominal, estimate, initial_scale=1.0)
            return jaxqn.minimize_batch(scaled, starts / scales, (scales,), method=method, gtol=0, maxiter=5000)

        estimated, unit = (jax.vmap(solve, (0, None))(nominals, estimate) for estimate in (True, False))
        steps, evaluations, unit_evaluations = (np.mean(v, axis=1) for v in (estimated.nit, estimated.nfev, unit.nfev))
        top.plot(nominals, steps, "^-", label="steps")
        top.plot(nominals, evaluations, "o-", label="evaluations")
        top.set(title=f"Figure 3: {fun.__name__}", ylabel="mean count")
        bottom.plot(nominals, evaluations, "o-", color="C1", label="estimated steps")
        bottom.plot(nominals, unit_evaluations, "s--", color="C2", label="unit steps")
        bottom.set(title=f"Figure 4: {fun.__name__}", xlabel="nominal λ", ylabel="mean evaluations")
        bottom.set_ylim(0.8 * min(*evaluations, *unit_evaluations), 1.5 * max(*evaluations, unit_evaluations[0]))
        top.legend()
        bottom.legend()
        cells = (nominals[np.argmin(steps)], evaluations[4], unit_evaluations[4], evaluations[6])
        row(fun.__name__, float(cells[0]), printed, *map(float, cells[1:]), f"{1 - estimated.success.mean():.1%}")
    save(figure, "liu_vander_wiel.png")


def main() -> None:
    _table("Table 2", TABLE_2)
    _table("Table 3", TABLE_3)
    _figures()
