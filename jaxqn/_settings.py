"""The settings of the process: JAX's, and the environment's."""

import os
from typing import Any

import jax


def jax_setting(name: str) -> Any:
    """Return one of JAX's settings, as it stands on this thread."""
    return getattr(jax.config, name)


def switched_on(name: str) -> bool:
    """Tell whether an environment variable is set to anything but 0."""
    return os.environ.get(name, "").strip() not in ("", "0")
