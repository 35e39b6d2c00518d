"""The numbers that a function reads from outside itself.

A trace holds them as constants, so a cached trace is stale once one is rebound, as in
`for lam in path: minimize(loss, x0)` where `loss` reads the global `lam`.
"""

import contextlib
import dis
import functools
from collections.abc import Iterator
from types import CodeType, FunctionType, MethodType, ModuleType
from typing import Any

import jax

from jaxqn.solve.layout import is_number


@functools.lru_cache(maxsize=1024)
def _names(code: CodeType) -> tuple[frozenset[str], frozenset[str]]:
    """Return the globals that some code reads, and the outer variables that it assigns."""
    instructions = list(dis.get_instructions(code))
    read = frozenset(i.argval for i in instructions if i.opname == "LOAD_GLOBAL")
    assigned = frozenset(i.argval for i in instructions if i.opname in ("STORE_GLOBAL", "STORE_DEREF"))
    for inner in code.co_consts:
        if isinstance(inner, CodeType):
            read, assigned = read | _names(inner)[0], assigned | _names(inner)[1]
    return read, assigned


def _held(value: Any) -> Iterator[Any]:
    """Yield the floats and arrays directly in a dict or an object. Its integers are often mere counters."""
    if not isinstance(value, ModuleType | type):
        for item in (value if isinstance(value, dict) else getattr(value, "__dict__", {})).values():
            if is_number(item) and not isinstance(item, int):
                yield item


def outside_numbers(fun: Any, seen: set[FunctionType] | None = None) -> Iterator[Any]:
    """Yield the numbers and arrays that `fun`, and its helpers in the same module, read by name."""
    seen = set() if seen is None else seen
    if isinstance(fun, functools.partial):
        yield from outside_numbers(fun.func, seen)
    elif isinstance(fun, MethodType):
        yield from (*_held(fun.__self__), *outside_numbers(fun.__func__, seen))
    elif not isinstance(fun, FunctionType):
        yield from _held(fun) if jax.tree_util.all_leaves([fun]) else ()  # a pytree's numbers are inputs already
    elif fun not in seen:
        seen.add(fun)
        for value in _variables(fun):
            if is_number(value) or isinstance(value, bool):
                yield value
            elif isinstance(value, FunctionType):
                yield from outside_numbers(value, seen) if value.__globals__ is fun.__globals__ else ()
            else:
                yield from _held(value)


def _variables(fun: FunctionType) -> list[Any]:
    """Return the values of the outer variables that a function reads and does not assign."""
    read, assigned = _names(fun.__code__)
    values = {name: fun.__globals__.get(name) for name in sorted(read)}
    for name, cell in zip(fun.__code__.co_freevars, fun.__closure__ or (), strict=True):
        with contextlib.suppress(ValueError):  # not assigned yet
            values[name] = cell.cell_contents
    return [value for name, value in values.items() if name not in assigned]
