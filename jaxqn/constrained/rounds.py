"""What follows a round: new multipliers, a stronger penalty, or the end.

The safeguards follow Birgin and Martínez's Algencan. A round that runs away from the constraints is taken back. If the
violation will not fall, it is minimized alone, which ends at a feasible point or shows that none is near.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxqn._pytrees import record
from jaxqn.constrained.gauge import Gauge
from jaxqn.constrained.lagrangian import Found, Penalty
from jaxqn.descent.steps import Descent
from jaxqn.linalg import any_of, finite, greatest, norm, where
from jaxqn.step.interface import running
from jaxqn.step.status import Status
from jaxqn.step.tolerances import FLOOR, MOST, ROUNDING_UNITS, SLIGHT, Tolerances

_STRENGTH = 10  # the first penalty's curvature over the objective's, and what a slow round multiplies that by
_SLOW = 0.25  # the share of the residuals that a slow round leaves. At that strength a round should leave a tenth
_STALLED = 3  # rounds in a row that leave most of them, after which a stronger penalty is not going to help


class Rounds(NamedTuple):
    """What one round leaves for the next."""

    penalty: Penalty
    gauge: Gauge
    multipliers: Array  # in the constraints' own units
    strength: Array
    first_step: Array  # of this round, as a share of the model's, which was learned with a weaker penalty
    began: Array  # the count of steps when this round did
    before: Array  # the residuals' length then
    last: Array  # and after the last round, or infinity if that one does not count
    stalled: Array  # rounds in a row
    refuge: Array  # where to go back to: the last feasible end of a round or, failing that, the last end
    has_been_feasible: Array
    due: Array  # this round is to end at the next review, with no verdict

    @classmethod
    def first(cls, x: Array, count: int) -> "Rounds":
        """Return those of a start, for so many constraints."""
        zero = jnp.zeros((), x.dtype)
        no = jnp.array(False)
        return cls(
            penalty=Penalty(*map(jnp.asarray, Penalty.none(count, x.dtype))),
            gauge=Gauge.blank(x, count),
            multipliers=jnp.zeros(count, x.dtype),
            strength=zero + _STRENGTH,
            first_step=zero + 1,
            began=jnp.int32(0),
            before=zero + jnp.inf,
            last=zero + jnp.inf,
            stalled=jnp.int32(0),
            refuge=x,
            has_been_feasible=no,
            due=no,
        )

    @property
    def opening(self) -> Array:
        """Whether only f itself has been evaluated, at the start."""
        return self.penalty.rho == 0

    @property
    def restoring(self) -> Array:
        """Whether the violation alone is being minimized."""
        return self.penalty.share == 0

    def excess(self, found: Found, gauge: Gauge) -> Array:
        """Return the greatest ratio of a residual to its tolerance."""
        residuals = jnp.abs(found.residuals / self.penalty.weights)
        return greatest(where(residuals == 0, 0, residuals / gauge.tolerances))

    def is_met(self, excess: Array) -> Array:
        """Tell whether the constraints hold. Once rounds have stalled, a little more is put down to rounding."""
        return (excess <= 1) | (excess <= 1 / SLIGHT) & (self.stalled >= _STALLED)


@record
class Constrained(Descent):
    """A descent, with its rounds."""

    rounds: Rounds

    @property
    def distance(self) -> Array:
        """The residuals' length, in the variables' sizes."""
        return norm(self.current.aux.residuals)

    @property
    def way(self) -> Array:
        """How far x has come since the scales were measured, in those sizes too."""
        return norm((self.current.x - self.rounds.gauge.x) / self.rounds.gauge.sizes)

    @property
    def is_nearly_solved(self) -> Array:
        """Whether what the model promises is slight beside what the next multipliers will change.

        That is at the first penalty. A stronger one is needed where the constraints are nearly dependent, and there
        the model underrates what is left by as much. Rounds that ended on its word would be slow, at any strength.
        """
        first_rho = self.rounds.penalty.rho * (_STRENGTH / self.rounds.strength)
        return jnp.abs(self.line.slope) <= SLIGHT * first_rho * self.distance**2

    @property
    def has_strayed(self) -> Array:
        """Whether the round is running away from the constraints, since beyond them f falls faster than they cost."""
        half_of_x = len(self.current.x) ** 0.5 / 2
        return (self.distance > 2 * self.rounds.before + half_of_x) & (self.distance > self.way / _STRENGTH)

    @property
    def has_drifted(self) -> Array:
        """Whether constraints hold it at a point where their scales may be others."""
        return self.rounds.gauge.is_far_from(self.current.x) & any_of(self.current.aux.residuals != 0)

    @property
    def is_unbounded(self) -> Array:
        """Whether the descent has found the round's Lagrangian to be."""
        return self.status == int(Status.UNBOUNDED)

    @property
    def is_lost(self) -> Array:
        """Whether the round is to be taken back. An unbounded one stands only if it has kept to the constraints."""
        kept_to_them = self.rounds.has_been_feasible & (self.distance <= SLIGHT**2 * self.way)
        return ~self.rounds.opening & (self.has_strayed | self.is_unbounded & ~kept_to_them)

    @property
    def needs_scales(self) -> Array:
        """Whether they are to be measured after this round. They are before the violation is minimized alone."""
        wanted = self.rounds.opening | self.has_drifted | (self.rounds.stalled == _STALLED - 1)
        return wanted & ~self.is_lost & jnp.isfinite(self.current.grad_max)


