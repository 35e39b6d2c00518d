"""Whether a measured point is a minimum. These are pure functions of the measurement, and none depends on units."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxqn.linalg import tiny, where
from jaxqn.step.tolerances import SMALL_GRADIENT, Tolerances

_VANISHED = 8  # times `xtol`: how near to x a zero of f must be
_LAST_DIGIT = 4  # rounding units of x, within which a start that needed no descent is as good as any
_BLURRED = 16, 1e6  # f over what one rounding unit of x adds to it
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


def negligible_gain(standing: Standing, tolerances: Tolerances) -> Array:
    """Return the gain that is negligible beside f, or beside its fall if a constant has made f large.

    If f has all but vanished, and so near to x that more digits would not change it, the gain is all of f.
    """
    beside_fall = tolerances.negligible * standing.decrease + (_LAST_DIGIT * tolerances.eps) ** 2 * standing.energy
    regular = jnp.minimum(tolerances.negligible * standing.height, beside_fall)
    zero = jnp.minimum((_VANISHED * tolerances.xtol) ** 2 * standing.energy, tolerances.ftol * standing.decrease)
    return where(standing.height <= zero, zero, regular) + tiny(regular)


def unreachable_gain(standing: Standing, tolerances: Tolerances) -> Array:
    """Return the gain that is lost in the rounding of f and x. It counts only once a try for it has failed."""
    lost = tolerances.unreachable * standing.height + tolerances.rounding**2 * standing.energy + standing.noise
    return where(standing.fruitless, lost, 0)


def acceptable_gain(standing: Standing, tolerances: Tolerances) -> Array:
    """Return the gain that a slow solve with a small gradient may leave, as at Ipopt's acceptable level."""
    share = tolerances.acceptable(standing.slow.astype(standing.decrease.dtype), standing.last_chance)
    return where(standing.grad_max <= SMALL_GRADIENT, share * standing.decrease, 0)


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


def is_blurred(standing: Standing, gain: Array, tolerances: Tolerances) -> Array:
    """Tell whether the rounding of x blurs f by more than a thousandth, though f is more than that rounding alone."""
    grain = tolerances.eps**2 * standing.energy
    least, most = _BLURRED
    matters = standing.height > acceptable_gain(standing, tolerances)
    return matters & (standing.height > least * jnp.maximum(grain, gain)) & (standing.height < most * grain)


def have_faded(journey: Array, sizes: Array, scales: Array, change: Array) -> Array:
    """Tell which variables have come a long way and no longer matter: they have run off, or are on a plateau."""
    return (jnp.abs(journey) >= _JOURNEY * sizes) & (jnp.square(journey / scales) <= _FADED * change)


def are_unsettled(x: Array, journey: Array, sizes: Array, newton: Array) -> Array:
    """Tell which variables are still on their way, by a share of their value, as they are near an inflection."""
    return (jnp.abs(journey) >= _JOURNEY * sizes) & (jnp.abs(newton) >= _UNSETTLED * jnp.abs(x)) & (newton != 0)


def is_running_off(slope: Array, gain: Array, underflowed: Array | bool) -> Array:
    """Tell, where f never rises along the journey, whether it is a tail with no end, and not a level floor.

    `slope` is that along the journey. If it is exactly 0, the floor is level unless it has `underflowed`.
    """
    return where(slope == 0, underflowed, jnp.abs(slope) < _RUNNING * gain)
