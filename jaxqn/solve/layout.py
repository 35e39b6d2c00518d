"""The edge between users' pytrees and the flat real vectors that the methods work on."""

import dataclasses
import math
from collections.abc import Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.sharding import NamedSharding, PartitionSpec

from jaxqn._settings import PyTree


def is_number(leaf: Any) -> bool:
    """Tell whether a leaf is traced. Anything else, Python's booleans too, is structure."""
    if isinstance(leaf, np.ndarray | np.generic):
        return leaf.dtype.kind not in "OUS"
    return isinstance(leaf, jax.Array | int | float | complex) and not isinstance(leaf, bool)


@dataclasses.dataclass(frozen=True)
class Fixed:
    """A value in a cache's key: compared by value if it can be hashed, and else by identity."""

    value: Any = dataclasses.field(compare=False)
    key: Any

    @classmethod
    def of(cls, value: Any) -> "Fixed":
        try:
            hash(value)
        except TypeError:
            return cls(value, id(value))
        return cls(value, (type(value), value))


@dataclasses.dataclass(frozen=True)
class Skeleton:
    """A pytree without its numbers. It is hashable, so compiled code can be cached on it."""

    treedef: Any
    fixed: tuple[Fixed | None, ...]

    def fill(self, numbers: Sequence[Any]) -> PyTree:
        """Put numbers back in."""
        supply = iter(numbers)
        return self.treedef.unflatten([next(supply) if leaf is None else leaf.value for leaf in self.fixed])

    def numbers(self, tree: PyTree) -> list[Any]:
        """Return the leaves of a matching tree that stand where the numbers do."""
        return [leaf for leaf, fixed in zip(self.treedef.flatten_up_to(tree), self.fixed, strict=True) if fixed is None]


def split(tree: PyTree) -> tuple[list[Any], Skeleton]:
    """Separate a pytree's numbers from the rest of it."""
    leaves, treedef = jax.tree.flatten(tree)
    fixed = tuple(None if is_number(leaf) else Fixed.of(leaf) for leaf in leaves)
    return [leaf for leaf in leaves if is_number(leaf)], Skeleton(treedef, fixed)


def _plain_list(x: Any) -> bool:
    return isinstance(x, list) and all(
        isinstance(item, int | float | complex | np.number) or _plain_list(item) for item in x
    )


def as_parameters(x0: PyTree) -> PyTree:
    """Make every number in a start a float array. Integers are refused only among floats."""
    if _plain_list(x0) and x0:
        x0 = np.asarray(x0)
    paths = [(path, leaf) for path, leaf in jax.tree.leaves_with_path(x0) if is_number(leaf)]
    whole = [path for path, leaf in paths if not jnp.issubdtype(jnp.result_type(leaf), jnp.inexact)]
    python_tuple = isinstance(x0, tuple) and all(isinstance(item, int | float) for item in x0)
    if whole and len(whole) < len(paths) and not python_tuple:
        raise TypeError(
            f"the parameter at {jax.tree_util.keystr(whole[0])} is an integer or boolean among floats. "
            "Make it a float to optimize it, or pass it in args to keep it fixed"
        )

    def convert(leaf: Any) -> Any:
        if not is_number(leaf):
            return leaf
        dtype = jnp.result_type(leaf)
        return jnp.asarray(leaf, dtype if jnp.issubdtype(dtype, jnp.inexact) else float)

    return jax.tree.map(convert, x0)


def explicit_sharding(leaf: Any) -> NamedSharding | None:
    """Return how a leaf is split, if its type says so (a mesh with explicit axes)."""
    sharding = (leaf if isinstance(leaf, jax.ShapeDtypeStruct) else jax.typeof(leaf)).sharding
    return sharding if isinstance(sharding, NamedSharding) and any(sharding.spec) else None


def gathered(leaf: Array) -> Array:
    """Return a leaf whole on every device, if its type says that it is split."""
    sharding = explicit_sharding(leaf)
    return leaf if sharding is None else jax.sharding.reshard(leaf, sharding.update(spec=PartitionSpec()))


