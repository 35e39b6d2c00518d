"""A last try before a solve gives up: a direction that is scaled variable by variable.

One very stiff variable sets the scale of the first H, and then the others never move. So a stuck solve

1. *probes*, with a step of one size in every variable, which shows each one's stiffness in y;
2. *scouts* along g / y², without touching the model;
3. *returns* to the point that it found, if that is really lower, and starts a new model from that step.

The phase is kept as a negative count of idle steps, because a stored state can gain no leaf.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxqn.linalg import dot, eps, finite, select, tiny, where
from jaxqn.linalg.control import branch
from jaxqn.methods.base import Method
from jaxqn.searches.base import LineSearch
from jaxqn.step.line import Line, Point, Probe, Stride
from jaxqn.step.state import State
from jaxqn.step.stopping import Watch

_PROBING, _SCOUTING, _RETURNING = -1, -2, -3
_MOST_TRIALS = 10
_GAIN = 100  # times the rounding of f, for a point to count as lower


class Rescue(NamedTuple):
    """What a pass meant for a rescue. Where none is `possible`, the flags are constants, and compile to nothing."""

    possible: bool
    active: Array
    probed: Array
    found: Array
    taken: Array
    lost: Array

    @classmethod
    def judged(
        cls, possible: bool, state: State, there: Point, trial: Probe, searching: Array, unit: float
    ) -> "Rescue":
        """Take in a trial."""
        if not possible:
            return cls(False, *[jnp.array(False)] * 5)
        phase, f = where(searching, state.watch.idle, 0), state.here.f
        gained = jnp.isfinite(there.largest) & (there.f < f - _GAIN * unit * jnp.abs(f))
        over = trial.verdict.accepted | trial.verdict.failed | (state.line.bracket.trials >= _MOST_TRIALS)
        scouted, returned = (phase == _SCOUTING) & over, phase == _RETURNING
        endings = scouted & gained, returned & gained, (scouted | returned) & ~gained
        return cls(True, phase < 0, phase == _PROBING, *endings)

    def products(self, method: Method, state: State, stride: Stride, Bs: Array) -> tuple[Array, Array]:
        """Return B·s and H·g. A rescue's step is not the model's, which has just been reset to recent_fall·I."""
        if not self.possible:
            return Bs, state.line.Hg
        scale = state.watch.recent_fall
        return select(self.active, (stride.s / scale, scale * method.seed(state.here.g)), (Bs, state.line.Hg))

    def records(self, before: Watch, after: Watch) -> Watch:
        """Leave out a rescue's trials, which are far from the point and say nothing of how the solve went."""
        return select(self.active & ~self.taken, before, after._replace(idle=jnp.maximum(after.idle, 0)))

    def next_phase(self, watch: Watch, begins: Array, hopeless: Array) -> Watch:
        """Move on. `contradicted` keeps how the solve is to end if the rescue is lost."""
        idle = where(begins, _PROBING, where(self.probed, _SCOUTING, where(self.found, _RETURNING, watch.idle)))
        return watch._replace(idle=idle, contradicted=watch.contradicted & (hopeless | ~begins))

    @staticmethod
    def probes(state: State) -> Array:
        """Tell whether the next trial is to be the probe."""
        return (state.watch.idle == _PROBING) & state.running

    def line(self, search: LineSearch, state: State, here: Point, y: Array, begins: Array) -> Line:
        """Return the line of the probe if that `begins`, or of the scouting if it is over, and else the state's."""
        if not self.possible:
            return state.line

        def redirected() -> tuple[Array, Array]:
            g, reach = here.g, jnp.maximum(jnp.max(jnp.abs(here.x)), 1)
            stiffness = where(g == 0, jnp.inf, jnp.abs(finite(y)) + 4 * eps(g) * jnp.abs(g) + tiny(g))
            scaled = g * jnp.square(jnp.min(stiffness) / stiffness)
            Hg = reach * where(begins, eps(g) ** 0.5 * jnp.sign(g), 0.1 * scaled / jnp.max(jnp.abs(scaled)))
            return Hg, dot(g, Hg)

        # Each operand of a branch is a kernel to compile, so the scalars stay outside it.
        now, line = begins | self.probed, state.line
        Hg, fall = branch(now, redirected, (line.Hg, line.fall))
        return Line(Hg, fall, select(now, search.start(jnp.ones_like(fall), Hg), line.bracket), now | line.fresh)
