"""What a lane carries from one problem of a run to the next.

A member starts from the solutions before it, extrapolated, and with the last one's model. If that
start turns out to be poor, the attempt is given up, and the member is solved from its own `x0`.
"""

from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxqn.linalg import select, where
from jaxqn.step.interface import Machine, Outcome, Problem, Sequel, State, running
from jaxqn.step.status import Status

_ORDER = 3  # the most differences of past solutions that a start adds
_SHRINKING = 0.7  # a difference is trusted if the next one was at most this share of it
_NEAR = 0.5  # a start is poor if its gradient is more than this share of the gradient at a cold start
_LOST = Status.NON_FINITE_START, Status.LINE_SEARCH_FAILED, Status.UNBOUNDED, Status.DIVERGED  # worth a cold start
_POOR = int(Status.NON_FINITE_START)  # how an attempt that is given up ends


class Link(NamedTuple):
    """A lane's place in its run. Zeros are the place before any."""

    member: Array
    continues: Array  # the lane's next load is in the same run
    warm: Array  # the member starts from those before it
    learned: Array  # and with a model that has seen a step
    spent: Array  # evaluations of an attempt that was given up
    known: Array  # solutions in a row
    differences: Array  # the last solution, and its backward differences
    cold_gradient: Array

    @classmethod
    def first(cls, state: State) -> "Link":
        """Return the link of a run's first member."""
        zero = jnp.zeros((), jnp.int32)
        no = jnp.array(False)
        x = state.current.x
        return cls(
            member=zero,
            continues=no,
            warm=no,
            learned=no,
            spent=zero,
            known=zero,
            differences=jnp.zeros((_ORDER + 2, len(x)), x.dtype),
            cold_gradient=jnp.zeros((), x.dtype),
        )

    def _start(self) -> Array:
        """Add differences for as long as they shrink: each was the error of stopping just before it, last time."""
        sizes = jnp.max(jnp.abs(self.differences), axis=1)
        x = self.differences[0]
        trusted = jnp.array(True)
        for order in range(1, _ORDER + 1):
            trusted &= (self.known > order + 1) & (sizes[order + 1] < _SHRINKING * sizes[order])
            x += where(trusted, self.differences[order], 0)
        return x

    def posed(self, problem: Problem) -> Problem:
        """Return the member's problem."""
        return problem._replace(sequel=Sequel(self.warm, self.warm & self.learned, self._start(), self.spent))

    def absorb(self, machine: Machine, state: State, problem: Problem, trial: Any) -> tuple[State, "Link"]:
        """Take a pass, and give the attempt up if its start or its model is poor."""
        problem = self.posed(problem)
        new = machine.absorb(state, problem, trial)
        far = (state.nfev == 0) & (new.current.grad_max > _NEAR * self.cold_gradient)
        new = new._replace(
            status=where(self.warm & running(new) & (far | machine.misfits(state, trial)), _POOR, new.status)
        )
        cold = (state.nfev == 0) & ~self.warm
        warm = self.warm & (problem.evaluations_left(new.nfev) > 0)  # with no evaluation left, there is no way back
        return new, self._replace(warm=warm, cold_gradient=where(cold, new.current.grad_max, self.cold_gradient))

    def counted(self, outcome: Outcome) -> Outcome:
        """Add the evaluations of an attempt that was given up."""
        history = outcome.history
        if history is not None:
            history = history | {"nfev": where(history["nfev"] > 0, history["nfev"] + self.spent, 0)}
        return outcome._replace(nfev=outcome.nfev + self.spent, history=history)

    def after(self, state: State, ended: Array, last: Array) -> tuple["Link", Array]:
        """Move on if the attempt has `ended`. Also tells whether the member is finished."""
        solved = state.status == int(Status.CONVERGED)
        retry = self.warm & jnp.any(state.status == jnp.array(_LOST, jnp.int32))
        differences = [state.current.x]
        for old in self.differences[:-1]:
            differences.append(differences[-1] - old)
        ahead = Link(
            member=where(last, 0, self.member + 1),
            continues=~last,
            warm=solved & ~last,
            learned=(state.nit > 0) | self.warm & self.learned,
            spent=jnp.zeros_like(self.spent),
            known=where(solved & ~last, self.known + 1, 0),
            differences=jnp.stack(differences),
            cold_gradient=self.cold_gradient,
        )
        again = self._replace(continues=jnp.array(True), warm=jnp.array(False), spent=state.nfev)
        return select(ended, select(retry, again, ahead), self), ended & ~retry
