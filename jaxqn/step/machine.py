"""The solver as a state machine: one evaluation of the objective a pass, and no inner loop.

The line search is part of the state. Every pass runs the same code and masks what does not
apply, so under `jax.vmap` no problem waits for another's search, and nothing is copied.
"""

import dataclasses
from typing import Any

import jax.numpy as jnp
from jax import Array

from jaxqn.linalg import select, where
from jaxqn.linalg.barriers import packed_loop
from jaxqn.step import history
from jaxqn.step.box import region_of
from jaxqn.step.line import ROUNDING_UNITS, Line, Point
from jaxqn.step.space import Space
from jaxqn.step.stages import Stages
from jaxqn.step.state import Objective, Outcome, Problem, State
from jaxqn.step.status import Status
from jaxqn.step.stopping import Watch


@dataclasses.dataclass(frozen=True)
class Machine:
    """The options that a change recompiles, and the state's transitions."""

    objective: Objective
    history: int | None  # how many entries to record
    keep_model: bool
    quiet: bool = False  # fill a history's unused entries with 0, not NaN, for `jax.debug_nans`

    @property
    def space(self) -> Space:
        """The variables."""
        return self.objective.space

    def blank(self, problem: Problem) -> State:
        """Return the state before the first evaluation."""
        (method, search, *_), x, sequel = problem.settings, self.space.flatten(problem.x0), problem.sequel
        here = self.objective.unevaluated(x if sequel is None else where(sequel.warm, sequel.x, x))
        zero, count = jnp.zeros((), self.space.dtype), jnp.zeros((), jnp.int32)
        model = method.init(here.x, zero + 1) if problem.model is None else problem.model
        line = Line(here.g, zero + 1, search.start(zero, here.g), jnp.array(False))
        state = State(here, line, model, Watch.begin(here), count + int(Status.RUNNING), count, count, None)
        return (
            state
            if self.history is None
            else history.begun(state, method, self.objective.dtype, self.history, self.quiet)
        )

    def load(self, state: State, problem: Problem, now: Array) -> State:
        """Begin another problem if `now`. Its first pass overwrites whatever is not set here."""
        blank = self.blank(problem)
        line = state.line._replace(Hg=blank.line.Hg, bracket=state.line.bracket._replace(step=blank.line.bracket.step))
        model = state.model if problem.model is None else blank.model
        if problem.sequel is not None:
            model = select(problem.sequel.keeps_model, state.model, model)
        loaded = blank._replace(line=line, model=model, watch=state.watch)
        return select(now, loaded, state)

    def step(self, state: State, problem: Problem) -> State:
        """Take one pass."""
        return self.absorb(state, problem, self.evaluate(state, problem))

    def propose(self, state: State, problem: Problem) -> Array:
        """Return the flat point to evaluate next."""
        return self._stages(problem).propose(state)

    def evaluate(self, state: State, problem: Problem) -> Point:
        """Evaluate the objective at the proposed point. A caller may do this in the machine's place."""
        return self.objective.evaluate(self.propose(state, problem), problem.data)

    def absorb(self, state: State, problem: Problem, there: Point) -> State:
        """Move on from what the objective gave at the proposed point."""
        stages = self._stages(problem)
        seen = stages.judge(state, there)
        new, Hg = stages.learn(state, seen)
        new = stages.stop(state, history.recorded(new, problem.settings.method, seen.moved), seen)
        return stages.turn(new, seen, Hg)

    def _stages(self, problem: Problem) -> Stages:
        unit = ROUNDING_UNITS * max(self.space.eps, float(jnp.finfo(self.objective.dtype).eps))
        return Stages(self.space, unit, problem, region_of(self.space, problem.limits))

    def outcome(self, state: State) -> Outcome:
        """Return what is kept of a state."""
        kept = outcome(self.space, self.objective.dtype, state)
        return kept if self.keep_model else kept._replace(model=None)

    def solve(self, problem: Problem) -> Outcome:
        """Solve one problem."""
        return self.outcome(packed_loop(lambda s: s.running, lambda s: self.step(s, problem), self.blank(problem)))


def outcome(space: Space, value_dtype: Any, state: State) -> Outcome:
    """Return the current point in the user's types."""
    flat, f, g, _, aux = state.here
    x, jac = space.unflatten(flat), space.unflatten(g, gradient=True)
    return Outcome(x, f.astype(value_dtype), jac, aux, state.status, state.nit, state.nfev, state.history, state.model)
