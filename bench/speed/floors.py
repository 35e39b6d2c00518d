"""What the default rule costs, and what is left to gain: `taskset -c 0 python -m bench floors`."""

import functools
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from bench.common import race, row, table
from bench.problems.workloads import CHAINED, WORKLOADS, Workload
from bench.speed.batches import ours

_PROBLEMS = 64
_TURNS = 40  # evaluations of each, so that its data is in cache as it is during a solve


def _bare(workload: Workload, lanes: int) -> Any:
    """Return a run of the value and the gradient alone, on some problems, so many at once."""
    axes = workload.in_axes[1:]
    own = [None if axis is None else arg[:_PROBLEMS] for arg, axis in zip(workload.args, axes, strict=True)]
    starts = jnp.broadcast_to(jnp.atleast_2d(workload.x0)[:_PROBLEMS], (_PROBLEMS, workload.x0.shape[-1]))

    def run(starts: jax.Array, own: list[Any], shared: tuple[Any, ...]) -> jax.Array:
        def one(problem: tuple[jax.Array, list[Any]]) -> jax.Array:
            x, own = problem
            args = [whole if part is None else part for whole, part in zip(shared, own, strict=True)]

            def turn(_: int, x: jax.Array) -> jax.Array:
                value, gradient = jax.value_and_grad(workload.fun)(x, *args)
                return x - 1e-9 * (gradient + value)

            return jax.lax.fori_loop(0, _TURNS, turn, x)

        return jax.lax.map(one, (starts, own), batch_size=lanes if lanes > 1 else None)

    return functools.partial(jax.jit(run), starts, own, workload.args)


def main() -> None:
    columns = ("seconds with gtol", "evaluations", "by default", "evaluations", "µs each", "bare, alone", "64 at once")
    table("The default rule, and the objective's floor", "workload", *columns)
    for name, make in (WORKLOADS | {name: CHAINED[name] for name in ("chained", "lasso")}).items():
        workload = make()
        solves = [functools.partial(ours, workload), functools.partial(ours, workload, gtol=None)]
        named, default, *bare = race(*solves, _bare(workload, 1), _bare(workload, _PROBLEMS))
        counts = [np.asarray(solve().nfev) for solve in solves]
        each = [1e6 * default / counts[1].sum(), *(1e6 * taken / (_PROBLEMS * _TURNS) for taken in bare)]
        row(name, named, counts[0].mean(), default, counts[1].mean(), *each)
