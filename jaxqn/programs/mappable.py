"""One lane's large operations, written so that a CPU runs them quickly once they are mapped over the lanes.

On tall data they take up to a quarter off an evaluation. They change no value, but for rounding and the sign of 0.
"""

from collections.abc import Sequence
from typing import Any

import jax.numpy as jnp
from jax import Array

from jaxqn.programs.jaxprs import apply


def _vector_first(eqn: Any, matrix: Array, vector: Array) -> list[Array]:
    """Return a product whose mapped form has the lanes on its first axis, so that nothing after it is transposed."""
    numbers = tuple(pair[::-1] for pair in eqn.params["dimension_numbers"])
    precision = eqn.params["precision"]
    precision = precision[::-1] if isinstance(precision, tuple) else precision
    return apply(eqn, [vector, matrix], eqn.params | {"dimension_numbers": numbers, "precision": precision})


def _finished(terms: Array) -> Array:
    """Return the terms of a sum. XLA gives a library a long sum with the arithmetic before it, as far as a choice.

    The library is slow at that arithmetic, and needs all that the lanes share copied for each.
    """
    return jnp.where(terms == 0, 0, terms)


def mappable(eqn: Any, inputs: Sequence[Array], each: Sequence[bool]) -> list[Array]:
    """Run an equation, of whose inputs some are for `each` lane."""
    name = eqn.primitive.name
    if not any(each) or name not in ("dot_general", "reduce_sum"):
        return apply(eqn, list(inputs))
    result = eqn.outvars[0].aval
    is_sum = not result.shape and all(value.dtype == result.dtype and value.dtype.itemsize >= 4 for value in inputs)
    if name == "reduce_sum":
        return apply(eqn, [_finished(*inputs)] if is_sum else list(inputs))
    left, right = inputs
    if is_sum and left.ndim == 1:
        return [jnp.sum(_finished(left * right), dtype=result.dtype)]
    (_, summed), _ = eqn.params["dimension_numbers"]
    by_a_vector = right.ndim == len(summed) == 1  # an axis that is not summed would change places, as in a·bᵀ
    return _vector_first(eqn, left, right) if by_a_vector and not each[0] else apply(eqn, [left, right])
