"""Quick steps first, and careful ones for a fit that those leave unfinished.

The quick steps are this machine's passes. A fit that is handed over stays paused, and each review gives it one careful
step. So easy fits never pay for the careful steps, and hard ones still let the host in between steps.
"""

import dataclasses
from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxqn.fit.careful import Careful, CarefulSteps
from jaxqn.fit.machine import Fit, FitMachine
from jaxqn.fit.model import Sample
from jaxqn.fit.quick import Quick, QuickSteps
from jaxqn.linalg import select, where
from jaxqn.step.interface import UNFINISHED, Problem, running
from jaxqn.step.status import Status
from jaxqn.xla.control import branch


class Both(NamedTuple):
    """What the two kinds of steps carry."""

    quick: Quick
    careful: Careful
    handed_over: Array


@dataclasses.dataclass(frozen=True)
class TwoSpeeds(FitMachine):
    """The machine behind `least_squares`."""

    def quicker(self) -> QuickSteps:
        return QuickSteps(**vars(self))

    def first_work(self, x: Array) -> Both:
        return Both(self.quicker().first_work(x), CarefulSteps(**vars(self)).first_work(x), jnp.array(False))

    def load(self, state: Fit, problem: Problem, now: Array) -> Fit:
        blank = self.blank(problem)
        return select(now, blank._replace(work=blank.work._replace(careful=state.work.careful)), state)

    def evaluate(self, state: Fit, problem: Problem) -> Sample:
        return self.quicker().evaluate(state._replace(work=state.work.quick), problem)

    def absorb(self, state: Fit, problem: Problem, sample: Sample) -> Fit:
        new = self.quicker().absorb(state._replace(work=state.work.quick), problem, sample)
        return new._replace(work=state.work._replace(quick=new.work))

    def review(self, state: Fit, problem: Problem) -> Fit:
        both = state.work
        quick = state._replace(work=both.quick, paused=state.paused & ~both.handed_over)
        reviewed = self.quicker().review(quick, problem)
        handing_over = reviewed.status == UNFINISHED
        state = reviewed._replace(
            work=both._replace(handed_over=both.handed_over | handing_over),
            paused=state.paused,
            status=where(handing_over, int(Status.RUNNING), reviewed.status),
        )
        wanted = running(state) & state.work.handed_over

        def careful_step() -> Fit:
            careful = CarefulSteps(**vars(self))
            own = state._replace(work=both.careful)
            own = select(handing_over, own.begun_at(own.current.x)._replace(work=careful.first_work(own.trial)), own)
            own = own._replace(paused=~wanted | (problem.evaluations_left(state.nfev) <= 0))
            own = careful.absorb(own, problem, careful.evaluate(own, problem))
            own = careful.review(own._replace(paused=own.paused & wanted), problem)
            return own._replace(work=state.work._replace(careful=own.work), paused=state.paused)

        return branch(wanted, careful_step, state)
