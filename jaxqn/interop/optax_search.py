"""One whole line search inside an optax update, on points that `optax.apply_updates` can reach."""

from collections.abc import Callable
from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxqn.linalg.hints import packed_loop
from jaxqn.searches.base import LineSearch, Verdict
from jaxqn.solve.layout import Layout
from jaxqn.step.box import Region
from jaxqn.step.line import Line, Point, Slopes, Stride, show_trial


class Search(NamedTuple):
    """A search, and its last trial."""

    line: Line
    step: Array
    there: Point
    own: Point  # the same, without what the chain adds
    excess: Array
    noise: Array
    verdict: Verdict
    evaluations: Array


def like(model: Point, point: Point) -> Point:
    """Give a point's value the dtype of another's."""
    return point._replace(f=point.f.astype(model.f.dtype))


def survey(layout: Layout, region: Region, line: Line, here: Point, there: Point) -> tuple[Point, Stride, Slopes]:
    """Measure a trial, by the step as it was taken."""
    return region.survey(layout, line, here, there, jnp.full_like(line.fall, layout.eps**0.5), as_taken=True)


def run_search(
    search: LineSearch,
    layout: Layout,
    region: Region,
    evaluate: Callable[[Line], tuple[Point, Point]],
    line: Line,
    start: tuple[Point, Point],
    error: Array,
) -> Search:
    """Run one line search to its end. Points come in twos: with what the chain adds, and without."""
    here = start[0]

    def trial(carry: Search) -> Search:
        there, own = (like(here, point) for point in evaluate(carry.line))
        there, _, slopes = survey(layout, region, carry.line, here, there)
        seen = show_trial(search, carry.line, here, there, slopes, error)
        ahead, loudest = line._replace(bracket=seen.bracket), jnp.maximum(carry.noise, seen.noise)
        return Search(
            ahead, carry.line.bracket.step, there, own, seen.excess, loudest, seen.verdict, carry.evaluations + 1
        )

    hopeless = ~jnp.isfinite(here.largest) | (~line.descends if search.guarded else False)
    zero = jnp.zeros_like(line.fall)
    first = Search(line, zero, *start, zero, zero, Verdict(jnp.array(False), hopeless), jnp.zeros((), jnp.int32))
    return packed_loop(lambda carry: ~(carry.verdict.accepted | carry.verdict.failed), trial, first)
