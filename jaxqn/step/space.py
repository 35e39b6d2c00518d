"""The flat real vector that stands for a list of parameter arrays."""

import dataclasses
import math
from collections.abc import Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.sharding import NamedSharding, PartitionSpec


def explicit_sharding(leaf: Any) -> NamedSharding | None:
    """Return how a leaf is split, if its type says so (a mesh with explicit axes)."""
    sharding = (leaf if isinstance(leaf, jax.ShapeDtypeStruct) else jax.typeof(leaf)).sharding
    return sharding if isinstance(sharding, NamedSharding) and any(sharding.spec) else None


def gathered(leaf: Array) -> Array:
    """Return a leaf whole on every device, if its type says that it is split."""
    sharding = explicit_sharding(leaf)
    return leaf if sharding is None else jax.sharding.reshard(leaf, sharding.update(spec=PartitionSpec()))


@dataclasses.dataclass(frozen=True)
class Space:
    """Where each parameter lies in the flat vector. A complex one is its real parts, then its imaginary."""

    shapes: tuple[tuple[int, ...], ...]
    dtypes: tuple[np.dtype, ...]
    shardings: tuple[NamedSharding | None, ...]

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
        return [flat] if len(self.shapes) == 1 else list(lax.split(flat, self.sizes))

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
