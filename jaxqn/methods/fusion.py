"""Keeping XLA's kernels small when a loop is full of scalar logic."""

from typing import TypeVar

import jax
import jax.numpy as jnp
from jax import lax

T = TypeVar("T")


def settled(flags: T) -> T:
    """Return the same booleans, computed once, by one kernel.

    XLA copies the chain of cheap operations behind a value into every kernel that reads it,
    which would compile the line search forty times, once inside the update of the n×n matrix.
    JAX 0.10 drops barriers before it fuses, but it never copies a square root. So the flags
    become the bits of a small number, which passes through one and comes back exactly.
    """
    leaves, tree = jax.tree.flatten(flags)
    zero = jnp.zeros((), jnp.float32)
    code = sum((lax.select(flag, zero + 2**bit, zero) for bit, flag in enumerate(leaves)), zero)
    root = lax.sqrt(code)
    bits = lax.convert_element_type(root * root + 0.5, jnp.int32)
    return jax.tree.unflatten(tree, [bits & 2**bit != 0 for bit in range(len(leaves))])
