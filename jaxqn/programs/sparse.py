"""Products with a large sparse matrix whose entries are known, about four times as fast as JAX's own on a CPU.

JAX adds each entry's product into the result, one at a time. Here each row is cut into chunks of a fixed
width, which one kernel gathers and sums, so that only a chunk at a time is added. The transpose gets its own chunks.
"""

from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxqn.linalg import ceil_div
from jaxqn.xla.control import by_device
from jaxqn.xla.hints import tuned

_WIDTH = 8  # entries of a row in each chunk: a vector register, with little padding
_FEWEST = 2**15  # entries; below this, packing takes longer than it saves
_UNCHECKED: dict[str, Any] = {"mode": "promise_in_bounds", "wrap_negative_indices": False}


class Chunks(NamedTuple):
    """A matrix's rows in chunks. Padding is a zero in a column past the last, where no NaN or infinity can be."""

    values: Any  # (width, chunks)
    columns: Any
    rows: Any  # (chunks,)


def is_worth_packing(eqn: Any) -> bool:
    """Tell whether an equation multiplies a large, plain sparse matrix by a vector or a matrix."""
    if eqn.primitive.name != "bcoo_dot_general":
        return False
    (summed, _), (batched, _) = eqn.params["dimension_numbers"]
    data, indices, dense = (var.aval for var in eqn.invars)
    plain = data.ndim == 1 and indices.shape == (data.size, 2) and data.dtype in (np.float32, np.float64)
    return plain and data.size >= _FEWEST and len(summed) == 1 and not batched and dense.ndim <= 2


def packed(eqn: Any, data: Any, indices: Any) -> Chunks:
    """Pack the matrix of such an equation, transposed if that is how it is used."""
    import scipy.sparse

    ((axis,), _), _ = eqn.params["dimension_numbers"]
    shape = eqn.params["lhs_spinfo"].shape
    data = np.asarray(data)
    indices = np.asarray(indices)
    if indices.min() < 0 or any(indices[:, i].max() >= shape[i] for i in (0, 1)):  # JAX pads with entries past the end
        real = np.all(indices < np.array(shape), axis=1)
        data = data[real]
        indices = indices[real] % np.array(shape)
    # With a column for each entry, this sorts the entries by row, and adds up no duplicates.
    order = np.arange(len(data), dtype=np.int32)
    matrix = scipy.sparse.csr_array((data, (indices[:, 1 - axis], order)), (shape[1 - axis], max(1, len(data))))
    lengths = np.diff(matrix.indptr)
    counts = ceil_div(lengths, _WIDTH)
    total = 1024 * (int(counts.sum()) // 1024 + 1)  # so that similar matrices share a program
    places = np.repeat(_WIDTH * (np.cumsum(counts) - counts) - matrix.indptr[:-1], lengths) + np.arange(matrix.nnz)
    values = np.zeros(total * _WIDTH, data.dtype)
    columns = np.full(total * _WIDTH, shape[axis], np.int32)
    values[places] = matrix.data
    columns[places] = indices[matrix.indices, axis]
    rows = np.zeros(total, np.int32)
    rows[: counts.sum()] = np.repeat(np.arange(len(counts)), counts)
    return Chunks(values.reshape(-1, _WIDTH).T.copy(), columns.reshape(-1, _WIDTH).T.copy(), rows)


def product(eqn: Any, chunks: Chunks, dense: Array) -> Array:
    """Return what the equation would."""
    (_, (axis,)), _ = eqn.params["dimension_numbers"]
    out = eqn.outvars[0].aval
    dense = jnp.moveaxis(dense, axis, 0).astype(out.dtype)
    values = chunks.values.astype(out.dtype)
    dense = jnp.concatenate([dense, jnp.zeros_like(dense[:1])])
    values = values.reshape(values.shape + (1,) * (dense.ndim - 1))
    zeros = jnp.zeros(out.shape, out.dtype)

    def multiply() -> Array:
        sums = sum(values[k] * dense.at[chunks.columns[k]].get(**_UNCHECKED) for k in range(_WIDTH))
        return zeros.at[chunks.rows].add(sums, **_UNCHECKED)

    # The branch is always taken. Without it, XLA would compute `dense` again for every entry that reads it.
    return (
        by_device(lambda: lax.cond(chunks.rows[0] >= 0, multiply, lambda: zeros), multiply) if tuned() else multiply()
    )
