"""A user's residuals, traced with their Jacobian, as the objective of a least-squares machine."""

import dataclasses
import functools
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxqn._pytrees import PyTree
from jaxqn.fit import losses
from jaxqn.fit.model import Sample
from jaxqn.linalg import dot, eps, eye, where
from jaxqn.posing.calling import flat_residuals
from jaxqn.posing.layout import Layout
from jaxqn.posing.objective import Function, TracedObjective
from jaxqn.step.interface import Problem
from jaxqn.step.point import Point
from jaxqn.step.region import region_of
from jaxqn.step.tolerances import ROUNDING_UNITS, SLIGHT
from jaxqn.verdict.scales import sizes_of
from jaxqn.xla.control import branch
from jaxqn.xla.hints import once

_POWERS = {"pow", "sqrt", "rsqrt", "cbrt"}  # whose derivative at 0 is infinite


@dataclasses.dataclass(frozen=True, kw_only=True)
class Residuals(TracedObjective):
    """An objective whose program gives the flat residuals and their Jacobian, and not a value and a gradient."""

    loss: str

    @staticmethod
    def checked(layout: Layout, output: PyTree) -> Array:
        return flat_residuals(layout, output)

    @staticmethod
    def differentiated(function: Function, mode: str, x: Array) -> tuple[Array, Array, Any]:
        """Return the residuals, their Jacobian's transpose and the aux: forward, unless a `custom_vjp` forbids that."""
        try:
            return jax.vmap(lambda v: jax.jvp(function, (x,), (v,), has_aux=True), out_axes=(None, 0, None))(eye(x))
        except TypeError as error:
            if "custom_vjp" not in str(error):
                raise
        r, pull, aux = jax.vjp(function, x, has_aux=True)
        places = jnp.arange(len(r))
        return r, lax.map(lambda i: pull((places == i).astype(r.dtype))[0], places).T, aux

    @property
    def robust(self) -> bool:
        """Whether its loss has an `f_scale`."""
        return self.loss in losses.ROBUST

    @property
    def count(self) -> int:
        """The number of real residuals."""
        return losses.observations(self.loss, self.program.out_types[0].shape[0])

    def _widened(self, r: Array) -> Array:
        return r if r.dtype == jnp.float64 else r.astype(self.space.dtype)

    def sample(self, x: Array, problem: Problem, mended: bool = True, checked: bool = False) -> Sample:
        """Return the residuals and their Jacobian at a flat point.

        Differences take the place of entries that are NaN if it is `mended`, and of wrong columns if it is `checked`.
        """
        output, Jt, aux = self.outputs(x, problem.data)
        if mended and self.primitives & _POWERS:
            Jt = self._mended(x, problem, output, Jt)
        if checked and not self.exact:
            Jt = self._checked(x, problem, output, Jt)
        weighed = losses.weighed(self.loss, self._widened(output), once(Jt).astype(x.dtype), problem.f_scale)
        sample = Sample(
            point=self.unevaluated(x),
            r=weighed.r.astype(x.dtype),
            Jt=weighed.Jt,
            slope=None if weighed.slope is None else weighed.slope.astype(x.dtype),
            bend=None if weighed.bend is None else weighed.bend.astype(x.dtype),
        )
        g = dot(sample.Jt, sample.pull)
        return sample._replace(point=Point.at(self.space, x, weighed.f, g, self.aux.unflatten(map(jnp.asarray, aux))))

    def _differences(self, x: Array, problem: Problem, output: Array, sizes: Array) -> Array:
        """Return the Jacobian's transpose by differences, inside the box, for variables of some `sizes`."""
        region = region_of(self.space, problem.constraints)
        move = region.inward(x, eps(x) ** 0.5 * sizes)

        def difference(unit: Array) -> Array:
            beside = region.clip(x + unit * move)
            change = self.first_output(beside, problem.data) - output
            step = dot(unit, beside - x).astype(change.dtype)
            return where(step == 0, 0, change / step)

        return lax.stop_gradient(lax.map(difference, eye(x)))

    def _mended(self, x: Array, problem: Problem, output: Array, Jt: Array) -> Array:
        """Put differences in the place of NaN. JAX gives ∞·0 for a power of a base that is 0, as a dose may be."""

        def mend() -> Array:
            sizes = where(x == 0, 1, jnp.abs(x))
            return where(jnp.isnan(Jt), self._differences(x, problem, output, sizes).astype(Jt.dtype), Jt)

        return branch(jnp.isnan(Jt).any(), mend, Jt)

    def _checked(self, x: Array, problem: Problem, output: Array, Jt: Array) -> Array:
        """Replace each column that differs from its differences, if those agree over two lengths of step.

        A gradient can be right though J is not, as when `stop_gradient` hides coefficients that are solved for.
        """

        def lengths(rows: Array) -> Array:
            return jnp.linalg.norm(rows, axis=-1).astype(x.dtype)

        sizes = sizes_of(x, where(lengths(Jt) > 0, 1 / lengths(Jt), 1))
        differences = functools.partial(self._differences, x, problem, output)
        short, long = lax.map(differences, jnp.stack([sizes, ROUNDING_UNITS * sizes])).astype(Jt.dtype)
        wrong = lengths(long - Jt) > SLIGHT * lengths(Jt) + 2 * lengths(long - short)
        return where(wrong[:, None], long, Jt)

    def value(self, x: Array, problem: Problem) -> Array:
        output = self._widened(self.first_output(x, problem.data))
        return losses.weighed(self.loss, output, jnp.zeros((0, len(output)), x.dtype), problem.f_scale).f

    def evaluate(self, x: Array, problem: Problem) -> Point:
        return self.sample(x, problem).point
