"""The quasi-Newton solver as a state machine: one evaluation of the objective a pass, and no inner loop.

The line search is part of the state. Every pass runs the same code and masks what does not apply, so under
`jax.vmap` no problem waits for another's search. Start reading at `Pass.run`.
"""

import dataclasses
from typing import NamedTuple, Self

import jax.numpy as jnp
from jax import Array

from jaxqn.linalg import dot, norm, select, tiny, where
from jaxqn.linalg.control import seldom
from jaxqn.linalg.hints import settled
from jaxqn.methods.base import Model
from jaxqn.step import confirm, history, progress, scales, stopping
from jaxqn.step.accuracy import Accuracy, sizes
from jaxqn.step.box import Region, region_of
from jaxqn.step.history import History
from jaxqn.step.interface import Objective, Outcome, Problem, running
from jaxqn.step.line import Line, Point, descends, noise, show_trial
from jaxqn.step.probes import Prober
from jaxqn.step.space import Space
from jaxqn.step.state import Descent, Judged, Phase, Probes, Reading
from jaxqn.step.status import Status
from jaxqn.step.valley import Valley

_OVERSHOOT = 100  # times its distance from a bound, that a first step may move a variable
_MISFIT = 10  # an inherited model is poor if its first step is this many times too short or too long


class Next(NamedTuple):
    """What the next evaluation is for. If none of these holds, the search goes on."""

    search: Array  # a new search
    restart: Array  # with a model that starts again
    scale: Array
    confirm: Array
    valley: Array  # the second half of that test


