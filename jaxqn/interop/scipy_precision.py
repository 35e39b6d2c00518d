"""Working in float64 on the host, as SciPy does, whatever JAX's settings are."""

import contextlib
from collections.abc import Iterator
from typing import Any

import jax


def host_device() -> Any:
    """Return the host's CPU, or the default device if `JAX_PLATFORMS` has left the CPU out."""
    try:
        return jax.local_devices(backend="cpu")[0]
    except RuntimeError:
        return jax.local_devices()[0]


@contextlib.contextmanager
def our_settings() -> Iterator[None]:
    """Run compiled code in float64 on arrays from the host, whatever the user has set for their own code."""
    with jax.enable_x64(True), jax.disable_jit(False), jax.transfer_guard("allow"):
        yield


@contextlib.contextmanager
def in_float64() -> Iterator[None]:
    """Work in float64 on our device. The objective runs outside this, under the user's own settings."""
    with our_settings(), jax.default_device(host_device()):
        yield
