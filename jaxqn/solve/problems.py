"""From a call's arguments to a machine and its problem."""

import dataclasses
import math
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import numpy as np

from jaxqn._pytrees import PyTree, narrowed
from jaxqn._settings import jax_setting
from jaxqn.batch.common import are_alike
from jaxqn.batch.grid import Grid
from jaxqn.batch.padding import capacity
from jaxqn.constrained.lagrangian import Lagrangian
from jaxqn.constrained.machine import Multipliers
from jaxqn.descent.machine import QuasiNewton
from jaxqn.fit.careful import CarefulSteps
from jaxqn.fit.losses import ROBUST
from jaxqn.fit.two_speeds import TwoSpeeds
from jaxqn.methods.base import Method
from jaxqn.methods.preconditioned import Preconditioned, Rescaled
from jaxqn.methods.registry import METHODS, Work, check_matrix, measuring_pays
from jaxqn.posing.batch_axes import input_name, to_front
from jaxqn.posing.constraints import batch_sizes, preconditioned, read_constraints, require_definite
from jaxqn.posing.foreign import converted, in_any_form, in_native_order, is_table
from jaxqn.posing.layout import Layout, as_parameters, require_fixed_shape, split
from jaxqn.posing.narrowing import check_narrowing
from jaxqn.posing.objective import Outside
from jaxqn.posing.tracing import Request, Traced, one_of, trace
from jaxqn.searches.base import LineSearch
from jaxqn.searches.registry import resolve_search
from jaxqn.searches.wolfe import Wolfe
from jaxqn.solve.options import Batch, CommonOptions, FitOptions, Options
from jaxqn.solve.result import Result
from jaxqn.solve.warm_start import choose_method, earlier_model, warm_model
from jaxqn.step.history import History
from jaxqn.step.interface import Machine, Problem, Settings
from jaxqn.step.tolerances import FEW_VARIABLES, HANDFUL


class Posed(NamedTuple):
    """All that it takes to solve, and to give the answer back in the user's terms."""

    layout: Layout
    machine: Machine
    source: Any  # the objective with its custom derivatives
    grid: Grid
    problem: Problem
    lagrangian: Lagrangian | None = None  # if there are constraints
    work: Work | None = None  # what `"auto"` goes by


class _Inputs(NamedTuple):
    """The start, the arguments and the constraints, with any batch axis in front."""

    layout: Layout
    args: tuple[Any, ...]
    args_vary: list[bool]
    shape: tuple[int, ...]  # of the batch
    given: dict[str, Any]  # the fields of the problem that these fill
    varies: dict[str, Any]  # and which of their leaves are batched
    lagrangian: Lagrangian | None  # if there are general constraints. Its arguments end `args`

    def joined(self, problem: Problem, varies: Problem) -> tuple[Grid, Problem]:
        grid = Grid((), ())
        if self.shape:
            grid = grid.extend(self.shape[0], jax.tree.leaves(varies._replace(**self.varies)))
        return grid, problem._replace(**self.given)

    def posed(self, machine: Machine, source: Any, problem: Problem, varies: Problem) -> Posed:
        return Posed(self.layout, machine, source, *self.joined(problem, varies), self.lagrangian)


def _read_inputs(
    x0: PyTree, args: tuple[Any, ...], options: CommonOptions, l1: PyTree, batch: Batch | None, general: Any = None
) -> _Inputs:
    for path, leaf in jax.tree.leaves_with_path((x0, *args)):
        if isinstance(leaf, jax.core.Tracer):
            require_fixed_shape(leaf.shape)
        elif path[0].idx > 0:
            check_narrowing(input_name(path), in_native_order(leaf))
    x0 = as_parameters(converted(x0) if is_table(x0) else x0)
    size = None
    vary: list[bool] = []
    if batch is not None:
        (x0, *rest), vary, size = to_front((x0, *args), batch.in_axes)
        args = tuple(rest)
    leaves, skeleton = split(x0)
    x0_varies = vary[: len(leaves)] or [False] * len(leaves)
    layout = Layout.of(skeleton, [one_of(leaf) if each else leaf for leaf, each in zip(leaves, x0_varies, strict=True)])
    args_vary = vary[len(leaves) :] or [False] * len(split(args)[0])
    lagrangian = Lagrangian(general, layout, args, args_vary) if general else None
    if batch is not None and size is None:
        size = _size_of_limits(options, l1, layout, lagrangian)
    shape = () if size is None else (size,)
    constraints, constraints_vary = read_constraints(options.lower, options.upper, l1, layout, shape)
    if lagrangian is not None:
        more, more_vary = lagrangian.arguments(shape)
        args, args_vary = args + more, args_vary + more_vary
    return _Inputs(
        layout=layout,
        args=args,
        args_vary=args_vary,
        shape=shape,
        given={"x0": leaves, "constraints": constraints},
        varies={"x0": x0_varies, "constraints": constraints_vary},
        lagrangian=lagrangian,
    )


