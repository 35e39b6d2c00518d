"""Evaluations against the weight of Gratton, Malmedy and Toint's update: `python -m bench gratton`.

Their paper has no experiment. This one is also the evidence for the default weights.
"""

import jax
import jax.numpy as jnp
import numpy as np
from matplotlib.figure import Figure

import jaxqn
from bench.common import row, save, table
from bench.problems import workloads
from bench.speed.batches import ours

WEIGHTS = 10.0 ** np.arange(-1, 7)
DECAYS = (1.0, 0.1, 0.01, 0.0)


def _noisy(x: jax.Array, *args: jax.Array) -> jax.Array:
    """The logistic objective, with each entry of its gradient off by a random 30%."""
    still = jax.lax.stop_gradient(x)
    f, g = jax.value_and_grad(workloads.logistic)(still, *args)
    key = jax.random.key(jax.lax.bitcast_convert_type(jnp.sum(still), jnp.int64))
    return f + g * (1 + 0.3 * jax.random.normal(key, x.shape)) @ (x - still)


def main() -> None:
    sensing = workloads.sensing(seed=1, count=32)
    cases = {
        "sensing": sensing,
        "sensing, 30% gradient noise": sensing._replace(fun=_noisy),
        "multistart": workloads.multistart(seed=1, count=128),
    }
    figure = Figure(figsize=(13, 3.7), layout="constrained")
    table(
        "Mean evaluations (unsolved) by the newest pair's weight",
        "problems",
        "older / newer",
        *(f"{w:g}" for w in WEIGHTS),
    )
    for ax, (name, workload) in zip(figure.subplots(1, 3), cases.items(), strict=True):
        for decay in DECAYS:
            profile = decay ** np.arange(4.0, -1, -1)
            results = [ours(workload, method=jaxqn.weighted_secant(weights=w * profile), maxiter=2000) for w in WEIGHTS]
            counts = [(float(r.nfev.mean()), float(1 - r.success.mean())) for r in results]
            row(name, decay, *(f"{mean:.0f}" + (f" ({unsolved:.0%})" if unsolved else "") for mean, unsolved in counts))
            means, unsolved = np.array(counts).T
            ax.semilogx(WEIGHTS, means, "o-", label=f"older / newer = {decay:g}")
            ax.semilogx(WEIGHTS[unsolved > 0.1], means[unsolved > 0.1], "kx", markersize=9)
        ax.set(title=name, xlabel="weight of the newest pair", ylabel="mean evaluations (×: over 10% unsolved)")
        ax.legend()
    save(figure, "gratton.png")
