"""What every machine takes in and gives out, and all that `batch/` knows of one."""

from collections.abc import Callable, Sequence
from typing import Any, NamedTuple, Protocol

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxqn._pytrees import PyTree
from jaxqn.linalg import where
from jaxqn.methods.base import Model
from jaxqn.programs.capture import Program
from jaxqn.step.point import Point
from jaxqn.step.region import Constraints
from jaxqn.step.space import Space
from jaxqn.step.status import Status

NO_LIMIT = 2**31 - 1  # the most that a count of steps or evaluations can hold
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


class Problem(NamedTuple):
    """Everything that can differ between the problems of a batch."""

    x0: Sequence[Array]
    data: Sequence[Array]
    settings: Settings
    model: Model = None  # to start warm from
    constraints: Constraints | None = None
    f_scale: Array | None = None  # of a robust loss
    sequel: Sequel | None = None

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
        return state.nit >= jnp.maximum(self.settings.maxiter - self.settings.maxiter // 4, _LONG_SOLVE)

    def start(self, space: Space) -> Array:
        """Return the flat point to start from."""
        x = space.flatten(self.x0)
        return x if self.sequel is None else where(self.sequel.warm, self.sequel.x, x)


class Objective(Protocol):
    """A traced function of a flat point. Equal ones share their compiled solvers."""

    @property
    def space(self) -> Space:
        """The variables."""

    @property
    def dtype(self) -> np.dtype:
        """The dtype of the value."""

    @property
    def cost(self) -> int:
        """The work of an evaluation, in multiply-adds."""

    @property
    def plain(self) -> bool:
        """Whether that cost can be believed."""

    @property
    def calls_out(self) -> bool:
        """Whether it calls code that XLA does not compile."""

    @property
    def effectful(self) -> bool:
        """Whether running it does more than give its outputs."""

    @property
    def exact(self) -> bool:
        """Whether its gradient is sure to be that of its values."""

    @property
    def analytic(self) -> bool:
        """Whether it is one smooth formula, with no cases."""

    @property
    def products(self) -> Program | None:
        """The program of exact products with its Hessian, if JAX can give them."""

    def value(self, x: Array, problem: Problem) -> Array:
        """Return the value alone."""

    def evaluate(self, x: Array, problem: Problem) -> Point:
        """Return the value, the gradient and the aux."""

    def linearized(self, x: Array, problem: Problem) -> tuple[Array, Callable[[Array], Array] | None]:
        """Return the gradient, and the product with the Hessian if that can be had exactly."""

    def unevaluated(self, x: Array) -> Point:
        """Return a point of the right types that holds nothing but x."""


class State(Protocol):
    """A solve in progress: a named tuple of arrays. One that is all zeros is finished."""

    @property
    def current(self) -> Point:
        """The last accepted point."""

    @property
    def paused(self) -> Array:
        """Whether it waits for a review."""

    @property
    def status(self) -> Array:
        """A `Status` value."""

    @property
    def nit(self) -> Array:
        """The number of accepted steps."""

    @property
    def nfev(self) -> Array:
        """The number of evaluations."""

    @property
    def history(self) -> dict[str, Array] | None:
        """The record of its steps."""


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
            nit=state.nit,
            nfev=state.nfev,
            history=state.history,
            model=model,
        )


class Machine(Protocol):
    """A solver as pure transitions. It is hashable, and a change to it recompiles.

    Most of a solve is cheap *passes*, of one evaluation each. Now and then it pauses for a *review*.
    """

    @property
    def objective(self) -> Objective:
        """What it minimizes."""

    def blank(self, problem: Problem) -> Any:
        """Return the `State` before the first evaluation."""

    def load(self, state: Any, problem: Problem, now: Array) -> Any:
        """Begin another problem if `now`."""

    def evaluate(self, state: Any, problem: Problem) -> Any:
        """Choose the next point, and return what the objective gives there."""

    def absorb(self, state: Any, problem: Problem, trial: Any) -> Any:
        """Move on from that. A state that is paused or finished stays as it is."""

    def review(self, state: Any, problem: Problem) -> Any:
        """Take a paused state further: to its end, or to its next pass. Any other stays as it is."""

    def outcome(self, state: Any) -> Outcome:
        """Return what is kept of a state."""

    def kept(self, model: Model) -> Model:
        """Return a state's model of the inverse Hessian as an outcome is to have it, or None."""

    def keeping_model(self) -> "Machine":
        """Return the same machine, with a model in its outcomes. Derivatives need one."""

    def quicker(self) -> "Machine | None":
        """Return one that compiles sooner and takes the same steps, but leaves hard problems `UNFINISHED`."""

    def misfits(self, state: Any, trial: Any) -> Array | bool:
        """Tell whether an evaluation shows that a model which was inherited along a chain is a poor one."""

    def intricate(self, problem: Problem) -> bool:
        """Tell whether a pass is hundreds of tiny operations, whose overhead a few lanes can share."""


UNFINISHED = -2  # the status that a quicker machine gives. No user sees it
