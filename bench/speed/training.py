"""Loss against evaluations and time in optax training loops: `python -m bench training`."""

import functools
import itertools
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import optax
from matplotlib.figure import Figure
from sklearn.datasets import load_digits

import jaxqn
from bench.common import row, save, table, target, timed
from jaxqn import problems

STEPS = 1000


def _layers(sizes: tuple[int, ...]) -> list[tuple[jax.Array, jax.Array]]:
    rng = np.random.default_rng(0)
    return [(jnp.asarray(rng.normal(size=(a, b)) / np.sqrt(a)), jnp.zeros(b)) for a, b in itertools.pairwise(sizes)]


def _network(layers: Any, x: jax.Array) -> jax.Array:
    for W, b in layers[:-1]:
        x = jnp.tanh(x @ W + b)
    return x @ layers[-1][0] + layers[-1][1]


def digits() -> tuple[Any, Any]:
    """A 64-16-10 classifier with weight decay."""
    X, y = load_digits(return_X_y=True)

    def loss(layers, key=None):
        fit = optax.softmax_cross_entropy_with_integer_labels(_network(layers, X / 16), y).mean()
        return fit + 1e-4 / 2 * optax.tree.norm(layers, squared=True)

    return loss, _layers((64, 16, 10))


def poisson(width: int = 16) -> tuple[Any, Any]:
    """Two hidden layers for -Δu = 2π²·sin(πx)·sin(πy) on the unit square, with u = 0 on its edge."""
    inside, along = np.random.default_rng(0).uniform(size=(256, 2)), np.linspace(0, 1, 16)
    edge = np.array([point for t in along for side in (0, 1) for point in ((t, side), (side, t))])
    source = 2 * np.pi**2 * np.prod(np.sin(np.pi * inside), axis=1)

    def loss(layers, key=None):
        laplacian = jax.vmap(lambda p: jnp.trace(jax.jacfwd(jax.jacfwd(lambda p: _network(layers, p)[0]))(p)))(inside)
        return jnp.mean((laplacian + source) ** 2) + 10 * jnp.mean(_network(layers, edge) ** 2)

    return loss, _layers((2, width, width, 1))


def minibatch() -> tuple[Any, Any]:
    """Logistic regression on 20,000 sensing samples, 512 at a time. Without a key, on them all."""
    A, b = problems.sensing(jax.random.key(0), 20_000, 100, signal=0.02)

    def loss(x, key=None):
        rows = slice(None) if key is None else jax.random.randint(key, (512,), 0, len(b))
        return problems.logistic(x, A[rows], b[rows], 1e-4)

    return loss, jnp.zeros(100)


