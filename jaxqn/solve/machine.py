"""The solver as a state machine: one evaluation of the objective a pass, and no inner loop.

The line search is part of the state. Every pass runs the same code and masks what does not
apply, so under `jax.vmap` no problem waits for another's search, and nothing is copied.
"""

import dataclasses
from collections.abc import Sequence
from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxqn._settings import PyTree
from jaxqn.methods.base import Method, Model
from jaxqn.methods.fusion import packed_loop, settled, settled_number
from jaxqn.methods.linalg import select, where
from jaxqn.searches.base import LineSearch
from jaxqn.solve.layout import Layout
from jaxqn.solve.line import ROUNDING_UNITS, Line, Point, aim, noise, probe
from jaxqn.solve.objective import Objective
from jaxqn.solve.status import Status
from jaxqn.solve.watch import Watch


class Settings(NamedTuple):
    """The options that can change without recompiling, in the solve's dtypes."""

    method: Method
    search: LineSearch
    gtol: Array
    maxiter: Array


class Problem(NamedTuple):
    """Everything that can differ between the problems of a batch."""

    x0: Sequence[Array]
    data: Sequence[Array]
    settings: Settings
    model: Model  # to start warm from, or None


class State(NamedTuple):
    """A solve in progress."""

    here: Point
    line: Line
    model: Model
    watch: Watch
    status: Array
    nit: Array
    nfev: Array
    history: dict[str, Array] | None


class Outcome(NamedTuple):
    """What is kept of a finished solve."""

    x: Sequence[Array]
    fun: Array
    jac: Sequence[Array]
    aux: PyTree
    status: Array
    nit: Array
    nfev: Array
    history: dict[str, Array] | None
    model: Model


@dataclasses.dataclass(frozen=True)
class Machine:
    """The options that a change recompiles, and the state's transitions."""

    objective: Objective
    history: int | None  # how many entries to record
    keep_model: bool

    def blank(self, problem: Problem) -> State:
        """Return the state before the first evaluation."""
        layout = self.objective.layout
        method, search, *_ = problem.settings
        here = self.objective.unevaluated(layout.flatten(problem.x0))
        zero, count = jnp.zeros((), layout.dtype), jnp.zeros((), jnp.int32)
        model = method.init(here.x, zero + 1) if problem.model is None else problem.model
        line = Line(here.g, zero + 1, search.start(zero, here.g), jnp.array(False))
        history = None
        if self.history is not None:
            entry = self._entry(method, here, model, zero, count)
            history = {
                name: jnp.full(self.history, jnp.nan if jnp.issubdtype(v.dtype, jnp.floating) else 0, v.dtype)
                for name, v in entry.items()
            }
        return State(here, line, model, Watch.begin(here), count + int(Status.RUNNING), count, count, history)

    def load(self, state: State, problem: Problem, now: Array) -> State:
        """Begin another problem if `now`. Its first pass overwrites whatever is not set here."""
        blank = self.blank(problem)
        line = state.line._replace(Hg=blank.line.Hg, bracket=state.line.bracket._replace(step=blank.line.bracket.step))
        model = state.model if problem.model is None else blank.model
        loaded = blank._replace(line=line, model=model, watch=state.watch)
        return select(now, loaded, state)

    def step(self, state: State, problem: Problem) -> State:
        """Evaluate the objective once, and move on from what it gave."""
        layout, (here, line, model, watch, status, nit, nfev, history) = self.objective.layout, state
        method, search, gtol, maxiter = problem.settings
        running, starting = status == int(Status.RUNNING), nfev == 0
        searching = running & ~starting

        there = self.objective.evaluate(line.trial_point(layout, here.x), problem.data)
        stride = line.stride(layout, here, there)
        there = there.checked(stride)
        unit = ROUNDING_UNITS * self.objective.eps
        trial = probe(search, line, here, there, noise(here, watch.first_f, watch.widened, unit))
        # A point that ends the solve needs no curvature condition.
        final = trial.descended & ((there.largest <= gtol) | watch.bottomless(there))
        accepted = searching & (trial.verdict.accepted | final)
        failed = searching & trial.verdict.failed & ~accepted
        accepted, failed, moved, searching = settled((accepted, failed, accepted | running & starting, searching))

        pair = stride.pair(here, -line.bracket.step * here.g, trial.excess, accepted)
        here = select(moved, there, here)
        model, Hg = method.advance(model, pair, here.g, line.Hg)
        nit, nfev = nit + accepted.astype(jnp.int32), nfev + running.astype(jnp.int32)
        hopeless = failed & line.fresh & (watch.widened | (nit == 0))
        watch = select(starting, Watch.begin(here), watch.after(here, there, trial, pair, accepted, failed, unit))

        ends = [
            (starting & ~jnp.isfinite(here.largest), Status.NON_FINITE_START),
            (here.largest <= gtol, Status.CONVERGED),
        ]
        if search.guarded:
            stuck = hopeless | watch.stalled(nit)
            ends += [
                (watch.bottomless(here) | stuck & watch.sinking(here), Status.UNBOUNDED),
                (hopeless & watch.contradicted, Status.LINE_SEARCH_FAILED),
                (stuck, Status.PRECISION_LIMIT),
            ]
        else:
            ends.append((failed, Status.DIVERGED))
        status = where(running, _first_end([*ends, (nit >= maxiter, Status.MAX_ITERATIONS)]), status)

        if history is not None:
            entry = self._entry(method, here, model, where(starting, 0, line.bracket.step), nfev)
            history = {k: v.at[nit].set(where(moved, entry[k], v[nit])) for k, v in history.items()}

        cold = starting & (problem.model is None)
        turning = (moved | failed) & ((status == int(Status.RUNNING)) | cold)
        model, ahead = aim(
            method, search, model, here, Hg, cold=cold, failed=failed, moving=turning, recent_fall=watch.recent_fall
        )
        line = select(turning, ahead, line._replace(bracket=select(searching, trial.bracket, line.bracket)))
        return State(here, line, model, watch.turned(turning), status, nit, nfev, history)

    def _entry(self, method: Method, here: Point, model: Model, step: Array, nfev: Array) -> dict[str, Array]:
        fun = here.f.astype(self.objective.dtype)
        return {"fun": fun, "max_jac": here.largest, "step": step, "nfev": nfev, **method.diagnostics(model)}

    def outcome(self, state: State) -> Outcome:
        """Return what is kept of a state."""
        kept = outcome(self.objective.layout, self.objective.dtype, state)
        return kept if self.keep_model else kept._replace(model=None)

    def solve(self, problem: Problem) -> Outcome:
        """Solve one problem."""
        state = packed_loop(
            lambda state: state.status == int(Status.RUNNING),
            lambda state: self.step(state, problem),
            self.blank(problem),
        )
        return self.outcome(state)


def outcome(layout: Layout, value_dtype: jnp.dtype, state: State) -> Outcome:
    """Return the current point in the user's types."""
    flat, f, g, _, aux = state.here
    x, jac = layout.unflatten(flat), layout.unflatten(g, gradient=True)
    fun, history = f.astype(value_dtype), state.history
    if history is not None:  # XLA may compute a cheap objective once for each reader, and round each differently
        history = history | {"fun": history["fun"].at[state.nit].set(fun)}
    return Outcome(x, fun, jac, aux, state.status, state.nit, state.nfev, history, state.model)


def _first_end(ends: list[tuple[Array, Status]]) -> Array:
    status = jnp.array(int(Status.RUNNING), jnp.int32)
    for reached, end in reversed(ends):
        status = where(reached, int(end), status)
    return settled_number(status + 1) - 1  # RUNNING is -1
