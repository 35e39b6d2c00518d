"""What the two forms of `lbfgs` share: their settings, and how they take in a pair."""

import jax.numpy as jnp
from jax import Array

from jaxqn._pytrees import record, static
from jaxqn.methods.base import Method, Pair
from jaxqn.methods.single.secants import multiple


@record
class LimitedBFGS(Method):
    """The settings of `lbfgs`."""

    memory: int = static()
    secant: str = static()

    @property
    def dense(self) -> bool:
        return False

    def admit(self, pair: Pair) -> tuple[Array, Pair]:
        """Tell whether to store a pair, and apply the secant rule, keeping sᵀy = 1 and y = (the change in g) / size."""
        keep = pair.ok & (pair.sy > 0)
        if self.secant == "plain":
            return keep, pair
        root = jnp.sqrt(multiple(self.secant, pair))
        return keep, pair._replace(s=pair.s * (1 / root), y=pair.y * root, size=pair.size / root)
