"""The interface of a line search, and the bracket that Wolfe's and Armijo's both keep.

A search sees φ(t) = (f(x + t·d) - f(x)) / |gᵀd|, so φ(0) = 0 and φ'(0) = -1 whatever the
scale of the objective. It is told of one trial at a time, and names the next.
"""

from typing import ClassVar, NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxqn._pytrees import Real, record
from jaxqn.linalg import eps, norm, select, where
from jaxqn.xla.control import seldom
from jaxqn.xla.hints import settled

MOST_TRIALS = 50  # in one search, by when a bracket has shrunk to rounding


class Trial(NamedTuple):
    """φ and φ' at a step. The rise is infinite where anything was not finite."""

    step: Array
    rise: Array
    slope: Array


class Bracket(NamedTuple):
    """A search in progress. An acceptable step lies between `low` and `high`."""

    step: Array  # the next to try
    low: Trial
    high: Trial  # at step 0 until a trial has been too long
    best_step: Array
    best_rise: Array
    longest: Array
    trials: Array
    last: Array  # the search has given up, and is returning to its best trial


class Ruling(NamedTuple):
    """What became of a trial. If neither holds, the search goes on."""

    accepted: Array
    failed: Array


@record
class LineSearch:
    """The settings of a line search. Get one from `jaxqn.wolfe`, `jaxqn.armijo` or `jaxqn.fixed_step`."""

    guarded: ClassVar[bool] = True  # whether the solver may restart the model or stop a stalled solve

    def start(self, step: Array, direction: Array) -> Bracket:
        """Begin a search, at the step that the method proposes."""
        zero = jnp.zeros_like(step)
        origin = Trial(zero, zero, zero - 1)
        longest = jnp.full_like(step, jnp.finfo(step.dtype).max)
        return Bracket(
            step=step,
            low=origin,
            high=origin,
            best_step=zero,
            best_rise=zero,
            longest=longest,
            trials=jnp.zeros((), jnp.int32),
            last=jnp.array(False),
        )

    def judge(self, bracket: Bracket, trial: Trial, flat: Array, fresh: Array) -> tuple[Bracket, Ruling]:
        """Take in a trial.

        `flat` says that its value was lost in rounding and the rise is estimated from slopes.
        `fresh` says that the model knows nothing yet, so the first step was a guess.
        """
        raise NotImplementedError


@record
class Bracketing(LineSearch):
    """A search that lengthens the step until it is too long, and then narrows in."""

    max_step: Real | None

    def classify(self, trial: Trial, flat: Array, fresh: Array) -> tuple[Array, Array]:
        """Tell whether a trial is too short, and whether it is too long."""
        raise NotImplementedError

    def interpolate(self, low: Trial, high: Trial) -> Array:
        """Return the share of the way from `low` to a finite `high` to try next."""
        raise NotImplementedError

    def start(self, step: Array, direction: Array) -> Bracket:
        bracket = super().start(step, direction)
        if self.max_step is None:
            return bracket
        longest = jnp.minimum(self.max_step / norm(direction), bracket.longest)
        return bracket._replace(step=jnp.minimum(step, longest), longest=longest)

    def judge(self, bracket: Bracket, trial: Trial, flat: Array, fresh: Array) -> tuple[Bracket, Ruling]:
        accepted, *kind = settled(self._sort(bracket, trial, flat, fresh))
        bracket = bracket._replace(trials=bracket.trials + 1)
        ahead = seldom(~accepted, lambda: self._next(bracket, trial, *kind), bracket)
        return ahead, Ruling(accepted, ~accepted & (bracket.last | ahead.last & (ahead.best_step == 0)))

    def _sort(self, bracket: Bracket, trial: Trial, flat: Array, fresh: Array) -> tuple[Array, ...]:
        """Tell whether a trial is accepted, too short, too long, the best so far, and a repeat of another."""
        finite = jnp.isfinite(trial.rise)
        short, long = self.classify(trial, flat, fresh)
        long |= ~finite
        short &= ~long & (trial.step < bracket.longest)
        accepted = ~short & ~long | bracket.last & finite
        better = ~flat & (trial.rise < bracket.best_rise)
        # The same slope and no change in value: x + t·d has run out of digits.
        repeated = flat & (bracket.high.step > 0) & _repeats(trial, bracket)
        return accepted, short, long, better, repeated

    def _next(
        self, bracket: Bracket, trial: Trial, short: Array, long: Array, better: Array, repeated: Array
    ) -> Bracket:
        """Take in a trial that was not accepted, and choose the next."""
        low = select(short, trial, bracket.low)
        high = select(long, trial, bracket.high)
        trials = bracket.trials
        best_step, best_rise = select(better, (trial.step, trial.rise), (bracket.best_step, bracket.best_rise))

        # From a non-finite trial, back off harder the longer that goes on.
        retreat = where(low.step > 0, 0.5, 0.25 / trials.astype(low.step.dtype) ** 3)
        share = where(jnp.isfinite(high.rise), self.interpolate(low, high), retreat)
        width = high.step - low.step
        closed = high.step > 0
        slow = (bracket.high.step > 0) & (width > 0.66 * (bracket.high.step - bracket.low.step))
        inside = low.step + where(slow | jnp.isnan(share), 0.5, share) * width
        step = where(closed, inside, jnp.minimum(_extrapolate(bracket.low, trial, trials), bracket.longest))

        spent = (trials >= MOST_TRIALS) | closed & (width <= 4 * eps(width) * high.step) | repeated
        return Bracket(
            step=where(spent, best_step, step),
            low=low,
            high=high,
            best_step=best_step,
            best_rise=best_rise,
            longest=bracket.longest,
            trials=trials,
            last=spent,
        )


def _repeats(trial: Trial, bracket: Bracket) -> Array:
    return (bracket.low.step > 0) & (trial.slope == bracket.low.slope) | (trial.slope == bracket.high.slope)


def _extrapolate(before: Trial, trial: Trial, trials: Array) -> Array:
    """Go to where the slopes say the minimum is, but at most 10 times as far at first, and then 100."""
    reach = trial.step + (trial.step - before.step) * trial.slope / (before.slope - trial.slope)
    most = where(trials > 1, 100 * trial.step, 10 * trial.step)
    return where(trial.slope > before.slope, jnp.clip(reach, 2 * trial.step, most), most)


def parabola(low: Trial, high: Trial) -> Array:
    """Return the share of the way to the minimum of the parabola through two values and the first slope."""
    fall = -low.slope * (high.step - low.step)
    return fall / (2 * (high.rise - low.rise + fall))
