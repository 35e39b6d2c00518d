"""Solves that are one piece of a larger XLA program, as under `jit`."""

import functools

import jax
import jax.numpy as jnp
from jax import lax

from jaxqn.batch import devices, lanes
from jaxqn.batch.grid import Grid, whole_share
from jaxqn.batch.passes import zeros
from jaxqn.batch.plan import Plan
from jaxqn.batch.progress import Bar
from jaxqn.batch.queue import Queue
from jaxqn.step.state import Outcome, Problem


def solve(plan: Plan, grid: Grid, problem: Problem) -> Outcome:
    """Solve every problem of a grid. The outcome has the grid's axes in front, outermost first."""
    machine = plan.machine
    if not grid.shape:
        return machine.solve(problem)
    if grid.size == 0:
        leaves, tree = jax.tree.flatten(problem)
        one = [jax.ShapeDtypeStruct(v.shape[sum(axes) :], v.dtype) for v, axes in zip(leaves, grid.axes, strict=True)]
        return zeros(grid.shape[::-1], jax.eval_shape(lambda p: machine.outcome(machine.blank(p)), tree.unflatten(one)))
    report = Bar(grid.size).report if plan.progress else None
    share = whole_share(grid, grid.shape[0], plan.chain)

    def run(on_cpu: bool) -> Outcome:
        pace = lanes.pace(plan, grid, problem, share.jobs, on_cpu)
        return Queue(machine, grid, grid.size, plan.chain, pace, report).run(problem, share)

    if plan.mesh is None:  # where the program will run is known only when it is lowered
        rows = lax.platform_dependent(cpu=functools.partial(run, True), default=functools.partial(run, False))
    else:
        rows = devices.solve(plan, plan.mesh, grid, problem, report)
    axes = tuple(range(len(grid.shape)))
    return jax.tree.map(lambda leaf: jnp.moveaxis(leaf.reshape(grid.shape + leaf.shape[1:]), axes, axes[::-1]), rows)
