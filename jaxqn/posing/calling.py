"""Calling the user's functions on a flat point, with errors that say what they got wrong."""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxqn._pytrees import PyTree
from jaxqn.methods.registry import LARGEST_MATRIX
from jaxqn.posing.layout import Layout, Skeleton, is_number
from jaxqn.step.space import gathered


def flat_residuals(layout: Layout, residuals: PyTree) -> Array:
    """Return a pytree of residuals as one real vector, if its Jacobian will fit in memory."""
    parts = []
    for path, leaf in jax.tree.leaves_with_path(residuals):
        if not is_number(leaf) or not jnp.issubdtype(jnp.result_type(leaf), jnp.inexact):
            kind = jnp.result_type(leaf) if is_number(leaf) else type(leaf).__name__
            raise TypeError(
                f"residuals must be real or complex floats, but residual{jax.tree_util.keystr(path)} is {kind}. "
                "If the function returns (residuals, aux), pass has_aux=True"
            )
        leaf = gathered(jnp.asarray(leaf)).ravel()
        parts += [leaf.real, leaf.imag] if jnp.iscomplexobj(leaf) else [leaf]
    m = sum(map(len, parts))
    n = layout.size
    if not m:
        raise ValueError("the function returned no residuals; it must return an array of them, or a pytree of arrays")
    if (size := max(m, n) * n * layout.dtype.itemsize) > LARGEST_MATRIX:
        raise ValueError(
            f"{m:,} residuals and {n:,} variables need matrices of {size / 1e9:,.1f} GB, and the limit is "
            f"{LARGEST_MATRIX / 1e9:.1f} GB. Use minimize on the sum of squares, which needs no Jacobian"
        )
    widest = max((part.dtype for part in parts), key=lambda dtype: dtype.itemsize)
    return jnp.concatenate([part.astype(widest) for part in parts])


def check_value(value: Any) -> Array:
    """Return an objective's value if it is a real scalar."""
    if isinstance(value, tuple | list | dict):
        raise TypeError(
            f"the objective returned a {type(value).__name__}, not a scalar. "
            "If it returns (value, aux), pass has_aux=True; if (value, grad), pass jac=True"
        )
    if value is None:
        raise TypeError("the objective returned None; it must return a real scalar")
    value = jnp.asarray(value)
    if value.shape != ():
        raise TypeError(
            f"the objective must return a scalar, not an array of shape {value.shape}. "
            "Reduce it with jnp.sum, or solve many problems with minimize_batch"
        )
    if not jnp.issubdtype(value.dtype, jnp.floating):
        raise TypeError(f"the objective must return a real float, not {value.dtype}. Take jnp.real or jnp.abs of it")
    return value


def gradient_leaves(layout: Layout, gradient: PyTree) -> list[Any]:
    """Return the leaves of a gradient that the user worked out, if it is shaped like x."""
    like = layout.skeleton.fill([0.0] * len(layout.shapes))
    gradient = layout.with_arrays(gradient)
    try:
        leaves = layout.skeleton.numbers(gradient)
    except (ValueError, TypeError):
        wanted, found = ({jax.tree_util.keystr(p) for p, _ in jax.tree.leaves_with_path(t)} for t in (like, gradient))
        place = min(wanted - found or found - wanted or {""})
        raise ValueError(
            f"the gradient differs from x in its structure, at gradient{place}: "
            f"it is {jax.tree.structure(gradient)}, not {layout.skeleton.treedef}"
        ) from None
    leaves = [np.asarray(v) if hasattr(v, "__array__") and not is_number(v) else v for v in leaves]  # such as PyTorch's
    for leaf, name, shape in zip(leaves, layout.names, layout.shapes, strict=True):
        if not is_number(leaf) or np.shape(leaf) != shape:
            found_shape = f"has shape {np.shape(leaf)}" if is_number(leaf) else f"is a {type(leaf).__name__}"
            raise ValueError(f"gradient{name} {found_shape}, but x{name} is an array of shape {shape}")
    return leaves


def _pair(out: Any, message: str) -> Any:
    if not (isinstance(out, tuple | list) and len(out) == 2):
        raise TypeError(message)
    return out


def call(
    layout: Layout,
    rest: Skeleton,
    has_aux: bool,
    checked: Callable[[Layout, PyTree], Array],
    x: Array,
    numbers: list[Array],
) -> tuple[Any, ...]:
    """Return the value, the flat gradient if the user gives one, and the aux. `rest` is `(fun, jac, args)`."""
    fun, jac, args = rest.fill(numbers)
    point = layout.skeleton.fill(layout.unflatten(x))
    out = fun(point, *args)
    gradients = []
    if jac is True:
        out, *gradients = _pair(out, "with jac=True the objective must return a pair, (value, grad)")
    elif callable(jac):
        gradients = [jac(point, *args)]
    wanted = "((value, aux), grad)" if jac is True else "(value, aux)"
    value, aux = _pair(out, f"with has_aux=True the objective must return a pair, {wanted}") if has_aux else (out, None)
    flat = [layout.flatten(list(map(jnp.asarray, gradient_leaves(layout, g))), gradient=True) for g in gradients]
    return checked(layout, value), *flat, aux
