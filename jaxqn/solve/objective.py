"""A user's objective, traced afresh at every call, with everything that it reads made an input.

That is how a change to its data is never missed, and how derivatives and `jax.vmap` reach what it closes over.
"""

import contextlib
import dataclasses
import functools
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxqn.linalg import eye
from jaxqn.programs import jaxprs
from jaxqn.programs.cache import cached
from jaxqn.programs.capture import Program, capture
from jaxqn.solve.calling import RESIDUALS, call
from jaxqn.solve.layout import Layout, as_array, in_device_memory, is_number, split
from jaxqn.step.line import Point
from jaxqn.step.space import Space, explicit_sharding

_COLLECTIVES = {"psum", "psum_invariant", "pmax", "pmin", "all_gather", "all_to_all", "ppermute", "reduce_scatter"}
_FOREIGN = {"pure_callback", "io_callback", "debug_callback", "debug_print", "ffi_call", "buffer_callback"}


def _with_jacobian(function: Callable[[Array], Any], x: Array) -> tuple[Array, Array, Any]:
    """Return the residuals, their Jacobian's transpose and the aux: forward, unless a `custom_vjp` forbids that."""

    def column(direction: Array) -> tuple[Array, Array, Any]:
        return jax.jvp(function, (x,), (direction,), has_aux=True)

    try:
        return jax.vmap(column, out_axes=(None, 0, None))(eye(x))
    except TypeError as error:
        if "custom_vjp" not in str(error):
            raise
    r, pull, aux = jax.vjp(function, x, has_aux=True)
    return r, lax.map(lambda i: pull((jnp.arange(len(r)) == i).astype(r.dtype))[0], jnp.arange(len(r))).T, aux


def _differentiated(function: Callable[[Array], Any], mode: str, x: Array) -> tuple[Array, Array, Any]:
    """Return the value, the gradient and the aux of a function that gives the first and the last."""
    if mode == RESIDUALS:
        return _with_jacobian(function, x)
    if mode == "forward":
        g, (value, aux) = jax.jacfwd(lambda x: (lambda out: (out[0], out))(function(x)), has_aux=True)(x)
        return value, g.astype(x.dtype), aux
    (value, aux), g = jax.value_and_grad(function, has_aux=True)(x)
    return value, g, aux


