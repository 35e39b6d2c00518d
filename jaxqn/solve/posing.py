"""From a call's arguments to a machine and its problem: the one path that every entry point takes."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax

from jaxqn._settings import PyTree
from jaxqn.batch.grid import Grid
from jaxqn.solve.batch_axes import to_front
from jaxqn.solve.layout import Layout, as_parameters, split
from jaxqn.solve.objective import Objective, one_of, trace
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
    source: Objective
    grid: Grid
    problem: Problem


def pose(
    fun: Callable[..., Any],
    x0: PyTree,
    args: tuple[Any, ...],
    options: Options,
    warm_start: Result | None,
    batch: Batch | None = None,
) -> Posed:
    """Trace the objective, choose the method, and say which leaves of the problem are batched."""
    x0, shape, flags = as_parameters(x0), tuple[int, ...](), None
    if batch is not None:
        (x0, *rest), flags, size = to_front((x0, *args), batch.in_axes)
        args, shape = tuple(rest), (size,)
    leaves, skeleton = split(x0)
    x_flags, data_flags = ([False] * len(leaves), []) if flags is None else (flags[: len(leaves)], flags[len(leaves) :])
    layout = Layout.of(skeleton, [one_of(leaf) if each else leaf for leaf, each in zip(leaves, x_flags, strict=True)])

    warm = curvature(warm_start, layout)
    objective, source, data = trace(fun, layout, args, options.has_aux, data_flags)
    settings = options.settings(layout, warm)
    model = warm_model(warm, settings.method, shape, 1 if batch is None else batch.chain)
    problem = Problem(leaves, data, settings, model)

    varies = jax.tree.map(lambda _: False, problem)._replace(
        x0=x_flags,
        data=[False] * (len(data) - len(data_flags)) + data_flags,
        model=jax.tree.map(lambda _: warm is not None and warm.marker.ndim > 0, model),
    )
    grid = Grid((), ()).extend(*shape, jax.tree.leaves(varies)) if shape else Grid((), ())
    return Posed(layout, options.machine(objective, batch is None or batch.keep_model), source, grid, problem)
