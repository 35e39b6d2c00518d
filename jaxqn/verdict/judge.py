"""Whether a measured point is a minimum. These are pure functions of the measurement, and none depends on units."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxqn.linalg import tiny, total, where
from jaxqn.step.tolerances import SMALL_GRADIENT, Tolerances
from jaxqn.verdict.curvature import FLAT, FLOOR

_VANISHED = 8  # times `xtol`: how near to x a zero of f must be
_LAST_DIGIT = 4  # rounding units of x, within which a start that needed no descent is as good as any
_GRAINS = 16  # times what one rounding unit of x adds to f: an f that is only rounding
_SHARP = 1e6  # and one that is known to a thousandth
_FADED = 100  # times the noise in f: the most that a variable's whole journey may matter, by its curvature now
_JOURNEY = 1e-2  # the least distance that counts as one, as a share of the variable's size
_UNSETTLED = 1e-2  # a step, as a share of a variable's value, that no variable has at a regular minimum
_RUNNING = 1e4  # along the journey, an exponential tail's slope is at most 1,400 times its gain


class Standing(NamedTuple):
    """Where a solve stands, apart from its curvature."""

    height: Array  # |f|
    decrease: Array  # of f, since the start
    energy: Array  # Σ Hᵢᵢ·xᵢ²: about what f would rise by if each variable changed by its own value
    noise: Array  # in f, as searches have shown it
    grad_max: Array
    slow: Array  # steps since the gradient first became small
    last_chance: Array  # its steps are running out
    fruitless: Array  # a descent has gone on from a measurement, and did not lower f
    granted: Array | float = 0.0  # a gain that the machine has its own reason to leave


def _vanishing(standing: Standing, tolerances: Tolerances) -> Array:
    """Return the f that cannot be told from 0."""
    return jnp.minimum((_VANISHED * tolerances.xtol) ** 2 * standing.energy, tolerances.ftol * standing.decrease)


def negligible_gain(standing: Standing, tolerances: Tolerances) -> Array:
    """Return the gain that is negligible beside f, or beside its fall if a constant has made f large.

    If f has all but vanished, and so near to x that more digits would not change it, the gain is all of f.
    """
    beside_fall = tolerances.negligible * standing.decrease + (_LAST_DIGIT * tolerances.eps) ** 2 * standing.energy
    # Most of f may be beyond the reach of the free variables, as when a bound holds the others.
    within_reach = jnp.maximum(tolerances.negligible * standing.energy, tolerances.ftol * standing.height)
    regular = jnp.minimum(tolerances.negligible * standing.height, jnp.minimum(beside_fall, within_reach))
    zero = _vanishing(standing, tolerances)
    return where(standing.height <= zero, zero, regular) + tiny(regular)


def unreachable_gain(standing: Standing, tolerances: Tolerances) -> Array:
    """Return the gain that is lost in the rounding of f and x. It counts only once a try for it has failed."""
    lost = tolerances.unreachable * standing.height + tolerances.rounding**2 * standing.energy + standing.noise
    return where(standing.fruitless, lost, 0)


def slow_gain(standing: Standing, tolerances: Tolerances) -> Array:
    """Return the gain that is not worth a slow solve's waiting for."""
    steps = standing.slow.astype(standing.decrease.dtype)
    return tolerances.acceptable(steps, standing.last_chance) * standing.decrease


def acceptable_gain(standing: Standing, tolerances: Tolerances) -> Array:
    """Return the gain that a slow solve may leave, as at Ipopt's acceptable level. Its gradient must be small."""
    return where(standing.grad_max <= SMALL_GRADIENT, slow_gain(standing, tolerances), 0)


def allowed_gain(standing: Standing, tolerances: Tolerances) -> Array:
    """Return the most that may be left to gain at a minimum."""
    allowed = jnp.maximum(negligible_gain(standing, tolerances), unreachable_gain(standing, tolerances))
    return jnp.maximum(allowed, acceptable_gain(standing, tolerances)) + standing.granted


def rounding_of_f(standing: Standing, tolerances: Tolerances) -> Array:
    """Return the error to expect in f: its own, and what the rounding of x and of terms as large as x adds."""
    cancellation = tolerances.eps * jnp.sqrt(standing.height) * jnp.sqrt(standing.energy)
    return tolerances.rounding * standing.height + cancellation + tolerances.eps**2 * standing.energy


def least_change(standing: Standing, tolerances: Tolerances) -> Array:
    """Return the least change in f that tells one point from another: beyond rounding, noise and the allowed gain."""
    return rounding_of_f(standing, tolerances) + standing.noise + allowed_gain(standing, tolerances)


def is_blurred(standing: Standing, least: Array, tolerances: Tolerances) -> Array:
    """Tell whether rounding may hide a valley: the `least` curvature is lost in it, and it blurs f by a thousandth.

    An f that is no more than the rounding of x has nothing to hide. One that only seems to vanish gets less credit.
    """
    grain = tolerances.eps**2 * standing.energy
    coarse = (standing.height > _GRAINS * grain) & (standing.height < _SHARP * grain)
    believed = where(standing.height <= _vanishing(standing, tolerances), FLAT, jnp.full_like(least, FLOOR))
    return coarse & (least < believed * tolerances.eps) & (standing.height > acceptable_gain(standing, tolerances))


def have_come_far(journey: Array, sizes: Array) -> Array:
    """Tell which variables are not where they began."""
    return jnp.abs(journey) >= _JOURNEY * sizes


def have_faded(journey: Array, sizes: Array, scales: Array, change: Array) -> Array:
    """Tell which variables have come a long way and no longer matter: they have run off, or are on a plateau."""
    return have_come_far(journey, sizes) & (jnp.square(journey / scales) <= _FADED * change)


def are_unsettled(x: Array, journey: Array, sizes: Array, newton: Array) -> Array:
    """Tell which variables are still on their way, by a share of their value, as they are near an inflection."""
    return have_come_far(journey, sizes) & (jnp.abs(newton) >= _UNSETTLED * jnp.abs(x)) & (newton != 0)


def least_gain(g: Array, scales: Array) -> Array:
    """Return the gain that the Hessian's diagonal alone proves. It holds where the rest is too faint to believe."""
    return total(jnp.square(where(g == 0, 0, g * scales))) / (2 * len(g))


def is_running_off(slope: Array, gain: Array, underflowed: Array | bool) -> Array:
    """Tell, where f never rises along the journey, whether it is a tail with no end, and not a level floor.

    `slope` is that along the journey. If it is exactly 0, the floor is level unless it has `underflowed`.
    """
    return where(slope == 0, underflowed, jnp.abs(slope) < _RUNNING * gain)
