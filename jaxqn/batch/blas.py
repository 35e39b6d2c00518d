"""Keeping LAPACK to one thread while our own queues fill the cores.

Its threads spin as they wait for one another, so a queue on every core makes a factorization many times slower.
"""

import contextlib
import threading
from collections.abc import Iterator
from typing import Any

from threadpoolctl import ThreadpoolController

_turn = threading.Lock()


def libraries_of(program: Any) -> ThreadpoolController | None:
    """Return the BLAS libraries that are loaded, if a compiled program calls LAPACK."""
    return ThreadpoolController().select(user_api="blas") if "lapack_" in (program.as_text() or "") else None


@contextlib.contextmanager
def single_threaded(libraries: ThreadpoolController | None) -> Iterator[None]:
    """Limit the libraries, for one caller at a time.

    Only the thread that set a limit can lift it: threadpoolctl gives OpenBLAS to one thread at a time, and MKL's
    limit is each thread's own. Waiting loses nothing, since the caller ahead is using every core.
    """
    if libraries is None:
        yield
        return
    with _turn, libraries.limit(limits=1):
        yield
