"""Keeping float64 where JAX batches a traced program later, after the user's `enable_x64` has ended."""

from collections.abc import Callable
from typing import Any

import jax
from jax import Array
from jax.custom_batching import custom_vmap

from jaxqn._settings import jax_setting


def keeping_float64(function: Callable[..., Array], *args: Any) -> Array:
    """Return `function(*args)`. JAX's own rule for batching a product would narrow it to float32."""
    if not jax_setting("jax_enable_x64"):
        return function(*args)
    closed = jax.make_jaxpr(function)(*args)

    def run(constants: list[Array], leaves: list[Array]) -> Array:
        return jax.core.eval_jaxpr(closed.jaxpr, constants, *leaves)[0]

    batchable = custom_vmap(run)

    @batchable.def_vmap
    def _(size: int, batched: list[list[bool]], *operands: list[Array]) -> tuple[Array, bool]:
        axes = tuple([0 if each else None for each in flags] for flags in batched)
        with jax.enable_x64(True):
            return keeping_float64(jax.vmap(run, axes, axis_size=size), *operands), True

    return batchable(list(closed.consts), jax.tree.leaves(args))
