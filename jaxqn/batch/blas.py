"""Keeping LAPACK to one thread while our own queues fill the cores.

Its threads spin as they wait for one another, so a queue on every core makes a factorization many times slower.
"""

import contextlib
import threading
from collections.abc import Iterator
from typing import Any

from threadpoolctl import ThreadpoolController

_lock = threading.Lock()
_held = contextlib.ExitStack()
_holders = 0


def libraries_of(program: Any) -> ThreadpoolController | None:
    """Return the BLAS libraries that are loaded, if a compiled program calls LAPACK."""
    return ThreadpoolController().select(user_api="blas") if "lapack_" in (program.as_text() or "") else None


@contextlib.contextmanager
def single_threaded(libraries: ThreadpoolController | None) -> Iterator[None]:
    """Limit the libraries. The limit is the whole process's, so the last of several callers lifts it."""
    global _holders
    if libraries is None:
        yield
        return
    with _lock:
        if not _holders:
            _held.enter_context(libraries.limit(limits=1))
        _holders += 1
    try:
        yield
    finally:
        with _lock:
            _holders -= 1
            if not _holders:
                _held.close()
