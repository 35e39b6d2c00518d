"""Reading the options that are shaped like x: `lower`, `upper`, `l1` and `hess_inv0`."""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from jaxqn._pytrees import PyTree
from jaxqn.methods.base import Method
from jaxqn.methods.preconditioned import Preconditioned
from jaxqn.posing.layout import Layout, as_array, is_number
from jaxqn.step.region import Constraints

_ABSENT = {"lower": -np.inf, "upper": np.inf, "l1": 0.0, "hess_inv0": 1.0}


def _traced(*values: Any) -> bool:
    return any(isinstance(value, jax.core.Tracer) for value in values)


def _parts(name: str, given: PyTree, layout: Layout) -> list[Any]:
    """Return an option's part for each parameter."""
    like = layout.skeleton.fill([0.0] * len(layout.shapes))
    given = layout.with_arrays(given, _ABSENT[name])
    given = jax.tree.map(lambda value: _ABSENT[name] if value is None else value, given, is_leaf=lambda v: v is None)
    try:
        spread = jax.tree.broadcast(given, like)
    except ValueError as error:
        raise ValueError(f"{name} must be a number, or a pytree that is a prefix of x0: {error}") from None
    pairs = zip(jax.tree.leaves(spread), jax.tree.leaves(like), strict=True)
    return [value for value, leaf in pairs if is_number(leaf)]


def batch_sizes(lower: PyTree, upper: PyTree, l1: PyTree, layout: Layout) -> set[int]:
    """Return the lengths of the leading axes that the limits have beyond what they limit."""
    parts = [
        zip(_parts(*option, layout), layout.shapes, strict=True)
        for option in (("lower", lower), ("upper", upper), ("l1", l1))
    ]
    return {len(part) for pairs in parts for part, shape in pairs if np.ndim(part) > len(shape)}


def _leaves(
    name: str, given: PyTree, layout: Layout, batch: tuple[int, ...], whose: str = "the solution's"
) -> tuple[list[Any], list[bool]]:
    """Return an option's checked part for each parameter, and whether that has the batch's axis."""
    parts = _parts(name, given, layout)
    leaves = []
    batched = []
    for part, path, shape, dtype in zip(parts, layout.names, layout.shapes, layout.dtypes, strict=True):
        if not is_number(part) or np.iscomplexobj(part):
            raise ValueError(f"{name}{path} must hold real numbers, not {part!r}")
        part = as_array(part, jnp.finfo(dtype).dtype)
        full = batch + shape
        if part.ndim > len(full) or any(
            have not in (1, want) for have, want in zip(part.shape[::-1], full[::-1], strict=False)
        ):
            raise ValueError(f"{name}{path} has shape {part.shape}, which does not broadcast to {whose} {full}")
        leading = part.ndim > len(shape)
        batched.append(leading and len(part) == batch[0])
        leaves.append(part[0] if leading and not batched[-1] else part)
    return leaves, batched


def _require(test: Callable[..., Any], message: str, layout: Layout, *options: list[Any]) -> None:
    for path, *leaves in zip(layout.names, *options, strict=True):
        if not _traced(*leaves) and not np.all(test(*(np.asarray(jax.device_get(v), float) for v in leaves))):
            raise ValueError(message.format(path))


