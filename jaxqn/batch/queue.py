"""A queue of problems on one device. A lane that finishes takes the next problem at once."""

import dataclasses
import math
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxqn.batch import progress
from jaxqn.linalg import where
from jaxqn.step.machine import Machine
from jaxqn.step.state import Outcome, Problem, State
from jaxqn.step.status import Status

Fetch = Callable[[Array], list[Array]]  # from a place in the queue to that problem's own inputs


@dataclasses.dataclass(frozen=True)
class Grid:
    """How a `Problem`'s leaves are batched, by `minimize_batch` and any `jax.vmap` around it.

    `shape` has the innermost batch first. `axes` says for each leaf which of those it varies
    over. A leaf has those axes in front, outermost first, and so it is never broadcast.
    """

    shape: tuple[int, ...]
    axes: tuple[tuple[bool, ...], ...]

    @property
    def size(self) -> int:
        """The number of problems."""
        return math.prod(self.shape)

    def extend(self, size: int, batched: list[bool]) -> "Grid":
        """Add an outer batch."""
        axes = self.axes or ((),) * len(batched)
        return Grid((*self.shape, size), tuple((*old, new) for old, new in zip(axes, batched, strict=True)))

    def own(self, problem: Problem, number: Array) -> list[Array]:
        """Return one problem's part of each leaf that is batched."""
        index = jnp.unravel_index(number, self.shape) if len(self.shape) > 1 else (number,)
        parts = []
        for leaf, varies in zip(jax.tree.leaves(problem), self.axes, strict=True):
            for i, axis in reversed(list(zip(index, varies, strict=True))):
                if axis:
                    leaf = lax.dynamic_index_in_dim(leaf, i, keepdims=False, allow_negative_indices=False)
            if any(varies):
                parts.append(leaf)
        return parts

    def join(self, problem: Problem, own: list[Array]) -> Problem:
        """Return one problem: its own parts, with the leaves that all share."""
        leaves, tree = jax.tree.flatten(problem)
        supply = iter(own)
        return jax.tree.unflatten(
            tree, [next(supply) if any(v) else leaf for leaf, v in zip(leaves, self.axes, strict=True)]
        )


class Share(NamedTuple):
    """The `size` problems that one of several queues solves.

    Problems are dealt in rounds, and each round begins at another queue. So a batch that is
    sorted by difficulty, or cycles through a grid of settings, is shared fairly.
    """

    queue: Array | int
    queues: int
    size: Array | int

    @classmethod
    def dealt(cls, queue: Array, queues: int, total: int) -> "Share":
        """Return a queue's share of `total` problems."""
        rounds, rest = divmod(total, queues)
        return cls(queue, queues, rounds + ((queue + rounds) % queues < rest).astype(jnp.int32))

    def number(self, job: Any) -> Any:
        """Return which problem of the batch has a given place in this queue."""
        return job if self.queues == 1 else job * self.queues + (self.queue + job) % self.queues


class _Carry(NamedTuple):
    states: State
    own: list[Array]
    jobs: Array  # each lane's place in the queue; past its end, the lane is idle
    taken: Array
    finished: Array
    outcomes: Outcome