class Pass(NamedTuple):
    """The stages of a pass, for one problem."""

    space: Space
    problem: Problem
    region: Region
    accuracy: Accuracy
    prober: Prober
    analytic: bool

    def run(self, old: Descent, there: Point) -> Descent:
        """Move on from an evaluation. `settled` changes no value: it has XLA compute a stage's decisions once."""
        seen = settled(self.judge(old, there))
        state, Hg = self.learn(old, seen)
        state, probed = settled(self.read_probe(old, state, seen))
        state, following = settled(self.decide(old, state, seen, probed, Hg))
        return self.turn(state, seen, probed, following, Hg)

    def judge(self, state: Descent, there: Point) -> Judged:
        """Show the evaluation to the line search, which accepts it, gives up, or names another trial."""
        here, line, records, (_, search, gtol, *_) = state.here, state.line, state.records, self.problem.settings
        starting, searching = (running(state) & state.in_phase(phase) for phase in (Phase.START, Phase.SEARCH))
        near = self.accuracy.gradient * sizes(here.x, records.extents) if gtol is None else gtol
        there, stride, slopes = self.region.survey(self.space, line, here, there, where(starting, -1, near))
        error = noise(here, records.terms, records.noisy, self.accuracy.unit)
        finding = show_trial(search, line, here, there, slopes, error)

        # A point that ends the solve needs no curvature condition.
        final = stopping.is_bottomless(there, records) | (False if gtol is None else there.largest <= gtol)
        accepted = searching & (finding.verdict.accepted | finding.descended & final)
        failed = searching & ~accepted & (finding.verdict.failed | (search.guarded and ~line.descends))
        if gtol is None:
            lower = running(state) & self.prober.finds_lower(state, there, stride, slopes, error)
            accepted |= lower & (state.nit < self.problem.settings.maxiter)
        return Judged(there, stride, slopes, finding, error, starting, searching, accepted, failed, accepted | starting)

    def learn(self, state: Descent, seen: Judged) -> tuple[Descent, Array]:
        """Take an accepted step, and update the model with its secant pair. Also returns the new H·g."""
        method, before = self.problem.settings.method, self.region.downhill(state.here)
        Bs = self.region.hessian_step(state.line, before, seen.stride)
        pair = seen.stride.pair(before, Bs, seen.finding.excess, seen.accepted & seen.searching)
        here = select(seen.moved, seen.there, state.here)
        model, Hg = self.region.advance(method, state.model, pair, here, state.line.Hg)
        nit, nfev = state.nit + seen.accepted.astype(jnp.int32), state.nfev + running(state).astype(jnp.int32)
        state = state._replace(here=here, model=model, nit=nit, nfev=nfev)
        return history.recorded(state, state.line.bracket.step, method.diagnostics(model), seen.moved), Hg

    def read_probe(self, old: Descent, state: Descent, seen: Judged) -> tuple[Descent, Reading]:
        """Work out what the evaluation showed, if it was the start or a probe."""

        def read() -> tuple[Probes, Reading]:
            stride = self.region.stride(old.here, seen.there)  # formed here, so that other passes need not store it
            return self.prober.read(old, state.here, seen._replace(stride=stride))

        unread = old.probes, Reading.blank(seen.error)
        probes, reading = seldom(running(old) & ~seen.searching, read, unread, self.space.size)
        return state._replace(probes=probes._replace(made=probes.made + 1)), reading

    def decide(self, old: Descent, state: Descent, seen: Judged, probed: Reading, Hg: Array) -> tuple[Descent, Next]:
        """Keep the records, choose what comes next, and stop if there is a reason to."""
        (_, search, gtol, *_), sequel = self.problem.settings, self.problem.sequel
        here, no = self.region.downhill(state.here), jnp.array(False)
        cold = seen.starting & (self.problem.model is None) & (True if sequel is None else ~sequel.keeps_model)
        fall, records = dot(here.g, Hg), progress.after(old, state, seen, probed, self.accuracy, sequel, self.analytic)
        step = None if gtol is not None else progress.next_step(here, Hg, records, seen)
        records = progress.waited(records, old, seen, step, self.accuracy)

        # A model that has failed starts again from measured scales. The default rule first tests for a minimum.
        uphill, stalled = seen.moved & ~cold & ~descends(fall), progress.has_stalled(records, state.nit)
        fails = seen.failed | uphill | seen.searching & stalled if search.guarded else no
        state = state._replace(records=records._replace(model_failed=records.model_failed | fails))
        if step is None:
            test, abandoned = no, fails
        else:
            pause = (
                seen.searching & (records.refusals == 0) & ~records.rescaled
            )  # only a first test interrupts a search
            hopeful = (seen.accepted & seen.searching | pause | seen.starting & ~cold) & stopping.is_worth_testing(
                state, step, fall, self.accuracy
            )
            test = fails | hopeful | probed.narrow | old.in_phase(Phase.CONFIRM) & ~probed.refused
            abandoned = probed.refused & state.records.model_failed
        scale = abandoned | cold & probed.unlike | old.in_phase(Phase.SCALE) & ~probed.scaled

        status = stopping.status(self.problem, self.space, self.region, old, state, seen, probed, abandoned, test)
        state = history.with_probes(state._replace(status=where(running(old), status, old.status)), probed.confirmed)
        going = running(state) & jnp.isfinite(state.here.largest)
        anew = going & ~scale & ~test & (seen.moved | ~seen.searching)
        return state, Next(anew, cold | going & probed.scaled, going & scale, going & test, going & probed.narrow)

    def turn(self, state: Descent, seen: Judged, probed: Reading, following: Next, Hg: Array) -> Descent:
        """Set up the next evaluation: a further trial, a search along -H·g, or a probe."""
        method, search, *_ = self.problem.settings
        here, probing = self.region.downhill(state.here), following.scale | following.confirm
        phase = where(following.search, int(Phase.SEARCH), state.phase)
        phase = where(following.scale, int(Phase.SCALE), where(following.confirm, int(Phase.CONFIRM), phase))
        phase = where(following.valley, int(Phase.VALLEY), phase)
        count = where(probing & (phase == state.phase), state.probes.made, 0)
        state = state._replace(phase=phase, probes=state.probes._replace(made=count))

        def redirect() -> tuple[Array, Array, Array]:
            scale, shape = self._first_model(state, here, probed)
            guess = scales.first_lengths(sizes(here.x, state.records.extents), here.g, self.accuracy)
            measured = where((count > 0) | following.valley, state.probes.measured, where(following.scale, guess, 0))
            probe = self.prober.direction(state._replace(probes=state.probes._replace(measured=measured)))
            steepest = self.region.feasible(state.here, scale * shape * method.seed(here.g))
            return where(probing, probe, steepest), where(probing, measured, shape), scale

        unusual, one = probing | following.restart, jnp.ones_like(here.largest)
        step = where(unusual, 1, method.first_trial(state.model, here.g, Hg))
        Hg, measured, scale = seldom(unusual, redirect, (Hg, state.probes.measured, one), self.space.size)
        model = method.restart(state.model, following.restart, here.g, scale, where(probing, 1, measured))

        bracket = search.start(step, Hg)
        length = where((count > 0) | following.valley, probed.length, self.accuracy.probe)
        bracket = bracket._replace(step=where(following.confirm, length, where(following.scale, 1, bracket.step)))
        onward = state.line._replace(bracket=select(seen.searching, seen.finding.bracket, state.line.bracket))
        line = select(following.search | probing, Line(Hg, onward.fall, bracket, unusual), onward)
        line = line._replace(fall=dot(here.g, line.Hg))
        return state._replace(line=line, model=model, probes=state.probes._replace(measured=measured))

    def _first_model(self, state: Descent, here: Point, probed: Reading) -> tuple[Array, Array]:
        """Return the model to start from, as scale·diag(shape).

        With no probes to go by, the first trial has length 1, unless the method sets a scale or the step is fixed.
        """
        method, search, *_ = self.problem.settings
        seeded, scale = method.seed(here.g), jnp.ones_like(here.largest)
        length = norm(here.g, here.largest) if seeded is here.g else jnp.sqrt(dot(here.g, seeded))
        if method.initial_scale is not None:
            scale = jnp.asarray(method.initial_scale)
        elif search.guarded:  # a solve that ends at its start has no step to size the model by
            scale = where(running(state) & descends(length), 1 / jnp.maximum(length, tiny(length)), scale)
        shape, measured = where(probed.scaled, state.probes.measured, 1), probed.scale
        if self.problem.limits is not None:  # a step far past a bound promises a fall that no search could find
            move = measured * shape * here.g
            room = jnp.abs(here.x - self.region.cell(here.x, False).clip(here.x - move))
            shape *= where(probed.scaled & (room > 0), jnp.minimum(_OVERSHOOT * room / jnp.abs(move), 1), 1)
        if seeded is not here.g:  # `hess_inv0` has given the shape
            shape, measured = jnp.ones_like(shape), measured * dot(here.g, shape * here.g) / length / length
        return where(probed.scaled, measured, scale), shape


