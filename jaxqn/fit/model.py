"""The quadratic model of a sum of squares: Gauss and Newton's JᵀJ, as a factor, and a secant estimate of the rest.

It works in the variables scale·x, where each scale is the greatest length that its column of J has had (Moré).
"""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxqn.linalg import block, clip, dot, finite, outer, row_sums, rows, where
from jaxqn.linalg.orthogonal import factor, inverse_root, reciprocal
from jaxqn.step.point import Point
from jaxqn.step.region import Free, Region
from jaxqn.step.tolerances import SMALL_GRADIENT, Tolerances

FIRST_DAMPING = 0.1  # beside the diagonal of JᵀJ: near Gauss and Newton's step, but safe from a rough start
RELIEF = 0.1  # what a step that was well predicted multiplies the damping by
_WELL_PREDICTED = 0.75  # the share of its predicted gain that such a step achieves
_WITHIN_REACH = 10  # times `SMALL_GRADIENT`: rounding in the gradient below which that is still worth aiming for


class Sample(NamedTuple):
    """An evaluation. `slope` and `bend` are the weights of a robust loss."""

    point: Point
    r: Array
    Jt: Array  # the Jacobian's transpose, with a row for each variable
    slope: Array | None
    bend: Array | None

    @property
    def pull(self) -> Array:
        """The derivative of f by each residual."""
        return self.r if self.slope is None else self.slope * self.r


class Linear(NamedTuple):
    """A sample, reduced to the size of x. Its Gauss-Newton matrix is L·Lᵀ, and its gradient L·c, in unit columns."""

    lengths: Array  # of the columns of J
    L: Array
    c: Array
    error: Array  # the rounding to expect in f
    exhausted: Array  # no part of the residuals that x can change is left, to the accuracy that is asked

    @classmethod
    def of(cls, sample: Sample, free: Array | None, caution: Array, tolerances: Tolerances) -> "Linear":
        """Factor the Jacobian of the `free` variables.

        A robust loss has little or no curvature at an outlier, and keeps at least the share `caution` of its weight.
        """
        Jt = sample.Jt if free is None else rows(sample.Jt, free)
        r = sample.r
        eps = tolerances.eps
        if sample.slope is not None and sample.bend is not None:
            root = jnp.sqrt(jnp.maximum(sample.bend, caution * sample.slope))
            Jt = Jt * root[None]
            r = where(root > 0, sample.pull / root, 0)
        magnitudes = jnp.abs(Jt)
        sums = row_sums(magnitudes)
        L, c = factor(Jt * reciprocal(sums)[:, None], r, tolerances.rounding)
        norms = jnp.sqrt(jnp.sum(L * L, axis=1))
        L = L * reciprocal(norms)[:, None]
        lengths = sums * norms

        # Each variable sees the residuals, and their rounding, along its own column. What a combination of
        # variables could gain is held to the most that any of them sees.
        rounding = eps * (dot(jnp.abs(sample.point.x), magnitudes) + jnp.abs(r))
        noise, seen = (dot(magnitudes, v) * reciprocal(lengths) for v in (rounding, jnp.abs(r)))
        within_reach = (sample.point.grad_max > SMALL_GRADIENT) & (
            jnp.max(lengths * noise) < _WITHIN_REACH * SMALL_GRADIENT
        )
        allowed = noise + where(within_reach, 0, max(1e-8, eps**0.5 / 10) * seen)
        exhausted = jnp.all((jnp.abs(dot(L, c)) <= allowed) & (jnp.abs(c) <= jnp.max(allowed)))
        error = 2 * dot(jnp.abs(r), rounding) + tolerances.rounding * sample.point.f.astype(r.dtype)
        return cls(lengths, L, c, error, exhausted)


