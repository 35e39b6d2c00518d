"""What a solve remembers in order to tell rounding from progress, and to name its end."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxqn.linalg import eps, where
from jaxqn.linalg.barriers import settled_number
from jaxqn.methods.base import Pair
from jaxqn.step.line import Point, Probe
from jaxqn.step.status import Status

_PATIENCE = 20  # steps without progress, and a third of all steps so far on top
_FAILURE_COST = 5  # of that patience
NOISE_MARGIN = 4  # the error to expect, over the largest noise seen


class Watch(NamedTuple):
    """Records of the solve so far."""

    first_f: Array  # |f(x0)|, or what would round as coarsely as the noise that has been seen
    magnitude: Array  # the largest of 1, |f(x0)| and max|g(x0)|
    best_f: Array
    best_largest: Array  # the least max|g| since f last fell
    idle: Array  # steps without progress, or the phase of a `rescue`
    recent_fall: Array
    widened: Array  # a search has failed, or met noise
    contradicted: Array  # in this search; see `Probe`
    sank: Array  # a trial gave minus infinity

    @classmethod
    def begin(cls, start: Point) -> "Watch":
        """Return the records at the start."""
        first_f, no = jnp.abs(start.f), jnp.array(False)
        magnitude = jnp.maximum(jnp.maximum(first_f, start.largest.astype(first_f.dtype)), 1)
        zero = jnp.zeros_like(start.largest)
        return cls(first_f, magnitude, start.f, start.largest, jnp.zeros((), jnp.int32), zero, no, no, no)

    def after(
        self, here: Point, there: Point, trial: Probe, pair: Pair, accepted: Array, failed: Array, unit: float
    ) -> "Watch":
        """Take in a pass. Progress is a lower value, beyond rounding, or a smaller gradient."""
        fell = here.f < self.best_f - unit * jnp.abs(self.best_f)
        progress = fell | (here.largest < self.best_largest)
        cost = accepted.astype(jnp.int32) + _FAILURE_COST * failed.astype(jnp.int32)
        return self._replace(
            first_f=jnp.maximum(self.first_f, (NOISE_MARGIN / unit * trial.noise).astype(self.first_f.dtype)),
            best_f=where(fell, here.f, self.best_f),
            best_largest=where(progress, here.largest, self.best_largest),
            idle=where(progress, 0, self.idle + cost),
            recent_fall=where(pair.ok, pair.size * pair.size, self.recent_fall),
            widened=self.widened | failed | (trial.noise > 0),
            contradicted=self.contradicted | trial.contradicted,
            sank=(self.sank | (there.f == -jnp.inf)) & ~(accepted & (there.largest < self.best_largest)),
        )

    def turned(self, now: Array) -> "Watch":
        """Begin a new search if `now`."""
        return self._replace(contradicted=self.contradicted & ~now)

    def stalled(self, nit: Array) -> Array:
        """Tell whether progress has stopped for good."""
        return 3 * (self.idle - _PATIENCE + 1) > nit

    def dead_ends(self, here: Point, hopeless: Array, stuck: Array) -> list[tuple[Array, Status]]:
        """Name the ways that a guarded search ends short of a minimum. `hopeless`: it failed along the gradient."""
        return [
            (self.bottomless(here) | stuck & self.sinking(here), Status.UNBOUNDED),
            (hopeless & self.contradicted, Status.LINE_SEARCH_FAILED),
            (stuck, Status.PRECISION_LIMIT),
        ]

    def bottomless(self, point: Point) -> Array:
        """Tell whether f is so far below its start that there can hardly be a minimum."""
        return point.f / (1e30 if point.x.dtype == jnp.float64 else 1e20) < -self.magnitude

    def sinking(self, point: Point) -> Array:
        """Tell whether a solve that is stuck ran out of range, and not out of precision."""
        return self.sank | (point.f * eps(point.x) < -self.magnitude)


def first_end(ends: list[tuple[Array, Status]]) -> Array:
    """Return the first status whose condition holds, or `RUNNING`."""
    status = jnp.array(int(Status.RUNNING), jnp.int32)
    for reached, end in reversed(ends):
        status = where(reached, int(end), status)
    return settled_number(status + 1) - 1  # RUNNING is -1