@dataclasses.dataclass(frozen=True)
class Queue:
    """The static description of a queue."""

    machine: Machine
    grid: Grid
    capacity: int  # the most problems it may be given
    lanes: int
    passes: int  # between two tests for finished lanes
    progress: int | None  # the total to show on the bar

    def run(self, problem: Problem, share: Share) -> Outcome:
        """Solve a share of the problems. Row i of the outcome is the i-th of the share."""

        def fetch(job: Array) -> list[Array]:
            return self.grid.own(problem, jnp.minimum(share.number(job), self.grid.size - 1))

        return (self._in_turn if self.lanes == 1 else self._abreast)(problem, share, fetch)

    def _in_turn(self, problem: Problem, share: Share, fetch: Fetch) -> Outcome:
        """Solve one problem at a time. With no axis for lanes, products stay matrix-vector."""
        machine, grid = self.machine, self.grid

        def solve(job: Array, outcomes: Outcome) -> Outcome:
            new = machine.solve(grid.join(problem, fetch(job)))
            if self.progress:
                progress.report(job, job + 1, share.size, self.progress)
            return jax.tree.map(lambda all_, one: lax.dynamic_update_index_in_dim(all_, one, job, 0), outcomes, new)

        zero = jnp.zeros((), jnp.int32)
        one = jax.eval_shape(lambda: machine.outcome(machine.blank(grid.join(problem, fetch(zero)))))
        return lax.fori_loop(zero, jnp.asarray(share.size, jnp.int32), solve, zeros((self.capacity,), one))

    def _abreast(self, problem: Problem, share: Share, fetch: Fetch) -> Outcome:
        machine, grid, shape = self.machine, self.grid, (self.lanes,)

        def is_done(states: State) -> Array:
            return states.status != int(Status.RUNNING)

        def refill(carry: _Carry) -> _Carry:
            free = is_done(carry.states)
            places = carry.taken + jnp.cumsum(free, dtype=jnp.int32) - 1
            jobs = where(free, places, carry.jobs)
            own = jax.vmap(fetch)(jobs)
            load = jax.vmap(lambda state, own, now: machine.load(state, grid.join(problem, own), now))
            states = load(carry.states, own, free & (jobs < share.size))
            return carry._replace(states=states, own=own, jobs=jobs, taken=carry.taken + _count(free))

        def work(carry: _Carry) -> _Carry:
            step = jax.vmap(lambda state, own: machine.step(state, grid.join(problem, own)))
            live = carry.jobs < share.size
            # Refilling has a cost of its own, so a wide queue waits for a few lanes to finish.
            enough = jnp.minimum(max(1, self.lanes // 16), _count(live))
            enough = where(carry.taken < share.size, enough, enough if self.progress else _count(live))

            def some_passes(states: State) -> State:
                if self.passes == 1:
                    return step(states, carry.own)
                return lax.fori_loop(0, self.passes, lambda _, states: step(states, carry.own), states)

            states = lax.while_loop(lambda states: _count(live & is_done(states)) < enough, some_passes, carry.states)
            return carry._replace(states=states)

        def store(carry: _Carry) -> _Carry:
            done = is_done(carry.states) & (carry.jobs < share.size)
            rows, new = where(done, carry.jobs, self.capacity), jax.vmap(machine.outcome)(carry.states)
            outcomes = jax.tree.map(lambda all_, one: all_.at[rows].set(one, mode="drop"), carry.outcomes, new)
            finished = carry.finished + _count(done)
            if self.progress:
                progress.report(carry.finished, finished, share.size, self.progress)
            return carry._replace(finished=finished, outcomes=outcomes)

        zero = jnp.zeros((), jnp.int32)
        own = jax.eval_shape(fetch, zero)
        state = jax.eval_shape(lambda own: machine.blank(grid.join(problem, own)), own)
        # Zeros are a finished state, so the first refill loads every lane.
        outcomes = zeros((self.capacity,), jax.eval_shape(machine.outcome, state))
        start = _Carry(zeros(shape, state), zeros(shape, own), jnp.zeros(shape, jnp.int32), zero, zero, outcomes)
        end = lax.while_loop(lambda c: c.finished < share.size, lambda c: store(work(refill(c))), start)
        return end.outcomes


def _count(mask: Array) -> Array:
    return jnp.sum(mask, dtype=jnp.int32)


def zeros(leading: tuple[int, ...], shapes: Any) -> Any:
    """Return a tree of zeros, with leading axes added to the given shapes."""
    return jax.tree.map(lambda leaf: jnp.zeros((*leading, *leaf.shape), leaf.dtype), shapes)
