"""From a call's arguments to a machine and its problem: the one path that every entry point takes."""

import dataclasses
import math
from collections.abc import Callable
from typing import Any, NamedTuple

import jax

from jaxqn._settings import PyTree
from jaxqn.batch.grid import Grid
from jaxqn.batch.padding import capacity
from jaxqn.methods.registry import Work
from jaxqn.solve.batch_axes import to_front
from jaxqn.solve.layout import Layout, as_parameters, split
from jaxqn.solve.limits import read_limits, require_definite, seeded, size_of_limits
from jaxqn.solve.objective import Outside, one_of, trace
from jaxqn.solve.options import Options, curvature, warm_model
from jaxqn.solve.result import Result
from jaxqn.step.machine import Machine
from jaxqn.step.state import Problem


class Batch(NamedTuple):
    """How a call is batched."""

    in_axes: Any
    chain: int
    keep_model: bool


class Posed(NamedTuple):
    """All that it takes to solve, and to give the answer back in the user's terms."""

    layout: Layout
    machine: Machine
    source: Any  # the objective with its custom derivatives
    grid: Grid
    problem: Problem


def pose(
    fun: Callable[..., Any] | None,
    x0: PyTree,
    args: tuple[Any, ...],
    options: Options,
    warm_start: Result | None,
    batch: Batch | None = None,
    weigh: bool = True,
) -> Posed:
    """Trace the objective, choose the method, and say which leaves of the problem are batched.

    Unless told to `weigh` the objective, `"auto"` goes by the size alone, as it must for a state that is stored.
    """
    x0, flags, size = as_parameters(x0), None, None
    if batch is not None:
        (x0, *rest), flags, size = to_front((x0, *args), batch.in_axes)
        args = tuple(rest)
    leaves, skeleton = split(x0)
    x_flags, data_flags = ([False] * len(leaves), []) if flags is None else (flags[: len(leaves)], flags[len(leaves) :])
    layout = Layout.of(skeleton, [one_of(leaf) if each else leaf for leaf, each in zip(leaves, x_flags, strict=True)])
    if batch is not None and size is None:
        size = size_of_limits(options.lower, options.upper, options.l1, layout)
    shape = () if size is None else (size,)

    limits, limit_flags = read_limits(options.lower, options.upper, options.l1, layout, shape)
    warm = curvature(warm_start, layout)
    if fun is None and not weigh:
        traced: Any = Outside(layout.space, layout.dtype), None, [], []
    else:
        traced = trace(fun, layout, args, options.has_aux, options.jac, data_flags, pack=weigh)
    objective, source, data, data_flags = traced
    work = Work(objective.cost, capacity(math.prod(shape)), source.layered) if weigh and objective.plain else None
    method, own_seed = options.choose(layout, warm, work), False
    if limits is not None:
        require_definite(method)
    if options.hess_inv0 is not None:
        method, own_seed = seeded(method, options.hess_inv0, layout, shape)
    model = warm_model(warm, method, shape, 1 if batch is None else batch.chain)
    problem = Problem(leaves, data, options.settings(layout, method), model, limits)

    varies = jax.tree.map(lambda _: False, problem)._replace(
        x0=x_flags,
        data=data_flags,
        model=jax.tree.map(lambda _: warm is not None and warm.marker.ndim > 0, model),
        limits=limit_flags,
    )
    if own_seed:
        method = dataclasses.replace(varies.settings.method, root=True, inverse_root=True)
        varies = varies._replace(settings=varies.settings._replace(method=method))
    grid = Grid((), ()).extend(shape[0], jax.tree.leaves(varies)) if shape else Grid((), ())
    return Posed(layout, options.machine(objective, batch is None or batch.keep_model), source, grid, problem)
