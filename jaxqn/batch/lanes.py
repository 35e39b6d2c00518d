"""How many problems to keep in flight, from the backend and the memory that each one takes."""

import math
from typing import Any

import jax

from jaxqn.batch.queue import Grid, Queue
from jaxqn.step.machine import Machine
from jaxqn.step.state import Problem

_CACHE = 2**20  # bytes that the lanes of one CPU core should stay within
_ACCELERATOR_MEMORY = 4 * 2**30  # assumed where a device does not say


def _bytes(tree: Any) -> int:
    return sum(math.prod(leaf.shape) * leaf.dtype.itemsize for leaf in jax.tree.leaves(tree))


def cpu_lanes(own: int, shared: int, state: int, intricate: bool = False) -> int:
    """Return the lanes for one core, from the bytes of a problem's own data, shared data and state."""
    if own > max(shared, _CACHE // 32):  # one problem at a time keeps its data in cache
        return 8 if intricate and own + state <= _CACHE // 2 else 1
    # Shared data is read once a pass for all lanes, which is worth leaving the cache for.
    fit = max(_CACHE, 2 * shared) // (own + state)
    return 1 if fit < 4 else min(128, 2 ** int(math.log2(fit)))


def accelerator_lanes(lane: int, device: Any) -> int:
    """Return as many lanes of `lane` bytes as fit in a quarter of the device's memory."""
    memory = (device.memory_stats() or {}).get("bytes_limit", _ACCELERATOR_MEMORY)
    return max(1, min(2**16, memory // 4 // lane))


def make_queue(
    machine: Machine, grid: Grid, problem: Problem, capacity: int, lanes: int | None, total: int | None, device: Any
) -> Queue:
    """Describe a queue for a device. `lanes=None` chooses the lanes."""
    on_cpu = device.platform == "cpu"
    if lanes is None:
        own = jax.eval_shape(grid.own, problem, 0)
        state = _bytes(jax.eval_shape(lambda problem, own: machine.blank(grid.join(problem, own)), problem, own))
        if on_cpu:
            shared = [leaf for leaf, axes in zip(jax.tree.leaves(problem), grid.axes, strict=True) if not any(axes)]
            lanes = cpu_lanes(_bytes(own), _bytes(shared), state, problem.settings.method.intricate)
        else:
            # The gradient may keep every intermediate of the objective, and a loop holds its state twice.
            values = [var.aval for eqn in machine.objective.jaxpr.eqns for var in eqn.outvars]
            lanes = accelerator_lanes(
                2 * (_bytes(own) + state + _bytes([v for v in values if hasattr(v, "dtype")])), device
            )
    # A GPU reads a loop's predicate on the host, so it is tested only between runs of passes.
    return Queue(machine, grid, capacity, min(lanes, capacity), 1 if on_cpu else 8, total)
