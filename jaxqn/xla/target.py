"""Where the code that is being traced will run."""

import contextlib
import contextvars
from collections.abc import Iterator
from typing import Any

from jaxqn._settings import switched_on

_ON_CPU = contextvars.ContextVar[bool | None]("on_cpu", default=None)
_IN_KERNEL = contextvars.ContextVar("in_kernel", default=False)


@contextlib.contextmanager
def _setting(variable: contextvars.ContextVar[Any], value: bool) -> Iterator[None]:
    token = variable.set(value)
    try:
        yield
    finally:
        variable.reset(token)


def targeting(cpu: bool) -> contextlib.AbstractContextManager[None]:
    """Say where the code that is being traced will run, so that only one form of it need be traced."""
    return _setting(_ON_CPU, cpu and not like_accelerator())


def known_target() -> bool | None:
    """Tell whether the code that is being traced is for a CPU, if that has been said."""
    return _ON_CPU.get()


def like_accelerator() -> bool:
    """Tell whether a CPU is to do as an accelerator would, so that it can be tested: `JAXQN_LIKE_ACCELERATOR=1`."""
    return switched_on("JAXQN_LIKE_ACCELERATOR")


def inside_kernel() -> contextlib.AbstractContextManager[None]:
    """Say that the code that is being traced will be one CPU kernel, in which a branch costs next to nothing."""
    return _setting(_IN_KERNEL, True)


def in_kernel() -> bool:
    """Tell whether that has been said."""
    return _IN_KERNEL.get()
