"""The layout in which `solver`'s states are checkpointed, and the way between it and the machine's own state.

Its leaves can never change. So what it has no leaf for is packed into the bits of `Watch.idle`, and of the
vectors in `Extents` only the largest entries are kept. `Point`, `Line` and `Bracket` are part of the layout too.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxqn.linalg import finite, where
from jaxqn.methods.base import Model
from jaxqn.step.accuracy import Extents
from jaxqn.step.interface import Problem
from jaxqn.step.line import Line, Point
from jaxqn.step.machine import QuasiNewton
from jaxqn.step.state import Descent, Phase, Probes, Records

# Formats 1 and 2 hold a count of idle steps, or -1 to -3 while they look for scales. Lower numbers are packed.
_PACKED = -4
_BITS = {"idle": 11, "phase": 2, "count": 3, "refusals": 2, "faded": 1, "model_failed": 1, "rescaled": 1, "reach": 9}
_BIAS = 256  # of the exponent of `reach`


class Watch(NamedTuple):
    """The stored part of `Records`."""

    first_f: Array
    magnitude: Array
    best_f: Array
    best_largest: Array
    idle: Array
    recent_fall: Array
    widened: Array
    contradicted: Array
    sank: Array


class State(NamedTuple):
    """A stored solve. During probes, `line.Hg` holds what they have measured, from which their direction follows."""

    here: Point
    line: Line
    model: Model
    watch: Watch
    status: Array
    nit: Array
    nfev: Array
    history: dict[str, Array] | None


def _exponent(size: Array) -> Array:
    return jnp.clip(where(size > 0, jnp.frexp(finite(size))[1] + _BIAS, 0), 0, 2 * _BIAS - 1)


def _unpacked(state: State) -> dict[str, Array]:
    code, fields, here = _PACKED - state.watch.idle, {}, state.here
    for name, bits in _BITS.items():
        fields[name], code = code & (2**bits - 1), code >> bits
    idle, starting = state.watch.idle, (state.nfev == 0) | ~jnp.isfinite(here.largest)
    phase = where(starting, int(Phase.START), where(idle < 0, int(Phase.SCALE), jnp.int32(Phase.SEARCH)))
    earlier = {
        "idle": jnp.maximum(idle, 0),
        "phase": phase,
        "reach": _exponent(jnp.maximum(jnp.max(jnp.abs(here.x)), 1)),
    }
    return {name: where(idle <= _PACKED, value, earlier.get(name, 0)) for name, value in fields.items()}


def opened(state: State, machine: QuasiNewton, problem: Problem) -> Descent:
    """Return the machine's state."""
    fields, watch, here, extents = _unpacked(state), state.watch, state.here, None
    if problem.settings.gtol is None:
        # A variable on its way to 0 has a curvature of g / x, and so this is how far it has come.
        farthest = where(fields["reach"] > 0, jnp.ldexp(jnp.ones_like(here.largest), fields["reach"] - _BIAS - 1), 0)
        come = jnp.minimum(farthest, finite(jnp.sqrt(watch.recent_fall * jnp.abs(here.x / here.g))))
        reach = where(here.x == 0, farthest, jnp.maximum(jnp.abs(here.x), come))
        extents = Extents(reach, (fields["faded"] == 1) & (here.g == 0))
    records = Records(
        best_f=watch.best_f,
        best_largest=watch.best_largest,
        idle=fields["idle"],
        decrease=watch.recent_fall,
        extents=extents,
        magnitude=watch.magnitude,
        terms=watch.first_f,
        refusals=fields["refusals"],
        noisy=watch.widened,
        contradicted=watch.contradicted,
        met_minus_infinity=watch.sank,
        **{name: fields[name] == 1 for name in ("model_failed", "rescaled")},
    )
    probing = Probes(fields["count"], jnp.abs(state.line.Hg))
    own = Descent(here, state.line, state.model, fields["phase"], probing, records, *state[4:])
    Hg = where(_is_probing(own), machine.stages(problem, own).prober.direction(own), state.line.Hg)
    return own._replace(line=state.line._replace(Hg=Hg))


def _is_probing(state: Descent) -> Array:
    return state.in_phase(Phase.SCALE) | state.in_phase(Phase.CONFIRM)


def closed(state: Descent, before: State | None = None) -> State:
    """Return the state to store. `before` is the one that it was opened from."""
    records, reach = state.records, _exponent(jnp.max(jnp.abs(state.here.x)))
    if before is not None:
        reach = jnp.maximum(reach, _unpacked(before)["reach"])
    faded, code = jnp.array(False) if records.extents is None else jnp.any(records.extents.faded), jnp.int32(0)
    fields = records._asdict() | {"phase": state.phase, "count": state.probes.made, "reach": reach, "faded": faded}
    for name, bits in reversed(_BITS.items()):
        code = code << bits | fields[name].astype(jnp.int32)
    watch = Watch(
        records.terms,
        records.magnitude,
        records.best_f,
        records.best_largest,
        _PACKED - code,
        records.decrease,
        records.noisy,
        records.contradicted,
        records.met_minus_infinity,
    )
    line = state.line._replace(Hg=where(_is_probing(state), state.probes.measured, state.line.Hg))
    return State(state.here, line, state.model, watch, state.status, state.nit, state.nfev, state.history)
