"""One queue a device, under `shard_map`. The queues never communicate."""

from collections.abc import Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.sharding import Mesh, NamedSharding, PartitionSpec

from jaxqn.solve.lanes import Grid, Share
from jaxqn.solve.machine import Machine, Outcome, Problem
from jaxqn.solve.sizing import make_queue

_AXIS = "jaxqn_queue"


def as_mesh(devices: Mesh | Sequence[Any] | None) -> Mesh | None:
    """Return a mesh with one axis over all the given devices."""
    if devices is None:
        return None
    flat = np.ravel(devices.devices if isinstance(devices, Mesh) else np.array(devices, dtype=object))
    if not len(flat) or not all(isinstance(device, jax.Device) for device in flat) or len(set(flat)) < len(flat):
        raise ValueError(
            f"devices must be a Mesh or a list of distinct devices, as from jax.devices(), not {devices!r}"
        )
    return Mesh(flat, (_AXIS,))


def place(leaf: Any, batched: bool, mesh: Mesh) -> Any:
    """Move an array that lives on other devices, or on another mesh, to where the queues want it."""
    if not isinstance(leaf, jax.Array) or isinstance(leaf, jax.core.Tracer) or not leaf.committed:
        return leaf
    split = batched and len(leaf) % mesh.size == 0
    return jax.device_put(leaf, NamedSharding(mesh, PartitionSpec(_AXIS) if split else PartitionSpec()))


def solve(machine: Machine, grid: Grid, lanes: int | None, progress: bool, mesh: Mesh, problem: Problem) -> Outcome:
    """Give each device one block of the innermost batch. Rows come back in the grid's order."""
    batch, others = grid.shape[0], grid.size // grid.shape[0]
    block = -(-batch // mesh.size)
    local = Grid((block, *grid.shape[1:]), grid.axes)

    def pad(leaf: Array, axes: tuple[bool, ...]) -> Array:
        if not axes[0] or block * mesh.size == batch:
            return leaf
        return jnp.take(leaf, np.minimum(np.arange(block * mesh.size), batch - 1), axis=sum(axes) - 1)

    def spec(axes: tuple[bool, ...]) -> PartitionSpec:
        return PartitionSpec(*[None] * (sum(axes) - 1), _AXIS) if axes[0] else PartitionSpec()

    leaves, tree = jax.tree.flatten(problem)
    total = grid.size if progress else None

    def work(*leaves: Array) -> Outcome:
        problem = jax.tree.unflatten(tree, leaves)
        queue = make_queue(machine, local, problem, local.size, lanes, total, mesh.local_devices[0])
        real = jnp.clip(batch - block * lax.axis_index(_AXIS), 0, block)  # the padding is never solved
        return queue.run(problem, Share(0, 1, real * others))

    specs = tuple(map(spec, grid.axes))
    mapped = jax.shard_map(work, mesh=mesh, in_specs=specs, out_specs=PartitionSpec(_AXIS), check_vma=False)
    outcome = jax.tree.map(lambda leaf: leaf[: grid.size], mapped(*map(pad, leaves, grid.axes)))
    if mesh.is_multi_process:  # so that every process can read every result
        outcome = lax.with_sharding_constraint(outcome, NamedSharding(mesh, PartitionSpec()))
    return outcome
