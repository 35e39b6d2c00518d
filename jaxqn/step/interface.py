"""What every machine takes in and gives out, and all that `batch/` knows of one."""

import dataclasses
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple, Protocol, Self

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxqn._pytrees import PyTree, record
from jaxqn.linalg import quotient, select, where
from jaxqn.methods.base import Model
from jaxqn.programs.capture import Program
from jaxqn.step.history import History
from jaxqn.step.point import Point
from jaxqn.step.region import Constraints
from jaxqn.step.space import Space
from jaxqn.step.status import NO_GAP, Grade, Status

NO_LIMIT = 2**31 - 1  # the most that a count of steps or evaluations can hold
UNFINISHED = -2  # the status that a quicker machine gives. No user sees it
HELD = -3  # and the one that a briefer machine gives
_LONG_SOLVE = 200  # steps, before which a solve cannot be called slow


class Settings(NamedTuple):
    """The options that can change without recompiling, in the solve's dtypes."""

    method: Any  # a `Method`
    search: Any  # a `LineSearch`, or None for least squares
    gtol: Array | None
    maxiter: Array
    maxfev: Array | None = None


class Sequel(NamedTuple):
    """How a problem follows the one that its state last held."""

    warm: Array  # it starts from `x`, and not from its own start
    keeps_model: Array
    x: Array
    spent: Array  # evaluations made for it already


class Shared(NamedTuple):
    """The curvature of one problem of a batch, at the start that all have."""

    inverse: Array  # of the Hessian
    scales: Array  # 1 / sqrt(its diagonal)
    usable: Array  # it is clearly positive definite
    spent: Array  # each problem's share of the products that it took


class Problem(NamedTuple):
    """Everything that can differ between the problems of a batch."""

    x0: Sequence[Array]
    data: Sequence[Array]
    settings: Settings
    model: Model = None  # to start warm from
    constraints: Constraints | None = None
    f_scale: Array | None = None  # of a robust loss
    loosening: Any = None  # a fit's `Loosening`
    sequel: Sequel | None = None
    shared: Shared | None = None

    def evaluations_left(self, nfev: Array) -> Array:
        """Return how many more evaluations may be made."""
        if self.settings.maxfev is None:
            return jnp.full_like(nfev, NO_LIMIT)
        return self.settings.maxfev - nfev - (0 if self.sequel is None else self.sequel.spent)

    def at_limit(self, state: "State") -> Array:
        """Tell whether the steps or the evaluations have run out."""
        out_of_steps = state.nit >= self.settings.maxiter
        return out_of_steps if self.settings.maxfev is None else out_of_steps | (self.evaluations_left(state.nfev) <= 0)

    def near_limit(self, state: "State") -> Array:
        """Tell whether three quarters of the steps of a long solve have been taken."""
        return state.nit >= jnp.maximum(self.settings.maxiter - quotient(self.settings.maxiter, 4), _LONG_SOLVE)

    def start(self, space: Space) -> Array:
        """Return the flat point to start from."""
        x = space.flatten(self.x0)
        return x if self.sequel is None else where(self.sequel.warm, self.sequel.x, x)


class Objective(Protocol):
    """A traced function of a flat point. Equal ones share their compiled solvers."""

    space: Space
    dtype: np.dtype  # of the value
    cost: int  # of an evaluation, in multiply-adds
    cost_is_known: bool
    slow_to_compile: bool  # so a solver should hold as few copies of it as can be
    calls_out: bool  # to code that XLA does not compile
    effectful: bool  # running it does more than give its outputs
    self_contained: bool  # its code holds no callback and no array, so that it may be stored
    exact: bool  # its gradient and its Hessian, as JAX derives them, are sure to be those of its values
    analytic: bool  # it is one smooth formula, with no cases
    layered: bool  # it multiplies matrices that both depend on x, as a network does
    products: Program | None  # exact ones with its Hessian, if JAX can give them

    def value(self, x: Array, problem: Problem) -> Array:
        """Return the value alone."""

    def evaluate(self, x: Array, problem: Problem) -> Point:
        """Return the value, the gradient and the aux."""

    def linearized(self, x: Array, problem: Problem) -> tuple[Array, Callable[[Array], Array] | None]:
        """Return the gradient, and the product with the Hessian if that can be had exactly."""

    def unevaluated(self, x: Array) -> Point:
        """Return a point of the right types that holds nothing but x."""


