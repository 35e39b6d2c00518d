"""Telling when old secants mislead.

On a quadratic, the overlap O = SᵀY is symmetric. Its asymmetry shows how much the Hessian has changed across the
window, and an update magnifies that by O⁻¹. So a window is kept only while the product of the two is small.
"""

import jax.numpy as jnp
from jax import Array

from jaxqn._pytrees import static
from jaxqn.linalg import leading_sums, outer, squared_norms

TOLERANCE = 3.0  # from 1 to 3 is best in a curved valley, and 3 costs least on convex problems


def setting(usual: bool) -> bool:
    """Return the field `forget`, whose factory has the default `usual`. Pickles without it follow the papers."""
    return static({"usual": usual, "passing": True}, default=False)


def is_current(O: Array, inverses: Array) -> Array:
    """Tell, for each leading block of O, whether it is nearly symmetric. `inverses` are those of the blocks.

    The test is of pairs that are scaled to sᵀy = ±1.
    """
    lengths = jnp.sqrt(jnp.abs(jnp.diagonal(O)))
    weights = outer(lengths, lengths)
    skew = leading_sums(jnp.square((O - O.T) / weights))
    return skew * squared_norms(inverses, weights) <= TOLERANCE**2
