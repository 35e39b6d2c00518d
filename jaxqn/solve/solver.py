"""`solver`: the state machine, for loops that users write themselves."""

import dataclasses
import functools
from collections.abc import Callable
from typing import Any

import jax
from jax import Array

from jaxqn._settings import PyTree, Real, cast, record, static
from jaxqn.linalg import select
from jaxqn.methods.base import Method
from jaxqn.programs.cache import jitted
from jaxqn.searches.base import LineSearch
from jaxqn.solve.layout import Layout
from jaxqn.solve.objective import trace
from jaxqn.solve.options import Options, check_options
from jaxqn.solve.posing import pose
from jaxqn.solve.result import Result, make_result
from jaxqn.step.machine import Machine, outcome
from jaxqn.step.state import Outcome, Problem, State
from jaxqn.step.status import Status


@record
class SolverState:
    """A solve in progress: a pytree whose structure and dtypes never change. Read it with `Solver.result`."""

    inner: State
    method: Method
    layout: Layout = static()
    value_dtype: Any = static()

    @property
    def done(self) -> Array:
        """Whether the solve has ended, for any reason."""
        return self.inner.status != int(Status.RUNNING)


def _step(machine: Machine, state: State, problem: Problem) -> State:
    new = machine.step(state, problem)
    # A finished solve learns nothing, so its model needs no selecting, which would copy it at every step.
    return select(state.running, new, state._replace(model=new.model))


@functools.partial(jax.jit, static_argnums=(1, 2))
def _outcome(state: State, layout: Layout, value_dtype: Any) -> Outcome:
    read = functools.partial(outcome, layout, value_dtype)
    for _ in state.status.shape:
        read = jax.vmap(read)
    return read(state)


@dataclasses.dataclass(frozen=True, eq=False)
class Solver:
    """Pure functions over a `SolverState`, from `jaxqn.solver`. `jax.jit` and `jax.vmap` work on all three."""

    _fun: Callable[..., Any]
    _options: Options

    def init(self, x0: PyTree, *args: Any, warm_start: Result | None = None) -> SolverState:
        """Evaluate the objective at `x0`, and return the first state."""
        layout, machine, _, _, problem = pose(self._fun, x0, args, self._options, warm_start)
        blank = jitted(Machine.blank, machine)(problem)
        inner = jitted(_step, machine)(blank, problem._replace(x0=(), model=None if warm_start is None else ()))
        return SolverState(inner, cast(problem.settings.method, layout.dtype), layout, machine.objective.dtype)

    def step(self, state: SolverState, *args: Any) -> SolverState:
        """Evaluate the objective once more. A state that is `done` comes back as it is."""
        objective, _, data = trace(self._fun, state.layout, args, self._options.has_aux)
        settings = dataclasses.replace(self._options, method=state.method).settings(state.layout)
        step = jitted(_step, self._options.machine(objective))
        return dataclasses.replace(state, inner=step(state.inner, Problem((), data, settings, None)))

    def result(self, state: SolverState) -> Result:
        """Return the last accepted point, whether or not the solve has ended."""
        read = _outcome(state.inner, state.layout, state.value_dtype)
        return make_result(state.layout, state.method, read)


def solver(
    fun: Callable[..., Any],
    method: str | Method = "auto",
    line_search: LineSearch | None = None,
    gtol: Real = 1e-5,
    maxiter: int = 1000,
    has_aux: bool = False,
    history: bool = False,
) -> Solver:
    """Return the solver as a state machine that takes one evaluation a step. The options are `minimize`'s.

    Example:
        >>> import jaxqn
        >>> solver = jaxqn.solver(lambda x, c: (x - c) ** 2)
        >>> state = solver.init(0.0, 3.0)
        >>> while not state.done:
        ...     state = solver.step(state, 3.0)
        >>> round(float(solver.result(state).x), 3)
        3.0
    """
    return Solver(fun, check_options(method, line_search, gtol, maxiter, has_aux, history))
