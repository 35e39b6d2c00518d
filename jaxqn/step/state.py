"""What goes into the state machine, what it carries, and what comes out."""

from collections.abc import Sequence
from typing import Any, NamedTuple, Protocol

from jax import Array

from jaxqn._settings import PyTree
from jaxqn.methods.base import Method, Model
from jaxqn.searches.base import LineSearch
from jaxqn.step.box import Limits
from jaxqn.step.line import Line, Point
from jaxqn.step.space import Space
from jaxqn.step.status import Status
from jaxqn.step.stopping import Watch


class Objective(Protocol):
    """What the machine needs of an objective. Equal ones share their compiled solvers."""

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

    def evaluate(self, x: Array, data: Sequence[Array]) -> Point:
        """Return the value, the gradient and the aux at a flat point."""

    def unevaluated(self, x: Array) -> Point:
        """Return a point of the right types that holds nothing but x."""


class Settings(NamedTuple):
    """The options that can change without recompiling, in the solve's dtypes."""

    method: Method
    search: LineSearch
    gtol: Array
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


class State(NamedTuple):
    """A solve in progress. Users checkpoint it, so its leaves may not change."""

    here: Point
    line: Line
    model: Model
    watch: Watch
    status: Array
    nit: Array
    nfev: Array
    history: dict[str, Array] | None

    @property
    def running(self) -> Array:
        """Whether the solve goes on."""
        return self.status == int(Status.RUNNING)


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
