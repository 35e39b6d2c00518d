"""What the entry points share: from a posed problem to its result."""

import contextlib
import dataclasses
from collections.abc import Callable
from typing import Any

import jax
import numpy as np

from jaxqn import _checks as check
from jaxqn._settings import jax_setting
from jaxqn.batch.devices import place, without_mesh
from jaxqn.batch.plan import Plan
from jaxqn.constrained import derivatives
from jaxqn.derivatives import implicit
from jaxqn.derivatives.error_bars import error_bars
from jaxqn.derivatives.transformable import solve
from jaxqn.solve.listening import Watcher
from jaxqn.solve.options import Batch
from jaxqn.solve.problems import Posed
from jaxqn.solve.result import Result, make_result


def as_tuple(args: Any) -> tuple[Any, ...]:
    """Take anything but a plain tuple as a single argument, as SciPy does."""
    return args if type(args) is tuple else (args,)


def _result(posed: Posed, plan: Plan, errors: bool | str) -> Result:
    layout, machine, source, grid, problem, lagrangian, _ = posed
    leaves, tree = jax.tree.flatten(problem)
    if plan.mesh is not None:
        leaves = [place(leaf, varies, plan.mesh) for leaf, (varies,) in zip(leaves, grid.axes, strict=True)]
        problem = jax.tree.unflatten(tree, leaves)
    outcome = solve(plan, source, grid, problem, implicit.change if lagrangian is None else derivatives.change)
    watched = jax_setting("jax_debug_nans") and not isinstance(outcome.fun, jax.core.Tracer)
    if watched and any(np.isnan(leaf).any() for leaf in jax.device_get([outcome.fun, *outcome.jac])):
        raise FloatingPointError("jax.debug_nans: the objective or its gradient is NaN at a start")
    shared = jax.tree.unflatten(tree, [not v for (v,) in grid.axes]).settings.method if grid.shape else False
    result = make_result(layout, problem.settings.method, outcome, shared)
    if lagrangian is not None:
        kept = outcome.aux
        multipliers = lagrangian.laid_out(kept.multipliers)
        return dataclasses.replace(result, aux=kept.aux, multipliers=multipliers, violation=kept.violation)
    if not errors:
        return result
    cov, stderr = error_bars(machine, source, grid, problem, outcome)
    return dataclasses.replace(result, cov=cov, stderr=layout.skeleton.fill(stderr))


def solve_one(posed: Posed, errors: bool | str, callback: Callable[[Result], Any] | None, progress: bool) -> Result:
    """Solve one problem."""
    if callback is not None and not callable(callback):
        raise ValueError(f"callback must be a function, not {callback!r}")
    if not check.flag("progress", progress) and callback is None:
        return _result(posed, Plan(posed.machine), errors)
    with contextlib.closing(Watcher(posed.layout, callback, progress)) as watcher:
        return _result(posed, Plan(posed.machine, listener=watcher), errors)


def solve_batch(pose: Callable[[], Posed], errors: bool | str, batch: Batch) -> Result:
    """Pose a batch, and solve it."""
    with contextlib.nullcontext() if batch.mesh is None else without_mesh():
        posed = pose()
    chain = max(1, min(batch.chain, posed.grid.size))
    plan = Plan(posed.machine, lanes=batch.lanes, chain=chain, mesh=batch.mesh, progress=batch.progress)
    return _result(posed, plan, errors)
