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

from jaxqn.linalg import dot, eps, tiny, where
from jaxqn.linalg.control import branch
from jaxqn.searches.base import LineSearch
from jaxqn.step.line import Line, Point
from jaxqn.step.stopping import Watch

PROBING, SCOUTING, RETURNING = -1, -2, -3
MOST_TRIALS = 10
GAIN = 100  # times the rounding of f, for a point to count as lower


class Rescue(NamedTuple):
    """What a pass meant for a rescue in progress."""

    active: Array
    probed: Array
    found: Array
    lost: Array


def judged(phase: Array, line: Line, accepted: Array, failed: Array, gained: Array) -> tuple[Rescue, Array]:
    """Take in the search's verdict. Also tells whether the step is to be taken."""
    scouting, returning = phase == SCOUTING, phase == RETURNING
    over = accepted | failed | (line.bracket.trials >= MOST_TRIALS)
    lost = scouting & over & ~gained | returning & ~gained
    return Rescue(phase < 0, phase == PROBING, scouting & over & gained, lost), where(
        phase < 0, returning & gained, accepted
    )


def noted(watch: Watch, seen: Rescue, begins: Array, hopeless: Array) -> Watch:
    """Move on to the next phase. `contradicted` keeps how the solve is to end if the rescue is lost."""
    idle = where(begins, PROBING, where(seen.probed, SCOUTING, where(seen.found, RETURNING, watch.idle)))
    return watch._replace(idle=idle, contradicted=watch.contradicted & (hopeless | ~begins))


def direction(search: LineSearch, line: Line, here: Point, y: Array, begins: Array, probed: Array) -> Line:
    """Return the line of the probe if a rescue `begins`, that of the scouting once it has `probed`, or else `line`."""

    def redirected() -> Line:
        g, reach = here.g, jnp.maximum(jnp.max(jnp.abs(here.x)), 1)
        stiffness = where(g == 0, jnp.inf, jnp.abs(y) + 4 * eps(g) * jnp.abs(g) + tiny(g))
        scaled = g * jnp.square(jnp.min(stiffness) / stiffness)
        Hg = reach * where(begins, eps(g) ** 0.5 * jnp.sign(g), 0.1 * scaled / jnp.max(jnp.abs(scaled)))
        return Line(Hg, dot(g, Hg), search.start(jnp.ones_like(reach), Hg), jnp.array(True))

    return branch(begins | probed, redirected, line)
