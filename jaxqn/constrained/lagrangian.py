"""The augmented Lagrangian of Powell, Hestenes and Rockafellar, as an objective like any other.

With each constraint scaled, and r its distance beyond the limit that holds it, that is f + Σ ρ·r·(shift + r / 2).
The multipliers are ρ·shift. They and the limits are the objective's last arguments, so one program serves every round.
"""

from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxqn._pytrees import PyTree
from jaxqn.constrained.constraint import listed
from jaxqn.linalg import any_of, dot, finite, greatest, where
from jaxqn.posing.calling import call
from jaxqn.posing.constraints import batch_sizes, read_constraints
from jaxqn.posing.layout import Layout, split
from jaxqn.posing.objective import TracedObjective
from jaxqn.posing.tracing import one_of
from jaxqn.step.interface import Problem

_NOT_TRACEABLE = (jax.errors.TracerArrayConversionError, jax.errors.ConcretizationTypeError)


class Penalty(NamedTuple):
    """What a round fixes of the augmented Lagrangian."""

    weights: Array  # that scale the constraints
    shift: Array
    rho: Array
    share: Array  # of f: 1, or 0 while the violation alone is minimized
    offset: Array  # a constant that stands for the terms that cancel, so that the solver can tell the value's rounding

    @classmethod
    def none(cls, count: int, dtype: np.dtype) -> "Penalty":
        """Return the one that leaves f as it is."""
        zero = np.zeros((), dtype)
        return cls(np.ones(count, dtype), np.zeros(count, dtype), zero, zero + 1, zero)  # type: ignore[arg-type]

    def linear(self, residuals: Array, shares: Array) -> "Penalty":
        """Return one with next to no curvature, whose multipliers are `shares` of this one's at some `residuals`."""
        faint = jnp.finfo(self.rho.dtype).eps
        shift = finite(shares * (self.shift + residuals) / faint)
        rho = where(any_of(shares != 0), faint * self.rho, 0)
        return Penalty(self.weights, shift, rho, share=jnp.ones_like(rho), offset=jnp.zeros_like(rho))

    def posed(self, problem: Problem) -> Problem:
        """Return the problem of a round."""
        box = problem.constraints
        if box is not None and box.l1 is not None:
            box = box._replace(l1=[l1 * self.share.astype(l1.dtype) for l1 in box.l1])
        return problem._replace(data=[*problem.data[: -len(self)], *self], constraints=box)


class Found(NamedTuple):
    """What an evaluation gives beside the augmented Lagrangian."""

    f: Array
    aux: PyTree  # the objective's own
    values: Array  # of the constraints
    residuals: Array  # r, which is 0 at a solution. For a constraint that no limit holds it is -shift
    violation: Array


def limits_of(problem: Problem) -> tuple[Array, Array]:
    """Return the flat lower and upper limits."""
    lower, upper = problem.data[-len(Penalty._fields) - 2 :][:2]
    return lower, upper


def _residuals(values: Array, lower: Array, upper: Array, penalty: Penalty) -> Array:
    above = penalty.weights * (values - upper) + penalty.shift >= 0
    inside = ~above & (penalty.weights * (values - lower) + penalty.shift > 0)  # NaN is not, so it reaches the value
    limit = where(above, upper, where(inside, 0, lower))
    return where(inside, -penalty.shift, penalty.weights * (values - limit))


