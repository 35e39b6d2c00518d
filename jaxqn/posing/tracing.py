"""Tracing a user's function afresh at every call, with everything that it reads made an input.

That is how a change to its data is never missed, and how derivatives and `jax.vmap` reach what it closes over.
"""

import contextlib
import dataclasses
import functools
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import jax
from jax import Array

from jaxqn.posing.calling import call
from jaxqn.posing.layout import Layout, as_array, in_device_memory, split
from jaxqn.posing.objective import TracedObjective
from jaxqn.posing.residuals import Residuals
from jaxqn.programs import jaxprs
from jaxqn.programs.cache import cached
from jaxqn.programs.capture import capture
from jaxqn.step.interface import Problem
from jaxqn.step.space import explicit_sharding


class Request(NamedTuple):
    """How a function is to be traced."""

    has_aux: bool
    jac: Any = None
    loss: str | None = None  # the function returns residuals, and this is their loss
    whole_solve: bool = True  # it pays to repack large sparse matrices, and products with the Hessian are wanted


class Traced(NamedTuple):
    """The objective that a solver runs, the source that it was derived from, and the data that both run on."""

    objective: TracedObjective
    source: TracedObjective
    data: list[Any]
    batched: list[bool]


def trace(
    fun: Callable[..., Any], layout: Layout, args: tuple[Any, ...], request: Request, batched: Sequence[bool] = ()
) -> Traced:
    """Trace `fun(x, *args)`. The numbers in `args` end the data, and `batched` says which have a batch axis."""
    if not callable(fun):
        raise TypeError(f"the objective must be a function, not {type(fun).__name__}")
    numbers, rest = split((fun, request.jac, args))
    numbers = list(map(in_device_memory, numbers))
    batched = [False] * (len(numbers) - len(batched)) + list(batched)
    kind = TracedObjective if request.loss is None else Residuals
    function = functools.partial(call, layout, rest, request.has_aux, kind.checked)
    if request.jac is True or callable(request.jac):
        return _traced(
            function=function, mode="given", layout=layout, numbers=numbers, batched=batched, request=request
        )
    mode = request.jac or "reverse"
    traces = []

    def noting(x: Any, numbers: list[Array]) -> tuple[Any, ...]:
        traces.append(x._trace)
        return function(x, numbers)

    with contextlib.suppress(jax.errors.UnexpectedTracerError):
        traced = _traced(function=noting, mode=mode, layout=layout, numbers=numbers, batched=batched, request=request)
        if not any(getattr(value, "_trace", None) is traces[0] for value in traced.data):
            return traced

    # A custom derivative that closes over an argument can be used only while that argument's trace lasts.
    def with_gradient(x: Array, numbers: list[Array]) -> tuple[Array, Array, Any]:
        return kind.differentiated(lambda x: function(x, numbers), mode, x)

    return _traced(
        function=with_gradient,
        mode="given",
        layout=layout,
        numbers=numbers,
        batched=batched,
        request=request,
        expired=True,
    )


def _traced(
    function: Callable[..., Any],
    mode: str,
    layout: Layout,
    numbers: list[Any],
    batched: list[bool],
    request: Request,
    expired: bool = False,
) -> Traced:
    inputs = [one_of(number) if each else number for number, each in zip(numbers, batched, strict=True)]
    x = jax.ShapeDtypeStruct((layout.size,), layout.dtype)
    program, constants, out = capture(function, x, inputs)
    constants = list(map(in_device_memory, constants))
    fields = {
        "program": program,
        "space": layout.space,
        "aux": out.children()[-1],
        "gradient": mode,
        "expired": expired,
    }
    source = TracedObjective(**fields) if request.loss is None else Residuals(**fields, loss=request.loss)

    known = [*constants, *inputs]  # a sparse matrix whose entries are known may be packed
    if not request.whole_solve:
        known = [v if isinstance(v, jax.ShapeDtypeStruct) else _type_of(v) for v in known]
    objective, extra = cached(
        (_derived, source, request.whole_solve, *(isinstance(value, jax.core.Tracer) for value in known)),
        lambda: _derived(source, x, known, request.whole_solve),
        keep=lambda made: not made[1],  # packed matrices, and what only a custom derivative reads, are the user's
        version=program.rules,
    )
    data = list(map(as_array, (*extra, *constants, *numbers)))
    shared = [False] * (len(data) - len(numbers))
    return Traced(objective, dataclasses.replace(source, skipped=len(extra)), data, shared + batched)


