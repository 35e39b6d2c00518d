"""What every machine takes in and gives out, and all that `batch/` knows of one."""

from collections.abc import Sequence
from typing import Any, NamedTuple, Protocol, TypeVar

from jax import Array

from jaxqn._settings import PyTree
from jaxqn.linalg import where
from jaxqn.methods.base import Model
from jaxqn.step.box import Limits
from jaxqn.step.line import Point
from jaxqn.step.space import Space
from jaxqn.step.status import Status


class Objective(Protocol):
    """A traced function of a flat point. Equal ones share their compiled solvers."""

    @property
    def space(self) -> Space:
        """The variables."""

    @property
    def dtype(self) -> Any:
        """The dtype of the value."""

    @property
    def cost(self) -> int:
        """The work of an evaluation, in multiply-adds."""

    @property
    def plain(self) -> bool:
        """Whether that cost can be believed."""

    @property
    def foreign(self) -> bool:
        """Whether it calls code that XLA does not compile."""

    @property
    def effectful(self) -> bool:
        """Whether running it does more than give its outputs."""

    def evaluate(self, x: Array, data: Sequence[Array]) -> Point:
        """Return the value, the gradient and the aux at a flat point."""

    def unevaluated(self, x: Array) -> Point:
        """Return a point of the right types that holds nothing but x."""


class Settings(NamedTuple):
    """The options that can change without recompiling, in the solve's dtypes."""

    method: Any  # a `Method` and a `LineSearch`, or None for a machine that has no use for them
    search: Any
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
    model: Model  # to start warm from, or None
    limits: Limits | None = None
    sequel: Sequel | None = None

    def exhausted(self, nfev: Array) -> Array | bool:
        """Tell whether the evaluations have run out."""
        spent = 0 if self.sequel is None else self.sequel.spent
        return self.settings.maxfev is not None and nfev + spent >= self.settings.maxfev

    def start(self, space: Space) -> Array:
        """Return the flat point to start from."""
        x = space.flatten(self.x0)
        return x if self.sequel is None else where(self.sequel.warm, self.sequel.x, x)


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

    @classmethod
    def of(cls, space: Space, value_dtype: Any, state: Any, model: Model) -> "Outcome":
        """Return a state's current point in the user's types."""
        here = state.here
        x, jac = space.unflatten(here.x), space.unflatten(here.g, gradient=True)
        return cls(
            x, here.f.astype(value_dtype), jac, here.aux, state.status, state.nit, state.nfev, state.history, model
        )


S = TypeVar("S", bound="State")


class State(Protocol):
    """A solve in progress: a named tuple of arrays. One that is all zeros is finished."""

    @property
    def here(self) -> Point:
        """The last accepted point."""

    @property
    def status(self) -> Array:
        """A `Status` value."""

    @property
    def nit(self) -> Array:
        """The number of accepted steps."""

    @property
    def nfev(self) -> Array:
        """The number of evaluations."""

    def _replace(self: S, **fields: Any) -> S: ...


def running(state: Any) -> Array:
    """Tell whether a solve goes on."""
    return state.status == int(Status.RUNNING)


class Machine(Protocol):
    """A solver as pure transitions, with one evaluation a pass. It is hashable, and a change to it recompiles."""

    @property
    def objective(self) -> Objective:
        """What it minimizes."""

    def blank(self, problem: Problem) -> Any:
        """Return the `State` before the first evaluation."""

    def load(self, state: Any, problem: Problem, now: Array) -> Any:
        """Begin another problem if `now`."""

    def evaluate(self, state: Any, problem: Problem) -> Any:
        """Choose the next point, and return what the objective gives there."""

    def absorb(self, state: Any, problem: Problem, there: Any) -> Any:
        """Move on from that. A state that is finished keeps its outcome."""

    def outcome(self, state: Any) -> Outcome:
        """Return what is kept of a state."""

    def model(self, state: Any) -> Model:
        """Return the model of the inverse Hessian that an outcome is to have, or None."""

    def keeping_model(self) -> "Machine":
        """Return the same machine, with a model in its outcomes. Derivatives need one."""

    def misfits(self, state: Any, there: Any) -> Array | bool:
        """Tell whether an evaluation shows that a model which was inherited along a chain is a poor one."""

    def intricate(self, problem: Problem) -> bool:
        """Tell whether a pass is hundreds of tiny operations, whose overhead a few lanes can share."""
