"""The inverse of a small symmetric matrix that may be singular or indefinite."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from jaxqn.linalg.masks import where
from jaxqn.linalg.products import diagonal, outer
from jaxqn.linalg.small import row_at
from jaxqn.xla.control import by_device


class DefiniteInverse(NamedTuple):
    """The inverse of A + E, where E is a diagonal that is 0 if A is clearly positive definite."""

    inverse: Array
    least: Array  # pivot
    weakest: Array  # a direction v with vᵀA·v at most that
    doubt: Array  # each variable's largest part in a direction whose pivot had to be raised


class _Sweeping(NamedTuple):
    found: DefiniteInverse  # its matrix is the inverse where it has been swept, and elsewhere minus what is left of A
    diagonal: Array  # of what is left, and minus infinity where it has been swept
    swept: Array


def definite_inverse(A: Array, floor: Array | float, wanted: Array | bool = True) -> DefiniteInverse:
    """Invert by Gauss-Jordan sweeps, with the largest pivot first. The diagonal of A should be at most 1.

    As in Gill and Murray's modified Cholesky factorization, a pivot is raised to its own size, to the largest entry
    that is left in its row, and to a `floor`. If the result is not `wanted`, a CPU skips the work.
    """
    index = jnp.arange(len(A), dtype=jnp.int32)

    def sweep(state: _Sweeping) -> _Sweeping:
        found = state.found
        k = jnp.argmax(state.diagonal).astype(jnp.int32)
        row = -row_at(found.inverse, k)
        pivot = row_at(row, k)
        is_pivot = index == k
        left = state.diagonal > -jnp.inf
        raised = lax.stop_gradient(jnp.maximum(jnp.max(where(left, jnp.abs(row), 0)), floor))
        raised = where(pivot > raised / 2, pivot, raised)

        v = where(is_pivot, -1, row)
        matrix = where(is_pivot[:, None] | is_pivot[None], 0, found.inverse) + outer(v, v / raised)
        direction = where(left & ~is_pivot, 0, v)
        found = DefiniteInverse(
            inverse=matrix,
            least=jnp.minimum(pivot, found.least),
            weakest=where(pivot < found.least, direction, found.weakest),
            doubt=jnp.maximum(found.doubt, where(pivot == raised, 0, jnp.abs(direction))),
        )
        return _Sweeping(found, where(is_pivot, -jnp.inf, state.diagonal - row * row / raised), state.swept + 1)

    zeros = jnp.zeros_like(A[0])
    nothing = DefiniteInverse(inverse=-A, least=jnp.full((), jnp.inf, A.dtype), weakest=zeros, doubt=zeros)
    start = _Sweeping(nothing, diagonal(A), jnp.zeros((), jnp.int32))

    def all_rows() -> _Sweeping:
        return lax.fori_loop(0, len(A), lambda _, state: sweep(state), start)

    def while_wanted() -> _Sweeping:
        return lax.while_loop(lambda state: wanted & (state.swept < len(A)), sweep, start)

    return (all_rows() if wanted is True else by_device(while_wanted, all_rows)).found
