"""The solver as a state machine: one evaluation of the objective a pass, and no inner loop.

The line search is part of the state. Every pass runs the same code and masks what does not
apply, so under `jax.vmap` no problem waits for another's search, and nothing is copied.
"""

import dataclasses
import functools
from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxqn.linalg import select, where
from jaxqn.linalg.barriers import once, packed_loop, settled
from jaxqn.linalg.ring import with_rows
from jaxqn.methods.base import Method, Model, Pair
from jaxqn.step import rescue
from jaxqn.step.aim import aim, restart
from jaxqn.step.box import Box, Region, region_of
from jaxqn.step.line import LONG, ROUNDING_UNITS, Line, Point, Probe, noise, probe
from jaxqn.step.rescue import Rescue
from jaxqn.step.space import Space
from jaxqn.step.state import Objective, Outcome, Problem, State
from jaxqn.step.status import Status
from jaxqn.step.stopping import Watch, first_end


class _Judged(NamedTuple):
    """A trial, and what is to be done about it."""

    there: Point
    trial: Probe
    y: Array
    pair: Pair
    Hg: Array  # H times the gradient where the step began
    starting: Array  # it is the start itself
    searching: Array
    accepted: Array
    failed: Array  # the search gave up
    moved: Array  # it becomes the current point
    rescue: Rescue | None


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

    def _starting(self, state: State, problem: Problem) -> Array:
        """Tell whether the start is to be evaluated. In a box, one that was not finite gets a second chance."""
        again = problem.limits is not None and (state.nfev == 1) & ~jnp.isfinite(state.here.largest)
        return (state.nfev == 0) | again

    def propose(self, state: State, problem: Problem) -> Array:
        """Return the flat point to evaluate next."""
        region, x = region_of(self.space, problem.limits), state.here.x
        trial = region.trial_point(self.space, state.line, x)
        if isinstance(region, Box):
            return where(self._starting(state, problem) & (state.nfev > 0), region.nudged(self.space, x), trial)
        return trial

    def evaluate(self, state: State, problem: Problem) -> Point:
        """Evaluate the objective at the proposed point. A caller may do this in the machine's place."""
        return self.objective.evaluate(self.propose(state, problem), problem.data)

    def absorb(self, state: State, problem: Problem, there: Point) -> State:
        """Move on from what the objective gave at the proposed point."""
        region = region_of(self.space, problem.limits)
        seen = self._judge(state, problem, region, there)
        new, Hg = self._learn(state, problem, region, seen)
        new = self._record(self._stop(state, new, problem, region, seen), problem, seen)
        return self._turn(new, problem, region, seen, Hg)

    def _judge(self, state: State, problem: Problem, region: Region, there: Point) -> _Judged:
        here, line, watch, settings = state.here, state.line, state.watch, problem.settings
        starting = self._starting(state, problem)
        searching = state.running & ~starting
        there, stride, slopes = region.survey(self.space, line, here, there, where(starting, -1, settings.gtol))
        if self.history is not None:  # so that the history holds the very value that is returned
            there = there._replace(f=once(there.f, state.nfev))
        error = noise(here, watch.first_f, watch.widened, self.unit)
        trial = probe(settings.search, line, here, there, slopes, error)
        accepted, failed, saving = *trial.verdict, None
        Bs, Hg = region.hessian_step(line, region.downhill(here), stride), line.Hg
        if settings.search.guarded and self.space.size < LONG:
            phase = where(searching, watch.idle, 0)
            gained = jnp.isfinite(there.largest) & (there.f < here.f - rescue.GAIN * self.unit * jnp.abs(here.f))
            saving, accepted = rescue.judged(phase, line, accepted, failed, gained)
            failed &= ~saving.active
            # A rescue's step is not the model's, which has just been reset to recent_fall·I.
            Bs = where(saving.active, stride.s / watch.recent_fall, Bs)
            Hg = where(saving.active, watch.recent_fall * settings.method.seed(here.g), Hg)
        # A point that ends the solve needs no curvature condition.
        final = trial.descended & ((there.largest <= settings.gtol) | watch.bottomless(there))
        accepted = searching & (accepted | (final if saving is None else final & ~saving.active))
        failed = searching & failed & ~accepted
        moved = accepted | state.running & starting
        searching, accepted, failed, moved = settled((searching, accepted, failed, moved))
        pair = stride.pair(region.downhill(here), Bs, trial.excess, accepted)
        return _Judged(there, trial, stride.y, pair, Hg, starting, searching, accepted, failed, moved, saving)

    def _learn(self, state: State, problem: Problem, region: Region, seen: _Judged) -> tuple[State, Array]:
        """Take the step if it was accepted. Also returns the new H·g."""
        here = select(seen.moved, seen.there, state.here)
        model, Hg = region.advance(problem.settings.method, state.model, seen.pair, here, seen.Hg)
        watch = state.watch.after(here, seen.there, seen.trial, seen.pair, seen.accepted, seen.failed, self.unit)
        if seen.rescue is not None:  # its trials are far from the point, and say nothing of how the solve went
            watch = select(
                seen.rescue.active & ~seen.accepted, state.watch, watch._replace(idle=jnp.maximum(watch.idle, 0))
            )
        watch = select(seen.starting, Watch.begin(here), watch)
        nit, nfev = state.nit + seen.accepted.astype(jnp.int32), state.nfev + state.running.astype(jnp.int32)
        return state._replace(here=here, model=model, watch=watch, nit=nit, nfev=nfev), Hg

    def _stop(self, old: State, new: State, problem: Problem, region: Region, seen: _Judged) -> State:
        """Set the status. A solve that is stuck goes into its rescue first."""
        here, watch, settings = new.here, new.watch, problem.settings
        if settings.search.guarded:
            hopeless = seen.failed & old.line.fresh & (old.watch.widened | (new.nit == 0))
            stuck = hopeless | watch.stalled(new.nit)
            if seen.rescue is not None:
                begins = old.running & stuck & ~watch.sinking(here)
                watch = rescue.noted(watch, seen.rescue, begins, hopeless)
                hopeless, stuck = (end & ~begins | seen.rescue.lost for end in (hopeless, stuck))
            ends = watch.dead_ends(here, hopeless, stuck)
        else:
            ends = [(seen.failed, Status.DIVERGED)]
        ends.append((new.nit >= settings.maxiter, Status.MAX_ITERATIONS))
        if settings.maxfev is not None:
            ends.append((jnp.asarray(problem.exhausted(new.nfev)), Status.MAX_EVALUATIONS))

        broken, converged = seen.starting & ~jnp.isfinite(here.largest), here.largest <= settings.gtol
        if isinstance(region, Box):
            # A variable may be within gtol of its bound and not yet on it. One more search gets it there.
            twice = (old.here.largest <= settings.gtol) & (seen.accepted | seen.failed)
            ending = functools.reduce(jnp.logical_or, [reached for reached, _ in ends])
            converged &= (region.downhill(here).largest <= settings.gtol) | twice | ending
            nudges = broken & (old.nfev == 0) & jnp.any(region.nudged(self.space, here.x) != here.x)
            nudges &= jnp.logical_not(problem.exhausted(new.nfev))
            first = [(~region.valid, Status.INVALID_BOUNDS), (nudges, Status.RUNNING)]
        else:
            first = []
        ends = [*first, (broken, Status.NON_FINITE_START), (converged, Status.CONVERGED), *ends]
        return new._replace(status=where(old.running, first_end(ends), old.status), watch=watch)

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

    def _turn(self, state: State, problem: Problem, region: Region, seen: _Judged, Hg: Array) -> State:
        """Begin the next search if this one is over, and else go on with it."""
        method, search, *_ = problem.settings
        here, line, watch = region.downhill(state.here), state.line, state.watch
        cold = (
            seen.starting & (problem.model is None) & (True if problem.sequel is None else ~problem.sequel.keeps_model)
        )
        turning = (seen.moved | seen.failed) & (state.running | cold) & (watch.idle >= 0)
        found = jnp.array(False) if seen.rescue is None else seen.rescue.found & state.running
        reset = restart(method, here, Hg, search.guarded, cold, seen.failed | found, turning | found, watch.recent_fall)
        if method.initial_scale is None:  # a solve that ends at its start has no step to size the model by
            reset = reset._replace(scale=where(state.running, reset.scale, 1))
        model, ahead = aim(method, search, region, state.model, state.here, Hg, reset)
        bracket = select(seen.searching & ~found, seen.trial.bracket, line.bracket)
        line, watch = select(turning, ahead, line._replace(bracket=bracket)), watch.turned(turning)
        if seen.rescue is not None:
            begins = (watch.idle == rescue.PROBING) & state.running
            line = rescue.direction(search, line, here, seen.y, begins, seen.rescue.probed)
            watch = watch._replace(recent_fall=where(found, reset.scale, watch.recent_fall))
        return state._replace(line=line, model=model, watch=watch)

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
