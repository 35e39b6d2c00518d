"""The solver as a state machine: one evaluation of the objective a pass, and no inner loop.

The line search is part of the state. Every pass runs the same code and masks what does not
apply, so under `jax.vmap` no problem waits for another's search, and nothing is copied.
"""

import dataclasses
from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxqn.linalg import select, where
from jaxqn.linalg.barriers import once, packed_loop, settled
from jaxqn.linalg.ring import with_rows
from jaxqn.methods.base import Method, Model, Pair
from jaxqn.step.aim import aim, restart
from jaxqn.step.line import ROUNDING_UNITS, Line, Point, Probe, noise, probe
from jaxqn.step.space import Space
from jaxqn.step.state import Objective, Outcome, Problem, State
from jaxqn.step.status import Status
from jaxqn.step.stopping import Watch, first_end


class _Judged(NamedTuple):
    """A trial, and what is to be done about it."""

    there: Point
    trial: Probe
    pair: Pair
    starting: Array  # it is the start itself
    searching: Array
    accepted: Array
    failed: Array  # the search gave up
    moved: Array  # it becomes the current point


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

    @property
    def unit(self) -> float:
        """The relative error to expect of a value."""
        return ROUNDING_UNITS * max(self.space.eps, float(jnp.finfo(self.objective.dtype).eps))

    def blank(self, problem: Problem) -> State:
        """Return the state before the first evaluation."""
        method, search, *_ = problem.settings
        x = self.space.flatten(problem.x0)
        here = self.objective.unevaluated(
            x if problem.sequel is None else where(problem.sequel.warm, problem.sequel.x, x)
        )
        zero, count = jnp.zeros((), self.space.dtype), jnp.zeros((), jnp.int32)
        model = method.init(here.x, zero + 1) if problem.model is None else problem.model
        line = Line(here.g, zero + 1, search.start(zero, here.g), jnp.array(False))
        history = None
        if self.history is not None:
            entry = self._entry(method, here, model, zero, count)
            history = {
                name: jnp.full(
                    self.history, jnp.nan if jnp.issubdtype(v.dtype, jnp.floating) and not self.quiet else 0, v.dtype
                )
                for name, v in entry.items()
            }
        return State(here, line, model, Watch.begin(here), count + int(Status.RUNNING), count, count, history)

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
        return state.line.trial_point(self.space, state.here.x)

    def evaluate(self, state: State, problem: Problem) -> Point:
        """Evaluate the objective at the proposed point. A caller may do this in the machine's place."""
        return self.objective.evaluate(self.propose(state, problem), problem.data)

    def absorb(self, state: State, problem: Problem, there: Point) -> State:
        """Move on from what the objective gave at the proposed point."""
        seen = self._judge(state, problem, there)
        new, Hg = self._learn(state, problem, seen)
        new = new._replace(status=self._stop(state, new, problem, seen))
        return self._turn(self._record(new, problem, seen), problem, seen, Hg)

    def _judge(self, state: State, problem: Problem, there: Point) -> _Judged:
        here, line, watch, settings = state.here, state.line, state.watch, problem.settings
        starting = state.nfev == 0
        searching = state.running & ~starting
        if self.history is not None:  # so that the history holds the very value that is returned
            there = there._replace(f=once(there.f, state.nfev))
        stride = line.stride(self.space, here, there)
        there = there.checked(stride)
        trial = probe(settings.search, line, here, there, noise(here, watch.first_f, watch.widened, self.unit))
        # A point that ends the solve needs no curvature condition.
        final = trial.descended & ((there.largest <= settings.gtol) | watch.bottomless(there))
        accepted = searching & (trial.verdict.accepted | final)
        failed = searching & trial.verdict.failed & ~accepted
        moved = accepted | state.running & starting
        searching, accepted, failed, moved = settled((searching, accepted, failed, moved))
        pair = stride.pair(here, -line.bracket.step * here.g, trial.excess, accepted)
        return _Judged(there, trial, pair, starting, searching, accepted, failed, moved)

    def _learn(self, state: State, problem: Problem, seen: _Judged) -> tuple[State, Array]:
        """Take the step if it was accepted. Also returns the new H·g."""
        here = select(seen.moved, seen.there, state.here)
        model, Hg = problem.settings.method.advance(state.model, seen.pair, here.g, state.line.Hg)
        watch = state.watch.after(here, seen.there, seen.trial, seen.pair, seen.accepted, seen.failed, self.unit)
        watch = select(seen.starting, Watch.begin(here), watch)
        nit, nfev = state.nit + seen.accepted.astype(jnp.int32), state.nfev + state.running.astype(jnp.int32)
        return state._replace(here=here, model=model, watch=watch, nit=nit, nfev=nfev), Hg

    def _stop(self, old: State, new: State, problem: Problem, seen: _Judged) -> Array:
        here, watch, settings = new.here, new.watch, problem.settings
        ends = [
            (seen.starting & ~jnp.isfinite(here.largest), Status.NON_FINITE_START),
            (here.largest <= settings.gtol, Status.CONVERGED),
        ]
        if settings.search.guarded:
            hopeless = seen.failed & old.line.fresh & (old.watch.widened | (new.nit == 0))
            ends += watch.dead_ends(here, hopeless, hopeless | watch.stalled(new.nit))
        else:
            ends.append((seen.failed, Status.DIVERGED))
        ends.append((new.nit >= settings.maxiter, Status.MAX_ITERATIONS))
        return where(old.running, first_end(ends), old.status)

    def _record(self, state: State, problem: Problem, seen: _Judged) -> State:
        if state.history is None:
            return state
        step, nit = where(seen.starting, 0, state.line.bracket.step), state.nit
        entry = self._entry(problem.settings.method, state.here, state.model, step, state.nfev)
        history = {k: with_rows(v, nit, entry[k][None], seen.moved) for k, v in state.history.items()}
        return state._replace(history=history)

    def _entry(self, method: Method, here: Point, model: Model, step: Array, nfev: Array) -> dict[str, Array]:
        fun = here.f.astype(self.objective.dtype)
        return {"fun": fun, "max_jac": here.largest, "step": step, "nfev": nfev, **method.diagnostics(model)}

    def _turn(self, state: State, problem: Problem, seen: _Judged, Hg: Array) -> State:
        """Begin the next search if this one is over, and else go on with it."""
        method, search, *_ = problem.settings
        here, line, cold = state.here, state.line, seen.starting & (problem.model is None)
        cold &= True if problem.sequel is None else ~problem.sequel.keeps_model
        turning = (seen.moved | seen.failed) & (state.running | cold)
        reset = restart(method, here, Hg, search.guarded, cold, seen.failed, turning, state.watch.recent_fall)
        model, ahead = aim(method, search, state.model, here, Hg, reset)
        line = select(turning, ahead, line._replace(bracket=select(seen.searching, seen.trial.bracket, line.bracket)))
        return state._replace(line=line, model=model, watch=state.watch.turned(turning))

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
