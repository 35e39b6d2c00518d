"""Gubarev's figure 2, and the profiles of his L8 flavours on CUTEst: `python -m bench gubarev`."""

import jax.numpy as jnp
import numpy as np
from matplotlib.figure import Figure

import jaxqn
from bench.common import row, save, table, target
from bench.problems.workloads import quadratic
from bench.speed import cutest
from jaxqn import experiments

SECANTS = (0, 1, 2, 3, 4, 6, 8)


def quadratics(count: int = 40, flavours: tuple[int, ...] = (8,)) -> None:
    """Section 5.1: n = 3,000, with a spectrum uniform in [1, 1e6]."""
    spectra = np.random.default_rng(0).uniform(1, 1e6, (count, 3000))
    spectra[:, 0], spectra[:, 1] = 1, 1e6
    gtol = cutest.tolerance(spectra[0])
    problems = [cutest.Problem("", np.ones(3000), lambda x, d=d: (d @ x**2 / 2, d * x)) for d in spectra]
    baseline = cutest.run({"": cutest.scipy_lbfgsb}, problems, 10**4)["nfev"]

    columns = ("method", "evaluations", "standard error", "steps", "over L-BFGS-B's", "printed", "solved")
    table(f"Figure 2: {count} random quadratics", *columns)
    row("L-BFGS-B", f"{baseline.mean():.0f}", baseline.sem(), "", 1, 1, "")
    means = []
    for secants in flavours:
        options = {
            "method": jaxqn.ms_lbfgs(secants, forget=False),
            "line_search": jaxqn.armijo(),
            "gtol": gtol,
            "maxiter": 10**4,
        }
        result = jaxqn.minimize_batch(quadratic, jnp.ones(3000), (spectra,), in_axes=(None, 0), **options)
        nfev, nit = np.asarray(result.nfev), np.asarray(result.nit)
        means.append((nfev.mean(), nit.mean()))
        printed = {6: "about 0.8", 8: "about 0.6"}.get(secants, "about 1")
        cells = f"{nfev.mean():.0f}", nfev.std() / np.sqrt(count), f"{nit.mean():.0f}", nfev.mean() / baseline.mean()
        row(f"L8M{secants}", *cells, printed, f"{result.success.mean():.0%}")
    target("random quadratics, L8M8's evaluations over L-BFGS-B's", means[-1][0] / baseline.mean(), most=0.65)
    if len(flavours) > 1:
        figure = Figure(figsize=(6, 3.6), layout="constrained")
        ax = figure.add_subplot(xlabel="M, the most secants", ylabel="mean count", title="Random quadratics")
        ax.plot(flavours, means, "o-", label=["evaluations", "steps"])
        ax.axhline(baseline.mean(), color="k", label="L-BFGS-B")
        ax.legend()
        save(figure, "gubarev_quadratics.png")


def profiles() -> None:
    """Figures 3 to 5. A star marks the flavours whose last secant is exact."""
    contenders = {"L-BFGS-B": cutest.scipy_lbfgsb}
    for secants, exact in [(m, False) for m in SECANTS] + [(m, True) for m in SECANTS[2:]]:
        contenders[f"L8M{secants}" + "*" * exact] = cutest.ours(
            jaxqn.ms_lbfgs(secants, exact, forget=False), jaxqn.armijo()
        )
    results = cutest.run(contenders, cutest.quick_problems())
    cutest.compare("The L8 flavours (printed: all beat L-BFGS-B, and M >= 2 beats M <= 1)", results)
    for name, profile in (
        ("evaluations", experiments.performance_profile(results)),
        ("level", experiments.level_profile(results, 6)),
        ("gain", experiments.gain_profile(results, 6)),
    ):
        save(experiments.plot_profile(profile, f"CUTEst: {name}", 4), f"gubarev_{name}.png")


def figure_2() -> None:
    quadratics(1000, SECANTS)


def main() -> None:
    figure_2()
    profiles()
