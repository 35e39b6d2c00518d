"""The quadratic model of a sum of squares: Gauss and Newton's JᵀJ, as a factor, and a secant estimate of the rest.

It works in the variables scale·x, where each scale is the greatest length that its column of J has had (Moré).
"""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxqn.linalg import block, dot, finite, norm, outer, row_sums, rows, where
from jaxqn.linalg.orthogonal import factor, inverse_root, reciprocal
from jaxqn.step.point import Point
from jaxqn.step.tolerances import MOST, Tolerances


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

    @classmethod
    def of(cls, sample: Sample, free: Array | None, caution: Array, tolerances: Tolerances) -> "Linear":
        """Factor the Jacobian of the `free` variables.

        A robust loss has little or no curvature at an outlier, and keeps at least the share `caution` of its weight.
        """
        Jt = sample.Jt if free is None else rows(sample.Jt, free)
        r = sample.r
        if sample.slope is not None and sample.bend is not None:
            root = jnp.sqrt(jnp.maximum(sample.bend, caution * sample.slope))
            Jt = Jt * root[None]
            r = where(root > 0, sample.pull / root, 0)
        sums = row_sums(jnp.abs(Jt))
        L, c = factor(Jt * reciprocal(sums)[:, None], r, tolerances.rounding)
        norms = jnp.sqrt(jnp.sum(L * L, axis=1))
        return cls(sums * norms, L * reciprocal(norms)[:, None], c)

    @property
    def gap(self) -> Array:
        """The predicted fall of Gauss and Newton's step."""
        return dot(self.c, self.c) / 2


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

    def predicted_fall(self, s: Array) -> Array:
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
        follows = (along * along > MOST * length * dot(last, last)) & (2 * norm(turn) < norm(s))
        return s, where(follows, turn, 0)

    def pinned_step(self, damping: Array, pinned: Array, s: Array) -> Array:
        """Return the damped step, if the `pinned` variables must move as they do in s."""
        s = where(pinned, s, 0)
        g = self.g + dot(self.W, dot(s, self.W)) + dot(self.S, s)
        T = inverse_root(rows(self.W, ~pinned), damping, block(self.S, ~pinned))
        return s - dot(dot(T, where(pinned, 0, g)), T)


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
