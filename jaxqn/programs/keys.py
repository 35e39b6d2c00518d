"""Keys that are equal only when two jaxprs compute the same thing."""

import weakref
from typing import Any

import numpy as np
from jax.extend.core import Literal

from jaxqn.programs.jaxprs import is_jaxpr

# The parameters that hold a custom derivative. They are Python functions, which no key can see into.
RULES = {
    "custom_jvp_call": {"jvp_jaxpr_fun"},
    "custom_vjp_call": {"fwd_jaxpr_thunk", "bwd", "out_trees"},
}


class Same:
    """An object that is compared by identity."""

    def __init__(self, value: Any) -> None:
        self.value = value

    def __hash__(self) -> int:
        return id(self.value)

    def __eq__(self, other: object) -> bool:
        return isinstance(other, Same) and self.value is other.value


class Key:
    """A large tuple that is hashed once."""

    def __init__(self, *parts: Any) -> None:
        self.parts, self._hash = parts, hash(parts)

    def __hash__(self) -> int:
        return self._hash

    def __eq__(self, other: object) -> bool:
        return isinstance(other, Key) and self._hash == other._hash and self.parts == other.parts


# JAX hands out one jaxpr for every call of a jitted function, so most nested ones have been seen before.
_seen: "weakref.WeakKeyDictionary[Any, tuple[Key, list[Any]]]" = weakref.WeakKeyDictionary()


def of_literal(literal: Any) -> Any:
    """Return a literal's key. It tells -0.0 from 0.0, and takes NaN for NaN."""
    return literal.aval, Same(literal.val) if literal.aval.shape else np.asarray(literal.val).tobytes()


def of_equation(eqn: Any, rules: list[Any]) -> Any:
    """Return the key of all but an equation's operands. Its custom derivatives are appended to `rules`."""
    opaque = RULES.get(eqn.primitive.name, ())
    rules += [weakref.ref(getattr(value, "f", value)) for name, value in eqn.params.items() if name in opaque]
    params = tuple((name, _of_value(value, rules)) for name, value in eqn.params.items() if name not in opaque)
    return eqn.primitive, params, eqn.ctx, tuple(var.aval for var in eqn.outvars)


def _of_value(value: Any, rules: list[Any]) -> Any:
    if is_jaxpr(value):
        if value not in _seen:
            _seen[value] = _of_jaxpr(value)
        key, own = _seen[value]
        rules += own
        return key
    if isinstance(value, tuple | list):
        return type(value), *(_of_value(item, rules) for item in value)
    if isinstance(value, float | complex):
        return type(value), repr(value)
    try:
        hash(value)
    except TypeError:
        return Same(value)
    return type(value), value


def _of_jaxpr(closed: Any) -> tuple[Key, list[Any]]:
    jaxpr, rules = getattr(closed, "jaxpr", closed), list[Any]()
    places = {var: i for i, var in enumerate((*jaxpr.constvars, *jaxpr.invars))}
    parts = [tuple(map(Same, getattr(closed, "consts", ()))), tuple(var.aval for var in places)]

    def operands(atoms: list[Any]) -> tuple[Any, ...]:
        return tuple(of_literal(atom) if isinstance(atom, Literal) else places[atom] for atom in atoms)

    for number, eqn in enumerate(jaxpr.eqns):
        parts.append((of_equation(eqn, rules), operands(eqn.invars)))
        places |= {var: (number, i) for i, var in enumerate(eqn.outvars)}  # type: ignore[misc]
    return Key(*parts, operands(jaxpr.outvars)), rules
