"""The evaluations of a quasi-Newton solve that are not steps: where each goes, and what it showed.

`scales.py` measures the variables' scales. `confirm.py` and then `valley.py` test whether the point is a minimum.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxqn.linalg import select, tiny, where
from jaxqn.step import confirm, scales
from jaxqn.step.accuracy import Accuracy, sizes
from jaxqn.step.box import Region
from jaxqn.step.line import Point, Slopes, Stride
from jaxqn.step.state import Descent, Judged, Phase, Probes, Reading
from jaxqn.step.valley import Valley


class Prober(NamedTuple):
    """The probes of one problem. Only the default rule tests for a minimum, and only its states have `extents`."""

    region: Region
    accuracy: Accuracy
    scales_early: bool

    def direction(self, state: Descent) -> Array:
        """Return the direction of the next probe."""
        d = scales.direction(self.region, state.here.x, state.probes.measured, state.probes.made)
        if state.records.extents is not None:
            d = where(state.in_phase(Phase.CONFIRM), self._test(state).direction(), d)
        if state.probes.valley is not None:
            d = where(state.in_phase(Phase.VALLEY), state.probes.valley.direction(), d)
        return d

    def finds_lower(self, state: Descent, there: Point, stride: Stride, slopes: Slopes, error: Array) -> Array:
        """Tell whether a test has met a lower point, from which the solve should go on."""
        here, valley = state.here, state.probes.valley
        lower = state.in_phase(Phase.CONFIRM) & confirm.leaves_saddle(here, there, stride, slopes.trapezoid, error)
        if valley is not None:
            lower |= state.in_phase(Phase.VALLEY) & valley.accepts(here, there, state.line.bracket.step)
        return lower

    def read(self, old: Descent, here: Point, seen: Judged) -> tuple[Probes, Reading]:
        """At the start, look for signs of unlike scales. After a probe, work out what it showed."""
        found = self._scaling(old, self.region.downhill(here), seen)
        if old.records.extents is not None:
            found = select(old.in_phase(Phase.CONFIRM), self._confirming(old, seen), found)
        if old.probes.valley is not None:
            found = select(old.in_phase(Phase.VALLEY), self._looking(old, old.probes.valley, seen), found)
        return found

    def _scaling(self, old: Descent, here: Point, seen: Judged) -> tuple[Probes, Reading]:
        found = scales.read(here, seen.there, seen.stride, old.probes.measured, old.probes.made, self.accuracy)
        reading = Reading.blank(seen.error)._replace(scaled=old.in_phase(Phase.SCALE) & found.known, scale=found.scale)
        if self.scales_early:
            reading = reading._replace(unlike=seen.starting & scales.look_unlike(here.x, here.g, self.accuracy))
        return old.probes._replace(measured=found.measured), reading

    def _confirming(self, old: Descent, seen: Judged) -> tuple[Probes, Reading]:
        records, length = old.records, old.line.bracket.step
        noise = where(records.rescaled & records.model_failed, seen.error + tiny(length), 0)
        answer = self._test(old).read(seen.there, seen.stride, length, seen.error, old.probes.measured, noise)
        valley, narrow, length = None, jnp.array(False), answer.length
        if old.probes.valley is not None:
            size = sizes(old.here.x, records.extents)
            valley = Valley.around(self.region, old.here, size, answer.response, self.accuracy.eps)
            narrow = answer.confirmed & ~valley.spent
            length = where(narrow, valley.least.probe, length)
        return Probes(old.probes.made, answer.response, valley), Reading.blank(length)._replace(
            confirmed=answer.confirmed & ~narrow,
            narrow=narrow,
            refused=answer.refused | seen.accepted,
            contradicted=answer.contradicted,
            length=length,
        )

    def _looking(self, old: Descent, valley: Valley, seen: Judged) -> tuple[Probes, Reading]:
        lower = valley.accepts(old.here, seen.there, old.line.bracket.step)
        valley, length = valley.read(seen.stride, old.line.bracket.step)
        refused = lower | valley.spent & valley.doubtful
        return old.probes._replace(valley=valley), Reading.blank(length)._replace(
            confirmed=valley.spent & ~refused, narrow=~valley.spent & ~refused, refused=refused, length=length
        )

    def _test(self, state: Descent) -> confirm.Test:
        extents, decrease = state.records.extents, state.records.decrease
        assert extents is not None
        return confirm.Test(self.region, self.accuracy, state.here, extents, decrease, state.probes.made)
