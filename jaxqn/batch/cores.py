"""One queue a CPU core. XLA leaves the other cores idle on loops of small operations."""

import functools
import os
from concurrent.futures import ThreadPoolExecutor

import jax
import numpy as np

from jaxqn.batch.lanes import make_queue
from jaxqn.batch.queue import Grid, Share
from jaxqn.step.machine import Machine
from jaxqn.step.state import Outcome, Problem


def cores() -> int:
    """Return the number of cores that this process may use."""
    return len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1


@jax.jit
def _probe() -> int:
    return 0


def available(problem: Problem) -> bool:
    """Tell whether this call is outside any transformation, with its data on one CPU device."""
    arrays = [leaf for leaf in (_probe(), *jax.tree.leaves(problem)) if isinstance(leaf, jax.Array)]
    if any(isinstance(leaf, jax.core.Tracer) for leaf in arrays):
        return False
    devices = set().union(*(leaf.devices() for leaf in arrays))
    return len(devices) == 1 and devices.pop().platform == "cpu"


@functools.partial(jax.jit, static_argnums=(0, 1, 2, 3, 4))
def _work(
    machine: Machine, grid: Grid, lanes: int | None, progress: bool, workers: int, problem: Problem, worker: jax.Array
) -> Outcome:
    total = grid.size if progress else None
    queue = make_queue(machine, grid, problem, -(-grid.size // workers), lanes, total, jax.devices("cpu")[0])
    return queue.run(problem, Share.dealt(worker, workers, grid.size))


def solve(machine: Machine, grid: Grid, lanes: int | None, progress: bool, problem: Problem) -> Outcome:
    """Deal the problems out to the cores, and put the results back in order."""
    workers = min(cores(), grid.size)
    # Compile here: JAX's context managers, such as the one for float64, do not reach other threads.
    problem = jax.device_put(problem)
    indices = jax.device_put([np.int32(worker) for worker in range(workers)])
    work = _work.lower(machine, grid, lanes, progress, workers, problem, indices[0]).compile()
    with ThreadPoolExecutor(workers) as pool:
        shares = list(pool.map(lambda worker: jax.block_until_ready(work(problem, worker)), indices))

    jobs = np.arange(len(shares[0].status))  # a spare last row has a number past the end
    order = np.argsort([Share(worker, workers, len(jobs)).number(jobs) for worker in range(workers)], axis=None)

    def merge(*parts: jax.Array) -> jax.Array:
        typed = jax.dtypes.issubdtype(parts[0].dtype, jax.dtypes.extended)
        return (jax.numpy if typed else np).concatenate(parts)[order[: grid.size]]

    return jax.device_put(jax.tree.map(merge, *shares))
