"""The layout in which `solver`'s states are checkpointed, and the way between it and the solver's own state.

Its leaves and their names can never change. So what it has no leaf for is packed into the bits of `Watch.idle`, and
while the solver probes, the probes borrow the leaves of the line search.
"""

import math
from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxqn._pytrees import PyTree
from jaxqn.checkpoints.stepwise import Phase, Probe, Stepwise
from jaxqn.descent.restart import DEPTH, TIGHTENING
from jaxqn.descent.steps import Descent, Progress, Terms
from jaxqn.linalg import select, where
from jaxqn.methods.base import Model
from jaxqn.searches.base import Bracket
from jaxqn.step.point import Point
from jaxqn.step.search import Line
from jaxqn.step.status import NO_GAP, Grade, Status

# From format 4, `Watch.idle` holds these fields, lowest bits first. Each is cut off at the most that it can hold.
_BITS = {
    "idle": 11,
    "phase": 3,
    "refusals": 3,
    "in_vain": 2,
    "slow": 8,
    "fell": 1,
    "stuck": 1,
    "hint": 1,  # with a `gtol`, that it was met at the last pause; without, that the descent is on a tail
    "packed": 1,
}
# Before that it held a count of idle steps, -1 to -3 during probes, or this number less fields that begin the same way.
_FORMAT_3 = -4
_FORMAT_3_PROBES = 2  # the bit of its phase that was set during probes


class StoredPoint(NamedTuple):
    """A `Point`."""

    x: Array
    f: Array
    g: Array
    largest: Array
    aux: PyTree


class StoredLine(NamedTuple):
    """A search along x - t·Hg, on which f falls at the rate `fall`."""

    Hg: Array
    fall: Array
    bracket: Bracket
    fresh: Array


class Watch(NamedTuple):
    """The records of a descent."""

    first_f: Array  # the noise in f; before format 4, the size of f at the start
    magnitude: Array  # the largest of 1, |f(x0)| and max|g(x0)|
    best_f: Array
    best_largest: Array
    idle: Array
    recent_fall: Array  # of f, in all
    widened: Array  # searches allow for more noise than they have seen
    contradicted: Array
    sank: Array  # f has been minus infinity


class StoredState(NamedTuple):
    """A stored solve."""

    here: StoredPoint
    line: StoredLine
    model: Model
    watch: Watch
    status: Array
    nit: Array
    nfev: Array
    history: dict[str, Array] | None


def _packed(fields: dict[str, Array]) -> Array:
    code = jnp.int32(0)
    for name, bits in reversed(_BITS.items()):
        code = code << bits | jnp.minimum(fields[name].astype(jnp.int32), 2**bits - 1)
    return code


def _unpacked(idle: Array) -> dict[str, Array]:
    """Return the fields. A state that an earlier release stored during a probe goes on from its point."""
    was_probing = (idle > _FORMAT_3) | (((_FORMAT_3 - idle) >> _BITS["idle"]) & _FORMAT_3_PROBES > 0)
    code = where(idle >= 0, idle, was_probing.astype(jnp.int32) * (int(Phase.DISCARD) << _BITS["idle"]))
    fields = {}
    for name, bits in _BITS.items():
        fields[name] = code & (2**bits - 1)
        code >>= bits
    return fields


def _is_full(fields: dict[str, Array], name: str) -> Array:
    return fields[name] == 2 ** _BITS[name] - 1