@dataclasses.dataclass(frozen=True)
class Objective:
    """A traced objective. Equal ones share their compiled solvers.

    The program maps the flat point and the arguments to the value, the gradient if that is `"given"`, and the aux.
    """

    program: Program
    space: Space
    aux: Any  # the structure of the aux
    gradient: str  # "given", or the mode to derive it in
    skipped: int = 0  # leading entries of the data that are not this program's
    expired: bool = False  # its custom derivatives could be used only while it was being traced

    @property
    def dtype(self) -> Any:
        """The dtype of the value."""
        return self.program.out_types[0].dtype

    @functools.cached_property
    def primitives(self) -> set[str]:
        """The names of the operations that it holds."""
        return {eqn.primitive.name for eqn in jaxprs.equations(self.program)}

    @functools.cached_property
    def cost(self) -> int:
        """The work of running its program, in multiply-adds."""
        return jaxprs.cost(self.program)

    @property
    def foreign(self) -> bool:
        """Whether it calls code that XLA does not compile."""
        return bool(self.primitives & _FOREIGN)

    @property
    def effectful(self) -> bool:
        """Whether running it does more than give its outputs."""
        return self.foreign or any(eqn.effects for eqn in self.program.eqns)

    @property
    def plain(self) -> bool:
        """Whether its `cost` can be believed."""
        return not self.foreign and not self.primitives & {"while", jaxprs.DEFERRED}

    @property
    def analytic(self) -> bool:
        """Whether it is one smooth formula, with no cases."""
        return self.plain and self.gradient != "given" and not jaxprs.has_cases(self.program)

    @property
    def reverse_only(self) -> bool:
        """Whether JAX may be unable to differentiate it forward."""
        return "custom_vjp_call" in self.primitives

    @property
    def communicates(self) -> bool:
        """Whether what depends on x passes between the devices of an enclosing `pmap` or `shard_map`."""
        touched = (
            eqn for eqn, depends in self.program.dependence(1) if any(depends) and eqn.primitive.name != "shard_map"
        )
        return any(eqn.primitive.name in _COLLECTIVES for top in touched for eqn in jaxprs.within(top))

    @property
    def names_axes(self) -> bool:
        """Whether it uses the name of a mapped axis."""
        return bool(self.primitives & {"axis_index", *_COLLECTIVES})

    @property
    def layered(self) -> bool:
        """Whether it holds a product of matrices that both depend on x, as a network does."""
        products = ((eqn, depends) for eqn, depends in self.program.dependence(1) if sum(depends) > 1)
        inner = (eqn for top, _ in products for eqn in jaxprs.within(top))
        return any(eqn.primitive.name == "dot_general" and max(jaxprs.product_sizes(eqn)[1::2]) > 1 for eqn in inner)

    def run(self, x: Array, data: Sequence[Array]) -> list[Array]:
        """Return the outputs of the program."""
        data = data[self.skipped :]
        constants = self.program.constants
        return self.program(data[:constants], [x, *data[constants:]])

    def outputs(self, x: Array, data: Sequence[Array]) -> tuple[Array, Array, list[Array]]:
        """Return the value, the flat gradient and the aux's leaves."""

        def run(x: Array) -> tuple[Array, list[Array]]:
            value, *rest = self.run(x, data)
            return value, rest

        if self.gradient != "given":
            return _differentiated(run, self.gradient, x)
        value, (g, *aux) = run(x)
        return value, g, aux

    def evaluate(self, x: Array, data: Sequence[Array]) -> Point:
        """Return the value, the gradient and the aux at a flat point."""
        value, g, aux = self.outputs(x, data)
        return Point.at(self.space, x, jnp.asarray(value), g, self.aux.unflatten(map(jnp.asarray, aux)))

    def unevaluated(self, x: Array) -> Point:
        """Return a point of the right types that holds nothing but x."""
        types = self.program.out_types
        aux = [jnp.zeros(leaf.shape, leaf.dtype) for leaf in types[len(types) - self.aux.num_leaves :]]
        return Point.at(self.space, x, jnp.zeros((), self.dtype), jnp.zeros_like(x), self.aux.unflatten(aux))


@dataclasses.dataclass(frozen=True)
class Outside:
    """An objective that the caller evaluates. One compiled solver serves every such objective of a size."""

    space: Space
    dtype: np.dtype
    cost, plain, foreign, effectful = 0, False, True, False

    def evaluate(self, x: Array, data: Sequence[Array]) -> Point:
        """Return the point that the data describes: they are the value and the gradient's leaves."""
        return Point.at(self.space, x, data[0], self.space.flatten(data[1:], gradient=True))

    def unevaluated(self, x: Array) -> Point:
        """Return a point of the right types that holds nothing but x."""
        return Point.at(self.space, x, jnp.zeros((), self.dtype), jnp.zeros_like(x))


class Traced(NamedTuple):
    """An objective with its gradient worked out, the same as the user wrote it, and the data that both run on.

    Only the `source` has custom derivatives, and so only it may be differentiated again.
    """

    objective: Objective
    source: Objective
    data: list[Any]
    batched: list[bool]


def _derived(source: Objective, x: Any, data: list[Any]) -> tuple[Objective, list[Any]]:
    """Trace the gradient too. It is what the solver runs, so its key covers every custom first derivative."""
    if source.gradient != "given" and source.communicates:
        raise ValueError(
            "the objective combines values across a mapped axis, as pmean does. Each device would get a different "
            "gradient, stop at a different step, and leave the others waiting. Pass sharded arrays to minimize, "
            "without pmap; or pass jac=True, and return the pmean of both the value and the gradient"
        )
    if "check" in source.primitives:
        raise ValueError("checkify.check cannot report from inside a solve. Check the objective at result.x instead")
    try:
        program, constants, _ = capture(source.outputs, x, data, final=True)
    except ValueError as error:
        if source.foreign and "callback" in str(error):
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
    return Objective(program, source.space, source.aux, "given"), constants


