"""The numbers that a function reads from outside itself.

A trace holds them as constants, so a cached trace is stale once one is rebound, as in
`for lam in path: minimize(loss, x0)` where `loss` reads the global `lam`.
"""

import contextlib
import dis
import functools
from collections.abc import Iterator
from types import CodeType, FunctionType
from typing import Any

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


def outside_numbers(fun: Any, seen: set[FunctionType] | None = None) -> Iterator[Any]:
    """Yield the numbers and arrays that `fun`, and its helpers in the same module, read by name."""
    seen = set() if seen is None else seen
    if not isinstance(fun, FunctionType) or fun in seen:
        return
    seen.add(fun)
    read, assigned = _names(fun.__code__)
    values = {name: fun.__globals__.get(name) for name in sorted(read)}
    for name, cell in zip(fun.__code__.co_freevars, fun.__closure__ or (), strict=True):
        with contextlib.suppress(ValueError):  # not assigned yet
            values[name] = cell.cell_contents
    for name, value in values.items():
        if name not in assigned and (is_number(value) or isinstance(value, bool)):
            yield value
        elif getattr(value, "__globals__", None) is fun.__globals__:
            yield from outside_numbers(value, seen)
