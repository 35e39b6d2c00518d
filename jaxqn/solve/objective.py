"""A user's objective, traced once, with everything it reads made an explicit input.

That includes what it closes over, which is how derivatives and `jax.vmap` reach those values.
"""

import dataclasses
import functools
from collections.abc import Callable, Sequence
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array

from jaxqn._settings import PyTree
from jaxqn.solve.layout import Fixed, Layout, Skeleton, split
from jaxqn.solve.reads import outside_numbers
from jaxqn.step.line import Point

# JAX caches a trace for as long as its function lives, so the latest functions are kept alive here.
_recent: dict[Any, Callable[..., Any]] = {}
_REMEMBERED = 64


@dataclasses.dataclass(frozen=True)
class Objective:
    """A traced objective. Equal ones share their compiled solvers."""

    jaxpr: Any  # from the closed-over values, the parameters and the arguments, to the value and the aux
    closed: int  # how many closed-over values there are
    layout: Layout
    aux: Any  # the structure of the aux

    def __call__(self, x: Sequence[Array], data: Sequence[Array]) -> tuple[Array, PyTree]:
        """Return the value and the aux, for the parameters' leaves and the data from `trace`."""
        inputs, constants = [*data[: self.closed], *x, *data[self.closed :]], len(self.jaxpr.constvars)
        value, *aux = jax.core.eval_jaxpr(self.jaxpr, inputs[:constants], *inputs[constants:])
        return value, self.aux.unflatten(aux)

    @property
    def dtype(self) -> Any:
        """The dtype of the value."""
        return self.jaxpr.outvars[0].aval.dtype

    @property
    def space(self) -> Layout:
        """The variables."""
        return self.layout

    def evaluate(self, x: Array, data: Sequence[Array]) -> Point:
        """Return the value, the gradient and the aux at a flat point."""
        (value, aux), gradient = jax.value_and_grad(self, has_aux=True)(self.layout.unflatten(x), data)
        return Point.at(self.layout, x, value, self.layout.flatten(gradient, gradient=True), aux)

    def unevaluated(self, x: Array) -> Point:
        """Return a point of the right types that holds nothing but x."""
        aux = [jnp.zeros(var.aval.shape, var.aval.dtype) for var in self.jaxpr.outvars[1:]]
        return Point.at(self.layout, x, jnp.zeros((), self.dtype), jnp.zeros_like(x), self.aux.unflatten(aux))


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


def _on_numbers(parameters: Skeleton, rest: Skeleton, has_aux: bool) -> Callable[..., Any]:
    def objective(x: list[Array], numbers: list[Array]) -> tuple[Array, PyTree]:
        fun, args = rest.fill(numbers)
        out = fun(parameters.fill(x), *args)
        if has_aux and not (isinstance(out, tuple | list) and len(out) == 2):
            raise TypeError("with has_aux=True the objective must return a pair, (value, aux)")
        value, aux = out if has_aux else (out, None)
        return check_value(value), aux

    return objective


def trace(
    fun: Callable[..., Any], layout: Layout, args: tuple[Any, ...], has_aux: bool, shapes: Sequence[Any] | None = None
) -> tuple[Objective, list[Array]]:
    """Trace `fun(x, *args)`, and return it with its data, whose last entries are the numbers in `args`.

    If those are batched, `shapes` describes the numbers in `(fun, args)` for one problem.
    """
    if not callable(fun):
        raise TypeError(f"the objective must be a function, not {type(fun).__name__}")
    numbers, rest = split((fun, args))
    numbers = [jnp.asarray(number) for number in numbers]
    x = [
        jax.ShapeDtypeStruct(shape, dtype, sharding=sharding)
        for shape, dtype, sharding in zip(layout.shapes, layout.dtypes, layout.shardings, strict=True)
    ]
    read = tuple(outside_numbers(fun))
    key = (layout.skeleton, rest, has_aux, tuple(map(Fixed.of, read)))
    function = _recent.pop(key, None) or _on_numbers(layout.skeleton, rest, has_aux)
    inputs = numbers if shapes is None else list(shapes)
    closed, out = jax.make_jaxpr(function, return_shape=True)(x, inputs)
    jaxpr, values = closed.jaxpr, [jnp.asarray(value) for value in closed.consts]
    if any(isinstance(value, jax.core.Tracer) for value in (*closed.consts, *read)):
        # Caching tracers would leak them, and from JAX 0.12 a jaxpr holds its constants: make them inputs.
        jaxpr = jax.make_jaxpr(functools.partial(jax.core.eval_jaxpr, jaxpr))(values, *x, *inputs).jaxpr
    else:
        _recent[key] = function
        for oldest in list(_recent)[:-_REMEMBERED]:
            _recent.pop(oldest, None)
    return Objective(jaxpr, len(values), layout, jax.tree.structure(out[1])), [*values, *numbers]
