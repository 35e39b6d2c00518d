"""What the least-squares machines share: their state, and all of a machine but its steps."""

import dataclasses
from typing import Any, NamedTuple, Protocol, Self

import jax.numpy as jnp
from jax import Array

from jaxqn.fit.model import FIRST_DAMPING, Sample
from jaxqn.linalg import eye, select, where
from jaxqn.methods.dense import DenseModel
from jaxqn.step import history
from jaxqn.step.history import History
from jaxqn.step.interface import Machine, Objective, Outcome, Problem
from jaxqn.step.point import Point
from jaxqn.step.region import Box, Region, region_of
from jaxqn.step.status import Status
from jaxqn.step.tolerances import Tolerances
from jaxqn.verdict.covariance import Covariance
from jaxqn.verdict.judge import Standing


class SumOfSquares(Objective, Protocol):
    """An objective that is a loss of residuals."""

    @property
    def count(self) -> int:
        """The number of real residuals."""

    def sample(self, x: Array, problem: Problem, mended: bool = True) -> Sample:
        """Return the residuals and their Jacobian at a flat point."""


class Fit(NamedTuple):
    """A least-squares solve in progress."""

    current: Point
    first_f: Array
    work: Any  # what its kind of steps carry
    model: Array | None  # about (JᵀJ)⁻¹ at the end, if that is to be kept
    covariance: Covariance | None
    paused: Array
    status: Array
    nit: Array
    nfev: Array
    history: dict[str, Array] | None

    def standing(self, energy: Array) -> Standing:
        """Return where the fit stands, before any review has refused it."""
        no = jnp.array(False)
        return Standing(
            height=self.current.f.astype(energy.dtype),
            decrease=jnp.abs(self.first_f - self.current.f).astype(energy.dtype),
            energy=energy,
            noise=jnp.zeros_like(energy),
            grad_max=self.current.grad_max,
            slow=jnp.zeros_like(self.nit),
            last_chance=no,
            fruitless=no,
        )


def free_variables(region: Region, point: Point) -> Array:
    """Tell which variables no bound holds."""
    if not isinstance(region, Box):
        return jnp.ones(len(point.x), bool)
    return ~region.edge(point.x) | (region.gradient(point) != 0) | (point.g == 0) & (region.lower < region.upper)


@dataclasses.dataclass(frozen=True)
class FitMachine:
    """A least-squares machine, less its steps. `interface.Machine` describes the methods."""

    objective: SumOfSquares
    history: History | None
    errors: bool | str
    errors_on_bounds: bool
    keep_model: bool = False

    @property
    def tolerances(self) -> Tolerances:
        """Those of one variable, however many there are: with the Jacobian, more digits cost only a step."""
        return Tolerances.of(self.objective.space, self.objective.dtype)._replace(variables=1)

    def region(self, problem: Problem) -> Region:
        return region_of(self.objective.space, problem.constraints)

    def for_errors(self, problem: Problem) -> Problem:
        """Return the problem as its error bars see it."""
        return problem._replace(constraints=None) if self.errors_on_bounds else problem

    def first_work(self, x: Array) -> Any:
        """Return what the steps carry, before they have evaluated x."""
        raise NotImplementedError

    def keeping(self, state: Fit, now: Array, inverse: Array, covariance: Covariance | None) -> Fit:
        """Keep `now` what is wanted of the last Jacobian."""
        model = where(now, inverse, state.model) if state.model is not None else None
        return state._replace(model=model, covariance=select(now, covariance, state.covariance))

    def blank(self, problem: Problem) -> Fit:
        x = self.region(problem).clip(problem.start(self.objective.space))
        current = self.objective.unevaluated(x)
        count = jnp.zeros((), jnp.int32)
        state = Fit(
            current=current,
            first_f=current.f,
            work=self.first_work(x),
            model=eye(x) if self.keep_model else None,
            covariance=Covariance.unknown(x) if self.errors else None,
            paused=jnp.array(False),
            status=count + int(Status.RUNNING),
            nit=count,
            nfev=count,
            history=None,
        )
        return history.begun(self.history, state, {"damping": jnp.full((), FIRST_DAMPING, x.dtype)})

    def load(self, state: Fit, problem: Problem, now: Array) -> Fit:
        return select(now, self.blank(problem), state)

    def outcome(self, state: Fit) -> Outcome:
        outcome = Outcome.of(self.objective.space, self.objective.dtype, state, self.kept(state.model))
        return outcome._replace(covariance=state.covariance and state.covariance.shaped(self.objective.space))

    def kept(self, model: Array | None) -> DenseModel | None:
        if model is None:
            return None
        return DenseModel(where(jnp.isfinite(model).all(), model, eye(model)), jnp.array(False), {})

    def keeping_model(self) -> Self:
        return dataclasses.replace(self, keep_model=True)

    def quicker(self) -> Machine | None:
        return None

    def misfits(self, state: Fit, trial: Sample) -> bool:
        return False

    def intricate(self, problem: Problem) -> bool:
        return True
