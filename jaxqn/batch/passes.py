"""Running a machine's passes and reviews, on one problem or on lanes of them."""

from collections.abc import Callable
from typing import Any, NamedTuple, TypeVar

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxqn.programs.kernels import as_kernel
from jaxqn.step.interface import Machine, Problem, State, descending, running
from jaxqn.xla.hints import packed_loop

T = TypeVar("T")
P = TypeVar("P", bound=tuple[State, Any])  # a state, and its place in a chain
Budget = Array | None  # the evaluations that may be made before the host is to have a turn


class Schedule(NamedTuple):
    """How passes are laid out for a device."""

    lanes: int = 1
    stride: int = 1  # passes between two tests for lanes that have paused
    kernel: str | None = None  # what is one CPU kernel: `"all"`, `"solver"` without the objective, or nothing
    heavy: bool = False  # the objective on shared data is nearly all the work
    hoists: bool = True  # XLA is to look for work that it can move out of the loops

    def over(self, function: Callable[..., Any]) -> Callable[..., Any]:
        """Map a function over the lanes. A single lane has no axis, so its products stay matrix by vector."""
        return function if self.lanes == 1 else jax.vmap(function)

    def solver(self, function: Callable[..., Any]) -> Callable[..., Any]:
        """Return a piece of the solver's own work, as a kernel if it is to be one."""
        return as_kernel(function) if self.kernel == "solver" else function

    def whole(self, function: Callable[..., Any]) -> Callable[..., Any]:
        """Return the whole program, as a kernel if it is to be one."""
        return as_kernel(function, small=True) if self.kernel == "all" else function

    def repeat(
        self, step: Callable[[T], T], going: Callable[[T], Array], states: T, budget: Budget
    ) -> tuple[T, Budget]:
        """Take passes while `going`, and while the budget lasts. Returns what is left of it too."""

        def more(carry: tuple[T, Budget]) -> Array:
            states, left = carry
            return going(states) & lasts(left)

        def some(carry: tuple[T, Budget]) -> tuple[T, Budget]:
            states, left = carry
            states = step(states) if self.stride == 1 else lax.fori_loop(0, self.stride, lambda _, s: step(s), states)
            return states, spend(left, self.stride)

        loop: Any = packed_loop if self.lanes == 1 and self.kernel is None else lax.while_loop
        return loop(more, some, (states, budget))

    def alternate(self, step: Callable[[P], P], review: Callable[[P], P], start: P, budget: Budget) -> tuple[P, Budget]:
        """Descend and review in turn, until one problem is solved or the budget is spent. Its state comes first."""

        def more(carry: tuple[P, Budget]) -> Array:
            (state, _), left = carry
            return running(state) & lasts(left)

        def turn(carry: tuple[P, Budget]) -> tuple[P, Budget]:
            paused, left = self.repeat(step, lambda pair: descending(pair[0]), *carry)
            reviewed = review(paused)
            return reviewed, spend(left, reviewed[0].nfev - paused[0].nfev)

        return lax.while_loop(more, turn, (start, budget))

    def solve_one(self, machine: Machine, problem: Problem, state: State, budget: Budget) -> State:
        """Work on a problem that is in no queue."""

        def step(pair: tuple[State, None]) -> tuple[State, None]:
            state, _ = pair
            return self.solver(machine.absorb)(state, problem, machine.evaluate(state, problem)), None

        def review(pair: tuple[State, None]) -> tuple[State, None]:
            return machine.review(pair[0], problem), None

        (state, _), _ = self.alternate(step, review, (state, None), budget)
        return state


def lasts(budget: Budget) -> Array | bool:
    """Tell whether any of a budget is left."""
    return True if budget is None else budget > 0


def spend(budget: Budget, evaluations: Array | int) -> Budget:
    """Return what is left of a budget."""
    return None if budget is None else budget - evaluations


def zeros(leading: tuple[int, ...], shapes: Any) -> Any:
    """Return a tree of zeros, with leading axes added to the given shapes."""
    return jax.tree.map(lambda leaf: jnp.zeros((*leading, *leaf.shape), leaf.dtype), shapes)
