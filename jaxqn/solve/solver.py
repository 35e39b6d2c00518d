"""`solver`: the state machine, for loops that users write themselves."""

import dataclasses
import functools
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxqn._pytrees import PyTree, Real, cast, owned, record, static
from jaxqn.checkpoints import stored
from jaxqn.checkpoints.stepwise import Stepper, Stepwise
from jaxqn.checkpoints.stored import StoredState
from jaxqn.descent.machine import QuasiNewton
from jaxqn.linalg import select
from jaxqn.methods.base import Method
from jaxqn.posing.calling import gradient_leaves
from jaxqn.posing.constraints import read_constraints
from jaxqn.posing.foreign import converted, in_any_form
from jaxqn.posing.layout import Layout, as_array
from jaxqn.posing.objective import Outside
from jaxqn.posing.tracing import Request, trace
from jaxqn.programs.cache import jitted
from jaxqn.searches.base import LineSearch
from jaxqn.searches.registry import resolve_search
from jaxqn.solve.options import Options
from jaxqn.solve.problems import machine_for, pose_minimization, settings_of
from jaxqn.solve.result import Result, make_result
from jaxqn.step.interface import Outcome, Problem
from jaxqn.step.space import Space
from jaxqn.step.status import Grade, Status


@record
class SolverState:
    """A solve in progress: a pytree whose structure and dtypes never change. Read it with `Solver.result`."""

    inner: StoredState
    method: Method
    layout: Layout = static()
    value_dtype: Any = static()

    @property
    def done(self) -> Array:
        """Whether the solve has ended, for any reason."""
        return self.inner.status != int(Status.RUNNING)


def _blank(machine: QuasiNewton, problem: Problem) -> StoredState:
    return stored.first(machine.blank(problem))


def _opened(machine: QuasiNewton, state: StoredState, problem: Problem) -> tuple[Stepper, Stepwise]:
    stepper = Stepper(machine, problem)
    return stepper, stored.opened(state, stepper.descent.tolerances.rounding)


def _step(machine: QuasiNewton, state: StoredState, problem: Problem) -> StoredState:
    """Evaluate the next point, and move on. For an objective that is `Outside`, the problem's data are its outputs."""
    stepper, own = _opened(machine, state, problem)
    trial = machine.objective.evaluate(stepper.point(own), problem)
    new = stored.closed(stepper.absorb(own, trial), has_gtol=problem.settings.gtol is not None)
    # A finished solve learns nothing, so its model needs no selecting, which would copy it at every step.
    return select(state.status == int(Status.RUNNING), new, state._replace(model=new.model))


def _ask(machine: QuasiNewton, state: StoredState, problem: Problem) -> list[Array]:
    stepper, own = _opened(machine, state, problem)
    return machine.objective.space.unflatten(stepper.point(own))


@functools.partial(jax.jit, static_argnums=(1, 2, 3))
def _outcome(state: StoredState, space: Space, value_dtype: np.dtype, has_gtol: bool) -> Outcome:
    def read(state: StoredState) -> Outcome:
        outcome = Outcome.of(space, value_dtype, stored.opened(state, rounding=0.0).descent, state.model)
        return outcome._replace(grade=jnp.full_like(outcome.grade, int(Grade.BY_GTOL))) if has_gtol else outcome

    for _ in state.status.shape:
        read = jax.vmap(read)
    return read(state)


