"""The descent and its review, as the machine that a queue runs."""

import dataclasses

import jax.numpy as jnp
from jax import Array

from jaxqn.descent import sharing
from jaxqn.descent.review import Notes, Review
from jaxqn.descent.steps import Descent, Pass, Progress, Terms
from jaxqn.linalg import dot, select, where
from jaxqn.methods.base import Model
from jaxqn.methods.registry import Work, measuring_pays
from jaxqn.methods.single.anchored import anchored, can_anchor, unanchored
from jaxqn.step import history
from jaxqn.step.interface import Machine, Problem, Shared
from jaxqn.step.point import Point
from jaxqn.step.region import region_of
from jaxqn.step.search import Line
from jaxqn.step.status import Grade
from jaxqn.step.tolerances import Tolerances
from jaxqn.verdict.covariance import Covariance

_MISFIT = 10  # an inherited model is poor if its first step is this many times too short or too long


@dataclasses.dataclass(frozen=True)
class QuasiNewton(Machine):
    """The machine behind `minimize` and `minimize_batch`."""

    scales_early: bool  # it may measure scales before its first step
    forms_matrix: bool = False  # it measures the whole Hessian, as error bars need
    may_share: bool = False  # it may start from a Hessian that was measured for a whole batch

    def shares(self, problem: Problem, problems: int) -> bool:
        work = Work(self.objective.cost, problems, self.objective.layered)
        return (
            self.may_share and can_anchor(problem.settings.method) and measuring_pays(self.objective.space.size, work)
        )

    def sketch(self, problem: Problem) -> Array:
        return sharing.sketch(self.objective, problem)

    def measure(self, problem: Problem, problems: Array | int) -> Shared:
        return sharing.measure(self.objective, problem, problems)

    def descent(self, problem: Problem, fitting: Array | bool = False) -> Pass:
        """Return the descent of a problem. One that is `fitting` the shared matrix to its own scale is self-scaled."""
        space = self.objective.space
        if problem.shared is not None:
            method = anchored(problem.settings.method, problem.shared.inverse, fitting)
            problem = problem._replace(settings=problem.settings._replace(method=method))
        return Pass(space, problem, region_of(space, problem.constraints), Tolerances.of(space, self.objective.dtype))

    def blank(self, problem: Problem) -> Descent:
        method = self.descent(problem).problem.settings.method
        shared = problem.shared
        current = self.objective.unevaluated(problem.start(self.objective.space))
        zero = jnp.zeros((), current.x.dtype)
        count = jnp.zeros((), jnp.int32)
        no = jnp.array(False)
        model = method.init(current.x, zero + 1) if problem.model is None else problem.model
        if shared is not None:
            model = method.adopt(model, ~no, shared.inverse)
        bracket = problem.settings.search.start(zero, current.g)._replace(step=zero)
        state = Descent.first(
            problem=problem,
            current=current,
            line=Line(direction=current.g, slope=zero - 1, bracket=bracket, fresh=no),
            model=model,
            progress=Progress(
                decrease=zero,
                best_f=current.f,
                best_grad_max=zero,
                idle=count,
                slow=count,
                noise=zero,
                contradicted=no,
                met_minus_infinity=no,
            ),
            terms=Terms(unbounded_below=current.f - jnp.inf, error=zero, aim=zero + 1),
            notes=Notes(
                beginning=~no,
                scales=jnp.ones_like(current.x) if shared is None else shared.scales,
                last_f=current.f + jnp.inf,
                in_vain=count,
                trusted=no,
                met_gtol=no,
            ),
            learns=no,
            satisfied=no,
            stuck=no,
            on_a_tail=no,
            covariance=Covariance.unknown(current.x) if self.errors else None,
            history=None,
        )
        return history.begun(self.history, state, method.diagnostics(model))

    def load(self, state: Descent, problem: Problem, now: Array) -> Descent:
        blank = self.blank(problem)
        cold = problem.model is None and problem.shared is None
        # The first review resets a model that is cold. Only a history would show the last problem's before that.
        model = state.model if cold and self.history is None else blank.model
        if (sequel := problem.sequel) is not None:
            model = select(sequel.keeps_model, state.model, model)
            blank = blank._replace(
                progress=blank.progress._replace(decrease=where(sequel.warm, state.progress.decrease, 0)),
                notes=blank.notes._replace(
                    scales=state.notes.scales, trusted=sequel.keeps_model & (state.grade == int(Grade.STRICT))
                ),
            )
        return select(now, blank._replace(model=model), state)

    def evaluate(self, state: Descent, problem: Problem) -> Point:
        return self.objective.evaluate(self.descent(problem).trial_point(state), problem)

    def absorb(self, state: Descent, problem: Problem, trial: Point) -> Descent:
        if problem.shared is None:
            return self.descent(problem).run(state, trial)
        return sharing.run(self.descent(problem, sharing.is_fitting(state)), problem.shared, state, trial)

    def review(self, state: Descent, problem: Problem) -> Descent:
        return Review(self.descent(problem), self.objective, self.forms_matrix, self.scales_early).run(state)

    def briefer(self, problem: Problem) -> Machine | None:
        return Confirming(**vars(self)) if problem.settings.gtol is None and not self.errors else None

    def kept(self, model: Model) -> Model:
        return super().kept(unanchored(model))

    def misfits(self, state: Descent, trial: Point) -> Array:
        line = state.line
        sy = dot(trial.x - state.current.x, trial.g - state.current.g)
        bend = -sy / (line.bracket.step**2 * line.slope)  # 1 for Newton's step
        return (state.nfev == 1) & ~line.fresh & ~((bend > 1 / _MISFIT) & (bend < _MISFIT))

    def intricate(self, problem: Problem) -> bool:
        return bool(problem.settings.method.intricate)


class Confirming(QuasiNewton):
    """The machine for problems that the shared matrix leads straight to a strict minimum."""

    def review(self, state: Descent, problem: Problem) -> Descent:
        return Review(self.descent(problem), self.objective, self.forms_matrix, self.scales_early).confirm(state)