def _derived(
    source: TracedObjective, x: Any, data: list[Any], with_products: bool
) -> tuple[TracedObjective, list[Any]]:
    """Trace the derivatives too. They are what the solver runs, so their key covers every custom rule."""
    _check_usable(source)
    derived = dataclasses.replace(
        source,
        gradient="given",
        exact=source.follows_the_calculus,
        analytic=source.is_one_formula,
        layered=source.has_layers,
    )
    with_products &= not (source.has_an_adjoint or source.slow_to_compile)  # a difference compiles far sooner
    if with_products and not (source.effectful or source.expired or jaxprs.DEFERRED in source.primitives):
        with contextlib.suppress(NotImplementedError, TypeError, ValueError):  # JAX has no second derivative for it
            return _with_products(source, derived, x, data)
    try:
        program, constants, _ = capture(source.outputs, x, data, final=True)
    except ValueError as error:
        if source.calls_out and "callback" in str(error):
            raise ValueError(
                "JAX cannot differentiate the callback in the objective. Give the gradient with jac=True or "
                "jac=function, or use jaxqn.scipy_method, which can take finite differences"
            ) from error
        if "while" in source.primitives and "while_loop" in str(error):
            raise ValueError(
                "the objective holds a lax.while_loop, which JAX cannot differentiate in reverse. "
                "Pass jac='forward', or give the gradient with jac=True or jac=function"
            ) from error
        raise
    return dataclasses.replace(derived, program=program), constants


def _with_products(
    source: TracedObjective, derived: TracedObjective, x: Any, data: list[Any]
) -> tuple[TracedObjective, list[Any]]:
    """Trace an evaluation and a product together, so that they share their constants."""

    def both(v: Array, x: Array, f_scale: Array | None, data: list[Array]) -> tuple[Any, ...]:
        g, multiply = source.hessian(x, Problem(x0=(), data=data, settings=None, f_scale=f_scale))  # type: ignore[arg-type]
        return g, multiply(v), source.outputs(x, data)

    robust = isinstance(source, Residuals) and source.robust
    f_scale = jax.ShapeDtypeStruct((), x.dtype) if robust else None
    program, constants, _ = capture(both, x, x, f_scale, data, final=True)
    evaluation = program.part(slice(2, None), without_inputs=(0, 2) if robust else (0,))
    return dataclasses.replace(derived, program=evaluation, products=program.part(slice(2))), constants


def _check_usable(source: TracedObjective) -> None:
    if source.gradient != "given" and source.communicates:
        raise ValueError(
            "the objective combines values across a mapped axis, as pmean does. Each device would get a different "
            "gradient, stop at a different step, and leave the others waiting. Pass sharded arrays to minimize, "
            "without pmap; or pass jac=True, and return the pmean of both the value and the gradient"
        )
    if "check" in source.primitives:
        raise ValueError("checkify.check cannot report from inside a solve. Check the objective at result.x instead")


def _type_of(value: Any) -> jax.ShapeDtypeStruct:
    kind = jax.typeof(value)
    return jax.ShapeDtypeStruct(kind.shape, kind.dtype, weak_type=kind.weak_type, sharding=explicit_sharding(value))


def one_of(leaf: Any) -> jax.ShapeDtypeStruct:
    """Describe one problem's part of a batched leaf."""
    return jax.ShapeDtypeStruct(leaf.shape[1:], leaf.dtype, weak_type=jax.typeof(leaf).weak_type)