class Lagrangian:
    """An objective and its constraints, as one function of x, the arguments, the limits and a `Penalty`."""

    def __init__(self, given: Any, layout: Layout, args: tuple[Any, ...], vary: Sequence[bool]) -> None:
        self.container = type(given) if isinstance(given, list | tuple) else None
        self.constraints = listed(given)
        self.layout = layout
        numbers, rest = split(args)
        numbers = [one_of(number) if each else number for number, each in zip(numbers, vary, strict=True)]
        x = jax.ShapeDtypeStruct((layout.size,), layout.dtype)
        self.layouts = [self._layout_of(place, x, numbers, rest) for place in range(len(self.constraints))]
        if not any(each.size for each in self.layouts):
            raise ValueError("the constraints give no numbers; leave them out")

    def _layout_of(self, place: int, x: Any, numbers: list[Any], rest: Any) -> Layout:
        """Return the shapes of one constraint's value, in the solve's dtype."""

        def value(x: Array, numbers: list[Any]) -> PyTree:
            return self.constraints[place].fun(self.layout.skeleton.fill(self.layout.unflatten(x)), *rest.fill(numbers))

        try:
            leaves, tree = jax.tree.flatten(jax.eval_shape(value, x, numbers))
        except _NOT_TRACEABLE as error:
            raise TypeError(
                f"JAX cannot trace constraint {place}: use jnp in place of np and math, and jnp.where in place of if"
            ) from error
        except (TypeError, ValueError) as error:
            error.add_note(f"This is in constraint {place}, which is called with x and the objective's own args.")
            raise
        for leaf in leaves:
            if not jnp.issubdtype(leaf.dtype, jnp.floating):
                raise TypeError(
                    f"constraint {place} must give real floats, not {leaf.dtype}. Give the quantity that is limited, "
                    "and not a comparison, as in constraint(jnp.sum, upper=1)"
                )
        _, skeleton = split(jax.tree.unflatten(tree, [0.0] * len(leaves)))
        return Layout(
            tuple(leaf.shape for leaf in leaves), (self.layout.dtype,) * len(leaves), (None,) * len(leaves), skeleton
        )

    def batch_sizes(self) -> set[int]:
        """Return the lengths of the limits' leading axes, where they have more axes than their constraints."""
        pairs = zip(self.constraints, self.layouts, strict=True)
        return set().union(*(batch_sizes(each.lower, each.upper, None, layout) for each, layout in pairs))

    def arguments(self, batch: tuple[int, ...]) -> tuple[tuple[Any, ...], list[bool]]:
        """Return the arguments that follow the objective's, and which of their numbers are batched."""
        lowers: list[Any] = []
        uppers: list[Any] = []
        for place, (each, layout) in enumerate(zip(self.constraints, self.layouts, strict=True)):
            least = -np.inf if each.lower is None else each.lower
            most = np.inf if each.upper is None else each.upper
            try:
                read: Any = read_constraints(least, most, None, layout, batch, whose="its value's")
            except ValueError as error:
                raise ValueError(f"in constraint {place}, {error}") from None
            limits, vary = read
            lowers += zip(limits.lower, vary.lower, layout.shapes, strict=True)
            uppers += zip(limits.upper, vary.upper, layout.shapes, strict=True)
        lower, lower_varies = _joined(lowers, batch)
        upper, upper_varies = _joined(uppers, batch)
        penalty = Penalty.none(lower.shape[-1], self.layout.dtype)
        return (lower, upper, penalty), [lower_varies, upper_varies] + [False] * len(penalty)

    def laid_out(self, flat: Array) -> PyTree:
        """Lay out a number for each constraint like the `constraints`, each like its value. Leading axes stay."""
        xp = jnp if isinstance(flat, jax.core.Tracer) else np
        ends = np.cumsum([size for layout in self.layouts for size in layout.sizes])
        pieces = iter(xp.split(xp.asarray(flat), ends[:-1], axis=-1))

        def placed(piece: Any) -> Array:
            return piece if xp is jnp else jax.device_put(piece)

        each = [
            layout.skeleton.fill([placed(next(pieces).reshape(flat.shape[:-1] + shape)) for shape in layout.shapes])
            for layout in self.layouts
        ]
        return each[0] if self.container is None else each if self.container is list else tuple(each)

    def around(self, fun: Callable[..., Any], jac: Any, has_aux: bool) -> Callable[..., Any]:
        """Return the function, which has a `Found` for its aux. If the objective gives its gradient, so does this."""
        layout = self.layout

        def lagrangian(point: PyTree, *args: Any) -> Any:
            *args, lower, upper, penalty = args  # type: ignore[assignment]
            numbers, rest = split((fun, jac, tuple(args)))
            x = layout.flatten(layout.skeleton.numbers(point))
            f, *given, aux = call(layout, rest, has_aux, TracedObjective.checked, x, numbers)

            def added(x: Array) -> tuple[Array, Found]:
                values = self._values(layout.skeleton.fill(layout.unflatten(x)), args)
                r = _residuals(values, lower, upper, penalty)
                violation = greatest(jnp.maximum(jnp.maximum(lower - values, values - upper), 0))
                terms = penalty.rho * dot(r, penalty.shift + r / 2) + penalty.offset
                return terms.astype(f.dtype), Found(f, aux, values, r, violation)

            if not given:
                terms, found = added(x)
                return penalty.share.astype(f.dtype) * f + terms, found
            (terms, found), g = jax.value_and_grad(added, has_aux=True)(x)
            gradient = layout.skeleton.fill(layout.unflatten(penalty.share * given[0] + g, gradient=True))
            return (penalty.share.astype(f.dtype) * f + terms, found), gradient

        return lagrangian

    def _values(self, point: PyTree, args: Sequence[Any]) -> Array:
        pairs = zip(self.constraints, self.layouts, strict=True)
        parts = [
            layout.flatten([jnp.asarray(v) for v in jax.tree.leaves(each.fun(point, *args))])
            for each, layout in pairs
            if layout.size
        ]
        return jnp.concatenate(parts)


def _joined(parts: list[tuple[Any, bool, tuple[int, ...]]], batch: tuple[int, ...]) -> tuple[Any, bool]:
    """Return one side's limits as a vector, or as a row for each problem, and which it is."""
    varies = any(batched for _, batched, _ in parts)
    front = batch if varies else ()
    xp = jnp if any(isinstance(limit, jax.core.Tracer) for limit, _, _ in parts) else np
    rows = [xp.broadcast_to(limit, front + shape).reshape(*front, int(np.prod(shape))) for limit, _, shape in parts]
    return xp.concatenate(rows, axis=-1), varies