def opened(state: StoredState, rounding: float) -> Stepwise:
    """Return the solver's state. `rounding` is the relative error to expect in f."""
    fields = _unpacked(state.watch.idle)
    watch = state.watch
    current = Point(*state.here)
    bracket = state.line.bracket
    probe = Probe(
        phase=fields["phase"],
        vector=state.line.Hg,
        tally=bracket.trials,
        judging=bracket.last,
        energy=bracket.best_step,
        gap=bracket.best_rise,
        distance=bracket.longest,
    )
    no = jnp.array(False)
    converged = state.status == int(Status.CONVERGED)
    descent = Descent(
        current=current,
        line=Line(direction=-state.line.Hg, slope=-state.line.fall, bracket=bracket, fresh=state.line.fresh),
        model=state.model,
        progress=Progress(
            decrease=watch.recent_fall,
            best_f=watch.best_f,
            best_grad_max=watch.best_largest,
            idle=where(_is_full(fields, "idle"), state.nit, fields["idle"]),
            slow=where(_is_full(fields, "slow"), state.nit, fields["slow"]),
            noise=where(fields["packed"] > 0, watch.first_f, 0).astype(current.x.dtype),
            contradicted=watch.contradicted,
            met_minus_infinity=watch.sank,
        ),
        terms=Terms(
            unbounded_below=where(state.nfev == 0, -jnp.inf, -DEPTH[current.x.dtype.itemsize] * watch.magnitude),
            error=where(watch.widened, rounding * watch.recent_fall, 0),
            aim=TIGHTENING ** -fields["refusals"].astype(current.x.dtype),
        ),
        notes=None,
        covariance=None,
        started=(state.nfev > 0) & jnp.isfinite(current.grad_max),
        learns=~no,
        paused=no,
        satisfied=no,
        on_a_tail=fields["hint"] > 0,
        stuck=fields["stuck"] > 0,
        status=state.status,
        grade=where(converged, int(Grade.UNCONFIRMED), jnp.int32(Grade.NONE)),
        gap=where(converged & probe.in_phase(Phase.WALK), probe.gap, NO_GAP),
        nit=state.nit,
        nfev=state.nfev,
        history=state.history,
    )
    return Stepwise(descent, probe, fields["in_vain"], fell=fields["fell"] > 0, met_gtol=fields["hint"] > 0)


def closed(state: Stepwise, has_gtol: bool) -> StoredState:
    """Return the state to store."""
    descent = state.descent
    probe = state.probe
    progress = descent.progress
    line = descent.line
    searching = StoredLine(Hg=-line.direction, fall=-line.slope, bracket=line.bracket, fresh=line.fresh)
    borrowed = line.bracket._replace(
        step=0 * line.bracket.step,
        trials=probe.tally,
        last=probe.judging,
        best_step=probe.energy,
        best_rise=probe.gap,
        longest=probe.distance,
    )
    fields = {
        "idle": progress.idle,
        "phase": probe.phase,
        "refusals": jnp.round(-jnp.log(descent.terms.aim) / math.log(TIGHTENING)),
        "in_vain": state.in_vain,
        "slow": progress.slow,
        "fell": state.fell,
        "stuck": descent.stuck,
        "hint": state.met_gtol if has_gtol else descent.on_a_tail,
        "packed": jnp.array(True),
    }
    return StoredState(
        here=StoredPoint(*descent.current),
        line=select(probe.in_phase(Phase.DESCENT), searching, searching._replace(Hg=probe.vector, bracket=borrowed)),
        model=descent.model,
        watch=Watch(
            first_f=progress.noise.astype(descent.current.f.dtype),
            magnitude=jnp.minimum(
                -descent.terms.unbounded_below / DEPTH[line.slope.dtype.itemsize],
                jnp.finfo(descent.current.f.dtype).max,
            ),
            best_f=progress.best_f,
            best_largest=progress.best_grad_max,
            idle=_packed(fields),
            recent_fall=progress.decrease,
            widened=descent.terms.error > 0,
            contradicted=progress.contradicted,
            sank=progress.met_minus_infinity,
        ),
        status=descent.status,
        nit=descent.nit,
        nfev=descent.nfev,
        history=descent.history,
    )


def first(descent: Descent) -> StoredState:
    """Return the stored form of a descent that has not begun."""
    count = jnp.zeros_like(descent.nit)
    zero = jnp.zeros_like(descent.line.slope)
    no = jnp.array(False)
    probe = Probe(phase=count, vector=descent.current.g, tally=count, judging=no, energy=zero, gap=zero, distance=zero)
    return closed(Stepwise(descent, probe, in_vain=count, fell=no, met_gtol=no), has_gtol=False)
