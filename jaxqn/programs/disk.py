"""Keeping compiled programs from one process to the next, under a key of all that went into them."""

import contextlib
import functools
import hashlib
import os
import platform
from collections.abc import Callable
from pathlib import Path
from typing import Any, NamedTuple

import jax
import jaxlib
import numpy as np
from jax.experimental import serialize_executable

from jaxqn.programs import folder
from jaxqn.programs.text import canonical

_PROCESSOR_FIELDS = ("vendor_id", "model", "flags", "Features", "CPU implementer", "CPU part", "isa")
_FLAGS = ("XLA_FLAGS", "LIBTPU_INIT_ARGS")


class Destination(NamedTuple):
    """The one device that a program runs on, and whether its inputs are committed to it."""

    device: Any
    committed: bool


@functools.cache
def _processor() -> list[str]:
    """Describe the processor. Where the system does not say which instructions it has, name the machine."""
    lines: list[str] = []
    with contextlib.suppress(OSError):
        lines = Path("/proc/cpuinfo").read_text().splitlines()
    return sorted({line for line in lines if line.startswith(_PROCESSOR_FIELDS)}) or list(platform.uname())


def _key(lowered: Any, options: dict[str, Any], destination: Destination) -> str:
    device = destination.device
    text = canonical(lowered.as_text())
    types = jax.tree.leaves((lowered.args_info, lowered.out_info))  # the text shows no weak types or random keys
    constants = [np.asarray(value).tobytes() for value in lowered._lowering.const_args]  # nor the larger constants
    settings = options, sorted(jax.config.values.items()), [os.environ.get(name) for name in _FLAGS]
    versions = jax.__version__, jaxlib.__version__, platform.python_version(), device.client.platform_version
    machine = platform.machine(), _processor(), device.platform, device.device_kind, device.id, destination.committed
    return hashlib.sha256(repr((text, types, constants, settings, versions, machine)).encode()).hexdigest()


def kept(lowered: Any, build: Callable[[], Any], options: dict[str, Any], destination: Destination | None) -> Any:
    """Load a lowered program's executable, or else `build` it with these `options`, and store it.

    The program must have kept its unused arguments, or its text would not tell which ones it reads.
    """
    if destination is None or (path := folder.location()) is None:
        return build()
    try:
        key = _key(lowered, options, destination)
    except Exception:  # it reads what JAX does not promise to keep
        return build()
    if (content := folder.read(path, key)) is not None:
        with contextlib.suppress(Exception):  # JAX does not say what loading may raise
            return serialize_executable.deserialize_and_load(
                content,
                lowered.in_tree,
                lowered.out_tree,
                destination.device.client,
                execution_devices=[destination.device],
            )
    executable = build()
    with contextlib.suppress(Exception):  # not every backend can store one
        folder.write(path, key, serialize_executable.serialize(executable)[0])
    return executable
