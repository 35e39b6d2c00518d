"""Solves that are one piece of a larger XLA program, as under `jit`."""

import functools

import jax
import jax.numpy as jnp
from jax import lax
from jax.experimental import io_callback

from jaxqn.batch import devices, lanes
from jaxqn.batch.grid import Grid, whole_share
from jaxqn.batch.passes import zeros
from jaxqn.batch.plan import Listener, Plan
from jaxqn.batch.progress import Bar
from jaxqn.batch.queue import Queue
from jaxqn.linalg import where
from jaxqn.linalg.control import by_device
from jaxqn.linalg.hints import packed_loop
from jaxqn.step.interface import Machine, Outcome, Problem, State, running
from jaxqn.step.status import Status


def _step(machine: Machine, problem: Problem, state: State) -> State:
    return machine.absorb(state, problem, machine.evaluate(state, problem))


def _alone(machine: Machine, problem: Problem) -> Outcome:
    return machine.outcome(packed_loop(running, functools.partial(_step, machine, problem), machine.blank(problem)))


def _listened(machine: Machine, listener: Listener, problem: Problem) -> Outcome:
    def step(state: State) -> State:
        new, answer = _step(machine, problem, state), jax.ShapeDtypeStruct((), bool)
        news = machine.outcome(new)._replace(model=None), new.nit > state.nit, new.here.largest
        stop = lax.cond(
            news[1] | ~running(new), lambda: io_callback(listener.hear, answer, *news), lambda: jnp.array(False)
        )
        return new._replace(status=where(stop & running(new), int(Status.STOPPED), new.status))

    return machine.outcome(lax.while_loop(running, step, machine.blank(problem)))


def solve(plan: Plan, grid: Grid, problem: Problem) -> Outcome:
    """Solve every problem of a grid. The outcome has the grid's axes in front, outermost first."""
    machine = plan.machine
    if not grid.shape:
        return _alone(machine, problem) if plan.listener is None else _listened(machine, plan.listener, problem)
    if plan.listener is not None:
        raise ValueError(
            "callback and progress follow one solve, so jax.vmap cannot map them. Use minimize_batch's progress"
        )
    if grid.size == 0:
        leaves, tree = jax.tree.flatten(problem)
        one = [jax.ShapeDtypeStruct(v.shape[sum(axes) :], v.dtype) for v, axes in zip(leaves, grid.axes, strict=True)]
        return zeros(
            grid.shape[::-1], jax.eval_shape(lambda p: machine.outcome(machine.blank(p)), jax.tree.unflatten(tree, one))
        )
    report = Bar(grid.size).report if plan.progress else None
    share = whole_share(grid, grid.shape[0], plan.chain)

    def run(on_cpu: bool) -> Outcome:
        pace = lanes.pace(plan, grid, problem, share.jobs, on_cpu)
        return Queue(machine, grid, grid.size, plan.chain, pace, report).run(problem, share)

    if plan.mesh is None:  # where the program will run is known only when it is lowered
        rows = by_device(functools.partial(run, True), functools.partial(run, False))
    else:
        rows = devices.solve(plan, plan.mesh, grid, problem, report)
    axes = tuple(range(len(grid.shape)))
    return jax.tree.map(lambda leaf: jnp.moveaxis(leaf.reshape(grid.shape + leaf.shape[1:]), axes, axes[::-1]), rows)
