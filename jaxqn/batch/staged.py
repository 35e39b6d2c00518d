"""Solves that are one piece of a larger XLA program, as under `jit`."""

import functools
from typing import Any

import jax
import jax.numpy as jnp
from jax import lax
from jax.experimental import io_callback

from jaxqn.batch import common, devices, lanes
from jaxqn.batch.grid import Grid, whole_shard
from jaxqn.batch.passes import Schedule, zeros
from jaxqn.batch.plan import Listener, Plan
from jaxqn.batch.progress import Bar
from jaxqn.batch.queue import Queue
from jaxqn.linalg import where
from jaxqn.programs.deferred import Target, can_defer, deferred
from jaxqn.step.interface import Machine, Outcome, Problem, State, running
from jaxqn.step.status import Status
from jaxqn.xla.control import by_device
from jaxqn.xla.hints import tuned


def _alone(plan: Plan, target: Target, problem: Problem) -> Outcome:
    machine = plan.machine
    schedule = lanes.schedule_of_one(plan, problem, target.on_cpu, None, target.fused)
    return machine.outcome(schedule.solve_one(machine, problem, machine.blank(problem), None))


def _queued(plan: Plan, grid: Grid, report: Any, target: Target, problem: Problem) -> Outcome:
    shard = whole_shard(grid, grid.shape[0], plan.chain)
    schedule = lanes.schedule(
        plan=plan, grid=grid, problem=problem, jobs=shard.jobs, on_cpu=target.on_cpu, device=None, fused=target.fused
    )
    return Queue(
        machine=plan.machine, grid=grid, capacity=grid.size, chain=plan.chain, schedule=schedule, report=report
    ).run(problem, shard)


def _listened(machine: Machine, listener: Listener, problem: Problem) -> Outcome:
    def step(state: State) -> State:
        new: Any = Schedule().solve_one(machine, problem, state, budget=jnp.int32(1))
        answer = jax.ShapeDtypeStruct((), bool)
        news = machine.outcome(new)._replace(model=None), new.nit > state.nit, new.current.grad_max
        stop = lax.cond(
            news[1] | ~running(new), lambda: io_callback(listener.hear, answer, *news), lambda: jnp.array(False)
        )
        return new._replace(status=where(stop & running(new), int(Status.STOPPED), new.status))

    return machine.outcome(lax.while_loop(running, step, machine.blank(problem)))


def solve(plan: Plan, grid: Grid, problem: Problem) -> Outcome:
    """Solve every problem of a grid. The outcome has the grid's axes in front, outermost first."""
    machine = plan.machine
    report = Bar(grid.size).report if plan.progress and grid.size else None
    if common.is_wanted(machine, grid, problem):
        grid, problem = common.attached(grid, problem, common.measure(machine, grid, problem, grid.size))
    if plan.listener is not None:
        if grid.shape:
            raise ValueError(
                "callback and progress follow one solve, so jax.vmap cannot map them. Use minimize_batch's progress"
            )
        return _listened(machine, plan.listener, problem)
    leaves, tree = jax.tree.flatten(problem)
    axes = grid.axes or [()] * len(leaves)
    one = [jax.ShapeDtypeStruct(v.shape[sum(varies) :], v.dtype) for v, varies in zip(leaves, axes, strict=True)]
    shapes = jax.eval_shape(lambda p: machine.outcome(machine.blank(p)), jax.tree.unflatten(tree, one))
    if grid.size == 0:
        return zeros(grid.shape[::-1], shapes)

    function: Any = _queued if grid.shape else _alone
    static = (plan, grid, report) if grid.shape else (plan,)
    if plan.mesh is not None:
        rows = devices.solve(plan, plan.mesh, grid, problem, report)
    elif tuned() and can_defer(problem) and report is None and not machine.objective.effectful:
        rows = deferred(
            function, static, problem, jax.eval_shape(lambda: zeros((grid.size,)[: len(grid.shape)], shapes))
        )
    elif grid.shape:
        rows = by_device(*(functools.partial(function, *static, Target(cpu, False), problem) for cpu in (True, False)))
    else:
        rows = machine.outcome(Schedule().solve_one(machine, problem, machine.blank(problem), None))
    if not grid.shape:
        return rows
    order = tuple(range(len(grid.shape)))
    return jax.tree.map(lambda leaf: jnp.moveaxis(leaf.reshape(grid.shape + leaf.shape[1:]), order, order[::-1]), rows)