def _size_of_limits(options: CommonOptions, l1: PyTree, layout: Layout, lagrangian: Lagrangian | None) -> int:
    """Return the size of a batch in which only the limits differ."""
    sizes = batch_sizes(options.lower, options.upper, l1, layout) | (lagrangian.batch_sizes() if lagrangian else set())
    if not sizes:
        raise ValueError(
            "nothing is batched: in_axes must give an axis for x0 or an argument, or else lower, upper or l1 "
            "must have a leading one. For one problem, use minimize"
        )
    return max(sizes - {1}, default=1)


def _shared(problem: Problem) -> Any:
    return jax.tree.map(lambda _: False, problem)


def settings_of(options: CommonOptions, layout: Layout, method: Method, search: LineSearch | None) -> Settings:
    """Return the settings, in the solve's dtypes."""
    reals: Any = narrowed((method, search, options.gtol), layout.dtype)
    counts: Any = narrowed((options.maxiter, options.maxfev), np.int32)
    return Settings(*reals, *counts)


def _history(options: CommonOptions, objective: Any) -> History | None:
    return History(options.maxiter + 1, objective.dtype, jax_setting("jax_debug_nans")) if options.history else None


def machine_for(options: Options, objective: Any, method: Method) -> QuasiNewton:
    """Return the machine. It may measure scales at once, unless its settings ask for a paper's steps."""
    search = resolve_search(options.search)
    usual = isinstance(search, Wolfe) or (options.automatic and search.guarded)
    scales_early = usual and method.unit_free and method.initial_scale is None
    return QuasiNewton(
        objective, _history(options, objective), errors=False, keep_model=True, scales_early=scales_early
    )


def _may_share(options: Options, objective: Any) -> bool:
    """Tell whether the options leave the first model to us, and the objective's Hessian can be had."""
    ours = options.automatic and options.hess_inv0 is None and resolve_search(options.search).guarded
    return ours and options.maxfev is None and objective.cost_is_known and objective.twice_differentiable


def _work(inputs: _Inputs, traced: Traced, may_share: bool) -> Work:
    """Return what `"auto"` goes by."""
    objective = traced.objective
    work = Work(objective.cost, capacity(math.prod(inputs.shape)), objective.layered)
    if not (may_share and measuring_pays(inputs.layout.size, work)):
        return work
    problem = Problem(x0=(), data=traced.data, settings=None)  # type: ignore[arg-type]
    return work._replace(shared=are_alike(*inputs.joined(problem, _shared(problem)._replace(data=traced.batched))))


def _check_errors(layout: Layout, source: Any) -> None:
    check_matrix(layout.size, layout.dtype, "errors=True cannot be had for so many variables")
    if source.primitives & {"pure_callback", "io_callback", "ffi_call"} and source.gradient == "given":
        raise ValueError("errors=True needs the Hessian, and JAX cannot differentiate a callback that gives jac")


