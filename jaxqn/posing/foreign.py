"""Arrays of other libraries, such as pandas, xarray and SciPy. None of them is imported for this."""

import contextlib
import sys
from collections.abc import Callable
from typing import Any, TypeVar

import jax
import numpy as np

from jaxqn._pytrees import PyTree

T = TypeVar("T")
_NUMERIC = "biufc"  # the kinds of dtype that hold numbers


def _is(node: Any, module: str, *classes: str) -> bool:
    return module in sys.modules and isinstance(node, tuple(getattr(sys.modules[module], name) for name in classes))


def is_labelled(node: Any) -> bool:
    """Tell whether a node is an array of numbers with labels: a pandas Series or Index, or an xarray DataArray."""
    labelled = _is(node, "pandas", "Series", "Index") or _is(node, "xarray", "DataArray", "Variable")
    return labelled and node.dtype.kind in _NUMERIC


def is_table(node: Any) -> bool:
    """Tell whether a node is a pandas DataFrame."""
    return _is(node, "pandas", "DataFrame")


def is_scipy_sparse(node: Any) -> bool:
    """Tell whether a node is one of SciPy's sparse matrices."""
    return _is(node, "scipy.sparse", "spmatrix", "sparray")


def is_foreign(node: Any) -> bool:
    """Tell whether a node holds numbers that JAX cannot read as they are."""
    return is_table(node) or is_labelled(node) or is_scipy_sparse(node)


def in_native_order(leaf: Any) -> Any:
    """Return a NumPy array in this machine's byte order. FITS files, among others, give big-endian ones."""
    if isinstance(leaf, np.ndarray) and not leaf.dtype.isnative:
        return leaf.astype(leaf.dtype.newbyteorder("="))
    return leaf


@jax.tree_util.register_pytree_with_keys_class
class Columns(dict[Any, Any]):
    """The numeric columns of a table, as arrays. As in pandas, each is an item and an attribute."""

    def __getattr__(self, name: str) -> Any:
        if name not in self:
            raise AttributeError(f"the table has no column {name!r} of numbers")
        return self[name]

    def tree_flatten_with_keys(self) -> tuple[list[tuple[Any, Any]], tuple[Any, ...]]:
        return [(jax.tree_util.DictKey(name), column) for name, column in self.items()], tuple(self)

    @classmethod
    def tree_unflatten(cls, names: tuple[Any, ...], columns: Any) -> "Columns":
        return cls(zip(names, columns, strict=True))


def _sparse(matrix: Any) -> Any:
    from jax.experimental.sparse import BCOO

    entries = matrix.tocoo()
    data = entries.data.astype(entries.dtype if entries.dtype.kind in "fc" else float)  # a copy, which JAX may keep
    indices: Any = np.column_stack(entries.coords).astype(np.int32, copy=False)
    with jax.ensure_compile_time_eval():  # so that a trace knows the entries, and can pack them
        return BCOO((data, indices), shape=matrix.shape)


def _dense(node: Any) -> np.ndarray:
    array = node.to_numpy()
    return node.to_numpy(float, na_value=np.nan) if array.dtype == object else in_native_order(array)


def converted(tree: PyTree, by_columns: bool = False) -> PyTree:
    """Return a tree with those arrays in forms that JAX reads.

    A table becomes one matrix, unless it is wanted `by_columns` or holds more than numbers.
    """

    def convert(node: Any) -> Any:
        if is_scipy_sparse(node):
            return _sparse(node)
        if is_table(node) and (by_columns or any(dtype.kind not in _NUMERIC for dtype in node.dtypes)):
            return Columns({name: _dense(column) for name, column in node.items() if is_labelled(column)})
        return _dense(node) if is_foreign(node) else in_native_order(node)

    return jax.tree.map(convert, tree)


def in_any_form(attempt: Callable[[PyTree], T], args: PyTree) -> T:
    """Return `attempt(args)` for the first form of the arguments that it can use.

    Other libraries' arrays are passed as they are, since an objective may use their methods; then as arrays; and
    last with each table as its columns. If all fail, the error is that of the arrays.
    """
    leaves = jax.tree.leaves(args)
    if not any(map(is_foreign, leaves)):
        return attempt(args)
    with contextlib.suppress(Exception):
        return attempt(args)
    try:
        return attempt(converted(args))
    except Exception:
        if any(map(is_table, leaves)):
            with contextlib.suppress(Exception):
                return attempt(converted(args, by_columns=True))
        raise
