"""What is measured once for a whole batch, before any queue starts, so that it does not depend on lanes or devices."""

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxqn.batch.grid import Grid
from jaxqn.linalg import where
from jaxqn.step.interface import Machine, Problem, Shared

# Their places, as shares of the batch. Steps of the golden ratio spread them over any grid of folds and penalties.
_CANDIDATES = np.float32(np.arange(1, 9) * (1 + 5**0.5) / 2 % 1)
_TYPICAL = 5  # of those eight: a majority, which leaves room for three that are broken or unusual


def are_alike(grid: Grid, problem: Problem) -> bool:
    """Tell whether the problems have one start, and share most of their data."""
    if not grid.shape:
        return True
    own, shared = grid.footprint(problem)
    return own < shared and not any(map(any, grid.axes[: len(problem.x0)]))


def is_wanted(machine: Machine, grid: Grid, problem: Problem) -> bool:
    """Tell whether to measure."""
    return grid.size > 0 and machine.shares(problem, grid.size) and are_alike(grid, problem)


def differ_in_data_alone(grid: Grid, problem: Problem) -> bool:
    """Tell whether each array that a problem has of its own has more entries than there are variables.

    Weights or labels for many rows average out, so the matrix suits all. A few numbers, such as penalties, may not.
    """
    one = grid.example(problem)
    variables = sum(leaf.size for leaf in one.x0)
    return all(leaf.size > variables for leaf, axes in zip(jax.tree.leaves(one), grid.axes, strict=True) if any(axes))


def _stiffest_typical(sketches: Array) -> Array:
    """Return the place of the row to measure. Typical ones are near the others, by Canberra's distance.

    Too much curvature costs a problem less than too little, which sends its steps far along its flattest directions.
    """
    left, right = sketches[:, None], sketches[None]
    apart = where(left == right, 0, jnp.abs(left - right) / (jnp.abs(left) + jnp.abs(right)))
    distance = jnp.sum(where(jnp.isnan(apart), 1, apart), axis=(1, 2))
    typical = jnp.sum(distance[None] < distance[:, None], axis=1) < _TYPICAL
    return jnp.argmax(where(typical, jnp.sum(left > right, axis=(1, 2)), -1))


def measure(machine: Machine, grid: Grid, problem: Problem, size: Array | int) -> Shared:
    """Measure one of so many problems, which is chosen so that a broken or unusual one misleads no other."""
    if not grid.shape:
        return machine.measure(problem, size)

    def numbered(number: Array) -> Problem:
        return grid.join(problem, grid.own(problem, number))

    numbers = (_CANDIDATES * jnp.asarray(size, jnp.float32)).astype(jnp.int32)
    sketches = jax.vmap(lambda number: machine.sketch(numbered(number)))(numbers)
    return machine.measure(numbered(numbers[_stiffest_typical(sketches)]), size)


def attached(grid: Grid, problem: Problem, shared: Shared) -> tuple[Grid, Problem]:
    """Give every problem what was measured."""
    unbatched = ((False,) * len(grid.shape),) * len(jax.tree.leaves(shared))
    return Grid(grid.shape, grid.axes + unbatched if grid.shape else ()), problem._replace(shared=shared)
