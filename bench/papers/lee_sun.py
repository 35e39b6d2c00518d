"""Lee and Sun's tables III to V and figures 1 and 2: `python -m bench lee-sun`."""

import functools
import itertools

import jax
import jax.numpy as jnp
import numpy as np
import scipy.sparse.linalg
from matplotlib.figure import Figure

import jaxqn
from bench.common import race, row, save, seconds, table, target
from jaxqn import problems

REGIMES = list(itertools.product(("low", "high"), ("easy", "medium", "hard")))
TRIALS, STEP, MOST = 10, jaxqn.fixed_step(0.1), 500
REPAIRS = {"V": "none", "S": "symmetrize", "P": "oracle", "B": "search", "W": "search"}
# Table V's means over its six columns (None: no run finished), and table IV's failure rates.
PRINTED = {
    "broyden": {"single": (76.5, 0), "V": (63.9, 0.18), "S": (None, 1), "P": (84.6, 0.072), "B": (62.1, 0.11)},
    "psb": {"single": (76.5, 0), "V": (71.0, 0.028), "S": (195.7, 0.67), "P": (65.9, 0), "B": (82.1, 0.0056)},
    "dfp": {"single": (76.5, 0), "V": (133.2, 0.039), "S": (186.3, 0.79), "P": (101.8, 0.028), "B": (146.0, 0.05)},
    "bfgs": {
        **{"single": (76.5, 0), "V": (68.7, 0.017), "S": (219.7, 0.68), "P": (75.5, 0), "B": (68.6, 0.0056)},
        "W": (39.7, 0.017),
    },
}
PRINTED_SECONDS = {
    500: (3.3e-2, 2e-3, 7.3e-4),
    1000: (8.9e-2, 4.8e-3, 1.8e-3),
    2500: (0.58, 3.1e-2, 9.8e-3),
    5000: (2.3, 0.21, 3.6e-2),
}


def mu_search() -> None:
    """Table III, on the inverse BFGS correction with p = 5."""
    table("Table III: seconds (printed)", "n", "dense eigenvalues", "Lanczos", "mu_search", "dense / mu_search")
    rng = np.random.default_rng(0)
    for n, printed in PRINTED_SECONDS.items():
        S, Y = rng.normal(size=(2, n, 5))
        D, W = np.hstack([Y, S]), np.block([[Y.T @ S + Y.T @ Y, Y.T @ S], [S.T @ Y, np.zeros((5, 5))]])
        correction = D @ np.linalg.solve(W, D.T)
        correction = -(correction + correction.T) / 2
        dense = seconds(functools.partial(np.linalg.eigvalsh, correction))
        lanczos = seconds(functools.partial(scipy.sparse.linalg.eigsh, correction, 1, which="SA"))
        (search,) = race(functools.partial(jaxqn.mu_search, *map(jnp.asarray, (D, D, W))), repeats=21)
        cells = (f"{mine:.2g} ({theirs:.2g})" for mine, theirs in zip((dense, lanczos, search), printed, strict=True))
        row(n, *cells, f"{dense / search:.0f} ({printed[0] / printed[2]:.0f})")
    target("mu_search at n = 5,000, times faster", dense / search, least=1000)


def _method(update: str, variant: str) -> jaxqn.Method:
    if variant == "single":
        return getattr(jaxqn, update)(initial_scale=1.0)
    options = {"repair": REPAIRS[variant], "target": "correction", "initial_scale": 1.0}
    return jaxqn.almost_multisecant(update, inverse=variant == "W", **options)


def _until_small(x: jax.Array, A: jax.Array, b: jax.Array) -> jax.Array:
    """The logistic loss, whose gradient vanishes at the paper's tolerance. The data are separable, so f* = 0."""
    f = problems.logistic(x, A, b)
    return jnp.where(f <= 1e-9, jax.lax.stop_gradient(f), f)


def _data(regime: str, decay: str) -> tuple[jax.Array, jax.Array]:
    keys = jax.random.split(jax.random.key(0), TRIALS)
    return jax.vmap(lambda key: problems.sensing(key, regime=regime, decay=decay))(keys)


def _tables() -> None:
    data = tuple(map(jnp.concatenate, zip(*itertools.starmap(_data, REGIMES), strict=True)))
    columns = (" ".join(regime) for regime in REGIMES)
    table("Tables IV and V: steps to f <= 1e-9", "method", *columns, "mean (printed)", "failures (printed)")
    for update, variants in PRINTED.items():
        for variant, (steps, failures) in variants.items():
            options = {"method": _method(update, variant), "line_search": STEP, "gtol": 0, "maxiter": MOST}
            result = jaxqn.minimize_batch(_until_small, jnp.zeros(100), data, in_axes=(None, 0, 0), **options)
            nit = np.ma.array(result.nit, mask=~np.asarray(result.fun <= 1e-9)).reshape(len(REGIMES), TRIALS)
            *cells, mean = (
                "-" if value is np.ma.masked else f"{value:.1f}" for value in (*nit.mean(axis=1), nit.mean())
            )
            row(f"{update} {variant}", *cells, f"{mean} ({steps or '-'})", f"{nit.mask.mean():.2f} ({failures})")


def _figures() -> None:
    figure = Figure(figsize=(14, 3.8), layout="constrained")
    spectrum, *panels = figure.subplots(1, 3)
    for regime, decay in REGIMES:
        A, b = (value[0] for value in _data(regime, decay))
        eigenvalues = np.linalg.eigvalsh(jax.hessian(problems.logistic)(jnp.zeros(100), A, b))[::-1]
        style = {"linewidth": 6, "alpha": 0.3} if regime == "low" else {}
        color = f"C{REGIMES.index((regime, decay)) % 3}"
        spectrum.semilogy(np.maximum(eigenvalues, 1e-15), color=color, label=f"{regime} signal, {decay}", **style)
    spectrum.set(title="Figure 1: the Hessian at 0", xlabel="index", ylabel="eigenvalue")
    spectrum.legend()
    A, b = (value[0] for value in _data("low", "medium"))
    objectives = {"least squares": problems.least_squares, "logistic regression": _until_small}
    for ax, (name, fun) in zip(panels, objectives.items(), strict=True):
        for width, variant in zip((5, 5, 3, 1.5, 1.5, 1.5), PRINTED["bfgs"], strict=True):
            options = {"method": _method("bfgs", variant), "line_search": STEP, "gtol": 1e-12, "maxiter": MOST}
            values = jaxqn.minimize(fun, jnp.zeros(100), (A, b), history=True, **options).history["fun"]
            ax.semilogy(np.maximum(values, 1e-300), label=variant, linewidth=width, alpha=0.4 if width == 5 else 1)
        ax.set(title=f"Figure 2: BFGS on {name}", xlabel="steps", ylabel="objective", ylim=(1e-10, 1e4))
    panels[-1].legend(loc="upper left", bbox_to_anchor=(1, 1))
    save(figure, "lee_sun.png")


def main() -> None:
    mu_search()
    _tables()
    _figures()
