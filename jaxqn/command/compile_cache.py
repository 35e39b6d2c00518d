"""The command's use of JAX's persistent cache, which keeps its small programs too. The library changes no setting."""

import contextlib
import os
import warnings
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import jax
from jax.experimental.compilation_cache import compilation_cache

from jaxqn._settings import jax_setting
from jaxqn.programs import folder


def _settings(wanted: bool) -> dict[str, Any]:
    if not wanted:
        return {"jax_enable_compilation_cache": False}
    if (path := folder.location()) is None:
        return {}
    return {"jax_compilation_cache_dir": os.fspath(path), "jax_persistent_cache_min_compile_time_secs": 0.0}


def _apply(settings: dict[str, Any]) -> None:
    for name, value in settings.items():
        jax.config.update(name, value)
    if settings:
        compilation_cache.reset_cache()


@contextlib.contextmanager
def compile_cache(wanted: bool) -> Iterator[None]:
    """Keep compiled programs in the library's folder. One that is unwritable or damaged costs only time."""
    settings = _settings(wanted)
    show = warnings.showwarning
    before = {name: jax_setting(name) for name in settings}

    def filtered(message: Any, *rest: Any) -> None:
        if "persistent compilation cache" not in str(message):
            show(message, *rest)
        elif "reading" in str(message) and "jax_compilation_cache_dir" in settings:  # JAX never replaces an entry
            name = str(message).split("'")[1]
            with contextlib.suppress(OSError):
                for entry in Path(settings["jax_compilation_cache_dir"]).glob(f"{name}-*"):
                    entry.unlink()

    _apply(settings)
    try:
        with warnings.catch_warnings():
            warnings.filterwarnings("always", ".*persistent compilation cache")
            warnings.showwarning = filtered  # type: ignore[assignment]
            yield
    finally:
        _apply(before)
        if "jax_compilation_cache_dir" in settings:
            folder.trim(Path(settings["jax_compilation_cache_dir"]))
