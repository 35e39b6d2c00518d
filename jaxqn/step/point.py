"""A point with what the objective gave there, and the step between two of them."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxqn._pytrees import PyTree
from jaxqn.linalg import greatest
from jaxqn.step.space import Space


class Point(NamedTuple):
    """A flat point, with the value, the gradient and the aux there."""

    x: Array
    f: Array
    g: Array
    grad_max: Array  # what `gtol` tests: max|g|, projected in a box. It is infinite if the point is not finite
    aux: PyTree

    @classmethod
    def at(cls, space: Space, x: Array, f: Array, g: Array, aux: PyTree = None) -> "Point":
        """Make a point. The value keeps its precision if it has more than x."""
        if f.dtype != jnp.float64:
            f = f.astype(x.dtype)
        return cls(x=x, f=f, g=g, grad_max=greatest(space.magnitudes(g)), aux=aux)


class Secant(NamedTuple):
    """A step s, the change y in the gradient over it, and sᵀy."""

    s: Array
    y: Array
    sy: Array
