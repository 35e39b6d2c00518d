"""A queue of problems on one device. A lane that finishes takes the next problem at once."""

import dataclasses
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxqn.batch.chains import Link
from jaxqn.batch.grid import Grid, Share
from jaxqn.batch.passes import Pace, zeros
from jaxqn.linalg import where
from jaxqn.step.interface import Machine, Outcome, Problem, State, running

Lane = tuple[State, Link | None]


class Carry(NamedTuple):
    """A queue at work. It begins as zeros, which are finished states, so the first refill loads every lane."""

    states: State
    jobs: Array  # each lane's place in the queue; past its end, the lane is idle
    links: Link | None
    taken: Array
    finished: Array
    outcomes: Outcome


@dataclasses.dataclass(frozen=True)
class Queue:
    """The static description of a queue. A job is a run of `chain` problems."""

    machine: Machine
    grid: Grid
    capacity: int  # the most problems it may be given
    chain: int
    pace: Pace
    report: Callable[[Array, Array, Share], None] | None = None  # told the count of finished problems, before and after

    def empty(self, problem: Problem) -> Carry:
        """Return the carry before any work."""
        lanes, zero = () if self.pace.lanes == 1 else (self.pace.lanes,), jnp.zeros((), jnp.int32)
        state = jax.eval_shape(self.machine.blank, self.grid.example(problem))
        links = zeros(lanes, jax.eval_shape(Link.first, state)) if self.chain > 1 else None
        outcomes = zeros((self.capacity,), jax.eval_shape(self.machine.outcome, state))
        return Carry(zeros(lanes, state), jnp.zeros(lanes, jnp.int32), links, zero, zero, outcomes)

    def run(self, problem: Problem, share: Share) -> Outcome:
        """Solve a share of the problems. Row i of the outcome is the i-th of the share."""
        return self.advance(self.empty(problem), problem, share, None).outcomes

    def advance(self, carry: Carry, problem: Problem, share: Share, budget: Array | None) -> Carry:
        """Work until the share is solved, or a `budget` of passes is spent."""

        def more(both: tuple[Carry, Array | None]) -> Array:
            return (both[0].finished < share.size) & (True if both[1] is None else both[1] > 0)

        def turn(both: tuple[Carry, Array | None]) -> tuple[Carry, Array | None]:
            carry, own = self._refill(both[0], problem, share)
            (states, links), left = self._work(carry, own, problem, share, both[1])
            return self._store(carry._replace(states=states, links=links), share), left

        return self.pace.whole(lambda carry: lax.while_loop(more, turn, (carry, budget))[0])(carry)

    def _place(self, run: Array, links: Link | None) -> Array:
        """Return where a lane's problem is among all, if `run` numbers the runs with the innermost batch slowest."""
        others = self.grid.size // self.grid.shape[0]
        return run if links is None else (run // others * self.chain + links.member) * others + run % others

    def _refill(self, carry: Carry, problem: Problem, share: Share) -> tuple[Carry, list[Array]]:
        machine, grid, over, links = self.machine, self.grid, self.pace.over, carry.links
        done = ~running(carry.states)
        free = done if links is None else done & ~links.continues
        before = jnp.cumsum(free, dtype=jnp.int32) - 1 if free.ndim else 0
        jobs = where(free, carry.taken + before, carry.jobs)
        real = share.batch * (grid.size // grid.shape[0])  # an idle lane holds a real problem too, never padding
        numbers = jnp.maximum(jnp.minimum(self._place(share.run(jobs), links), real - 1), 0)
        own = over(lambda number: grid.own(problem, number))(numbers)

        def load(state: State, link: Link | None, own: list[Array], now: Array) -> State:
            one = grid.join(problem, own)
            return machine.load(state, one if link is None else link.posed(one), now)

        states = self.pace.solver(over(load))(carry.states, links, own, done & (jobs < share.jobs))
        return carry._replace(states=states, jobs=jobs, taken=carry.taken + _count(free)), own

    def _work(
        self, carry: Carry, own: list[Array], problem: Problem, share: Share, budget: Array | None
    ) -> tuple[Lane, Array | None]:
        machine, grid, pace = self.machine, self.grid, self.pace

        def absorb(lane: Lane, own: list[Array], there: Any) -> Lane:
            (state, link), one = lane, grid.join(problem, own)
            return (
                (machine.absorb(state, one, there), None) if link is None else link.absorb(machine, state, one, there)
            )

        def step(lanes: Lane) -> Lane:
            there = pace.over(lambda state, own: machine.evaluate(state, grid.join(problem, own)))(lanes[0], own)
            return pace.solver(pace.over(absorb))(lanes, own, there)

        # Refilling has a cost of its own, so a wide queue waits for a few lanes to finish.
        live = carry.jobs < share.jobs
        enough = jnp.minimum(max(1, pace.lanes // 16), _count(live))
        if self.chain == 1 and self.report is None:
            enough = where(carry.taken < share.jobs, enough, _count(live))
        return pace.repeat(
            step, lambda lanes: _count(live & ~running(lanes[0])) < enough, (carry.states, carry.links), budget
        )

    def _store(self, carry: Carry, share: Share) -> Carry:
        over, links = self.pace.over, carry.links
        done, rows = ~running(carry.states) & (carry.jobs < share.jobs), self._place(carry.jobs, links)
        new = over(self.machine.outcome)(carry.states)
        if links is not None:
            inner = self._place(share.run(carry.jobs), links) // (self.grid.size // self.grid.shape[0])
            last = (links.member == self.chain - 1) | (inner == share.batch - 1)
            new = over(Link.counted)(links, new)
            links, done = self.pace.solver(over(Link.after))(links, carry.states, done, last)

        def put(all_: Array, one: Array) -> Array:
            if self.pace.lanes == 1:  # an unfinished solve writes its row again
                return lax.dynamic_update_index_in_dim(all_, one, rows, 0, allow_negative_indices=False)
            return all_.at[where(done, rows, self.capacity)].set(one, mode="drop")

        finished = carry.finished + _count(done)
        if self.report is not None:
            self.report(carry.finished, finished, share)
        return carry._replace(links=links, finished=finished, outcomes=jax.tree.map(put, carry.outcomes, new))


def _count(mask: Array) -> Array:
    return jnp.sum(mask, dtype=jnp.int32)
