"""Where each problem of a batch is: in the inputs, and in the queues."""

import dataclasses
import math
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxqn.batch.padding import Rows, row
from jaxqn.linalg import ceil_div
from jaxqn.step.interface import Problem


def size_in_bytes(tree: Any) -> int:
    """Return the size of some arrays, or of their descriptions."""
    return sum(math.prod(leaf.shape) * leaf.dtype.itemsize for leaf in jax.tree.leaves(tree))


def leaves_of(problem: Problem) -> tuple[list[Any], Any]:
    """Flatten a problem, taking padded rows as one leaf."""
    return jax.tree.flatten(problem, is_leaf=lambda node: isinstance(node, Rows))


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
        for leaf, varies in zip(leaves_of(problem)[0], self.axes, strict=True):
            for i, axis in reversed(list(zip(index, varies, strict=True))):
                leaf = row(leaf, i) if axis else leaf
            if any(varies):
                parts.append(leaf)
        return parts

    def shared(self, problem: Problem) -> list[Array]:
        """Return the leaves that are not batched."""
        return [leaf for leaf, axes in zip(leaves_of(problem)[0], self.axes, strict=True) if not any(axes)]

    def footprint(self, problem: Problem) -> tuple[int, int]:
        """Return the bytes that each problem has of its own, and those that all share."""
        shared = size_in_bytes(self.shared(problem))
        return size_in_bytes(self.example(problem)) - shared, shared

    def join(self, problem: Problem, own: list[Array]) -> Problem:
        """Return one problem: its own parts, with the leaves that all share."""
        leaves, tree = leaves_of(problem)
        supply = iter(own)
        return jax.tree.unflatten(
            tree, [next(supply) if any(v) else leaf for leaf, v in zip(leaves, self.axes, strict=True)]
        )

    def example(self, problem: Problem) -> Problem:
        """Return the shapes and dtypes of one problem."""
        return jax.eval_shape(lambda problem: self.join(problem, self.own(problem, jnp.zeros((), jnp.int32))), problem)


class Shard(NamedTuple):
    """What one of several queues solves: `jobs` runs of problems, `size` in all, from an innermost batch of `batch`.

    Runs are dealt in rounds, and each round begins at another queue. So a batch that is
    sorted by difficulty, or cycles through a grid of settings, is shared fairly.
    """

    queue: Any
    queues: Any
    jobs: Any
    size: Any
    batch: Any

    def run(self, job: Any) -> Any:
        """Return which run of the batch has a given place in this queue."""
        return job * self.queues + (self.queue + job) % self.queues


def whole_shard(grid: Grid, batch: Any, chain: int) -> Shard:
    """Return all of a grid as one shard. Only the first `batch` of its innermost axis are real."""
    others = grid.size // grid.shape[0]
    return Shard(queue=0, queues=1, jobs=ceil_div(batch, chain) * others, size=batch * others, batch=batch)


def deal(size: int, chain: int, queues: int) -> tuple[list[Shard], list[Any]]:
    """Deal out a batch with one axis. Also returns the numbers of each shard's problems, in its order."""
    shards = []
    hands = []
    runs = ceil_div(size, chain)
    for queue in range(queues):
        mine = Shard(queue=queue, queues=queues, jobs=0, size=0, batch=size).run(np.arange(ceil_div(runs, queues)))
        numbers = (chain * mine[:, None] + np.arange(chain)).ravel()
        hands.append(numbers[numbers < size])
        shards.append(Shard(*map(np.int32, (queue, queues, np.sum(mine < runs), len(hands[-1]), size))))
    return shards, hands
