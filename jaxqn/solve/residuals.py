"""A user's residuals, traced with their Jacobian, as the objective of a least-squares machine."""

import dataclasses
from collections.abc import Sequence
from typing import Any

import jax.numpy as jnp
from jax import Array

from jaxqn.fit.losses import weighed
from jaxqn.fit.model import Sample
from jaxqn.linalg import dot
from jaxqn.linalg.hints import once
from jaxqn.solve.objective import Objective
from jaxqn.step.line import Point


@dataclasses.dataclass(frozen=True)
class Residuals(Objective):
    """An objective whose program gives the flat residuals in the place of the value. Its data end with `f_scale`."""

    loss: str = "linear"

    @classmethod
    def of(cls, objective: Objective, loss: str) -> "Residuals":
        """Give traced residuals their loss."""
        return cls(*(getattr(objective, field.name) for field in dataclasses.fields(objective)), loss)  # type: ignore[arg-type,call-arg]

    @property
    def count(self) -> int:
        """The number of real residuals."""
        return self.program.out_types[0].shape[0]

    @property
    def exact(self) -> bool:
        """Whether its Jacobian is sure to be that of its values."""
        custom = {"custom_jvp_call", "custom_vjp_call", "stop_gradient", "floor", "ceil", "round"}
        return not (self.expired or self.foreign or self.primitives & custom)

    def sample(self, x: Array, data: Sequence[Array]) -> Sample:
        """Return the residuals and their Jacobian at a flat point."""
        r, Jt, aux = self.outputs(x, data[:-1])
        Jt = once(Jt)
        f, *weights = weighed(self.loss, r if r.dtype == jnp.float64 else r.astype(x.dtype), data[-1])
        narrowed: list[Any] = [v if v is None else v.astype(x.dtype) for v in (r, Jt, *weights)]
        sample = Sample(self.unevaluated(x), *narrowed)
        g = dot(sample.Jt, sample.pull)
        return sample._replace(point=Point.at(self.space, x, f, g, self.aux.unflatten(map(jnp.asarray, aux))))

    def evaluate(self, x: Array, data: Sequence[Array]) -> Point:
        """Return the value, the gradient and the aux at a flat point."""
        return self.sample(x, data).point
