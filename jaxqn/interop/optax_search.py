"""One whole line search inside an optax update, from the pieces of `step/search.py`."""

from collections.abc import Callable
from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxqn.interop.incoming import AddedTerm
from jaxqn.linalg import dot, select, where
from jaxqn.methods.base import Method, Model
from jaxqn.searches.base import LineSearch
from jaxqn.step.point import Point
from jaxqn.step.region import Free, Reached, Region
from jaxqn.step.search import Line, descends, first_scale, judge_trial, preconditioned_length
from jaxqn.step.space import Space
from jaxqn.xla.hints import once, packed_loop

_DOUBT_AFTER = 3  # rejected trials, after which the value that was handed in is checked


def aim(
    method: Method,
    model: Model,
    g: Array,
    aimed: Array,
    allowed: Callable[[Array], Array],
    cold: Array,
    failed: Array,
    guarded: bool,
) -> tuple[Model, Array, Array]:
    """Return the model, the direction -H·aimed, and whether the model has just started again.

    It does if it is `cold`, if its last search `failed`, or if it leads uphill. It then keeps its overall size,
    if that makes a step shorter than the first one of all. A search that is not `guarded` never starts again.
    """
    direction = allowed(-method.apply(model, aimed))
    slope = dot(g, direction)
    fresh = cold | (failed | ~descends(slope) if guarded else False)
    downhill = where(cold, aimed, g)
    length = preconditioned_length(method, downhill)
    scale = first_scale(method, length, guarded)
    usual = jnp.abs(slope) / length / length
    scale = where(~cold & descends(-usual) & (usual < scale), usual, scale)
    fresh &= jnp.isfinite(length)
    direction = where(fresh, allowed(-scale * method.seed(downhill)), direction)
    return method.reset(model, fresh, g, scale), direction, fresh


class Searched(NamedTuple):
    """A search, and its last trial."""

    line: Line
    step: Array
    own: Point  # as the loss gives it
    excess: Array
    noise: Array
    accepted: Array
    over: Array
    evaluations: Array


class Searcher(NamedTuple):
    """The search of one update."""

    search: LineSearch
    space: Space
    region: Region
    evaluate: Callable[[Array], Point]
    added: AddedTerm | None
    params: Array  # which may be outside the box

    def seen(self, own: Point) -> Point:
        """Return a point as the search sees it, with what earlier links of the chain add."""
        return own if self.added is None else self.added.onto(self.space, own)

    def update(self, x: Array, line: Line) -> Array:
        """Return the update that takes the parameters to the line's trial point from x.

        A sum that rounding would put outside the box is moved just inside, and the next update can reach the bound.
        """
        if isinstance(self.region, Free):
            return self.space.rounded(once(line.bracket.step * line.direction))
        update = self.space.rounded(self.region.trial_point(self.space, x, line.ray) - self.params)
        reached = self.space.rounded(self.params + update)
        return self.space.rounded(
            update + jnp.sign(self.region.clip(reached) - reached) * self.space.eps * jnp.abs(update)
        )

    def reached(self, current: Point, line: Line, own: Point) -> Reached:
        """Measure a trial."""
        near = jnp.full_like(line.slope, self.space.eps**0.5)
        return self.region.reached(self.space, current, line.ray, self.seen(own), near)

    def run(self, line: Line, current: Point, own: Point, error: Array, handed_in: Array | bool) -> Searched:
        """Search to the end. If the point was `handed_in`, and the search does badly, it is evaluated afresh.

        That is a trial of no length. If its value is not the one that was handed in, the loss has changed, and the
        search is over. One that fails ends with that trial too, so that its last point is always true.
        """

        def trial(carry: Searched) -> Searched:
            gives_up = carry.line.bracket.last & (carry.line.bracket.step == 0)
            checks = gives_up | handed_in & (carry.evaluations == _DOUBT_AFTER)
            line = with_step(carry.line, where(checks, 0, carry.line.bracket.step))
            x = self.region.clip(self.space.rounded(self.params + self.update(current.x, line)))
            point = self.evaluate(x)
            point = point._replace(f=point.f.astype(own.f.dtype))
            finding = judge_trial(self.search, line, current, self.reached(current, line, point), error)
            changed = ~(jnp.abs(point.f - own.f).astype(error.dtype) <= error)
            failed = finding.bracket._replace(step=jnp.zeros_like(error), last=jnp.array(True))
            bracket = select(checks, carry.line.bracket, select(finding.failed, failed, finding.bracket))
            return Searched(
                line=line._replace(bracket=bracket),
                step=line.bracket.step,
                own=point,
                excess=finding.excess,
                noise=jnp.maximum(carry.noise, where(checks, 0, finding.noise)),
                accepted=~checks & finding.accepted,
                over=where(checks, gives_up | changed, finding.accepted),
                evaluations=carry.evaluations + 1,
            )

        hopeless = ~jnp.isfinite(current.grad_max) | (~descends(line.slope) if self.search.guarded else False)
        zero = jnp.zeros_like(error)
        first = Searched(
            line,
            step=zero,
            own=own,
            excess=zero,
            noise=zero,
            accepted=jnp.array(False),
            over=hopeless,
            evaluations=jnp.zeros((), jnp.int32),
        )
        return packed_loop(lambda carry: ~carry.over, trial, first)


def with_step(line: Line, step: Array) -> Line:
    """Return the same line, with another next trial."""
    return line._replace(bracket=line.bracket._replace(step=step))
