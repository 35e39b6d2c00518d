"""A traced objective: what its program tells of it, and how to run it."""

import dataclasses
import functools
from collections.abc import Callable, Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.tree_util import PyTreeDef

from jaxqn._pytrees import PyTree
from jaxqn.posing.calling import check_value
from jaxqn.posing.layout import Layout
from jaxqn.programs import derivatives, jaxprs
from jaxqn.programs.capture import Program
from jaxqn.programs.subroutines import subroutine
from jaxqn.step.interface import Problem
from jaxqn.step.point import Point
from jaxqn.step.space import Space

Function = Callable[[Array], tuple[Array, Any]]  # from a flat point to the value and the aux

_COLLECTIVES = {"psum", "psum_invariant", "pmax", "pmin", "all_gather", "all_to_all", "ppermute", "reduce_scatter"}
_LONG = 2500  # equations, past which their copies take longer to compile than the means of having only one
_CALLS_OUT = {"pure_callback", "io_callback", "debug_callback", "debug_print", "ffi_call", "buffer_callback"}


@dataclasses.dataclass(frozen=True, kw_only=True)
class TracedObjective:
    """A traced objective. Equal ones share their compiled solvers. `step.interface.Objective` describes its methods.

    The program maps the flat point and the arguments to the value, the gradient if that is `"given"`, and the aux.
    As the user wrote it, it is the *source*, which has their custom derivatives. What a solver runs is derived from
    that: its gradient is given, and a second program, `products`, maps a vector v, the point, any `f_scale` and the
    arguments to the gradient and the Hessian's product with v.
    """

    program: Program
    space: Space
    aux: PyTreeDef
    gradient: str  # "given", or the mode to derive it in
    products: Program | None = dataclasses.field(default=None, repr=False)
    exact: bool = False
    analytic: bool = False
    layered: bool = False
    skipped: int = 0  # leading entries of the data that are not this program's
    expired: bool = False  # its custom derivatives could be used only while it was being traced

    @staticmethod
    def checked(layout: Layout, output: PyTree) -> Array:
        """Return what the user's function gave, if it is of the right kind."""
        return check_value(output)

    @staticmethod
    def differentiated(function: Function, mode: str, x: Array) -> tuple[Array, Array, Any]:
        """Return the value, the gradient and the aux of a function that gives the first and the last."""
        if mode == "reverse":
            (value, aux), g = jax.value_and_grad(function, has_aux=True)(x)
            return value, g, aux

        def with_value(x: Array) -> tuple[Array, tuple[Array, Any]]:
            value, aux = function(x)
            return value, (value, aux)

        g, (value, aux) = jax.jacfwd(with_value, has_aux=True)(x)
        return value, g.astype(x.dtype), aux

    @property
    def dtype(self) -> np.dtype:
        return self.program.out_types[0].dtype

    @functools.cached_property
    def primitives(self) -> set[str]:
        """The names of the operations that it holds."""
        return {eqn.primitive.name for eqn in jaxprs.equations(self.program)}

    @functools.cached_property
    def cost(self) -> int:
        return jaxprs.cost(self.program)

    @functools.cached_property
    def calls_out(self) -> bool:
        opaque = (eqn for eqn in jaxprs.equations(self.program) if eqn.primitive.name == jaxprs.OPAQUE)
        return bool(self.primitives & _CALLS_OUT) or not all(map(jaxprs.nested, opaque))

    @property
    def effectful(self) -> bool:
        return self.calls_out or any(eqn.effects for eqn in self.program.eqns)

    @functools.cached_property
    def self_contained(self) -> bool:
        programs = [self.program] if self.products is None else [self.program, self.products]
        return not self.effectful and not any(map(jaxprs.holds_arrays, programs))

    @property
    def cost_is_known(self) -> bool:
        return not self.calls_out and not self.primitives & {"while", jaxprs.DEFERRED}

    @functools.cached_property
    def slow_to_compile(self) -> bool:
        return jaxprs.DEFERRED in self.primitives or sum(1 for _ in jaxprs.equations(self.program)) > _LONG

    @property
    def twice_differentiable(self) -> bool:
        return self.products is not None

    @property
    def follows_the_calculus(self) -> bool:
        """Whether JAX derives the gradient of this source by its own rules alone."""
        return self.gradient != "given" and not self.calls_out and derivatives.follows_the_calculus(self.program)

    @property
    def has_an_adjoint(self) -> bool:
        """Whether it holds an adaptive solver with a backward pass of its own, as `odeint` is."""
        return "while" in self.primitives and self._may_be_reverse_only

    @property
    def _may_be_reverse_only(self) -> bool:
        return bool(self.primitives & {"custom_vjp_call", jaxprs.OPAQUE})

    @property
    def is_one_formula(self) -> bool:
        """Whether this source is smooth, with no cases."""
        return self.gradient != "given" and self.cost_is_known and not jaxprs.has_cases(self.program)

    @property
    def communicates(self) -> bool:
        """Whether what depends on x passes between the devices of an enclosing `pmap` or `shard_map`."""
        touched = [eqn for eqn, depends in self.program.dependence(1) if any(depends)]
        inner = (eqn for top in touched if top.primitive.name != "shard_map" for eqn in jaxprs.within(top))
        return any(eqn.primitive.name in _COLLECTIVES for eqn in inner)

    @property
    def names_axes(self) -> bool:
        """Whether it uses the name of a mapped axis."""
        return bool(self.primitives & {"axis_index", *_COLLECTIVES})

    @property
    def has_layers(self) -> bool:
        """Whether it holds a product of matrices that both depend on x, as a network does."""
        products = (eqn for eqn, depends in self.program.dependence(1) if sum(depends) > 1)
        inner = (eqn for top in products for eqn in jaxprs.within(top))
        return any(eqn.primitive.name == "dot_general" and max(jaxprs.product_sizes(eqn)[1::2]) > 1 for eqn in inner)

    def run(self, x: Array, data: Sequence[Array], program: Program | None = None) -> list[Array]:
        """Return the outputs of the program, or of a part of it."""
        data = data[self.skipped :]
        constants = self.program.constants
        return (program or self.program)(data[:constants], [x, *data[constants:]])

    @functools.cached_property
    def _subroutine(self) -> Callable[..., list[Array]]:
        return subroutine(self.run)

    def outputs(self, x: Array, data: Sequence[Array]) -> tuple[Array, Array, list[Array]]:
        """Return the value, its derivative and the aux's leaves."""
        if self.gradient == "given":
            value, g, *aux = self._subroutine(x, data) if self.slow_to_compile else self.run(x, data)
            return value, g, aux

        def function(x: Array) -> tuple[Array, list[Array]]:
            value, *aux = self.run(x, data)
            return value, aux

        return self.differentiated(function, self.gradient, x)

    def first_output(self, x: Array, data: Sequence[Array]) -> Array:
        """Return the program's first output, without the work of the others, unless that would be another copy."""
        if self.slow_to_compile and self.gradient == "given":
            return self._subroutine(x, data)[0]
        return jnp.asarray(self.run(x, data, self.program.part(slice(1)))[0])

    def value(self, x: Array, problem: Problem) -> Array:
        return Point.at(self.space, x, self.first_output(x, problem.data), x).f

    def evaluate(self, x: Array, problem: Problem) -> Point:
        value, g, aux = self.outputs(x, problem.data)
        return Point.at(self.space, x, jnp.asarray(value), g, self.aux.unflatten(map(jnp.asarray, aux)))

    def linearized(self, x: Array, problem: Problem) -> tuple[Array, Callable[[Array], Array] | None]:
        if self.products is None:
            return self.evaluate(x, problem).g, None
        constants = self.products.constants
        inputs = [x, *jax.tree.leaves(problem.f_scale), *problem.data[constants:]]
        return self.products.staged(problem.data[:constants], inputs)

    def hessian(self, x: Array, problem: Problem) -> tuple[Array, Callable[[Array], Array]]:
        """Return this source's gradient, and the product with its true Hessian. Every use of a Hessian comes here."""

        def gradient(x: Array) -> Array:
            return self.evaluate(x, problem).g

        if not self._may_be_reverse_only:
            return jax.linearize(gradient, x)
        g, pull = jax.vjp(gradient, x)  # JAX may have no forward derivative, but the Hessian is symmetric
        return g, lambda v: pull(v)[0]

    def unevaluated(self, x: Array) -> Point:
        types = self.program.out_types
        aux = [jnp.zeros(leaf.shape, leaf.dtype) for leaf in types[len(types) - self.aux.num_leaves :]]
        return Point.at(self.space, x, jnp.zeros((), self.dtype), jnp.zeros_like(x), self.aux.unflatten(aux))


@dataclasses.dataclass(frozen=True)
class Outside:
    """An objective that the caller evaluates. One compiled solver serves every such objective of a size."""

    space: Space
    dtype: np.dtype

    def evaluate(self, x: Array, problem: Problem) -> Point:
        """Return the point that the data describes: they are the value and the gradient's leaves."""
        value, *gradient = problem.data
        return Point.at(self.space, x, value, self.space.flatten(gradient, gradient=True))

    def unevaluated(self, x: Array) -> Point:
        """Return a point of the right types that holds nothing but x."""
        return Point.at(self.space, x, jnp.zeros((), self.dtype), jnp.zeros_like(x))
