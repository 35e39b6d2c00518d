"""Arrays of other libraries: pandas's tables and SciPy's sparse matrices. Neither library is imported for this."""

import sys
from typing import Any

import jax
import numpy as np

from jaxqn._settings import PyTree


def _is(node: Any, module: str, *classes: str) -> bool:
    return module in sys.modules and isinstance(node, tuple(getattr(sys.modules[module], name) for name in classes))


def is_series(node: Any) -> bool:
    """Tell whether a node is a pandas Series of numbers."""
    return _is(node, "pandas", "Series") and node.dtype.kind in "biufc"


def is_scipy_sparse(node: Any) -> bool:
    """Tell whether a node is one of SciPy's sparse matrices."""
    return _is(node, "scipy.sparse", "spmatrix", "sparray")


def is_foreign(node: Any) -> bool:
    """Tell whether a node holds numbers that JAX cannot read as they are."""
    numeric_frame = _is(node, "pandas", "DataFrame") and all(dtype.kind in "biufc" for dtype in node.dtypes)
    return numeric_frame or is_series(node) or is_scipy_sparse(node)


def _convert(node: Any) -> Any:
    if is_scipy_sparse(node):
        from jax.experimental.sparse import BCOO

        entries = node.tocoo()
        data = entries.data.astype(entries.dtype if entries.dtype.kind in "fc" else float)  # a copy, which JAX may keep
        indices: Any = np.column_stack(entries.coords).astype(np.int32, copy=False)
        with jax.ensure_compile_time_eval():  # so that a trace knows the entries, and can pack them
            return BCOO((data, indices), shape=node.shape)
    if not is_foreign(node):
        return node
    array = node.to_numpy()
    return node.to_numpy(float, na_value=np.nan) if array.dtype == object else array


def converted(tree: PyTree) -> PyTree:
    """Return a tree with those arrays in forms that JAX reads."""
    return jax.tree.map(_convert, tree)
