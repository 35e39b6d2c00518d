"""What the entry points share: from the arguments of a call, by name, to its result."""

import contextlib
import dataclasses
from collections.abc import Callable, Mapping
from typing import Any

import jax
import numpy as np

from jaxqn import _settings as check
from jaxqn._settings import jax_setting
from jaxqn.batch.devices import as_mesh, place, without_mesh
from jaxqn.batch.plan import Plan
from jaxqn.solve.errors import error_bars
from jaxqn.solve.listening import Watcher
from jaxqn.solve.options import Options, check_options
from jaxqn.solve.posing import Batch, Posed, pose
from jaxqn.solve.result import Result, make_result
from jaxqn.solve.transformable import solve


def _as_tuple(args: Any) -> tuple[Any, ...]:
    """Take anything but a plain tuple as a single argument, as SciPy does."""
    return args if type(args) is tuple else (args,)


def _result(posed: Posed, plan: Plan, options: Options) -> Result:
    layout, _, source, grid, problem = posed
    leaves, tree = jax.tree.flatten(problem)
    if plan.mesh is not None:
        leaves = [place(leaf, varies, plan.mesh) for leaf, (varies,) in zip(leaves, grid.axes, strict=True)]
        problem = jax.tree.unflatten(tree, leaves)
    outcome = solve(plan, source, grid, problem)
    watched = jax_setting("jax_debug_nans") and not isinstance(outcome.fun, jax.core.Tracer)
    if watched and any(np.isnan(leaf).any() for leaf in jax.device_get([outcome.fun, *outcome.jac])):
        raise FloatingPointError("jax.debug_nans: the objective or its gradient is NaN at a start")
    shared = jax.tree.unflatten(tree, [not v for (v,) in grid.axes]).settings.method if grid.shape else False
    result = make_result(layout, problem.settings.method, outcome, shared)
    if not options.errors:
        return result
    cov, stderr = error_bars(source, options.errors == "absolute", grid, problem, outcome)
    return dataclasses.replace(result, cov=cov, stderr=layout.skeleton.fill(stderr))


def solve_one(fun: Callable[..., Any], given: Mapping[str, Any]) -> Result:
    """Solve one problem."""
    options, callback, progress = check_options(given), given["callback"], check.flag("progress", given["progress"])
    if callback is not None and not callable(callback):
        raise ValueError(f"callback must be a function, not {callback!r}")
    posed = pose(fun, given["x0"], _as_tuple(given["args"]), options, given.get("warm_start"))
    if not progress and callback is None:
        return _result(posed, Plan(posed.machine), options)
    with contextlib.closing(Watcher(posed.layout, callback, progress)) as watcher:
        return _result(posed, Plan(posed.machine, listener=watcher), options)


def solve_batch(fun: Callable[..., Any], given: Mapping[str, Any]) -> Result:
    """Solve a batch."""
    options, mesh, progress = check_options(given), as_mesh(given["devices"]), check.flag("progress", given["progress"])
    lanes = None if given["lanes"] is None else check.whole("lanes", given["lanes"], 1)
    chain = 1 if given["chain"] is None else check.whole("chain", given["chain"], 1)
    batch = Batch(given["in_axes"], chain, check.flag("keep_hess_inv", given.get("keep_hess_inv", False)))
    with contextlib.nullcontext() if mesh is None else without_mesh():
        posed = pose(fun, given["x0"], _as_tuple(given["args"]), options, given.get("warm_start"), batch)
    return _result(posed, Plan(posed.machine, lanes, max(1, min(chain, posed.grid.size)), mesh, progress), options)