def _train(opt: Any, loss: Any, params: Any, steps: int, stochastic: bool) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Return the full loss, the evaluations and the seconds after every ten steps."""
    opt = optax.with_extra_args_support(opt)
    state = opt.init(params)
    searches = optax.tree.get(state, "num_linesearch_steps") is not None
    reuses = searches and not stochastic

    def step(carry, key):
        params, state = carry
        batch = lambda params: loss(params, key)  # noqa: E731
        value, grad = (
            optax.value_and_grad_from_state(batch)(params, state=state) if reuses else jax.value_and_grad(batch)(params)
        )
        updates, state = opt.update(grad, state, params, value=value, grad=grad, value_fn=batch)
        evaluations = int(not reuses) + (optax.tree.get(state, "num_linesearch_steps") if searches else 0)
        return (optax.apply_updates(params, updates), state), evaluations

    carry, keys, full, records = (
        (params, state),
        jax.random.split(jax.random.key(1), (steps // 10, 10)),
        jax.jit(loss),
        [],
    )
    ten = jax.jit(lambda carry, keys: jax.lax.scan(step, carry, keys)).lower(carry, keys[0]).compile()
    for some in keys:
        taken, (carry, counts) = timed(functools.partial(ten, carry, some))
        records.append((float(full(carry[0])), int(counts.sum()), taken))
    losses, evaluations, times = np.array(records).T
    return losses, int(reuses) + np.cumsum(evaluations), np.cumsum(times)


def main() -> None:
    full = {
        "optax.lbfgs": (optax.lbfgs(), STEPS),
        "Adam": (optax.adam(optax.cosine_decay_schedule(1e-2, 3 * STEPS)), 3 * STEPS),
        "auto": (jaxqn.optimizer(), STEPS),
        "bfgs(scaling='limited')": (jaxqn.optimizer(jaxqn.bfgs(scaling="limited")), STEPS),
        "sqn(scaling='limited')": (jaxqn.optimizer(jaxqn.sqn(scaling="limited")), STEPS),
        "ssbroyden": (jaxqn.optimizer("ssbroyden"), STEPS),
        "ms_lbfgs": (jaxqn.optimizer("ms_lbfgs"), STEPS),
    }
    noisy = {
        "optax.lbfgs": (optax.lbfgs(), STEPS),
        "Adam": full["Adam"],
        "auto": (jaxqn.optimizer(), STEPS),
        "auto with a schedule": (jaxqn.optimizer(learning_rate=optax.cosine_decay_schedule(0.2, STEPS)), STEPS),
        "bfgs with a schedule": (jaxqn.optimizer("bfgs", learning_rate=optax.cosine_decay_schedule(0.2, STEPS)), STEPS),
    }
    figure, best = Figure(figsize=(13, 6.5), layout="constrained"), {}
    table(
        "Training",
        "job",
        "optimizer",
        "final loss",
        "evaluations",
        "s",
        "evaluations to optax.lbfgs's final loss",
        "s to it",
    )
    for panels, job in zip(figure.subplots(2, 3).T, (digits, poisson, minibatch), strict=True):
        loss, params = job()
        curves = {
            name: _train(opt, loss, params, steps, job is minibatch)
            for name, (opt, steps) in (noisy if job is minibatch else full).items()
        }
        goal, shares = curves["optax.lbfgs"][0][-1], []
        for name, (losses, evaluations, times) in curves.items():
            at = np.flatnonzero(losses <= goal)
            reached = (int(evaluations[at[0]]), times[at[0]]) if len(at) else ("never", "")
            row(job.__name__, name, f"{losses[-1]:.5g}", int(evaluations[-1]), times[-1], *reached)
            shares += [reached[0] / curves["optax.lbfgs"][1][-1]] if len(at) and name != "Adam" else []
            for ax, cost, unit in zip(panels, (evaluations, times), ("evaluations", "seconds"), strict=True):
                ax.loglog(cost, losses, label=name)
                ax.set(title=job.__name__, xlabel=unit, ylabel="loss")
        panels[0].legend(fontsize="small")
        best[job.__name__] = min(shares)
    for name in ("digits", "poisson"):
        target(f"{name}, share of optax.lbfgs's evaluations to reach its loss", best[name], most=0.5)
    save(figure, "training.png")
    _choice()


def _choice() -> None:
    """Draw what a dense, self-scaled model gains on the physics-informed network, and what its steps cost."""
    optimizers = {
        "optax.lbfgs()": optax.lbfgs(),
        "optimizer()": jaxqn.optimizer(),
        'optimizer(bfgs(scaling="limited"))': jaxqn.optimizer(jaxqn.bfgs(scaling="limited")),
    }
    figure = Figure(figsize=(9, 2.9), layout="constrained")
    table("Poisson: the loss after 2,000 evaluations", "dtype", "weights", "optimizer", "loss", "s", "MB of state")
    cases = [(True, 16), (False, 16), (True, 48)]
    for ax, (wide, width) in zip(figure.subplots(1, 3, sharey=True), cases, strict=True):
        with jax.enable_x64(wide):
            loss, params = poisson(width)
            case = str(optax.tree.dtype(params)), f"{optax.tree.size(params):,}"
            for name, opt in optimizers.items():
                losses, evaluations, times = _train(opt, loss, params, 2 * STEPS, stochastic=False)
                last = np.searchsorted(evaluations, 2 * STEPS, side="right") - 1
                size = sum(leaf.nbytes for leaf in jax.tree.leaves(opt.init(params)))
                row(*case, name, losses[last], times[last], size / 1e6)
                ax.semilogy(evaluations[: last + 1], losses[: last + 1], label=name)
        ax.set(title="{}, {} weights".format(*case), xlabel="evaluations")
    figure.axes[0].set_ylabel("loss")
    figure.legend(*figure.axes[0].get_legend_handles_labels(), loc="outside upper center", ncols=3, frameon=False)
    save(figure, "dense.png")
