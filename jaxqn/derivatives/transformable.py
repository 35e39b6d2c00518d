"""A solve as a JAX transformation sees it: `jax.vmap` makes a queue, and derivatives are implicit."""

import dataclasses
import functools
from typing import Any

import jax
import jax.numpy as jnp
from jax.custom_batching import custom_vmap

from jaxqn._pytrees import owned
from jaxqn._settings import jax_setting
from jaxqn.batch import host, staged
from jaxqn.batch.grid import Grid
from jaxqn.batch.place import place_of
from jaxqn.batch.plan import Plan
from jaxqn.derivatives import implicit
from jaxqn.posing.layout import require_fixed_shape
from jaxqn.posing.objective import TracedObjective
from jaxqn.programs.cache import jitted
from jaxqn.programs.deferred import can_defer, under_jit
from jaxqn.step.interface import Outcome, Problem
from jaxqn.step.space import gathered

_INDEXING = {"gather", "scatter", "scatter-add", "dynamic_slice", "dynamic_update_slice"}


def _batchable(plan: Plan, grid: Grid, problem: Problem) -> Outcome:
    """Run, in such a way that each enclosing `jax.vmap` lengthens one queue."""
    wide = jax_setting("jax_enable_x64")  # a rule may be called after the user's `enable_x64` has ended
    leaves, tree = jax.tree.flatten(problem)
    if grid.shape:
        problem = jax.tree.unflatten(
            tree, [gathered(v) if any(axes) else v for v, axes in zip(leaves, grid.axes, strict=True)]
        )
    run = custom_vmap(functools.partial(staged.solve, plan, grid))

    @run.def_vmap
    def _(size: int, batched: list[Problem], problem: Problem) -> tuple[Outcome, Outcome]:
        require_fixed_shape((size,))
        with jax.enable_x64(wide):
            outcome = _batchable(plan, grid.extend(size, jax.tree.leaves(batched)), problem)
        return outcome, jax.tree.map(lambda _: True, outcome)

    return run(problem)


def _check_indices(source: TracedObjective, grid: Grid, problem: Problem) -> None:
    """Trace the objective at the first start, where `checkify` can see it. XLA drops this, since nothing reads it."""
    if source.primitives & _INDEXING and not source.effectful and grid.size and can_defer(problem):
        first = grid.join(problem, grid.own(problem, jnp.int32(0))) if grid.shape else problem
        source.run(source.space.flatten(first.x0), first.data)


def solve(plan: Plan, source: TracedObjective, grid: Grid, problem: Problem, rule: implicit.Rule) -> Outcome:
    """Solve one problem, or a grid with one axis. `source` is the objective with its custom derivatives.

    The `rule` gives the derivatives of one solution.
    """
    place = place_of(problem) if plan.mesh is None and grid.size else None
    # The caller's arrays are read in place only while we wait, and none of the caller's code can run.
    if place is None or plan.listener is not None or source.calls_out:
        problem = owned(problem)
    if place is not None:
        return host.solve_many(plan, place, grid, problem) if grid.shape else host.solve_one(plan, place, problem)
    if "new_ref" in source.primitives and under_jit():
        raise ValueError("JAX cannot lower a solve under jit if its objective makes a jax.Ref. Use array.at[...].set")
    _check_indices(source, grid, problem)
    wide = jax_setting("jax_enable_x64")
    # A listener belongs to its call, so there is nothing to gain by keeping its program.
    forward = jitted(_batchable, plan, grid) if plan.listener is None else functools.partial(_batchable, plan, grid)
    run: Any = jax.custom_jvp(lambda problem: forward(problem))

    def derivative(primals: tuple[Problem], tangents: tuple[Problem]) -> tuple[Outcome, Outcome]:
        keeping = dataclasses.replace(plan, machine=dataclasses.replace(plan.machine, keep_model=True))
        with jax.enable_x64(wide):
            outcome = solve(keeping, source, grid, primals[0], rule)
            both = outcome, implicit.tangent(rule, source, grid, primals[0], tangents[0], outcome)
        return both if keeping == plan else (both[0]._replace(model=None), both[1]._replace(model=None))

    run.defjvp(derivative, symbolic_zeros=True)
    with jax.debug_nans(False), jax.debug_infs(False):
        try:
            return run(problem)
        except (NameError, AssertionError) as error:
            if not source.names_axes:
                raise
            raise ValueError(
                "the objective uses the axis name of an enclosing jax.vmap, but the problems of a batch are solved "
                "apart. Work that value out before the solve, and pass it in args"
            ) from error
