"""A sliding window of secant pairs for the block updates, newest first."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxqn.linalg import first, push, rows
from jaxqn.methods.base import Pair


class Pairs(NamedTuple):
    """Rows of S and Y, scaled as in `Pair`. Rows past `length` are zero."""

    S: Array
    Y: Array
    sizes: Array
    length: Array

    @classmethod
    def empty(cls, width: int, like: Array) -> "Pairs":
        """Return a window that holds nothing yet."""
        none = jnp.zeros((width, len(like)), like.dtype)
        return cls(none, none, jnp.ones(width, like.dtype), jnp.zeros((), jnp.int32))

    @property
    def used(self) -> Array:
        """The mask of the rows in use."""
        return first(self.length, len(self.sizes))

    def add(self, pair: Pair) -> "Pairs":
        """Take a new pair, dropping the oldest if the window is full."""
        length = jnp.minimum(self.length + 1, len(self.sizes))
        return Pairs(push(self.S, pair.s), push(self.Y, pair.y), push(self.sizes, pair.size), length)

    def cut(self, length: Array) -> "Pairs":
        """Keep the newest `length` pairs."""
        used = first(length, len(self.sizes))
        return Pairs(rows(self.S, used), rows(self.Y, used), self.sizes, length)
