"""What the machine does with an evaluation: judge it, learn from it, stop or not, and turn to the next search."""

import functools
from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxqn.linalg import select, where
from jaxqn.linalg.barriers import settled
from jaxqn.methods.base import Pair
from jaxqn.step.aim import aim, restart
from jaxqn.step.box import Box, Region
from jaxqn.step.line import LONG, Point, Probe, noise, probe
from jaxqn.step.rescue import Rescue
from jaxqn.step.space import Space
from jaxqn.step.state import Problem, State
from jaxqn.step.status import Status
from jaxqn.step.stopping import Watch, first_end

Ends = list[tuple[Array, Status]]


class Judged(NamedTuple):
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
    rescue: Rescue


class Stages(NamedTuple):
    """The stages of a pass, for one problem. `unit` is the relative error to expect of a value."""

    space: Space
    unit: float
    problem: Problem
    region: Region

    def starting(self, state: State) -> Array:
        """Tell whether the start is to be evaluated. In a box, one that was not finite gets a second chance."""
        again = isinstance(self.region, Box) and (state.nfev == 1) & ~jnp.isfinite(state.here.largest)
        return (state.nfev == 0) | again

    def propose(self, state: State) -> Array:
        """Return the flat point to evaluate next."""
        trial = self.region.trial_point(self.space, state.line, state.here.x)
        if isinstance(self.region, Box):
            return where(self.starting(state) & (state.nfev > 0), self.region.nudged(self.space, state.here.x), trial)
        return trial

    def judge(self, state: State, there: Point) -> Judged:
        """Show the trial to the search, and make the pair that it would give."""
        (here, line, _, watch, *_), (method, search, gtol, *_) = state, self.problem.settings
        starting = self.starting(state)
        searching = state.running & ~starting
        there, stride, slopes = self.region.survey(self.space, line, here, there, where(starting, -1, gtol))
        trial = probe(search, line, here, there, slopes, noise(here, watch.first_f, watch.widened, self.unit))
        rescue = Rescue.judged(search.guarded and self.space.size < LONG, state, there, trial, searching, self.unit)

        # A point that ends the solve needs no curvature condition.
        final = trial.descended & ((there.largest <= gtol) | watch.bottomless(there))
        accepted = searching & where(rescue.active, rescue.taken, trial.verdict.accepted | final)
        failed = searching & trial.verdict.failed & ~accepted & ~rescue.active
        moved = accepted | state.running & starting
        (searching, accepted, failed, moved), flags = settled(((searching, accepted, failed, moved), rescue[1:]))
        rescue = Rescue(True, *flags) if rescue.possible else rescue

        downhill = self.region.downhill(here)
        Bs, Hg = rescue.products(method, state, stride, self.region.hessian_step(line, downhill, stride))
        pair = stride.pair(downhill, Bs, trial.excess, accepted)
        return Judged(there, trial, stride.y, pair, Hg, starting, searching, accepted, failed, moved, rescue)

    def learn(self, state: State, seen: Judged) -> tuple[State, Array]:
        """Take the step if it was accepted. Also returns the new H·g."""
        here = select(seen.moved, seen.there, state.here)
        model, Hg = self.region.advance(self.problem.settings.method, state.model, seen.pair, here, seen.Hg)
        watch = state.watch.after(here, seen.there, seen.trial, seen.pair, seen.accepted, seen.failed, self.unit)
        watch = select(seen.starting, Watch.begin(here), seen.rescue.records(state.watch, watch))
        nit, nfev = state.nit + seen.accepted.astype(jnp.int32), state.nfev + state.running.astype(jnp.int32)
        return state._replace(here=here, model=model, watch=watch, nit=nit, nfev=nfev), Hg

    def stop(self, old: State, new: State, seen: Judged) -> State:
        """Set the status."""
        settings = self.problem.settings
        watch, short = self._dead_ends(old, new, seen)
        short.append((new.nit >= settings.maxiter, Status.MAX_ITERATIONS))
        if settings.maxfev is not None:
            short.append((jnp.asarray(self.problem.exhausted(new.nfev)), Status.MAX_EVALUATIONS))
        broken, converged = seen.starting & ~jnp.isfinite(new.here.largest), new.here.largest <= settings.gtol
        first: Ends = []
        if isinstance(box := self.region, Box):
            converged &= self._on_its_bounds(old, new, seen) | functools.reduce(
                jnp.logical_or, [end for end, _ in short]
            )
            nudges = broken & (old.nfev == 0) & jnp.any(box.nudged(self.space, new.here.x) != new.here.x)
            nudges &= jnp.logical_not(self.problem.exhausted(new.nfev))
            first = [(~box.valid, Status.INVALID_BOUNDS), (nudges, Status.RUNNING)]
        status = first_end([*first, (broken, Status.NON_FINITE_START), (converged, Status.CONVERGED), *short])
        return new._replace(status=where(old.running, status, old.status), watch=watch)

    def _dead_ends(self, old: State, new: State, seen: Judged) -> tuple[Watch, Ends]:
        """Tell whether the solve can get no further. One that is stuck goes into its rescue first."""
        if not self.problem.settings.search.guarded:
            return new.watch, [(seen.failed, Status.DIVERGED)]
        hopeless = seen.failed & old.line.fresh & (old.watch.widened | (new.nit == 0))
        stuck = hopeless | new.watch.stalled(new.nit)
        begins = seen.rescue.possible & old.running & stuck & ~new.watch.sinking(new.here)
        hopeless, stuck, begins = settled((hopeless, stuck, begins))
        watch = seen.rescue.next_phase(new.watch, begins, hopeless)
        return watch, watch.dead_ends(new.here, *(end & ~begins | seen.rescue.lost for end in (hopeless, stuck)))

    def _on_its_bounds(self, old: State, new: State, seen: Judged) -> Array:
        """A variable may be within gtol of its bound and not yet on it. It gets one more search to arrive."""
        gtol = self.problem.settings.gtol
        return (self.region.downhill(new.here).largest <= gtol) | (old.here.largest <= gtol) & (
            seen.accepted | seen.failed
        )

    def turn(self, state: State, seen: Judged, Hg: Array) -> State:
        """Begin the next search if this one is over, and else go on with it."""
        (method, search, *_), sequel = self.problem.settings, self.problem.sequel
        here, line, watch = self.region.downhill(state.here), state.line, state.watch
        cold = seen.starting & (self.problem.model is None) & (True if sequel is None else ~sequel.keeps_model)
        turning = (seen.moved | seen.failed) & (state.running | cold) & (watch.idle >= 0)
        turning, found, probes = settled((turning, seen.rescue.found & state.running, Rescue.probes(state)))
        reset = restart(method, here, Hg, search.guarded, cold, seen.failed | found, turning | found, watch.recent_fall)
        if method.initial_scale is None:  # a solve that ends at its start has no step to size the model by
            reset = reset._replace(scale=where(state.running, reset.scale, 1))
        model, ahead = aim(method, search, self.region, state.model, state.here, Hg, reset)
        bracket = select(seen.searching & ~found, seen.trial.bracket, line.bracket)
        watch = watch.turned(turning)._replace(recent_fall=where(found, reset.scale, watch.recent_fall))
        state = state._replace(line=select(turning, ahead, line._replace(bracket=bracket)), model=model, watch=watch)
        return state._replace(line=seen.rescue.line(search, state, here, seen.y, probes))
