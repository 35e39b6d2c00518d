"""One queue a device, under `shard_map`. The queues never communicate."""

import functools
from collections.abc import Callable, Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.sharding import AxisType, Mesh, NamedSharding, PartitionSpec

from jaxqn.batch import lanes
from jaxqn.batch.grid import Grid, whole_shard
from jaxqn.batch.plan import Plan
from jaxqn.batch.queue import Queue
from jaxqn.linalg import ceil_div
from jaxqn.programs.unbatch import without_batches
from jaxqn.step.interface import Outcome, Problem
from jaxqn.step.space import gathered
from jaxqn.xla.target import known_target, targeting


def as_mesh(devices: Mesh | Sequence[Any] | None) -> Mesh | None:
    """Return a mesh of the devices, over all of which a batch is split. A new one has automatic axes."""
    if devices is None:
        return None
    flat = np.ravel(devices.devices if isinstance(devices, Mesh) else np.array(devices, dtype=object))
    if not len(flat) or not all(isinstance(device, jax.Device) for device in flat) or len(set(flat)) < len(flat):
        raise ValueError(
            f"devices must be a Mesh or a list of distinct devices, as from jax.devices(), not {devices!r}"
        )
    outer = jax.sharding.get_abstract_mesh()
    if outer.size == len(flat):  # inside `jax.set_mesh`, a `shard_map` must be over that mesh
        return Mesh(flat.reshape(outer.axis_sizes), outer.axis_names, axis_types=outer.axis_types)
    if not outer.empty:
        raise ValueError(
            f"devices has {len(flat)} devices, but the enclosing jax.set_mesh has {outer.size}; pass that mesh"
        )
    return Mesh(devices.devices, devices.axis_names) if isinstance(devices, Mesh) else Mesh(flat, ("queue",))


def without_mesh() -> Any:
    """Return a context in which to trace an objective that will run on one device at a time."""
    return jax.sharding.use_abstract_mesh(jax.sharding.AbstractMesh((), ()))


def place(leaf: Any, batched: bool, mesh: Mesh) -> Any:
    """Move an array that lives on other devices, or on another mesh, to where the queues want it."""
    if not isinstance(leaf, jax.Array) or isinstance(leaf, jax.core.Tracer) or not leaf.committed:
        return leaf
    split = batched and len(leaf) % mesh.size == 0
    return jax.device_put(leaf, NamedSharding(mesh, PartitionSpec(mesh.axis_names) if split else PartitionSpec()))


def solve(plan: Plan, mesh: Mesh, grid: Grid, problem: Problem, report: Callable[..., None] | None) -> Outcome:
    """Give each device one block of whole runs of the innermost batch. Rows come back in the grid's order."""
    batch = grid.shape[0]
    device = mesh.local_devices[0]
    block = ceil_div(batch, mesh.size * plan.chain) * plan.chain
    local = Grid((block, *grid.shape[1:]), grid.axes)

    def pad(leaf: Array, axes: tuple[bool, ...]) -> Array:
        if not axes[0] or block * mesh.size == batch:
            return leaf
        return jnp.take(leaf, np.minimum(np.arange(block * mesh.size), batch - 1), axis=sum(axes) - 1)

    def spec(axes: tuple[bool, ...]) -> PartitionSpec:
        return PartitionSpec(*[None] * (sum(axes) - 1), mesh.axis_names) if axes[0] else PartitionSpec()

    leaves, tree = jax.tree.flatten(problem)

    def work(*leaves: Array) -> Outcome:
        problem = jax.tree.unflatten(tree, leaves)
        index = lax.axis_index(mesh.axis_names)
        schedule = lanes.schedule(
            plan=plan,
            grid=local,
            problem=problem,
            jobs=local.size // plan.chain,
            on_cpu=bool(known_target()),
            device=device,
        )
        queue = Queue(
            machine=plan.machine,
            grid=local,
            capacity=local.size,
            chain=plan.chain,
            schedule=schedule,
            report=report and functools.partial(report, device=index),
        )
        real = jnp.clip(batch - block * index, 0, block)  # the padding is never solved
        run = functools.partial(queue.run, problem, whole_shard(local, real, plan.chain))
        return without_batches(run) if device.platform == "cpu" else run()  # CPU devices share one pool of threads

    specs = tuple(map(spec, grid.axes))
    leaves = list(map(pad, leaves, grid.axes))
    if any(AxisType.Explicit in each.axis_types for each in (mesh, *(jax.typeof(v).sharding.mesh for v in leaves))):
        # Traced inputs from a mesh with explicit axes cannot leave it, and must be split by hand.
        mesh = Mesh(mesh.devices, mesh.axis_names, axis_types=(AxisType.Explicit,) * len(mesh.axis_names))
        leaves = list(jax.sharding.reshard(tuple(leaves), tuple(NamedSharding(mesh, spec) for spec in specs)))
    mapped = jax.shard_map(work, mesh=mesh, in_specs=specs, out_specs=PartitionSpec(mesh.axis_names), check_vma=False)
    with targeting(cpu=device.platform == "cpu"):
        outcome = jax.tree.map(lambda leaf: gathered(leaf)[: grid.size], mapped(*leaves))
    if mesh.is_multi_process:  # so that every process can read every result
        outcome = lax.with_sharding_constraint(outcome, NamedSharding(mesh, PartitionSpec()))
    return outcome
