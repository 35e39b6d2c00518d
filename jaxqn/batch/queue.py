"""A queue of problems on one device. A lane that finishes takes the next problem at once."""

import dataclasses
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxqn.batch.chains import Link
from jaxqn.batch.grid import Grid, Shard
from jaxqn.batch.passes import Budget, Schedule, lasts, spend, zeros
from jaxqn.linalg import where
from jaxqn.step.interface import Machine, Outcome, Problem, State, descending, paused, running

Lane = tuple[State, Link | None]
_IN_BOUNDS: dict[str, Any] = {"mode": "promise_in_bounds", "unique_indices": True, "wrap_negative_indices": False}
_GROUPS = 8  # a review takes one of this many parts of the lanes, so about half a part is waiting for it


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
    schedule: Schedule
    report: Callable[[Array, Array, Shard], None] | None = None  # told the count of finished problems, before and after

    def empty(self, problem: Problem) -> Carry:
        """Return the carry before any work."""
        lanes, zero = () if self.schedule.lanes == 1 else (self.schedule.lanes,), jnp.zeros((), jnp.int32)
        state = jax.eval_shape(self.machine.blank, self.grid.example(problem))
        links = zeros(lanes, jax.eval_shape(Link.first, state)) if self.chain > 1 else None
        outcomes = zeros((self.capacity,), jax.eval_shape(self.machine.outcome, state))
        return Carry(zeros(lanes, state), jnp.zeros(lanes, jnp.int32), links, zero, zero, outcomes)

    def run(self, problem: Problem, shard: Shard) -> Outcome:
        """Solve a shard of the problems. Row i of the outcome is the i-th of the shard."""
        return self.advance(self.empty(problem), problem, shard, None).outcomes

    def advance(self, carry: Carry, problem: Problem, shard: Shard, budget: Budget) -> Carry:
        """Work until the shard is solved, or the budget is spent."""

        def more(both: tuple[Carry, Budget]) -> Array:
            carry, left = both
            return (carry.finished < shard.size) & lasts(left)

        def turn(both: tuple[Carry, Budget]) -> tuple[Carry, Budget]:
            carry, left = both
            carry, own = self._refill(carry, problem, shard)
            (states, links), left = self._descend(carry, own, problem, shard, left)
            reviewed = self._review(states, links, own, problem)
            left = spend(left, jnp.max(reviewed.nfev - states.nfev))
            return self._store(carry._replace(states=reviewed, links=links), shard), left

        return self.schedule.whole(lambda carry: lax.while_loop(more, turn, (carry, budget))[0])(carry)

    @property
    def _group(self) -> int:
        """The number of lanes that are reviewed together."""
        return max(1, self.schedule.lanes // _GROUPS)

    def _posed(self, problem: Problem, own: list[Array], link: Link | None) -> Problem:
        """Return a lane's problem."""
        one = self.grid.join(problem, own)
        return one if link is None else link.posed(one)

    def _place(self, run: Array, links: Link | None) -> Array:
        """Return where a lane's problem is among all, if `run` numbers the runs with the innermost batch slowest."""
        others = self.grid.size // self.grid.shape[0]
        return run if links is None else (run // others * self.chain + links.member) * others + run % others

    def _refill(self, carry: Carry, problem: Problem, shard: Shard) -> tuple[Carry, list[Array]]:
        machine, grid, over, links = self.machine, self.grid, self.schedule.over, carry.links
        done = ~running(carry.states)
        free = done if links is None else done & ~links.continues
        before = jnp.cumsum(free, dtype=jnp.int32) - 1 if free.ndim else 0
        jobs = where(free, carry.taken + before, carry.jobs)
        real = shard.batch * (grid.size // grid.shape[0])  # an idle lane holds a real problem too, never padding
        numbers = jnp.maximum(jnp.minimum(self._place(shard.run(jobs), links), real - 1), 0)
        own = over(lambda number: grid.own(problem, number))(numbers)

        def load(state: State, link: Link | None, own: list[Array], now: Array) -> State:
            return machine.load(state, self._posed(problem, own, link), now)

        states = self.schedule.solver(over(load))(carry.states, links, own, done & (jobs < shard.jobs))
        return carry._replace(states=states, jobs=jobs, taken=carry.taken + _count(free)), own

    def _descend(
        self, carry: Carry, own: list[Array], problem: Problem, shard: Shard, budget: Budget
    ) -> tuple[Lane, Budget]:
        """Take passes until enough lanes are waiting to fill a review."""
        machine = self.machine
        schedule = self.schedule

        def evaluate(state: State, own: list[Array]) -> Any:
            return machine.evaluate(state, self.grid.join(problem, own))

        def absorb(lane: Lane, own: list[Array], trial: Any) -> Lane:
            state, link = lane
            one = self.grid.join(problem, own)
            if link is None:
                return machine.absorb(state, one, trial), None
            return link.absorb(machine, state, one, trial)

        def step(lanes: Lane) -> Lane:
            trials = schedule.over(evaluate)(lanes[0], own)
            return schedule.solver(schedule.over(absorb))(lanes, own, trials)

        live = carry.jobs < shard.jobs
        enough = jnp.minimum(self._group, _count(live))

        def going(lanes: Lane) -> Array:
            return _count(live & ~descending(lanes[0])) < enough

        return schedule.repeat(step, going, (carry.states, carry.links), budget)

    def _review(self, states: State, links: Link | None, own: list[Array], problem: Problem) -> State:
        """Review a group of the lanes that have paused. Gathering them spares the others the work."""

        def review(state: State, link: Link | None, own: list[Array]) -> State:
            return self.machine.review(state, self._posed(problem, own, link))

        if self.schedule.lanes == 1:
            return review(states, links, own)
        chosen = lax.top_k(paused(states).astype(jnp.float32), self._group)[1]
        group = jax.tree.map(lambda leaf: leaf.at[chosen].get(**_IN_BOUNDS), (states, links, own))
        return jax.tree.map(lambda leaf, new: leaf.at[chosen].set(new, **_IN_BOUNDS), states, jax.vmap(review)(*group))

    def _store(self, carry: Carry, shard: Shard) -> Carry:
        over, links = self.schedule.over, carry.links
        done, rows = ~running(carry.states) & (carry.jobs < shard.jobs), self._place(carry.jobs, links)
        new = over(self.machine.outcome)(carry.states)
        if links is not None:
            inner = self._place(shard.run(carry.jobs), links) // (self.grid.size // self.grid.shape[0])
            last = (links.member == self.chain - 1) | (inner == shard.batch - 1)
            new = over(Link.counted)(links, new)
            links, done = self.schedule.solver(over(Link.after))(links, carry.states, done, last)

        def put(all_: Array, one: Array) -> Array:
            if self.schedule.lanes == 1:  # an unfinished solve writes its row again
                return lax.dynamic_update_index_in_dim(all_, one, rows, 0, allow_negative_indices=False)
            return all_.at[where(done, rows, self.capacity)].set(one, mode="drop")

        finished = carry.finished + _count(done)
        if self.report is not None:
            self.report(carry.finished, finished, shard)
        return carry._replace(links=links, finished=finished, outcomes=jax.tree.map(put, carry.outcomes, new))


def _count(mask: Array) -> Array:
    return jnp.sum(mask, dtype=jnp.int32)
