"""Running passes of the machine, on one problem or on lanes of them."""

from collections.abc import Callable
from typing import Any, NamedTuple, TypeVar

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxqn.linalg.hints import packed_loop
from jaxqn.programs.kernels import as_kernel
from jaxqn.step.interface import Machine, Problem

T = TypeVar("T")


class Pace(NamedTuple):
    """How passes are laid out for a device."""

    lanes: int = 1
    stride: int = 1  # passes between two tests for finished lanes
    kernel: str | None = None  # what is one CPU kernel: `"all"`, `"solver"` without the objective, or nothing

    def over(self, function: Callable[..., Any]) -> Callable[..., Any]:
        """Map a function over the lanes. A single lane has no axis, so its products stay matrix by vector."""
        return function if self.lanes == 1 else jax.vmap(function)

    def solver(self, function: Callable[..., Any]) -> Callable[..., Any]:
        """Return a piece of the solver's own work, as a kernel if it is to be one."""
        return as_kernel(function) if self.kernel == "solver" else function

    def whole(self, function: Callable[..., Any]) -> Callable[..., Any]:
        """Return the whole program, as a kernel if it is to be one."""
        return as_kernel(function, small=True) if self.kernel == "all" else function

    def step(self, machine: Machine, problem: Problem, state: T) -> T:
        """Take one pass of one problem."""
        return self.solver(machine.absorb)(state, problem, machine.evaluate(state, problem))

    def repeat(
        self, step: Callable[[T], T], going: Callable[[T], Array], states: T, budget: Array | None
    ) -> tuple[T, Array | None]:
        """Take passes while `going`, and while a `budget` of them lasts. Returns what is left of it too."""

        def more(carry: tuple[T, Array | None]) -> Array:
            return going(carry[0]) & (True if carry[1] is None else carry[1] > 0)

        def some(carry: tuple[T, Array | None]) -> tuple[T, Array | None]:
            states, left = carry
            states = step(states) if self.stride == 1 else lax.fori_loop(0, self.stride, lambda _, s: step(s), states)
            return states, None if left is None else left - self.stride

        loop: Any = packed_loop if self.lanes == 1 and self.kernel is None else lax.while_loop
        return loop(more, some, (states, budget))


def zeros(leading: tuple[int, ...], shapes: Any) -> Any:
    """Return a tree of zeros, with leading axes added to the given shapes."""
    return jax.tree.map(lambda leaf: jnp.zeros((*leading, *leaf.shape), leaf.dtype), shapes)
