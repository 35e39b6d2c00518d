"""A queue of problems on one device. A lane that finishes takes the next problem.

All lanes take passes together. Whatever else a lane needs (a review, storing its outcome, the next problem) is done
for a small group of waiting lanes at a time, so that the others do not pay for it.
"""

import dataclasses
import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxqn.batch.chains import Link
from jaxqn.batch.grid import Grid, Shard
from jaxqn.batch.passes import Budget, Schedule, lasts, spend, zeros
from jaxqn.linalg import where
from jaxqn.programs.lockstep import folded, put, take
from jaxqn.step.interface import HELD, Machine, Outcome, Problem, State, descending, running
from jaxqn.xla.control import seldom
from jaxqn.xla.target import in_kernel

_IN_BOUNDS: dict[str, Any] = {"mode": "promise_in_bounds", "unique_indices": True, "wrap_negative_indices": False}
_GROUPS = 4  # a group is one of this many parts of the lanes, so on average half a part is waiting
_GROUPS_IN_LOCKSTEP = 2  # there lanes are few, and a review needs many for its products


class Lanes(NamedTuple):
    """Some lanes. A single lane has no axis."""

    states: State
    links: Link | None
    jobs: Array  # each lane's place in the queue
    busy: Array  # it holds a problem whose outcome is not yet stored
    own: list[Array] | None = None  # its parts of the batched inputs, while the queue is at work


class Carry(NamedTuple):
    """A queue at work. It begins as zeros, which are idle lanes."""

    lanes: Lanes
    taken: Array  # jobs
    finished: Array  # problems
    outcomes: Outcome

    @property
    def statuses(self) -> Array:
        """Those of the lanes."""
        return self.lanes.states.status

    def with_statuses(self, statuses: Any) -> "Carry":
        """Return it with other statuses."""
        return self._replace(lanes=self.lanes._replace(states=self.lanes.states._replace(status=statuses)))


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
        shape = () if self.schedule.lanes == 1 else (self.schedule.lanes,)
        state = jax.eval_shape(self.machine.blank, self.grid.example(problem))
        lanes = Lanes(
            states=zeros(shape, state),
            links=zeros(shape, jax.eval_shape(Link.first, state)) if self.chain > 1 else None,
            jobs=jnp.zeros(shape, jnp.int32),
            busy=jnp.zeros(shape, bool),
        )
        outcomes = zeros((self.capacity,), jax.eval_shape(self.machine.outcome, state))
        return Carry(lanes, taken=jnp.zeros((), jnp.int32), finished=jnp.zeros((), jnp.int32), outcomes=outcomes)

    def run(self, problem: Problem, shard: Shard) -> Outcome:
        """Solve a shard of the problems. Row i of the outcome is the i-th of the shard."""
        return self.advance(self.empty(problem), problem, shard, None).outcomes

    def advance(self, carry: Carry, problem: Problem, shard: Shard, budget: Budget) -> Carry:
        """Work until the shard is solved, the budget is spent, or a lane is held."""
        work = _Work(self, problem, shard)

        def more(both: tuple[Carry, Budget]) -> Array:
            carry, left = both
            return (carry.finished < shard.size) & lasts(left) & jnp.all(carry.statuses != HELD)

        if self.schedule.lanes == 1:
            turns = functools.partial(lax.while_loop, more, lambda both: work.turn_of_one(*both))
            return self.schedule.turns(turns)((carry, budget))[0]
        carry = carry._replace(lanes=work.with_inputs(carry.lanes))
        carry = lax.while_loop(more, lambda both: work.turn_of_many(*both), (carry, budget))[0]
        return carry._replace(lanes=carry.lanes._replace(own=None))