@dataclasses.dataclass(frozen=True)
class QuasiNewton:
    """The machine behind `minimize`, `minimize_batch` and `solver`. `interface.Machine` describes its methods."""

    objective: Objective
    history: History | None
    keep_model: bool
    scales_early: bool  # it may measure scales before its first step
    analytic: bool  # a gradient that stays exactly 0 has underflowed

    @property
    def space(self) -> Space:
        return self.objective.space

    def stages(self, problem: Problem, state: Descent) -> Pass:
        """Return the stages of a pass."""
        region, accuracy = region_of(self.space, problem.limits), Accuracy.of(self.space, self.objective.dtype)
        if (extents := state.records.extents) is not None:  # at the start, the records are still the last problem's
            decrease = where(state.in_phase(Phase.START), -1, state.records.decrease)
            region = confirm.as_tested(region, accuracy, extents, decrease)
        return Pass(self.space, problem, region, accuracy, Prober(region, accuracy, self.scales_early), self.analytic)

    def blank(self, problem: Problem) -> Descent:
        (method, search, gtol, *_), here = problem.settings, self.objective.unevaluated(problem.start(self.space))
        zero, count = jnp.zeros((), self.space.dtype), jnp.zeros((), jnp.int32)
        model = method.init(here.x, zero + 1) if problem.model is None else problem.model
        line = Line(here.g, zero + 1, search.start(zero, here.g)._replace(step=zero), jnp.array(False))
        records, status = progress.begun(here, zero, default_rule=gtol is None), count + int(Status.RUNNING)
        few = Accuracy.of(self.space, self.objective.dtype).few
        probes = Probes(count, here.g, Valley.blank(here.g) if gtol is None and few else None)
        state = Descent(here, line, model, count, probes, records, status, count, count, None)
        return history.begun(self.history, state, method.diagnostics(model))

    def load(self, state: Descent, problem: Problem, now: Array) -> Descent:
        blank = self.blank(problem)  # the first pass overwrites whatever is not set here
        line = state.line._replace(Hg=blank.line.Hg, bracket=state.line.bracket._replace(step=blank.line.bracket.step))
        model = state.model if problem.model is None else blank.model
        if problem.sequel is not None:
            model = select(problem.sequel.keeps_model, state.model, model)
        return select(now, blank._replace(line=line, model=model, probes=state.probes, records=state.records), state)

    def propose(self, state: Descent, problem: Problem) -> Array:
        """Return the flat point to evaluate next."""
        region, again = region_of(self.space, problem.limits), state.in_phase(Phase.START) & (state.nfev > 0)
        trial = region.trial_point(self.space, state.line, state.here.x)
        return region.next_point(self.space, state.here.x, trial, again)

    def evaluate(self, state: Descent, problem: Problem) -> Point:
        return self.objective.evaluate(self.propose(state, problem), problem.data)

    def absorb(self, state: Descent, problem: Problem, there: Point) -> Descent:
        return self.stages(problem, state).run(state, there)

    def outcome(self, state: Descent) -> Outcome:
        return Outcome.of(self.space, self.objective.dtype, state, self.model(state))

    def model(self, state: Descent) -> Model:
        return state.model if self.keep_model else None

    def keeping_model(self) -> Self:
        return dataclasses.replace(self, keep_model=True)

    def misfits(self, state: Descent, there: Point) -> Array:
        s, line = there.x - state.here.x, state.line
        bend = dot(s, there.g - state.here.g) / (line.bracket.step**2 * line.fall)  # 1 for Newton's step
        return (state.nfev == 1) & ~line.fresh & ~((bend > 1 / _MISFIT) & (bend < _MISFIT))

    def intricate(self, problem: Problem) -> bool:
        return bool(problem.settings.method.intricate)
