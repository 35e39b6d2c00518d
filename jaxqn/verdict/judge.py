"""How much may be left to gain at a minimum. These are pure functions, and none depends on units.

The *gap* is how far f is above the minimum by Newton's estimate, gᵀH⁻¹g / 2: half the square of the Newton decrement.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxqn.linalg import tiny, total, where
from jaxqn.step.tolerances import FLOOR, ROUNDING_UNITS, SLIGHT, Tolerances

FLAT = 64  # rounding units: the least curvature that is clearly positive, beside that of each variable alone
FARTHEST = 2  # the multiple of a step that is clearly beyond it: a probe goes so far, and an outward walk further
CLEAR = 16  # times the least change in f that counts, which a stride aims at
TAIL = SLIGHT**2  # on an exponential tail, Newton's step stays above this share of x until f underflows
_SHARP = 1e6  # times what one rounding unit of x adds to f: an f that is known to a thousandth


class Levels(NamedTuple):
    """The sizes of f that a gap is compared with."""

    height: Array  # |f|
    decrease: Array  # of f, since the start
    energy: Array  # Σ Hᵢᵢ·xᵢ²: about what f would rise by if each variable changed by its own value
    noise: Array | float = 0.0  # in f, beyond its rounding
    acceptable: Array | float = 0.0  # the gap that a solve may leave because it is slow
    retried: Array | bool = False  # a descent has gone on from a measurement, and did not lower f


def _vanishing(levels: Levels, tolerances: Tolerances, share: float) -> Array:
    """Return the f that cannot be told from 0."""
    return jnp.minimum(share * SLIGHT**2 * levels.energy, tolerances.ftol * levels.decrease)


def goal(levels: Levels, tolerances: Tolerances, share: float) -> Array:
    """Return the gap that is a `share` of f. A descent aims at `ftol`, and a measurement accepts `negligible`.

    If f has all but vanished, and so near to x that more digits would not change it, the goal is all of f.
    """
    # A constant may have made f large, and most of it may be beyond the reach of the variables that no bound holds.
    beside_fall = share * levels.decrease + (FLOOR * tolerances.eps) ** 2 * levels.energy
    within_reach = jnp.maximum(share * levels.energy, tolerances.ftol * levels.height)
    regular = jnp.minimum(share * levels.height, jnp.minimum(beside_fall, within_reach))
    zero = _vanishing(levels, tolerances, share)
    return where(levels.height <= zero, zero, regular) + tiny(regular)


def resolution(levels: Levels, tolerances: Tolerances) -> Array:
    """Return the gap that is negligible, or is lost in the rounding of f and x. A strict minimum has no more."""
    lost = tolerances.unreachable * levels.height + tolerances.rounding**2 * levels.energy
    return goal(levels, tolerances, tolerances.negligible) + lost


def allowed_gap(levels: Levels, tolerances: Tolerances) -> Array:
    """Return the most that any success may leave. Rounding and noise excuse a gap only once a try for it has failed."""
    negligible = goal(levels, tolerances, tolerances.negligible)
    allowed = where(levels.retried, resolution(levels, tolerances) + levels.noise, negligible)
    return jnp.maximum(allowed, levels.acceptable)


def rounding_of_f(levels: Levels, tolerances: Tolerances) -> Array:
    """Return the error to expect in f: its own, and what the rounding of x and of terms as large as x adds."""
    cancellation = tolerances.eps * jnp.sqrt(levels.height) * jnp.sqrt(levels.energy)
    return tolerances.rounding * levels.height + cancellation + tolerances.eps**2 * levels.energy


def least_change(levels: Levels, tolerances: Tolerances) -> Array:
    """Return the least change in f that tells one point from another: beyond rounding, noise and the allowed gap."""
    return rounding_of_f(levels, tolerances) + levels.noise + allowed_gap(levels, tolerances)


def is_blurred(levels: Levels, least: Array, tolerances: Tolerances) -> Array:
    """Tell whether rounding may hide a valley: the `least` curvature is lost in it, and it blurs f by a thousandth.

    An f that is no more than the rounding of x has nothing to hide. One that only seems to vanish gets less credit.
    """
    grain = tolerances.eps**2 * levels.energy
    coarse = (levels.height > ROUNDING_UNITS * grain) & (levels.height < _SHARP * grain)
    vanished = levels.height <= _vanishing(levels, tolerances, tolerances.negligible)
    believed = where(vanished, FLAT, jnp.full_like(least, FLOOR))
    return coarse & (least < believed * tolerances.eps) & (levels.height > levels.acceptable)


def least_gap(g: Array, scales: Array) -> Array:
    """Return the gap that the Hessian's diagonal alone proves. It holds where the rest is too faint to believe."""
    return total(jnp.square(where(g == 0, 0, g * scales))) / (2 * len(g))


def is_running_off(slope: Array, gap: Array, underflowed: Array | bool) -> Array:
    """Tell, where f never rises along the solve's way, whether it is a tail with no end, and not a level floor.

    `slope` is that along the way. If it is exactly 0, the floor is level unless it has `underflowed`.
    """
    return where(slope == 0, underflowed, TAIL * jnp.abs(slope) < gap)