class _Work(NamedTuple):
    """A queue with its problems."""

    queue: Queue
    problem: Problem
    shard: Shard

    def turn_of_one(self, carry: Carry, budget: Budget) -> tuple[Carry, Budget]:
        """If the lane has finished, store its outcome and load the next problem. Then work on that."""
        schedule = self.queue.schedule
        carry = schedule.stage(self._replace_finished)(carry)
        lane = carry.lanes
        (state, link), budget = schedule.alternate(
            machine=self.queue.machine,
            step=lambda pair: self._pass(*pair, lane.own),
            review=lambda pair: self._review(*pair, lane.own),
            start=(lane.states, lane.links),
            budget=budget,
        )
        return carry._replace(lanes=lane._replace(states=state, links=link, own=None)), budget

    def turn_of_many(self, carry: Carry, budget: Budget) -> tuple[Carry, Budget]:
        """Take passes until a group of lanes is waiting. Then review, store and refill that group."""
        schedule = self.queue.schedule
        lanes = carry.lanes
        size = max(1, schedule.lanes // (_GROUPS_IN_LOCKSTEP if schedule.kernel else _GROUPS))
        wanted = lanes.busy | (carry.taken < self.shard.jobs)
        enough = jnp.minimum(size, _count(wanted))

        def waiting(states: State) -> Array:
            return wanted & ~descending(states)

        (states, links), budget = schedule.repeat(
            step=lambda pair: self._pass(*pair, lanes.own),
            going=lambda pair: _count(waiting(pair[0])) < enough,
            states=(lanes.states, lanes.links),
            budget=budget,
        )
        carry = carry._replace(lanes=lanes._replace(states=states, links=links))
        chosen = schedule.stage(lambda states: _first(waiting(states), size))(states)
        carry, evaluations = (self._serve_in_turn if schedule.kernel else self._serve_at_once)(carry, chosen)
        return carry, spend(budget, evaluations)

    def _serve_at_once(self, carry: Carry, chosen: Array) -> tuple[Carry, Array]:
        """Review, store and refill the chosen lanes, all mapped. Also returns the most evaluations that one took."""
        lanes = carry.lanes
        group = jax.tree.map(lambda leaf: leaf.at[chosen].get(**_IN_BOUNDS), lanes)
        reviewed = jax.vmap(self._review)(group.states, group.links, group.own)
        carry = self._replace_finished(carry._replace(lanes=group._replace(states=reviewed)))
        lanes = jax.tree.map(lambda leaf, new: leaf.at[chosen].set(new, **_IN_BOUNDS), lanes, carry.lanes)
        return carry._replace(lanes=lanes), jnp.max(reviewed.nfev - group.states.nfev)

    def _serve_in_turn(self, carry: Carry, chosen: Array) -> tuple[Carry, Array]:
        """Do the same on a CPU, where each lane is stored and refilled as a single one is."""
        single = self._replace(queue=dataclasses.replace(self.queue, schedule=Schedule()))

        def review(place: Array) -> tuple[State, Array]:
            lane = take(carry.lanes, place)
            state = self._review(lane.states, lane.links, lane.own)
            return state, state.nfev - lane.states.nfev

        def serve(both: tuple[Carry, Array], reviewed: tuple[State, Array], number: Array) -> tuple[Carry, Array]:
            (carry, most), (state, evaluations) = both, reviewed
            place = take(chosen, number)
            lane = take(carry.lanes, place)._replace(states=state)
            served = single._replace_finished(carry._replace(lanes=lane))
            return served._replace(lanes=put(carry.lanes, served.lanes, place)), jnp.maximum(most, evaluations)

        return folded(review, (chosen,), serve, (carry, jnp.int32(0)))

    def _posed(self, own: Any, link: Link | None) -> Problem:
        """Return a lane's problem."""
        one = self.queue.grid.join(self.problem, own)
        return one if link is None else link.posed(one)

    def _pass(self, states: State, links: Link | None, own: Any) -> tuple[State, Link | None]:
        machine = self.queue.machine

        def evaluate(state: State, link: Link | None, own: list[Array]) -> Any:
            return machine.evaluate(state, self._posed(own, None))

        def absorb(state: State, link: Link | None, own: list[Array], trial: Any) -> tuple[State, Link | None]:
            one = self._posed(own, None)
            if link is None:
                return machine.absorb(state, one, trial), None
            return link.absorb(machine, state, one, trial)

        return self.queue.schedule.step(evaluate, absorb, states, links, own)

    def _review(self, state: State, link: Link | None, own: Any) -> State:
        return self.queue.machine.review(state, self._posed(own, link))

    def _place(self, run: Array, links: Link | None) -> Array:
        """Return where a lane's problem is among all, if `run` numbers the runs with the innermost batch slowest."""
        if links is None:
            return run
        others = self.queue.grid.size // self.queue.grid.shape[0]
        return (run // others * self.queue.chain + links.member) * others + run % others

    def with_inputs(self, lanes: Lanes) -> Lanes:
        """Give lanes their parts of the batched inputs. An idle lane gets a real problem's too, and never padding."""
        grid = self.queue.grid
        real = self.shard.batch * (grid.size // grid.shape[0])
        numbers = jnp.maximum(jnp.minimum(self._place(self.shard.run(lanes.jobs), lanes.links), real - 1), 0)
        return lanes._replace(own=self.queue.schedule.over(lambda number: grid.own(self.problem, number))(numbers))

    def _replace_finished(self, carry: Carry) -> Carry:
        return self._refill(self._store(carry))

    def _refill(self, carry: Carry) -> Carry:
        """Give each lane that is not busy the next member of its run, or else the next job."""
        lanes = carry.lanes
        schedule = self.queue.schedule
        free = ~lanes.busy if lanes.links is None else ~lanes.busy & ~lanes.links.continues
        before = jnp.cumsum(free, dtype=jnp.int32) - 1 if free.ndim else 0
        lanes = self.with_inputs(lanes._replace(jobs=where(free, carry.taken + before, lanes.jobs)))
        loads = ~lanes.busy & (lanes.jobs < self.shard.jobs)

        def load(state: State, link: Link | None, own: list[Array], now: Array) -> State:
            machine = self.queue.machine
            if schedule.lanes > 1:
                return machine.load(state, self._posed(own, link), now)
            return seldom(now, lambda: machine.load(state, self._posed(own, link), jnp.array(True)), state)

        states = schedule.over(load)(lanes.states, lanes.links, lanes.own, loads)
        return carry._replace(
            lanes=lanes._replace(states=states, busy=lanes.busy | loads), taken=carry.taken + _count(free)
        )

    def _store(self, carry: Carry) -> Carry:
        """Store the outcomes of the lanes that have finished."""
        queue = self.queue
        over = queue.schedule.over
        lanes = carry.lanes
        links = lanes.links
        ended = lanes.busy & ~running(lanes.states) & (lanes.states.status != HELD)
        done = ended
        rows = self._place(lanes.jobs, links)
        new = over(queue.machine.outcome)(lanes.states)
        if links is not None:
            inner = self._place(self.shard.run(lanes.jobs), links) // (queue.grid.size // queue.grid.shape[0])
            last = (links.member == queue.chain - 1) | (inner == self.shard.batch - 1)
            new = over(Link.counted)(links, new)
            links, done = over(Link.after)(links, lanes.states, ended, last)

        def stored(whole: Array, part: Array) -> Array:
            if queue.schedule.lanes == 1:  # an unfinished solve writes its row again
                return put(whole, where(carry.lanes.busy, part, take(whole, rows)), rows)
            return whole.at[where(done, rows, queue.capacity)].set(part, mode="drop")

        finished = carry.finished + _count(done)
        if queue.report is not None:
            queue.report(carry.finished, finished, self.shard)
        lanes = lanes._replace(links=links, busy=lanes.busy & ~ended)
        return carry._replace(lanes=lanes, finished=finished, outcomes=jax.tree.map(stored, carry.outcomes, new))


def _count(mask: Array) -> Array:
    return jnp.sum(mask, dtype=jnp.int32)


def _first(mask: Array, count: int) -> Array:
    """Return so many distinct places: those where a mask holds, and then others."""
    rank = where(mask, jnp.cumsum(mask, dtype=jnp.int32), _count(mask) + jnp.cumsum(~mask, dtype=jnp.int32)) - 1
    if in_kernel():  # which can hold no scatter
        return jnp.argmax(rank[None] == jnp.arange(count, dtype=jnp.int32)[:, None], axis=1).astype(jnp.int32)
    return jnp.zeros(count, jnp.int32).at[rank].set(jnp.arange(len(mask), dtype=jnp.int32), mode="drop")
