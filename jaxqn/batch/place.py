"""The device on which the host drives a solve."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from jaxqn._settings import jax_setting
from jaxqn.batch import padding
from jaxqn.programs.disk import Destination
from jaxqn.xla.target import like_accelerator

_SMALL = 2**12  # bytes that cost less to hand over with each slice than to move beforehand


def on_host(leaf: Any) -> Any:
    """Bring an array back from a device. Naming another for it instead would commit it, and the results with it."""
    return jax.device_get(leaf) if isinstance(leaf, jax.Array) and isinstance(leaf.dtype, np.dtype) else leaf


class Place(Destination):
    """Where a solve runs, and how its arrays get there."""

    @property
    def on_cpu(self) -> bool:
        """Whether the device is a CPU, and is to be treated as one."""
        return self.device.platform == "cpu" and not like_accelerator()

    def put(self, tree: Any, but_small: bool = False) -> Any:
        """Move arrays here. Those that are here already, and aligned arrays of a CPU's host, are not copied."""
        if self.committed:
            return jax.device_put(tree, self.device)

        def stays(leaf: Any) -> bool:
            if isinstance(leaf, jax.Array):
                return leaf.devices() == {self.device}
            return but_small and isinstance(leaf, np.ndarray) and leaf.nbytes <= _SMALL

        leaves, structure = jax.tree.flatten(tree)
        places = [place for place, leaf in enumerate(leaves) if not stays(leaf)]
        if not places:
            return tree
        with jax.default_device(self.device):
            moved = jax.device_put([on_host(leaves[place]) for place in places])
        for place, leaf in zip(places, moved, strict=True):
            leaves[place] = leaf
        return jax.tree.unflatten(structure, leaves)

    def zeros(self, shapes: Any) -> Any:
        """Return zeros that a program may use up. Small ones come from the host, which compiles nothing."""

        def make(leaf: Any) -> Any:
            small = isinstance(leaf.dtype, np.dtype) and not padding.is_large(leaf, len(leaf) if leaf.shape else 1)
            return (np if small else jnp).zeros(leaf.shape, leaf.dtype)

        with jax.default_device(self.device), jax.transfer_guard("allow"):
            return jax.tree.map(make, shapes)


def place_of(inputs: Any) -> Place | None:
    """Return where the host can drive a solve: nowhere under a transformation, or with data on several devices."""
    if jax_setting("jax_disable_jit") or not jax.sharding.get_abstract_mesh().empty:
        return None
    default = jax.device_put(np.int32(0))  # a tracer under `jit`
    arrays = [leaf for leaf in (default, *jax.tree.leaves(inputs)) if isinstance(leaf, jax.Array)]
    if any(isinstance(leaf, jax.core.Tracer) for leaf in arrays):
        return None
    committed = [leaf for leaf in arrays if leaf.committed]
    if not all(jax.typeof(leaf).sharding.mesh.empty for leaf in committed):
        return None
    devices = set().union(*(leaf.devices() for leaf in committed or [default]))
    return Place(devices.pop(), bool(committed)) if len(devices) == 1 else None
