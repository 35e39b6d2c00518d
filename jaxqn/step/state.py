"""What the quasi-Newton machine carries from pass to pass. None of it is stored: see `solve/stored.py`."""

import enum
from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxqn.methods.base import Model
from jaxqn.step.accuracy import Extents
from jaxqn.step.line import Finding, Line, Point, Slopes, Stride
from jaxqn.step.valley import Valley


class Phase(enum.IntEnum):
    """What the next evaluation is for."""

    START = 0
    SEARCH = 1  # a trial of the line search
    SCALE = 2  # a probe that measures the variables' scales, from which the model starts again
    CONFIRM = 3  # a probe that tests whether the point is a minimum
    VALLEY = 4  # a probe that then looks along a narrow valley


class Probes(NamedTuple):
    """The probes of the present phase."""

    made: Array
    measured: Array  # for each variable: its length in SCALE, and the largest response of its gradient after it
    valley: Valley | None = None  # only for a few variables under the default rule, and never in a stored state


class Reading(NamedTuple):
    """What a pass showed, apart from its line search."""

    unlike: Array  # the start suggests that the variables' scales differ
    scaled: Array  # the scales are known: H is about scale·diag(measured)
    scale: Array
    confirmed: Array
    narrow: Array  # the point is a minimum unless it is in a narrow valley, which the next probe looks along
    refused: Array
    contradicted: Array  # the value at the probe does not fit the slopes
    length: Array  # of the next probe of a test

    @classmethod
    def blank(cls, like: Array) -> "Reading":
        """Return that of a pass that showed nothing."""
        no, one = jnp.array(False), jnp.ones_like(like)
        return cls(no, no, one, no, no, no, no, one)


class Records(NamedTuple):
    """What tells progress from rounding, and names the end of a solve."""

    best_f: Array
    best_largest: Array  # the least max|g| since f last fell
    idle: Array  # steps since either of those improved
    decrease: Array  # of f, in all
    extents: Extents | None  # only the default rule needs them
    magnitude: Array  # the largest of 1, |f(x0)| and max|g(x0)|
    terms: Array  # how large the terms that f sums may be: |f(x0)|, or more if noise has been seen
    refusals: Array  # times that probes have refused to confirm a minimum hereabouts
    noisy: Array  # a search has failed or met noise, so `terms` is what sets the rounding of f
    contradicted: Array  # in this search, f rose where the gradient said that it would fall
    met_minus_infinity: Array
    model_failed: Array  # the model must start again
    rescaled: Array  # it has, and f has not fallen since


class Descent(NamedTuple):
    """A quasi-Newton solve in progress."""

    here: Point
    line: Line
    model: Model
    phase: Array
    probes: Probes
    records: Records
    status: Array
    nit: Array
    nfev: Array
    history: dict[str, Array] | None

    def in_phase(self, phase: Phase) -> Array:
        """Tell whether the solve is in a phase."""
        return self.phase == int(phase)


class Judged(NamedTuple):
    """An evaluation, and what became of it."""

    there: Point
    stride: Stride
    slopes: Slopes
    finding: Finding
    error: Array  # the rounding to expect in f
    starting: Array  # it is the start itself
    searching: Array  # it is a trial of the line search
    accepted: Array  # as a step
    failed: Array  # the search gave up
    moved: Array  # it is now the current point