def pose_minimization(
    fun: Callable[..., Any] | None,
    x0: PyTree,
    args: tuple[Any, ...],
    options: Options,
    warm_start: Result | None,
    batch: Batch | None = None,
    stored: bool = False,
    constraints: Any = None,
) -> Posed:
    """Trace the objective, choose the method, and say which leaves of the problem are batched.

    For a state that will be `stored`, `"auto"` goes by the size alone, and the model can gain no place for scales.
    """

    def attempt(args: tuple[Any, ...]) -> Posed:
        inputs = _read_inputs(x0, args, options, options.l1, batch, constraints)
        layout = inputs.layout
        warm = earlier_model(warm_start, layout)
        if fun is None and stored:
            traced: Any = Outside(layout.space, layout.dtype), None, [], []
        elif inputs.lagrangian is not None:
            request = Request(has_aux=True, jac=True if callable(options.jac) else options.jac)
            lagrangian = inputs.lagrangian.around(fun, options.jac, options.has_aux)  # type: ignore[arg-type]
            traced = trace(lagrangian, layout, inputs.args, request, inputs.args_vary)
        else:
            request = Request(options.has_aux, options.jac, whole_solve=not stored)
            traced = trace(fun, layout, inputs.args, request, inputs.args_vary)  # type: ignore[arg-type]
        objective, source, data, data_varies = traced
        if options.errors:
            _check_errors(layout, source)

        chain = 1 if batch is None else batch.chain
        may_share = not (stored or constraints) and warm is None and chain == 1 and _may_share(options, objective)
        work = _work(inputs, traced, may_share) if not stored and objective.cost_is_known else None
        method = choose_method(options, layout, warm, work)
        search = resolve_search(options.search)
        seed_varies = False
        if options.bounded:
            require_definite(method)
        if options.hess_inv0 is not None:
            method, seed_varies = preconditioned(method, options.hess_inv0, layout, inputs.shape)
        if search.guarded and not (stored or method.unit_free or isinstance(method, Preconditioned)):
            method = Rescaled.of(method)
        model = warm_model(warm, method, inputs.shape, chain)
        problem = Problem(x0=(), data=data, settings=settings_of(options, layout, method, search), model=model)

        model_varies = warm is not None and warm.marker.ndim > 0
        varies = _shared(problem)._replace(data=data_varies, model=jax.tree.map(lambda _: model_varies, model))
        if seed_varies:
            flags = dataclasses.replace(varies.settings.method, root=True, inverse_root=True)
            varies = varies._replace(settings=varies.settings._replace(method=flags))

        few = layout.size <= (FEW_VARIABLES if chain == 1 or options.errors else HANDFUL)
        forms_matrix = few and options.gtol is None and not stored
        machine = dataclasses.replace(
            machine_for(options, objective, method),
            keep_model=batch is None or batch.keep_model,
            forms_matrix=forms_matrix,
            may_share=may_share,
            errors=options.errors and forms_matrix and objective.products is not None,
        )
        posed = inputs.posed(Multipliers.around(machine) if constraints else machine, source, problem, varies)
        return posed._replace(work=work)

    return in_any_form(attempt, args)


def pose_fit(
    residual: Callable[..., Any], x0: PyTree, args: tuple[Any, ...], options: FitOptions, batch: Batch | None = None
) -> Posed:
    """Do the same for residuals. Their model, when a derivative needs it, is a dense inverse as BFGS's is."""

    def attempt(args: tuple[Any, ...]) -> Posed:
        inputs = _read_inputs(x0, args, options, None, batch)
        layout = inputs.layout
        traced = trace(residual, layout, inputs.args, Request(options.has_aux, loss=options.loss), inputs.args_vary)
        robust = options.loss in ROBUST
        problem = Problem(
            x0=(),
            data=traced.data,
            settings=settings_of(options, layout, METHODS["bfgs"], search=None),
            f_scale=narrowed(options.f_scale, layout.dtype) if robust else None,  # type: ignore[arg-type]
            loosening=narrowed(options.loosening, layout.dtype),
        )
        ordinary = not robust and layout.size <= FEW_VARIABLES and traced.objective.exact
        kind = TwoSpeeds if ordinary else CarefulSteps
        machine = kind(
            objective=traced.objective,  # type: ignore[arg-type]
            history=_history(options, traced.objective),
            errors=options.errors,
            keep_model=False,
            errors_on_bounds=options.errors_on_bounds,
        )
        return inputs.posed(machine, traced.source, problem, _shared(problem)._replace(data=traced.batched))

    return in_any_form(attempt, args)