def read_constraints(
    lower: PyTree, upper: PyTree, l1: PyTree, layout: Layout, batch: tuple[int, ...] = (), whose: str = "the solution's"
) -> tuple[Constraints | None, Any]:
    """Check a box and a penalty. Returns them, if there are any, and which of their leaves are batched."""
    given = {name: value for name, value in (("lower", lower), ("upper", upper), ("l1", l1)) if value is not None}
    if not given:
        return None, None
    if any(dtype.kind == "c" for dtype in layout.dtypes):
        raise ValueError(
            f"{next(iter(given))} needs real variables: optimize the real and imaginary parts as two arrays"
        )
    read: dict[str, Any] = {name: _leaves(name, value, layout, batch, whose) for name, value in given.items()}
    for name, test, message in (
        ("lower", lambda v: v < np.inf, "lower{} holds NaN or +inf; for no bound use None or -inf"),
        ("upper", lambda v: v > -np.inf, "upper{} holds NaN or -inf; for no bound use None or inf"),
        ("l1", lambda v: (v >= 0) & (v < np.inf), "l1{} must be finite and at least 0"),
    ):
        if name in read:
            _require(test, message, layout, read[name][0])
    if "lower" in read and "upper" in read:
        _require(np.less_equal, "lower{0} is above upper{0}", layout, read["lower"][0], read["upper"][0])
    limits, flags = (
        Constraints(*(read[name][i] if name in read else None for name in Constraints._fields)) for i in (0, 1)
    )
    return limits, flags


def require_definite(method: Method) -> None:
    """Refuse a method that cannot work in a box."""
    if not method.definite:
        raise ValueError(
            "lower, upper and l1 need a method that keeps its model positive definite, since otherwise a step on the "
            "free variables need not descend. Use another method, such as 'bfgs' or 'lbfgs'"
        )


def is_matrix(hess_inv0: Any, layout: Layout, batch: tuple[int, ...]) -> bool:
    """Tell a matrix from a diagonal. Where a batch of diagonals has a matrix's shape, symmetry decides."""
    n = layout.size
    shape = getattr(hess_inv0, "shape", None)
    if shape not in ((n, n), (*batch, n, n)) or layout.shapes == ((1, 1),):
        return False
    return (
        (batch, layout.shapes, shape) != ((n,), ((n,),), (n, n))
        or _traced(hess_inv0)
        or np.allclose(hess_inv0, hess_inv0.T)
    )


def _matrix_roots(H: Any) -> tuple[Any, Any]:
    if _traced(H):
        root = jnp.linalg.cholesky(H)
        return root, jnp.linalg.inv(root)
    H = np.asarray(H, float)
    try:
        if not np.abs(H - H.mT).max() <= 1e-4 * np.abs(H).max():
            raise np.linalg.LinAlgError
        root = np.linalg.cholesky((H + H.mT) / 2)
    except np.linalg.LinAlgError:
        raise ValueError("hess_inv0 must be finite, symmetric and positive definite") from None
    return root, np.linalg.inv(root)


def _diagonal_roots(hess_inv0: PyTree, layout: Layout, batch: tuple[int, ...]) -> tuple[Any, Any]:
    leaves, batched = _leaves("hess_inv0", hess_inv0, layout, batch)
    _require(lambda v: (v > 0) & (v < np.inf), "hess_inv0{} must be finite and above 0", layout, leaves)
    xp = jnp if _traced(*leaves) else np
    front = batch if any(batched) else ()
    parts = []
    for leaf, shape, dtype in zip(leaves, layout.shapes, layout.dtypes, strict=True):
        parts += [xp.broadcast_to(leaf, front + shape).reshape(*front, -1).astype(layout.dtype)] * (
            1 + (dtype.kind == "c")
        )
    root = xp.sqrt(xp.concatenate(parts, axis=-1))
    return root, 1 / root


def preconditioned(
    method: Method, hess_inv0: PyTree, layout: Layout, batch: tuple[int, ...]
) -> tuple[Preconditioned, bool]:
    """Start a method from `hess_inv0`. Also tells whether that is batched."""
    if method.initial_scale is not None:
        raise ValueError("give hess_inv0 or the method's initial_scale, not both")
    matrix = is_matrix(hess_inv0, layout, batch)
    if matrix and not method.dense:
        raise ValueError(
            "a limited-memory method takes only a diagonal hess_inv0, shaped like x0; for a matrix use 'bfgs'"
        )
    roots = _matrix_roots(hess_inv0) if matrix else _diagonal_roots(hess_inv0, layout, batch)
    return Preconditioned.of(method, *roots), roots[0].ndim > 1 + matrix
