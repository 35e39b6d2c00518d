"""Keys that are equal only when two jaxprs compute the same thing."""

import weakref
from collections.abc import Sequence
from typing import Any, NamedTuple

import jax
import numpy as np
from jax.extend.core import Literal

from jaxqn.programs.jaxprs import is_jaxpr

# The parameters that hold a custom derivative. They are Python functions, which no key can see into.
RULES = {
    "custom_jvp_call": {"jvp_jaxpr_fun"},
    "custom_vjp_call": {"fwd_jaxpr_thunk", "bwd", "out_trees"},
}
# From jax 0.12, `custom_root` and its like hold their jaxprs in new functions of this name at every trace.
_WRAPPED_JAXPR = "_closure_converted_fun."


class Same:
    """An object that is compared by identity."""

    def __init__(self, value: Any) -> None:
        self.value = value

    def __hash__(self) -> int:
        return id(self.value)

    def __eq__(self, other: object) -> bool:
        return isinstance(other, Same) and self.value is other.value


class Key:
    """A large tuple that is hashed once.

    A jaxpr holds views of the NumPy arrays that it was traced with, which their owner may change. So a key
    remembers the `views` that it was made from, and once one of them has changed, it equals no other key.
    """

    def __init__(self, *parts: Any, views: Sequence[tuple[Any, bytes]] = ()) -> None:
        self.parts = parts
        self.views = views
        self._hash = hash(parts)

    @property
    def current(self) -> bool:
        """Whether its jaxpr still computes what it did."""
        return all(np.asarray(view).tobytes() == content for view, content in self.views)

    def __hash__(self) -> int:
        return self._hash

    def __eq__(self, other: object) -> bool:
        same = isinstance(other, Key) and self._hash == other._hash and self.parts == other.parts
        return same and self.current and other.current  # type: ignore[attr-defined]


class Found(NamedTuple):
    """What was met on the way to a key, and cannot be part of it."""

    rules: list[Any]  # weak references to custom derivatives
    views: list[tuple[Any, bytes]]


# JAX hands out one jaxpr for every call of a jitted function, so most nested ones have been seen before.
_seen: "weakref.WeakKeyDictionary[Any, tuple[Key, list[Any]]]" = weakref.WeakKeyDictionary()


def _of_array(value: Any, found: Found) -> Any:
    """Compare by content, which tells -0.0 from 0.0 and takes NaN for NaN. JAX's own arrays never change."""
    if isinstance(value, jax.Array | jax.Ref) and (value.shape or not isinstance(value.dtype, np.dtype)):
        return Same(value)
    content = np.asarray(value).tobytes()
    if not isinstance(value, int | float | complex | np.generic | jax.Array):
        found.views.append((value, content))
    return content


def of_literal(literal: Any, found: Found) -> Any:
    """Return a literal's key."""
    return literal.aval, _of_array(literal.val, found)


def of_equation(eqn: Any, found: Found) -> Any:
    """Return the key of all but an equation's operands."""
    opaque = RULES.get(eqn.primitive.name, ())
    found.rules.extend(weakref.ref(getattr(value, "f", value)) for name, value in eqn.params.items() if name in opaque)
    params = tuple((name, _of_value(value, found)) for name, value in eqn.params.items() if name not in opaque)
    return eqn.primitive, params, eqn.ctx, tuple(var.aval for var in eqn.outvars)


def _of_value(value: Any, found: Found) -> Any:
    if is_jaxpr(value):
        if value not in _seen or not _seen[value][0].current:
            _seen[value] = _of_jaxpr(value)
        key, rules = _seen[value]
        found.rules.extend(rules)
        found.views.extend(key.views)
        return key
    if isinstance(value, tuple | list):
        return type(value), *(_of_value(item, found) for item in value)
    if hasattr(value, "in_avals") and isinstance(getattr(value, "params", None), dict):  # an operation as an object
        return type(value), _of_value((value.in_avals, *value.params.items()), found)
    if getattr(value, "__qualname__", "").startswith(_WRAPPED_JAXPR):
        return _of_value([cell.cell_contents for cell in value.__closure__], found)
    if isinstance(value, float | complex):
        return type(value), repr(value)
    try:
        hash(value)
    except TypeError:
        return Same(value)
    return type(value), value


def _of_jaxpr(closed: Any) -> tuple[Key, list[Any]]:
    jaxpr = getattr(closed, "jaxpr", closed)
    found = Found([], [])
    places = {var: i for i, var in enumerate((*jaxpr.constvars, *jaxpr.invars))}
    constants = (
        Same(c) if isinstance(c, jax.core.Tracer) else _of_array(c, found) for c in getattr(closed, "consts", ())
    )
    parts = [tuple(constants), tuple(var.aval for var in places)]

    def operands(atoms: list[Any]) -> tuple[Any, ...]:
        return tuple(of_literal(atom, found) if isinstance(atom, Literal) else places[atom] for atom in atoms)

    for number, eqn in enumerate(jaxpr.eqns):
        parts.append((of_equation(eqn, found), operands(eqn.invars)))
        places |= {var: (number, i) for i, var in enumerate(eqn.outvars)}  # type: ignore[misc]
    return Key(*parts, operands(jaxpr.outvars), views=found.views), found.rules