@dataclasses.dataclass(frozen=True, eq=False)
class Solver:
    """Pure functions over a `SolverState`, from `jaxqn.solver`. `jax.jit` and `jax.vmap` work on all of them."""

    _fun: Callable[..., Any] | None
    _options: Options

    def init(self, x0: PyTree, *args: Any, warm_start: Result | None = None) -> SolverState:
        """Evaluate the objective at `x0`, and return the first state."""
        posed = pose_minimization(self._objective(), x0, args, self._options, warm_start, stored=True)
        layout, machine, problem = posed.layout, posed.machine, posed.problem
        blank = jitted(_blank, machine)(problem)
        inner = jitted(_step, machine)(blank, problem._replace(x0=(), model=None if warm_start is None else ()))
        return SolverState(inner, cast(problem.settings.method, layout.dtype), layout, machine.objective.dtype)

    def step(self, state: SolverState, *args: Any) -> SolverState:
        """Evaluate the objective once more. A state that is `done` comes back as it is."""
        request = Request(self._options.has_aux, self._options.jac, whole_solve=False)
        traced = in_any_form(lambda args: trace(self._objective(), state.layout, args, request), args)
        step = jitted(_step, machine_for(self._options, traced.objective, state.method))
        return dataclasses.replace(state, inner=step(state.inner, self._problem(state)._replace(data=traced.data)))

    def start(self, x0: PyTree) -> SolverState:
        """Return the state before any evaluation, for `ask` and `tell`."""
        if self._options.has_aux:
            raise ValueError("has_aux does not apply to ask and tell: the caller has the aux already")
        posed = pose_minimization(None, x0, (), self._options, None, stored=True)
        layout, machine, problem = posed.layout, posed.machine, posed.problem
        blank = jitted(_blank, machine)(problem)
        return SolverState(blank, cast(problem.settings.method, layout.dtype), layout, machine.objective.dtype)

    def ask(self, state: SolverState) -> PyTree:
        """Return the point to evaluate next. A state that is `done` gives its solution."""
        return state.layout.skeleton.fill(jitted(_ask, self._caller(state))(state.inner, self._problem(state)))

    def tell(self, state: SolverState, value: Any, grad: PyTree) -> SolverState:
        """Take in the value and the gradient, as `jax.grad` gives it, at the point from `ask`."""
        if np.shape(value) != ():
            raise ValueError(f"the value must be a scalar, not of shape {np.shape(value)}; for a batch use jax.vmap")
        value = value if isinstance(value, jax.Array) else float(value)
        told = [as_array(value, state.value_dtype), *map(as_array, gradient_leaves(state.layout, grad))]
        step = jitted(_step, self._caller(state))
        return dataclasses.replace(state, inner=step(state.inner, self._problem(state)._replace(data=told)))

    def result(self, state: SolverState) -> Result:
        """Return the last accepted point, whether or not the solve has ended."""
        read = _outcome(owned(state.inner), state.layout.space, state.value_dtype, self._options.gtol is not None)
        return make_result(state.layout, state.method, read)

    def _objective(self) -> Callable[..., Any]:
        if self._fun is None:
            raise TypeError("this solver has no objective, so use start, ask and tell, and not init and step")
        return self._fun

    def _caller(self, state: SolverState) -> QuasiNewton:
        """Return the machine whose evaluations the caller makes."""
        if state.done.ndim:
            raise ValueError("ask and tell take one state; for a batch use jax.vmap")
        return machine_for(self._options, Outside(state.layout.space, np.dtype(state.value_dtype)), state.method)

    def _problem(self, state: SolverState) -> Problem:
        options = self._options
        constraints, _ = read_constraints(options.lower, options.upper, options.l1, state.layout)
        settings = settings_of(options, state.layout, state.method, resolve_search(options.search))
        return Problem(x0=(), data=(), settings=settings, constraints=constraints)


def solver(
    fun: Callable[..., Any] | None,
    method: str | Method = "auto",
    line_search: LineSearch | None = None,
    gtol: Real | None = None,
    maxiter: int = 1000,
    has_aux: bool = False,
    history: bool = False,
    *,
    lower: PyTree = None,
    upper: PyTree = None,
    l1: PyTree = None,
    jac: bool | str | Callable[..., PyTree] | None = None,
    hess_inv0: PyTree = None,
    maxfev: int | None = None,
) -> Solver:
    """Return the solver as a state machine that takes one evaluation a step. The options are `minimize`'s.

    With `fun=None` the caller evaluates, through `start`, `ask` and `tell`.

    Example:
        >>> import jaxqn
        >>> solver = jaxqn.solver(lambda x, c: (x - c) ** 2)
        >>> state = solver.init(0.0, 3.0)
        >>> while not state.done:
        ...     state = solver.step(state, 3.0)
        >>> round(float(solver.result(state).x), 3)
        3.0
    """
    if fun is None and jac is not None:
        raise ValueError("jac applies to an objective, and this solver has none: tell takes the gradient")
    lower, upper, l1, hess_inv0 = owned(converted((lower, upper, l1, hess_inv0)))
    options = Options(
        method=method,
        search=line_search,
        gtol=gtol,
        maxiter=maxiter,
        maxfev=maxfev,
        has_aux=has_aux,
        history=history,
        lower=lower,
        upper=upper,
        l1=l1,
        jac=jac,
        hess_inv0=hess_inv0,
    )
    return Solver(fun, options.checked())
