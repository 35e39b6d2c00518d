"""Walking through a jaxpr, and what the walk tells of its cost."""

import math
from collections.abc import Iterable, Iterator
from typing import Any

import jax
import numpy as np
from jax.extend.core import ClosedJaxpr, Jaxpr, Literal, Var

# Costs are in the multiply-adds of a matrix product, the cheapest arithmetic that there is.
_ENTRY = 2
_TRANSCENDENTAL = 40  # multiply-adds that take as long as one exp or log
_TRANSCENDENTALS = {"exp", "expm1", "log", "log1p", "pow", "sin", "cos", "tan", "tanh", "logistic", "erf", "lgamma"}
_VIEWS = {"broadcast_in_dim", "convert_element_type", "reshape", "slice", "squeeze", "transpose"}
_TRIPS = 10  # assumed of a loop that does not say

DEFERRED = "jaxqn_solve"  # a solve that is traced only when it is lowered
OPAQUE = "call_hi_primitive"  # from jax 0.12, an operation that is a Python object, with derivatives of its own
_CASES = {"select_n", "cond", "max", "min", "clamp", "abs", "sign", "floor", "ceil", "round", "rem", "sort", "top_k"}
_CASES |= {"lt", "le", "gt", "ge", "reduce_max", "reduce_min", "cummax", "cummin", "argmax", "argmin"}
FACTORIZATIONS = {
    *("cholesky", "eig", "eigh", "geqp3", "geqrf", "hessenberg", "householder_product", "lu", "ormqr", "qr"),
    *("schur", "svd", "triangular_solve", "tridiagonal", "tridiagonal_solve"),
}


_MARK = "jaxqn_objective"


def marking() -> Any:
    """Return a context that marks what is traced in it as part of the objective."""
    return jax.named_scope(_MARK)


def is_marked(eqn: Any) -> bool:
    """Tell whether an equation is part of the objective."""
    return _MARK in str(eqn.source_info.name_stack)


def is_jaxpr(value: Any) -> bool:
    """Tell whether a parameter of an equation is a program."""
    return isinstance(value, Jaxpr | ClosedJaxpr)


def nested(eqn: Any) -> list[Any]:
    """Return the programs that an equation calls."""
    params = eqn.params
    if eqn.primitive.name == OPAQUE:
        params = [getattr(operation, "params", None) for operation in params.values()]
    return [getattr(leaf, "jaxpr", leaf) for leaf in jax.tree.leaves(params) if is_jaxpr(leaf)]


def equations(jaxpr: Any) -> Iterator[Any]:
    """Yield every equation, at any depth."""
    ahead = list(reversed(jaxpr.eqns))
    while ahead:
        yield (eqn := ahead.pop())
        ahead += [each for inner in reversed(nested(eqn)) for each in reversed(inner.eqns)] if eqn.params else ()


def within(eqn: Any) -> Iterator[Any]:
    """Yield an equation, and all that it calls."""
    yield eqn
    for inner in nested(eqn):
        yield from equations(inner)


def holds_arrays(jaxpr: Any) -> bool:
    """Tell whether arrays are built into a program, as those are that a jitted function in a loop closes over."""

    def built_in(eqn: Any) -> list[Any]:
        closed_over = [value for param in jax.tree.leaves(eqn.params) for value in getattr(param, "consts", ())]
        return closed_over + [atom.val for atom in eqn.invars if isinstance(atom, Literal)]

    return any(np.ndim(value) for eqn in equations(jaxpr) for value in built_in(eqn))


def entries(var: Any) -> int:
    """Return how many numbers a variable holds."""
    return math.prod(getattr(var.aval, "shape", ()))


def largest_factorization(jaxpr: Any) -> int:
    """Return the shorter side of the largest matrix that a program factors, or 0."""
    matrices = (eqn.invars[0].aval for eqn in equations(jaxpr) if eqn.primitive.name in FACTORIZATIONS)
    return max((min(matrix.shape[-2:]) for matrix in matrices), default=0)


def product_sizes(eqn: Any) -> tuple[int, int, int, int]:
    """Return the batch size, rows, summed length and columns of a `dot_general`."""
    (summed, _), (batched, _) = eqn.params["dimension_numbers"]
    shape = eqn.invars[0].aval.shape
    batch, inner = (max(1, math.prod(shape[axis] for axis in axes)) for axes in (batched, summed))
    rows, columns = (entries(var) // (batch * inner) for var in eqn.invars)
    return batch, rows, inner, columns


def cost(jaxpr: Any) -> int:
    """Estimate the work of one run."""
    return sum(map(_cost, jaxpr.eqns))


def _cost(eqn: Any) -> int:
    name = eqn.primitive.name
    size = max(map(entries, (*eqn.invars, *eqn.outvars)), default=0)
    if inner := [cost(jaxpr) for jaxpr in nested(eqn)]:
        trips = eqn.params.get("length", _TRIPS if name == "while" else 1)
        return trips * (max(inner) if name == "cond" else sum(inner)) + size * name.startswith("scatter")
    if name == "dot_general":
        return math.prod(product_sizes(eqn))
    if name == "conv_general_dilated":
        filters = eqn.invars[1].aval.shape[eqn.params["dimension_numbers"].rhs_spec[0]]
        return entries(eqn.outvars[0]) * entries(eqn.invars[1]) // filters
    if name in FACTORIZATIONS:
        return size * eqn.invars[0].aval.shape[-1]
    return 0 if name in _VIEWS else size * (_TRANSCENDENTAL if name in _TRANSCENDENTALS else _ENTRY)


def fixed_cost(jaxpr: Any, varies: Iterable[bool]) -> float:
    """Estimate the work that depends on none of the first inputs that vary. With a loop inside, it is infinite."""
    varying = {var for var, flag in zip(jaxpr.invars, varies, strict=False) if flag}
    fixed = 0.0
    for eqn in jaxpr.eqns:
        flags = [isinstance(var, Var) and var in varying for var in eqn.invars]
        if not any(flags):
            fixed += _cost(eqn)
            continue
        varying.update(eqn.outvars)
        if eqn.primitive.name in ("jit", "custom_jvp_call"):
            fixed += fixed_cost(nested(eqn)[0], flags)
        elif eqn.primitive.name != "reduce" and nested(eqn):
            return math.inf
    return fixed


def intermediate_bytes(jaxpr: Any) -> int:
    """Return the size of all that a program computes, which bounds what it holds at once."""
    made = (var for eqn in equations(jaxpr) if eqn.primitive.name not in _VIEWS for var in eqn.outvars)
    return sum(entries(var) * var.aval.dtype.itemsize for var in made if hasattr(var.aval, "dtype"))


def apply(eqn: Any, operands: list[Any], params: dict[str, Any] | None = None) -> list[Any]:
    """Run an equation on new operands."""
    with eqn.ctx.manager:
        out = eqn.primitive.bind(*operands, **eqn.primitive.get_bind_params(eqn.params if params is None else params))
    return list(out) if eqn.primitive.multiple_results else [out]


def has_cases(jaxpr: Any) -> bool:
    """Tell whether a program compares or rounds, apart from inside a smooth function such as `logaddexp`."""

    def one(eqn: Any) -> bool:
        smooth = eqn.primitive.name == "custom_jvp_call" and any(e.primitive.name == "exp" for e in within(eqn))
        return eqn.primitive.name in _CASES or not smooth and any(map(has_cases, nested(eqn)))

    return any(map(one, jaxpr.eqns))