@dataclasses.dataclass(frozen=True)
class Layout:
    """Where each parameter lies in the flat vector. A complex one is its real parts, then its imaginary."""

    skeleton: Skeleton
    shapes: tuple[tuple[int, ...], ...]
    dtypes: tuple[np.dtype, ...]
    shardings: tuple[NamedSharding | None, ...]

    @classmethod
    def of(cls, skeleton: Skeleton, leaves: Sequence[Any]) -> "Layout":
        """Describe parameters, given as arrays or as their shapes and dtypes."""
        layout = cls(
            skeleton,
            tuple(leaf.shape for leaf in leaves),
            tuple(np.dtype(leaf.dtype) for leaf in leaves),
            tuple(map(explicit_sharding, leaves)),
        )
        if layout.size == 0:
            raise ValueError("there is nothing to optimize: the parameters hold no numbers")
        return layout

    @property
    def sizes(self) -> list[int]:
        """The number of real variables in each leaf."""
        return [math.prod(s) * (2 if d.kind == "c" else 1) for s, d in zip(self.shapes, self.dtypes, strict=True)]

    @property
    def size(self) -> int:
        """The number of real variables."""
        return sum(self.sizes)

    @property
    def dtype(self) -> np.dtype:
        """The dtype that the solver works in: the widest of the parameters', and at least float32."""
        return np.dtype(np.float64 if any(jnp.finfo(dtype).bits == 64 for dtype in self.dtypes) else np.float32)

    @property
    def eps(self) -> float:
        """The rounding unit of the coarsest parameter."""
        return max(float(jnp.finfo(d).eps) for d, size in zip(self.dtypes, self.sizes, strict=True) if size)

    def flatten(self, leaves: Sequence[Array], gradient: bool = False) -> Array:
        """Return the flat vector. JAX's `gradient` of a complex leaf is conjugated on the way."""
        parts = []
        for leaf, dtype in zip(map(gathered, leaves), self.dtypes, strict=True):
            if dtype.kind == "c":
                parts += [leaf.real, -leaf.imag if gradient else leaf.imag]
            else:
                parts.append(leaf)
        return jnp.concatenate([part.ravel().astype(self.dtype) for part in parts])

    def _pieces(self, flat: Array) -> list[Array]:
        return list(lax.split(flat, self.sizes))

    def unflatten(self, flat: Array, gradient: bool = False) -> list[Array]:
        """Undo `flatten`."""
        leaves = []
        for piece, shape, dtype, sharding in zip(
            self._pieces(flat), self.shapes, self.dtypes, self.shardings, strict=True
        ):
            if dtype.kind == "c":
                real, imag = jnp.split(piece, 2)
                piece = lax.complex(real, -imag if gradient else imag)
            leaf = piece.astype(dtype).reshape(shape)
            leaves.append(leaf if sharding is None else jax.sharding.reshard(leaf, sharding))
        return leaves

    def rounded(self, flat: Array) -> Array:
        """Return the nearest point that the parameters' own dtypes can hold."""
        infos = [jnp.finfo(dtype) for dtype in self.dtypes]
        if all(info.dtype == self.dtype for info in infos):
            return flat
        pieces = zip(self._pieces(flat), infos, strict=True)
        return jnp.concatenate([lax.reduce_precision(piece, info.nexp, info.nmant) for piece, info in pieces])

    def magnitudes(self, flat: Array) -> Array:
        """Return the absolute values, with a complex number's modulus in both its places."""
        if all(dtype.kind != "c" for dtype in self.dtypes):
            return jnp.abs(flat)
        return jnp.concatenate(
            [
                jnp.tile(jnp.hypot(*jnp.split(piece, 2)), 2) if dtype.kind == "c" else jnp.abs(piece)
                for piece, dtype in zip(self._pieces(flat), self.dtypes, strict=True)
            ]
        )
