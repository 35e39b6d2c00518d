"""The one bounded cache of traced and compiled programs."""

import collections
import functools
import threading
import weakref
from collections.abc import Callable, Hashable
from typing import Any, TypeVar

import jax

from jaxqn._pytrees import owned
from jaxqn.xla.hints import tuned
from jaxqn.xla.target import like_accelerator

T = TypeVar("T")
CAPACITY = 128  # programs. Each takes memory maps, of which a process may have only so many

_entries: collections.OrderedDict[Hashable, Any] = collections.OrderedDict()
_making: weakref.WeakValueDictionary[Hashable, Any] = weakref.WeakValueDictionary()
_lock = threading.Lock()


def cached(key: Hashable, make: Callable[[], T], keep: Callable[[T], bool] = lambda _: True, version: Any = None) -> T:
    """Return what `make` gave for this key, making it if need be. The least recently used entry is dropped.

    A key has one entry, so another `version` replaces it.
    """
    key = key, tuned(), like_accelerator()
    with _lock:
        making = _making.setdefault(key, threading.RLock())
    with making:  # a second thread waits for the first, and does not compile the same again
        with _lock:
            if key in _entries and _entries[key][0] == version:
                _entries.move_to_end(key)
                return _entries[key][1]
        value = make()
        if keep(value):
            with _lock:
                _entries[key] = version, value
                while len(_entries) > CAPACITY:
                    _entries.popitem(last=False)
        return value


def clear() -> None:
    """Drop everything."""
    with _lock:
        _entries.clear()


def jitted(function: Callable[..., Any], *static: Any) -> Callable[..., Any]:
    """Return `function` under `jit`, with its first arguments bound. It lives in this cache, and not in JAX's.

    A call returns before its work is done, so it runs on copies of the host's arrays.
    """
    run = cached((function, *static), lambda: jax.jit(functools.partial(function, *static)))
    return lambda *args: run(*owned(args))