class Quadratic(NamedTuple):
    """The model gᵀs + (‖Wᵀs‖² + sᵀS·s) / 2 of the change in f, for a scaled step s."""

    W: Array
    g: Array
    S: Array

    @classmethod
    def of(cls, linear: Linear, scale: Array, S: Array) -> "Quadratic":
        """Return the model at a point."""
        W = linear.L * per(linear.lengths, scale)[:, None]
        return cls(W, dot(W, linear.c), S)

    def gain(self, s: Array) -> Array:
        """Return the fall in f that it predicts."""
        image = dot(s, self.W)
        return -dot(s, self.g + dot(self.S, s) / 2) - dot(image, image) / 2

    def step(self, damping: Array, last: Array, bend: Array) -> tuple[Array, Array]:
        """Return Levenberg and Marquardt's step, and how to curve it if it goes on along the `last`.

        That is geodesic acceleration (Transtrum and Sethna), which follows a bent valley in far fewer steps.
        `bend` is Jᵀ times the residuals' second-order change over the last step, so it costs no evaluation.
        """
        T = inverse_root(self.W, damping, self.S)
        s, turn = (-dot(dot(T, v), T) for v in (self.g, bend))
        along = dot(s, last)
        length = dot(s, s)
        turn *= jnp.square(along / dot(last, last))
        follows = (along * along > 0.8 * length * dot(last, last)) & (4 * dot(turn, turn) < length)
        return s, where(follows, turn, 0)

    def pinned_step(self, damping: Array, pinned: Array, s: Array) -> Array:
        """Return the damped step, if the `pinned` variables must move as they do in s."""
        s = where(pinned, s, 0)
        g = self.g + dot(self.W, dot(s, self.W)) + dot(self.S, s)
        T = inverse_root(rows(self.W, ~pinned), damping, block(self.S, ~pinned))
        return s - dot(dot(T, where(pinned, 0, g)), T)


def relieved(damping: Array, ratio: Array, relief: Array | float = RELIEF) -> Array:
    """Return Nielsen's damping after a step that achieved this `ratio` of its predicted gain."""
    return damping * clip(1 - (2 * jnp.minimum(ratio, 1) - 1) ** 3, relief, 2)


def is_reckless(
    current: Point, trial: Point, region: Region, before: Array, after: Array, gain: Array, lost_below: float
) -> Array:
    """Tell whether a step should be rejected though f fell. `before` and `after` are the lengths of J's columns.

    A variable no longer matters once its column is `lost_below` a share of what it was.
    """
    s = trial.x - current.x
    fall = (current.f - trial.f).astype(s.dtype)
    # A variable that leaps to where it no longer matters cannot find its way back. Another's bound may do that too.
    leaps = (jnp.abs(s) > jnp.abs(current.x) / 2) & (after < lost_below * before)
    lost = isinstance(region, Free) and jnp.any(leaps) & (trial.f > lost_below * current.f)
    # A step to the other sign that changes the variable's own column may have jumped a pole. Both the model and the
    # slopes must account for it.
    flips = (jnp.sign(current.x) * jnp.sign(trial.x) < 0) & (jnp.abs(after - before) > (1 - _WELL_PREDICTED) * before)
    by_slopes = -dot(s, finite(current.g + trial.g)) / 2
    return jnp.any(flips) & ((fall < _WELL_PREDICTED * gain) | (jnp.abs(fall - by_slopes) > fall / 2)) | lost


def per(v: Array, scale: Array) -> Array:
    """Divide by the scales. A variable that has never mattered has none, and gets 0."""
    return v * reciprocal(scale)


def secant_update(S: Array, s: Array, y: Array, target: Array) -> Array:
    """Return Dennis, Gay and Welsch's update, for which S·s = target. S is first shrunk if it was too large.

    The target is the change in the gradient that is due to the change in J alone, and y is the whole change.
    """
    Ss = dot(S, s)
    sy = dot(s, y)
    size = jnp.abs(dot(s, target) / dot(s, Ss))
    size = where(size < 1, size, 1)
    miss = target - size * Ss
    v = y / sy
    half = miss - dot(miss, s) / 2 * v
    return finite(where(sy > 0, size * S + outer(half, v) + outer(v, half), S))