class Appraisal(NamedTuple):
    """How a round has gone."""

    excess: Array
    met: Array
    counts: Array  # it was solved well enough to give multipliers
    slow: Array
    stalled: Array
    goes_back: Array  # the next round starts from the refuge
    restores: Array  # the next round minimizes the violation alone
    multipliers: Array

    @classmethod
    def of(cls, state: Constrained, gauge: Gauge, tolerances: Tolerances) -> "Appraisal":
        """Judge a round by how far the residuals have fallen."""
        rounds = state.rounds
        penalty = rounds.penalty
        excess = rounds.excess(state.current.aux, gauge)
        met = rounds.is_met(excess)
        solved = ~running(state) | state.is_nearly_solved | state.satisfied
        counts = solved & ~rounds.opening & ~rounds.restoring & ~state.is_lost
        short = counts & ~met
        # Near the rounding of x the residuals rise and fall by chance, and a stronger penalty is only a last resort.
        rounding = tolerances.rounding * tolerances.variables**0.5
        clear = state.distance > rounding
        stalled = where(state.distance > MOST * rounds.last, rounds.stalled + 1, where(clear, 0, rounds.stalled))
        stalled = where(short, stalled, rounds.stalled)
        stuck = short & (stalled >= _STALLED) & (excess > 1 / SLIGHT) & (SLIGHT * state.distance > rounding)
        multipliers = penalty.rho * penalty.weights * (penalty.shift + state.current.aux.residuals)
        return cls(
            excess=excess,
            met=met,
            counts=counts,
            slow=short & (state.distance > _SLOW * rounds.last) & (clear | (stalled > _STALLED)),
            stalled=stalled,
            goes_back=state.is_lost | stuck & rounds.has_been_feasible,
            restores=(stuck | state.is_unbounded) & ~rounds.has_been_feasible,
            multipliers=where(counts, multipliers, rounds.multipliers),
        )

    def next_rounds(self, state: Constrained, gauge: Gauge) -> Rounds:
        """Set up the next round."""
        rounds = state.rounds
        old = rounds.penalty
        found = state.current.aux
        afresh = self.goes_back | self.restores
        multipliers = where(afresh, 0, self.multipliers)
        strength = where(self.slow | self.goes_back | rounds.restoring, _STRENGTH * rounds.strength, rounds.strength)
        rho = strength * gauge.stiffness
        shift = finite(multipliers / gauge.weights / rho)
        terms = finite(rho * norm(shift * (1 + gauge.weights * jnp.abs(found.values))))
        offset = _offset(found.f.astype(terms.dtype), terms)
        reweighted = gauge.weights / old.weights
        stiffening = finite(rho / old.rho * greatest(where(shift != 0, reweighted, 0)) ** 2)
        feasible = ((found.violation == 0) | (self.excess <= 1)) & ~state.is_lost
        keeps_refuge = self.goes_back | rounds.has_been_feasible & ~feasible
        return rounds._replace(
            penalty=Penalty(
                gauge.weights, shift, rho, share=where(self.restores, 0, jnp.ones_like(rho)), offset=offset
            ),
            gauge=gauge,
            multipliers=multipliers,
            strength=strength,
            first_step=1 / jnp.maximum(stiffening, 1),
            began=state.nit,
            last=where(self.counts & ~afresh, norm(reweighted * found.residuals), jnp.inf),
            stalled=where(afresh, 0, self.stalled),
            refuge=where(keeps_refuge, rounds.refuge, state.current.x),
            has_been_feasible=rounds.has_been_feasible | feasible,
            due=jnp.array(False),
        )


def _offset(f: Array, terms: Array) -> Array:
    """Return the least constant with which f's own rounding covers that of some `terms`. It never cancels f."""
    wanting = jnp.maximum(terms * (FLOOR / ROUNDING_UNITS) - jnp.abs(f), 0)
    return finite(where(f < 0, -wanting, wanting))
