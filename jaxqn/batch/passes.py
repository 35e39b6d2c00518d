"""Running a machine's passes and reviews, on one problem or on lanes of them."""

import functools
from collections.abc import Callable
from typing import Any, Literal, NamedTuple, TypeVar

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxqn.programs.kernels import as_kernel, as_loop_kernel
from jaxqn.programs.lockstep import lockstep
from jaxqn.programs.subroutines import with_subroutines
from jaxqn.step.interface import Machine, Problem, State, descending, running
from jaxqn.xla.hints import packed_loop

T = TypeVar("T")
P = TypeVar("P", bound=tuple[State, Any])  # a state, and its place in a chain
Budget = Array | None  # the evaluations that may be made before the host is to have a turn


class Schedule(NamedTuple):
    """How passes are laid out for a device."""

    lanes: int = 1
    stride: int = 1  # passes between two tests for lanes that have paused
    # What a CPU kernel holds: a `"solver"` stage without the objective, a `"stage"` with it, or the whole `"queue"`.
    kernel: Literal["solver", "stage", "queue"] | None = None
    heavy: bool = False  # the objective on shared data is nearly all the work
    hoists: bool = True  # XLA is to look for work that it can move out of the loops

    def over(self, function: Callable[..., Any]) -> Callable[..., Any]:
        """Map a function over the lanes. A single lane has no axis, so its products stay matrix by vector."""
        if self.lanes == 1:
            return function
        return lockstep(function) if self.kernel else jax.vmap(function)

    def stage(self, function: Callable[..., Any]) -> Callable[..., Any]:
        """Return a stage of a turn, which does not evaluate the objective, as a kernel if there are to be any."""
        return as_kernel(function, small=True) if self.kernel == "solver" else self.whole(function)

    def whole(self, function: Callable[..., Any]) -> Callable[..., Any]:
        """Return a stage that evaluates the objective, as a kernel if one can hold that.

        The stages are kept apart since the time to compile a kernel grows faster than its length.
        """
        return as_loop_kernel(function) if self.kernel == "stage" else function

    def turns(self, loop: Callable[..., Any]) -> Callable[..., Any]:
        """Return the loop over a queue's turns, as a kernel if launching the stages would take as long as a solve."""
        return as_loop_kernel(loop) if self.kernel == "queue" else loop

    def step(self, evaluate: Callable[..., Any], absorb: Callable[..., Any], *inputs: Any) -> Any:
        """Take a pass on every lane. `absorb` takes the inputs, and then what `evaluate` has made of them."""
        if self.lanes == 1 and self.kernel == "solver":
            return self.stage(absorb)(*inputs, evaluate(*inputs))
        return self.over(lambda *inputs: absorb(*inputs, evaluate(*inputs)))(*inputs)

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
        return self.whole(functools.partial(loop, more, some))((states, budget))

    def alternate(
        self, machine: Machine, step: Callable[[P], P], review: Callable[[P], Any], start: P, budget: Budget
    ) -> tuple[P, Budget]:
        """Descend and review in turn, until one problem is solved or the budget is spent. Its state comes first."""

        def more(carry: tuple[P, Budget]) -> Array:
            (state, _), left = carry
            return running(state) & lasts(left)

        def reviewed(carry: tuple[Any, Budget]) -> tuple[Any, Budget]:
            (state, link), left = carry
            new = review(carry[0])
            return (new, link), spend(left, new.nfev - state.nfev)

        def turn(carry: tuple[P, Budget]) -> tuple[P, Budget]:
            return self.whole(reviewed)(self.repeat(step, lambda pair: descending(pair[0]), *carry))

        loop = functools.partial(lax.while_loop, more, turn)
        one_copy = machine.objective.slow_to_compile and self.kernel in (None, "solver")  # a kernel needs its own
        return (with_subroutines(loop) if one_copy else loop)((start, budget))

    def solve_one(self, machine: Machine, problem: Problem, state: State, budget: Budget) -> State:
        """Work on a problem that is in no queue."""

        def absorb(state: State, trial: Any) -> State:
            return machine.absorb(state, problem, trial)

        def step(pair: tuple[State, None]) -> tuple[State, None]:
            return self.step(lambda state: machine.evaluate(state, problem), absorb, pair[0]), None

        def review(pair: tuple[State, None]) -> State:
            return machine.review(pair[0], problem)

        (state, _), _ = self.alternate(machine, step, review, (state, None), budget)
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