def trace(
    fun: Callable[..., Any] | None,
    layout: Layout,
    args: tuple[Any, ...],
    has_aux: bool,
    jac: Any,
    batched: Sequence[bool] = (),
    pack: bool = True,
) -> Traced:
    """Trace `fun(x, *args)`. The numbers in `args` end the data, and `batched` says which have a batch axis.

    Large sparse matrices are repacked if `pack`, which pays over a whole solve.
    """
    if not callable(fun):
        raise TypeError(f"the objective must be a function, not {type(fun).__name__}")
    numbers, rest = split((fun, jac, args))
    batched = [False] * (len(numbers) - len(batched)) + list(batched)
    mode = "reverse" if jac is None else jac if isinstance(jac, str) else "given"
    function, numbers = functools.partial(call, layout, rest, has_aux), list(map(in_device_memory, numbers))
    traces = []

    def noting(x: Any, numbers: list[Array]) -> tuple[Any, ...]:
        traces.append(x._trace)
        return function(x, numbers)

    with contextlib.suppress(*() if mode == "given" else (jax.errors.UnexpectedTracerError,)):
        traced = _traced(noting, mode, layout, numbers, batched, pack)
        if mode == "given" or not any(getattr(value, "_trace", None) is traces[0] for value in traced.data):
            return traced

    # A custom derivative that closes over an argument can be used only while that argument's trace lasts.
    def with_gradient(x: Array, numbers: list[Array]) -> tuple[Array, Array, Any]:
        return _differentiated(lambda x: function(x, numbers), mode, x)

    traced = _traced(with_gradient, "given", layout, numbers, batched, pack)
    return traced._replace(source=dataclasses.replace(traced.source, expired=True))


def _traced(
    function: Callable[..., Any], mode: str, layout: Layout, numbers: list[Any], batched: list[bool], pack: bool
) -> Traced:
    inputs = [one_of(number) if each else number for number, each in zip(numbers, batched, strict=True)]
    x = jax.ShapeDtypeStruct((layout.size,), layout.dtype)
    program, constants, out = capture(function, x, inputs)
    source, constants = (
        Objective(program, layout.space, out.children()[-1], mode),
        list(map(in_device_memory, constants)),
    )
    known = [*constants, *inputs]
    if not pack:
        known = [v if isinstance(v, jax.ShapeDtypeStruct) else _type_of(v) for v in known]
    traced = [pack and isinstance(value, jax.core.Tracer) for value in known]  # what is known may be packed
    objective, extra = cached(
        (_derived, program.key, source.space, source.aux, mode, pack, *traced),
        lambda: _derived(source, x, known),
        keep=lambda made: not made[1],  # packed matrices, and what only a custom derivative reads, are the user's
        version=program.rules,
    )
    data = list(map(as_array, (*extra, *constants, *numbers)))
    return Traced(
        objective, dataclasses.replace(source, skipped=len(extra)), data, [False] * (len(data) - len(numbers)) + batched
    )


def _type_of(value: Any) -> jax.ShapeDtypeStruct:
    kind = jax.typeof(value)
    return jax.ShapeDtypeStruct(kind.shape, kind.dtype, weak_type=kind.weak_type, sharding=explicit_sharding(value))


def one_of(leaf: Any) -> jax.ShapeDtypeStruct:
    """Describe one problem's part of a batched leaf."""
    return jax.ShapeDtypeStruct(leaf.shape[1:], leaf.dtype, weak_type=jax.typeof(leaf).weak_type)