@record
class State:
    """What every solve in progress has. One that is all zeros is finished."""

    current: Point  # the last accepted point
    started: Array  # the next trial is a step, and not a point to start from
    paused: Array  # it waits for a review
    status: Array
    grade: Array
    gap: Array  # how far f has been measured to be above the minimum, or `NO_GAP`
    nit: Array
    nfev: Array
    model: Model
    covariance: Any  # None, unless the solve is to measure it
    history: dict[str, Array] | None

    @classmethod
    def first(cls, problem: Problem, current: Point, **own: Any) -> Self:
        """Return the state before any evaluation, given the rest of its fields."""
        no = jnp.array(False)
        count = jnp.int32(0)
        status = jnp.int32(Status.RUNNING)
        grade = jnp.int32(Grade.NONE if problem.settings.gtol is None else Grade.BY_GTOL)
        gap = jnp.full((), NO_GAP, current.x.dtype)
        return cls(current, started=no, paused=no, status=status, grade=grade, gap=gap, nit=count, nfev=count, **own)

    def _replace(self, **fields: Any) -> Self:
        return dataclasses.replace(self, **fields)


def running(state: State) -> Array:
    """Tell whether a solve goes on."""
    return state.status == int(Status.RUNNING)


def descending(state: State) -> Array:
    """Tell whether a solve wants a pass."""
    return running(state) & ~state.paused


def paused(state: State) -> Array:
    """Tell whether a solve wants a review."""
    return running(state) & state.paused


class Outcome(NamedTuple):
    """What is kept of a finished solve."""

    x: Sequence[Array]
    fun: Array
    jac: Sequence[Array]
    aux: PyTree
    status: Array
    grade: Array
    gap: Array
    nit: Array
    nfev: Array
    history: dict[str, Array] | None
    model: Model
    covariance: Any = None  # if the solve has measured it

    @classmethod
    def of(cls, space: Space, value_dtype: np.dtype, state: State, model: Model) -> "Outcome":
        """Return a state's current point in the user's types."""
        current = state.current
        return cls(
            x=space.unflatten(current.x),
            fun=current.f.astype(value_dtype),
            jac=space.unflatten(current.g, gradient=True),
            aux=current.aux,
            status=state.status,
            grade=state.grade,
            gap=state.gap,
            nit=state.nit,
            nfev=state.nfev,
            history=state.history,
            model=model,
            covariance=state.covariance and state.covariance.shaped(space),
        )


@dataclasses.dataclass(frozen=True)
class Machine:
    """A solver as pure transitions. It is hashable, and a change to it recompiles.

    Most of a solve is cheap *passes*, of one evaluation each. Now and then it pauses for a *review*.
    """

    objective: Objective
    history: History | None
    errors: bool | str  # it gives error bars
    keep_model: bool  # in its outcomes

    def blank(self, problem: Problem) -> Any:
        """Return the `State` before the first evaluation."""
        raise NotImplementedError

    def load(self, state: Any, problem: Problem, now: Array) -> Any:
        """Begin another problem if `now`."""
        return select(now, self.blank(problem), state)

    def evaluate(self, state: Any, problem: Problem) -> Any:
        """Choose the next point, and return what the objective gives there."""
        raise NotImplementedError

    def absorb(self, state: Any, problem: Problem, trial: Any) -> Any:
        """Move on from that. A state that is paused or finished stays as it is."""
        raise NotImplementedError

    def review(self, state: Any, problem: Problem) -> Any:
        """Take a paused state further: to its end, or to its next pass. Any other stays as it is."""
        raise NotImplementedError

    def outcome(self, state: State) -> Outcome:
        """Return what is kept of a state."""
        return Outcome.of(self.objective.space, self.objective.dtype, state, self.kept(state.model))

    def kept(self, model: Model) -> Model:
        """Return a state's model of the inverse Hessian as an outcome is to have it, or None."""
        return model if self.keep_model else None

    def shares(self, problem: Problem, problems: int) -> bool:
        """Tell whether it pays to `measure` for so many problems, if they are alike."""
        return False

    def sketch(self, problem: Problem) -> Array:
        """Return each variable's curvature, roughly and cheaply, to choose the problem to `measure` by."""
        raise NotImplementedError

    def measure(self, problem: Problem, problems: Array | int) -> Shared:
        """Return what one of so many problems tells of them all."""
        raise NotImplementedError

    def quicker(self) -> "Machine | None":
        """Return one that compiles sooner and takes the same steps, but leaves hard problems `UNFINISHED`."""
        return None

    def briefer(self, problem: Problem) -> "Machine | None":
        """Return one with the same states, whose review only confirms a plain minimum, and so compiles sooner.

        Any other state that has paused is left as it is but for the status `HELD`, and this machine can go on with it.
        """
        return None

    def misfits(self, state: Any, trial: Any) -> Array | bool:
        """Tell whether an evaluation shows that a model which was inherited along a chain is a poor one."""
        return False

    def intricate(self, problem: Problem) -> bool:
        """Tell whether a pass is hundreds of tiny operations, whose overhead a few lanes can share."""
        return True
