"""From a call's arguments to a machine and its problem: the one path that every entry point takes."""

import dataclasses
import math
from collections.abc import Callable
from typing import Any, NamedTuple

import jax

from jaxqn._settings import PyTree, narrowed
from jaxqn.batch.grid import Grid
from jaxqn.batch.padding import capacity
from jaxqn.fit.machine import LevenbergMarquardt
from jaxqn.methods.registry import METHODS, Work, check_matrix
from jaxqn.methods.seeded import Rescaled, Seeded
from jaxqn.searches.registry import resolve_search
from jaxqn.solve.batch_axes import input_name, to_front
from jaxqn.solve.calling import RESIDUALS
from jaxqn.solve.foreign import converted, in_any_form, in_native_order, is_table
from jaxqn.solve.layout import Layout, as_parameters, require_fixed_shape, split
from jaxqn.solve.narrowing import check_narrowing
from jaxqn.solve.limits import read_limits, require_definite, seeded, size_of_limits
from jaxqn.solve.objective import Outside, one_of, trace
from jaxqn.solve.options import Options, curvature, warm_model
from jaxqn.solve.residuals import Residuals
from jaxqn.solve.result import Result
from jaxqn.step.interface import Machine, Problem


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
    stored: bool = False,
) -> Posed:
    """Trace the objective, choose the method, and say which leaves of the problem are batched.

    For a state that will be `stored`, `"auto"` goes by the size alone, and the model can gain no place for scales.
    """
    if batch is not None and is_table(x0):
        x0 = converted(x0)
    return in_any_form(lambda args: _pose(fun, x0, args, options, warm_start, batch, stored), args)


def _check_inputs(x0: PyTree, args: tuple[Any, ...]) -> None:
    for path, leaf in jax.tree.leaves_with_path((x0, *args)):
        if isinstance(leaf, jax.core.Tracer):
            require_fixed_shape(leaf.shape)
        elif path[0].idx > 0:
            check_narrowing(input_name(path), in_native_order(leaf))


def _pose(
    fun: Callable[..., Any] | None,
    x0: PyTree,
    args: tuple[Any, ...],
    options: Options,
    warm_start: Result | None,
    batch: Batch | None,
    stored: bool,
) -> Posed:
    _check_inputs(x0, args)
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
    if options.loss is None:
        parts = _quasi_newton(fun, args, options, layout, data_flags, shape, warm_start, batch, stored)
    else:
        parts = _least_squares(fun, args, options, options.loss, layout, data_flags)
    machine, source, problem, varies = parts
    problem, varies = problem._replace(x0=leaves, limits=limits), varies._replace(x0=x_flags, limits=limit_flags)
    grid = Grid((), ()).extend(shape[0], jax.tree.leaves(varies)) if shape else Grid((), ())
    return Posed(layout, machine, source, grid, problem)


def _shared(problem: Problem) -> Any:
    return jax.tree.map(lambda _: False, problem)


def _quasi_newton(
    fun: Callable[..., Any] | None,
    args: tuple[Any, ...],
    options: Options,
    layout: Layout,
    data_flags: list[bool],
    shape: tuple[int, ...],
    warm_start: Result | None,
    batch: Batch | None,
    stored: bool,
) -> tuple[Machine, Any, Problem, Any]:
    """Return the machine, the source, the problem less its start and limits, and which of its leaves are batched."""
    warm = curvature(warm_start, layout)
    if fun is None and stored:
        traced: Any = Outside(layout.space, layout.dtype), None, [], []
    else:
        traced = trace(fun, layout, args, options.has_aux, options.jac, data_flags, pack=not stored)
    objective, source, data, data_flags = traced
    if options.errors:
        check_matrix(layout.size, layout.dtype, "errors=True cannot be had for so many variables")
        if source.primitives & {"pure_callback", "io_callback", "ffi_call"} and source.gradient == "given":
            raise ValueError("errors=True needs the Hessian, and JAX cannot differentiate a callback that gives jac")
    work = Work(objective.cost, capacity(math.prod(shape)), source.layered) if not stored and objective.plain else None
    method, own_seed = options.choose(layout, warm, work), False
    if options.bounded:
        require_definite(method)
    if options.hess_inv0 is not None:
        method, own_seed = seeded(method, options.hess_inv0, layout, shape)
    if not (stored or method.unit_free or isinstance(method, Seeded)) and resolve_search(options.search).guarded:
        method = Rescaled.of(method)
    model = warm_model(warm, method, shape, 1 if batch is None else batch.chain)
    problem = Problem((), data, options.settings(layout, method), model)

    own_model = warm is not None and warm.marker.ndim > 0
    varies = _shared(problem)._replace(data=data_flags, model=jax.tree.map(lambda _: own_model, model))
    if own_seed:
        flags = dataclasses.replace(varies.settings.method, root=True, inverse_root=True)
        varies = varies._replace(settings=varies.settings._replace(method=flags))
    machine = options.machine(objective, method, batch is None or batch.keep_model, not stored and source.analytic)
    return machine, source, problem, varies


def _least_squares(
    fun: Callable[..., Any] | None,
    args: tuple[Any, ...],
    options: Options,
    loss: str,
    layout: Layout,
    flags: list[bool],
) -> tuple[Machine, Any, Problem, Any]:
    """Do the same for residuals. Their model, when a derivative needs it, is a dense inverse as BFGS's is."""
    traced = trace(fun, layout, args, options.has_aux, RESIDUALS, flags)
    objective, source = Residuals.of(traced.objective, loss), Residuals.of(traced.source, loss)
    settings = options.settings(layout, METHODS["bfgs"])._replace(search=None)
    problem = Problem((), [*traced.data, narrowed(options.f_scale, layout.dtype)], settings, None)
    analytic = source.analytic and not options.bounded  # a bound can leave another variable with no effect
    machine = LevenbergMarquardt(objective, options.history_of(objective), source.exact, analytic)
    return machine, source, problem, _shared(problem)._replace(data=[*traced.batched, False])
