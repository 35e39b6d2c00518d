"""Noticing when the parameters have not ended where the last update said, and which of them did not move at all.

Later links of a chain may freeze, clip, scale or project an update. The stored state has no leaf for the parameters,
and may gain none. So it keeps a fingerprint of where they should be. Once that has failed to match, its gradient is
for the wrong point anyway, and the last bits of each entry hold a tag of that parameter's value before the update.
"""

import jax.numpy as jnp
from jax import Array, lax

from jaxqn.linalg import finite, where

_TAGS = 2**8  # one parameter in this many is wrongly taken to be held, which costs it one step
_FINGERPRINTS = 2**24  # whole numbers that a float32 can hold
_MIXER = 0x9E3779B1  # the usual odd constant for mixing bits


def _hashes(x: Array) -> Array:
    """Return 24 bits for each entry, which depend on its value and its place."""
    words = lax.bitcast_convert_type(where(x == 0, 0, x), jnp.uint32).reshape(len(x), -1)
    places = 2 * lax.iota(jnp.uint32, len(x)) + 1
    mixed = (jnp.sum(words, axis=1, dtype=jnp.uint32) + 1) * places * jnp.uint32(_MIXER)
    return (mixed ^ mixed >> 16) * jnp.uint32(_MIXER) >> 8


def fingerprint(x: Array) -> Array:
    """Return a number that almost surely changes if any entry does."""
    return (jnp.sum(_hashes(x), dtype=jnp.uint32) % _FINGERPRINTS).astype(x.dtype)


def _bits(v: Array) -> Array:
    return lax.bitcast_convert_type(v, jnp.uint64 if v.dtype == jnp.float64 else jnp.uint32)


def _tags(x: Array) -> Array:
    """Return a tag for each entry. None is 0, as the last bits of a round number are."""
    return (_hashes(x) % (_TAGS - 1) + 1).astype(_bits(x).dtype)


def tagged(g: Array, x: Array) -> Array:
    """Return a gradient whose last bits are the tags of x."""
    bits = _bits(finite(g))
    return lax.bitcast_convert_type(bits - bits % _TAGS + _tags(x), g.dtype)


def unmoved(g: Array, x: Array) -> Array:
    """Tell which entries of x are still as they were when the gradient was tagged."""
    return _bits(g) % _TAGS == _tags(x)
