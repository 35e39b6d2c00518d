"""`constraint`, and SciPy's three forms of one."""

import math
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from jaxqn._pytrees import PyTree, owned, record, static
from jaxqn.linalg import dot
from jaxqn.posing.foreign import converted


@record
class Constraint:
    """`lower <= fun(x, *args) <= upper`. Its limits are its leaves, so it can be passed through `jit` and `vmap`."""

    fun: Callable[..., PyTree] = static()
    lower: PyTree
    upper: PyTree


def constraint(fun: Callable[..., PyTree], lower: PyTree = -math.inf, upper: PyTree = math.inf) -> Constraint:
    """Return the constraint `lower <= fun(x, *args) <= upper`, for the `constraints` of `minimize`.

    Args:
        fun: A smooth JAX function of the variables and the objective's own `args`. It gives an array or a pytree.
        lower: A number, or a prefix of that value whose leaves broadcast. In a batch, a leading axis gives each
            problem its own. None or -inf is no limit.
        upper: The same. Equal limits make an equality.

    Example:
        >>> import jax.numpy as jnp, jaxqn
        >>> budget = jaxqn.constraint(jnp.sum, 1, 1)
        >>> result = jaxqn.minimize(lambda x: x @ x, jnp.zeros(2), constraints=budget)
        >>> result.x.round(3).tolist(), round(float(result.multipliers), 3)
        ([0.5, 0.5], 1.0)
    """
    if not callable(fun):
        raise TypeError(f"a constraint needs a function of x, not {type(fun).__name__}")
    if all(isinstance(limit, int | float) for limit in (lower, upper)) and lower > upper:
        raise ValueError(f"the constraint's lower limit, {lower}, is above its upper, {upper}")
    return Constraint(fun, *owned((lower, upper)))


def listed(constraints: Any) -> list[Constraint]:
    """Return the `constraints` of a call, in whatever form they were given, as a list of ours."""
    return [_read(each) for each in (constraints if isinstance(constraints, list | tuple) else [constraints])]


def _read(given: Any) -> Constraint:
    if isinstance(given, Constraint):
        return given
    if isinstance(given, dict):
        return _of_dict(given)
    if not (hasattr(given, "lb") and (hasattr(given, "A") or hasattr(given, "fun"))):
        raise TypeError(
            "a constraint must come from jaxqn.constraint, or be SciPy's LinearConstraint, NonlinearConstraint or "
            f"dict, not {type(given).__name__}. Give bounds as lower and upper"
        )
    if np.any(given.keep_feasible):
        raise ValueError(
            "keep_feasible cannot be had: a solve passes through infeasible points. Only bounds always hold"
        )
    limits = (np.squeeze(limit) if np.size(limit) == 1 else limit for limit in map(_as_limit, (given.lb, given.ub)))
    if hasattr(given, "A"):
        return Constraint(_product(converted(given.A)), *limits)
    return Constraint(lambda x, *_: jnp.asarray(given.fun(x)), *limits)


def _as_limit(limit: Any) -> Any:
    return limit if isinstance(limit, jax.Array) else np.asarray(limit, float)


def _product(A: Any) -> Callable[..., jax.Array]:
    def product(x: Any, *_: Any) -> jax.Array:
        if getattr(x, "shape", None) != A.shape[1:]:
            raise ValueError(f"its matrix has shape {A.shape}, so x must be a vector of length {A.shape[1]}")
        return dot(jnp.asarray(A, x.dtype), x) if isinstance(A, np.ndarray | jax.Array) else A.astype(x.dtype) @ x

    return product


def _of_dict(given: dict[str, Any]) -> Constraint:
    kind = str(given.get("type")).lower()
    if kind not in ("eq", "ineq") or not callable(given.get("fun")) or given.keys() - {"type", "fun", "jac", "args"}:
        raise ValueError(
            "a dict is a constraint if it has a 'type', 'eq' or 'ineq', and a 'fun', and besides those at most 'jac' "
            f"and 'args'. This one has {list(given)}, with type {given.get('type')!r}"
        )
    args = given.get("args", ())
    return Constraint(lambda x, *_: jnp.asarray(given["fun"](x, *args)), 0.0, 0.0 if kind == "eq" else math.inf)
