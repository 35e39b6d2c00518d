"""Telling progress from rounding. Progress is a lower f, beyond rounding, or a smaller gradient."""

import jax.numpy as jnp
from jax import Array

from jaxqn.linalg import select, where
from jaxqn.linalg.control import seldom
from jaxqn.step.accuracy import NEGLIGIBLE, RAW_GTOL, Accuracy, Extents, relative_step
from jaxqn.step.interface import Sequel
from jaxqn.step.line import NOISE_MARGIN, Point
from jaxqn.step.state import Descent, Judged, Reading, Records

_PATIENCE = 20  # idle steps, and a third of all steps so far on top
_FAILURE_COST = 5  # of that patience
_SECOND_CHANCE = 10  # idle steps that a model which has started again is let off
MOST_IDLE = 2**11 - 1


def begun(start: Point, decrease: Array, default_rule: bool) -> Records:
    """Return the records at the start."""
    terms, no, zero = jnp.abs(start.f), jnp.array(False), jnp.zeros((), jnp.int32)
    magnitude = jnp.maximum(jnp.maximum(terms, start.largest.astype(terms.dtype)), 1)
    extents = Extents.at(start.x) if default_rule else None
    return Records(start.f, start.largest, zero, decrease, extents, magnitude, terms, zero, *[no] * 5)


def has_stalled(records: Records, nit: Array) -> Array:
    """Tell whether the model has made no progress for too long."""
    return records.idle >= _allowance(nit)


def _allowance(nit: Array) -> Array:
    return jnp.minimum(_PATIENCE + nit // 3, MOST_IDLE)


def after(
    old: Descent, new: Descent, seen: Judged, probed: Reading, accuracy: Accuracy, sequel: Sequel | None, analytic: bool
) -> Records:
    """Take in a pass."""
    last, here, unit = old.records, new.here, accuracy.unit
    fell = here.f < last.best_f - unit * jnp.abs(last.best_f)
    improved = fell | (here.largest < last.best_largest)
    spent = (seen.accepted | probed.refused).astype(jnp.int32) + _FAILURE_COST * seen.failed.astype(jnp.int32)
    idle = where(improved, 0, last.idle + spent)
    # A search that fails along the gradient itself, though it allowed for noise, leaves nothing to wait for.
    idle = where(seen.failed & old.line.fresh & (last.noisy | (old.nit == 0)), MOST_IDLE, idle)
    restarted = probed.scaled & last.model_failed
    fall = (old.here.f - here.f).astype(last.decrease.dtype)
    fall = where(seen.accepted, where(fall > seen.error, fall, jnp.abs(seen.slopes.trapezoid)), 0)
    noise = where(seen.searching, seen.finding.noise, 0)
    negligible = NEGLIGIBLE * last.decrease + seen.error
    records = Records(
        best_f=where(fell, here.f, last.best_f),
        best_largest=where(improved, here.largest, last.best_largest),
        idle=jnp.minimum(idle, where(restarted, _allowance(new.nit) - _SECOND_CHANCE, MOST_IDLE)),
        decrease=last.decrease + fall,
        extents=last.extents and last.extents.after(old.here, here, negligible, analytic),
        magnitude=last.magnitude,
        terms=jnp.maximum(last.terms, (NOISE_MARGIN / unit * noise).astype(last.terms.dtype)),
        refusals=where(restarted, 0, jnp.minimum(last.refusals + probed.refused.astype(jnp.int32), 3)),
        noisy=last.noisy | seen.failed | (noise > 0),
        contradicted=(last.contradicted | seen.searching & seen.finding.contradicted | probed.contradicted)
        & ~seen.accepted
        & ~restarted,
        met_minus_infinity=(last.met_minus_infinity | (seen.there.f == -jnp.inf)) & ~(here.largest < last.best_largest),
        model_failed=last.model_failed & ~restarted,
        rescaled=last.rescaled & ~fell | restarted,
    )
    inherited = jnp.zeros_like(fall) if sequel is None else where(sequel.warm, last.decrease, 0)
    return select(seen.starting, begun(here, inherited, last.extents is not None), records)


def next_step(here: Point, Hg: Array, records: Records, seen: Judged) -> Array:
    """Return the model's step as a share of the variables' sizes. It counts as long while all is going well."""
    doubt = ~seen.accepted | (records.idle > 0) | (records.refusals > 0) | (here.largest <= RAW_GTOL)
    long = jnp.full_like(here.largest, jnp.inf)
    return seldom(doubt, lambda: relative_step(here, Hg, records.extents), long, len(Hg))


def waited(records: Records, old: Descent, seen: Judged, step: Array | None, accuracy: Accuracy) -> Records:
    """Under the default rule, count a rejected trial as idle if it was so short that rounding may have sunk it."""
    if step is None:
        return records
    shortened = seen.finding.bracket.step < old.line.bracket.step
    lost = seen.searching & ~seen.accepted & shortened & (step * old.line.bracket.step <= accuracy.short)
    return records._replace(
        idle=jnp.minimum(records.idle + lost.astype(jnp.int32), MOST_IDLE),
        refusals=where(seen.accepted & (step > accuracy.probe), 0, records.refusals),
    )
