"""A user's objective, traced afresh at every call, with everything that it reads made an input.

That is how a change to its data is never missed, and how derivatives and `jax.vmap` reach what it closes over.
"""

import dataclasses
import functools
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from jaxqn._settings import PyTree
from jaxqn.programs import jaxprs
from jaxqn.programs.cache import cached
from jaxqn.programs.capture import Program, capture
from jaxqn.solve.layout import Layout, Skeleton, as_array, split
from jaxqn.step.line import Point
from jaxqn.step.space import Space

_FOREIGN = {"pure_callback", "io_callback", "debug_callback", "ffi_call", "buffer_callback"}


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
    def plain(self) -> bool:
        """Whether its `cost` can be believed."""
        return not self.foreign and "while" not in self.primitives

    @property
    def reverse_only(self) -> bool:
        """Whether JAX may be unable to differentiate it forward."""
        return "custom_vjp_call" in self.primitives

    def outputs(self, x: Array, data: Sequence[Array]) -> tuple[Array, Array, list[Array]]:
        """Return the value, the flat gradient and the aux's leaves."""
        data, constants = data[self.skipped :], self.program.constants

        def run(x: Array) -> tuple[Array, list[Array]]:
            value, *rest = self.program(data[:constants], [x, *data[constants:]])
            return value, rest

        if self.gradient == "given":
            value, (g, *aux) = run(x)
        else:
            (value, aux), g = jax.value_and_grad(run, has_aux=True)(x)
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


class Traced(NamedTuple):
    """An objective with its gradient worked out, the same as the user wrote it, and the data that both run on.

    Only the `source` has custom derivatives, and so only it may be differentiated again.
    """

    objective: Objective
    source: Objective
    data: list[Any]


def check_value(value: Any) -> Array:
    """Return an objective's value if it is a real scalar."""
    if isinstance(value, tuple | list | dict):
        raise TypeError(
            f"the objective returned a {type(value).__name__}, not a scalar. "
            "If it returns (value, aux), pass has_aux=True"
        )
    if value is None:
        raise TypeError("the objective returned None; it must return a real scalar")
    value = jnp.asarray(value)
    if value.shape != ():
        raise TypeError(
            f"the objective must return a scalar, not an array of shape {value.shape}. "
            "Reduce it with jnp.sum, or solve many problems with minimize_batch"
        )
    if not jnp.issubdtype(value.dtype, jnp.floating):
        raise TypeError(f"the objective must return a real float, not {value.dtype}. Take jnp.real or jnp.abs of it")
    return value


def _call(layout: Layout, rest: Skeleton, has_aux: bool, x: Array, numbers: list[Array]) -> tuple[Array, PyTree]:
    fun, args = rest.fill(numbers)
    out = fun(layout.skeleton.fill(layout.unflatten(x)), *args)
    if has_aux and not (isinstance(out, tuple | list) and len(out) == 2):
        raise TypeError("with has_aux=True the objective must return a pair, (value, aux)")
    value, aux = out if has_aux else (out, None)
    return check_value(value), aux


def _derived(source: Objective, x: Any, data: list[Any]) -> tuple[Objective, list[Any]]:
    """Trace the gradient too. It is what the solver runs, so its key covers every custom first derivative."""
    program, constants, _ = capture(source.outputs, x, data, final=True)
    return Objective(program, source.space, source.aux, "given"), constants


def trace(
    fun: Callable[..., Any], layout: Layout, args: tuple[Any, ...], has_aux: bool, batched: Sequence[bool] = ()
) -> Traced:
    """Trace `fun(x, *args)`. The numbers in `args` end the data, and `batched` says which have a batch axis."""
    if not callable(fun):
        raise TypeError(f"the objective must be a function, not {type(fun).__name__}")
    numbers, rest = split((fun, args))
    batched = [False] * (len(numbers) - len(batched)) + list(batched)
    inputs = [one_of(number) if each else number for number, each in zip(numbers, batched, strict=True)]
    x = jax.ShapeDtypeStruct((layout.size,), layout.dtype)
    program, constants, out = capture(functools.partial(_call, layout, rest, has_aux), x, inputs)
    source = Objective(program, layout.space, out.children()[-1], "reverse")
    objective, extra = cached(
        (_derived, source, program.rules),
        lambda: _derived(source, x, [*constants, *inputs]),
        keep=lambda made: program.lasting and not made[1],
    )
    data = list(map(as_array, (*extra, *constants, *numbers)))
    return Traced(objective, dataclasses.replace(source, skipped=len(extra)), data)


def one_of(leaf: Any) -> jax.ShapeDtypeStruct:
    """Describe one problem's part of a batched leaf."""
    return jax.ShapeDtypeStruct(leaf.shape[1:], leaf.dtype, weak_type=jax.typeof(leaf).weak_type)
