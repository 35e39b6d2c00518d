"""Sharing a sweep among devices, and among the processes that `jax.distributed` has joined."""

import os
import pickle
from collections.abc import Callable, Sequence
from typing import Any, TypeVar

import jax
import numpy as np
from jax.sharding import Mesh

from jaxqn.batch.devices import as_mesh

T = TypeVar("T")


def join_processes() -> None:
    """Join the others through `jax.distributed`, which detects a cluster unless the environment describes one."""
    if jax.distributed.is_initialized():
        return
    count = os.environ.get("JAX_NUM_PROCESSES")
    number = os.environ.get("JAX_PROCESS_ID")
    try:
        if count is None and number is None:
            jax.distributed.initialize()
        else:
            jax.distributed.initialize(
                num_processes=int(count or ""), process_id=int(number or ""), cluster_detection_method="deactivate"
            )
    except ValueError as error:
        raise ValueError(
            "--distributed needs a cluster that JAX detects, or JAX_COORDINATOR_ADDRESS, JAX_NUM_PROCESSES "
            f"and JAX_PROCESS_ID in the environment ({error})"
        ) from None


def sweep_mesh(devices: Mesh | Sequence[Any] | None) -> Mesh | None:
    """Return the devices to shard batches over: those given, or else this process's accelerators if it has several."""
    local = jax.local_devices()
    mesh = as_mesh(local if devices is None and len(local) > 1 and local[0].platform != "cpu" else devices)
    processes = set() if mesh is None else {device.process_index for device in mesh.devices.flat}
    if processes - {jax.process_index()} and len(processes) < jax.process_count():
        raise ValueError(
            f"the devices belong to {len(processes)} of the {jax.process_count()} processes, and the others would be "
            "waited for. Give devices of every process, or only of this one"
        )
    return mesh


def is_writer(mesh: Mesh | None) -> bool:
    """Tell whether this is the one process that reads and writes a sweep's directory."""
    return mesh is None or jax.process_index() == min(device.process_index for device in mesh.devices.flat)


def _failure(error: BaseException) -> bytes:
    """Return the message for an error. One that does not survive pickling goes by its text."""
    try:
        message = pickle.dumps((None, error))
        pickle.loads(message)
    except Exception:
        return pickle.dumps((None, RuntimeError(f"{type(error).__name__}: {error}")))
    return message


def from_writer(mesh: Mesh | None, work: Callable[[], T]) -> T:
    """Do some work in the writing process alone. Every process gets its result, or its error."""
    if mesh is None or not mesh.is_multi_process:
        return work()
    from jax.experimental.multihost_utils import broadcast_one_to_all

    writer = is_writer(mesh)
    try:
        message = pickle.dumps((work(), None) if writer else None)
    except BaseException as error:  # whatever it is, the others must not be left waiting
        message = _failure(error)
    length = int(broadcast_one_to_all(np.int32(len(message)), writer))
    content = np.frombuffer(message, np.uint8) if writer else np.zeros(length, np.uint8)
    result, failure = pickle.loads(np.asarray(broadcast_one_to_all(content, writer), np.uint8).tobytes())
    if failure is not None:
        raise failure
    return result


def describe_devices(mesh: Mesh | None) -> str:
    """Return what a sweep runs on, such as "cpu" or "8 × NVIDIA H100"."""
    kind = (jax.local_devices()[0] if mesh is None else mesh.devices.flat[0]).device_kind
    return kind if mesh is None or mesh.size == 1 else f"{mesh.size} × {kind}"
