"""A solve as a JAX transformation sees it: `jax.vmap` makes a queue, and derivatives are implicit."""

import dataclasses
import functools
from typing import Any

import jax
import jax.numpy as jnp
from jax.custom_batching import custom_vmap
from jax.sharding import Mesh

from jaxqn.batch import devices
from jaxqn.batch.lanes import make_queue
from jaxqn.batch.queue import Grid, Share, zeros
from jaxqn.solve import implicit
from jaxqn.step.machine import Machine
from jaxqn.step.space import gathered
from jaxqn.step.state import Outcome, Problem


@dataclasses.dataclass(frozen=True)
class Plan:
    """A machine, and how to run it once it is batched."""

    machine: Machine
    lanes: int | None = None
    mesh: Mesh | None = None
    progress: bool = False


def _run(plan: Plan, grid: Grid, problem: Problem) -> Outcome:
    """Solve every problem of a grid. The outcome has the grid's axes in front, outermost first."""
    machine = plan.machine
    if not grid.shape:
        return machine.solve(problem)
    if grid.size == 0:
        one = [
            jax.ShapeDtypeStruct(leaf.shape[sum(axes) :], leaf.dtype)
            for leaf, axes in zip(jax.tree.leaves(problem), grid.axes, strict=True)
        ]
        shapes = jax.eval_shape(
            lambda p: machine.outcome(machine.blank(p)), jax.tree.unflatten(jax.tree.structure(problem), one)
        )
        return zeros(grid.shape[::-1], shapes)
    if plan.mesh is None:
        total = grid.size if plan.progress else None
        queue = make_queue(machine, grid, problem, grid.size, plan.lanes, total, jax.local_devices()[0])
        rows = queue.run(problem, Share(0, 1, grid.size))
    else:
        rows = devices.solve(machine, grid, plan.lanes, plan.progress, plan.mesh, problem)
    axes = tuple(range(len(grid.shape)))
    return jax.tree.map(lambda leaf: jnp.moveaxis(leaf.reshape(grid.shape + leaf.shape[1:]), axes, axes[::-1]), rows)


def _batchable(plan: Plan, grid: Grid, problem: Problem) -> Outcome:
    """Run, in such a way that each enclosing `jax.vmap` lengthens one queue."""
    run = custom_vmap(functools.partial(_run, plan, grid))

    @run.def_vmap
    def _(size: int, batched: list[Problem], problem: Problem) -> tuple[Outcome, Outcome]:
        outcome = _batchable(plan, grid.extend(size, jax.tree.leaves(batched)), problem)
        return outcome, jax.tree.map(lambda _: True, outcome)

    return run(problem)


@functools.partial(jax.custom_jvp, nondiff_argnums=(0,))
def _differentiable(plan: Plan, problem: Problem) -> Outcome:
    return _batchable(plan, Grid((), ()), problem)


def _derivative(plan: Plan, primals: tuple[Problem], tangents: tuple[Problem]) -> tuple[Outcome, Outcome]:
    machine = dataclasses.replace(plan.machine, keep_model=True)
    outcome = _differentiable(dataclasses.replace(plan, machine=machine), primals[0])
    change = implicit.tangent(machine.objective, primals[0], tangents[0].data, outcome)
    if plan.machine.keep_model:
        return outcome, change
    return outcome._replace(model=None), change._replace(model=None)


_differentiable.defjvp(_derivative, symbolic_zeros=True)


@functools.partial(jax.jit, static_argnums=0)
def solve_one(plan: Plan, problem: Problem) -> Outcome:
    """Solve a problem."""
    return _differentiable(plan, problem)


@functools.partial(jax.jit, static_argnums=(0, 1))
def solve_many(plan: Plan, grid: Grid, problem: Problem) -> Outcome:
    """Solve the problems of a one-dimensional grid."""
    leaves, tree = jax.tree.flatten(problem)
    axes: list[Any] = [0 if varies else None for (varies,) in grid.axes]
    leaves = [leaf if axis is None else gathered(leaf) for leaf, axis in zip(leaves, axes, strict=True)]
    return jax.vmap(lambda leaves: _differentiable(plan, jax.tree.unflatten(tree, leaves)), in_axes=(axes,))(leaves)
