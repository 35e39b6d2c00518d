"""The folder of compiled programs. Whatever is wrong with it or its files costs only time.

Loading a program runs its code, so nothing is read that another user could have written.
"""

import contextlib
import hashlib
import os
import stat
import tempfile
from pathlib import Path

import platformdirs

from jaxqn._settings import jax_setting

LIMIT = 2**28  # bytes, which hold a few hundred programs
_SUFFIX = ".program"
_OURS = (f"*{_SUFFIX}", "jit_*-cache")  # the second are JAX's, which the command keeps here too


def _is_private(status: os.stat_result) -> bool:
    """Tell whether only this user can write to something. Windows has no such bits, and keeps profiles apart."""
    if not hasattr(os, "geteuid"):
        return True
    return status.st_uid == os.geteuid() and not status.st_mode & (stat.S_IWGRP | stat.S_IWOTH)


def location() -> Path | None:
    """Return the folder, making it if need be. There is none if it is turned off, or the user has JAX's own on."""
    named = os.environ.get("JAXQN_CACHE_DIR")
    if named == "" or not jax_setting("jax_enable_compilation_cache") or jax_setting("jax_compilation_cache_dir"):
        return None
    with contextlib.suppress(OSError, RuntimeError):  # the second, if the user has no home
        folder = Path(named).expanduser() if named else platformdirs.user_cache_path("jaxqn", False) / "compiled"
        folder.mkdir(mode=0o700, parents=True, exist_ok=True)
        if _is_private(folder.stat()):
            return folder
    return None


def _seal(key: str, content: bytes) -> bytes:
    """Return what a file begins with, which shows that it is whole, and is this key's."""
    return hashlib.sha256(key.encode() + content).hexdigest().encode()


def read(folder: Path, key: str) -> bytes | None:
    """Return what was written under a key, if it is still there as it was."""
    path = folder / (key + _SUFFIX)
    try:
        if not path.is_file():  # opening a pipe would wait for ever
            return None
        with path.open("rb") as file:
            trusted = _is_private(os.fstat(file.fileno()))
            seal, _, content = file.read(LIMIT).partition(b"\n")
    except OSError:
        return None
    with contextlib.suppress(OSError):
        os.utime(path)
    return content if trusted and seal == _seal(key, content) else None


def write(folder: Path, key: str, content: bytes) -> None:
    """Store some bytes. Another process sees all of them or none."""
    with contextlib.suppress(OSError):
        descriptor, draft = tempfile.mkstemp(_SUFFIX, dir=folder)
        try:
            with open(descriptor, "wb") as file:
                file.write(_seal(key, content) + b"\n" + content)
            os.replace(draft, folder / (key + _SUFFIX))
        finally:
            Path(draft).unlink(missing_ok=True)
    trim(folder)


def trim(folder: Path) -> None:
    """Delete the programs that were used longest ago, until the rest are within the limit."""
    files = []
    for path in (path for pattern in _OURS for path in folder.glob(pattern)):
        with contextlib.suppress(OSError):  # another process may have deleted it
            status = path.stat()
            files.append((status.st_mtime, status.st_size, path))
    total = 0
    for _, size, path in sorted(files, reverse=True):
        total += size
        if total > LIMIT:
            with contextlib.suppress(OSError):
                path.unlink()
