"""The test of a minimum, which every machine calls: measure the curvature, confirm it, and if in doubt look around."""

from collections.abc import Callable

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxqn.linalg import tiny, where
from jaxqn.step.interface import Objective, Problem
from jaxqn.step.point import Point
from jaxqn.step.region import Box, Region
from jaxqn.step.status import NO_GAP, Grade
from jaxqn.step.tolerances import SLIGHT, Tolerances
from jaxqn.verdict import judge
from jaxqn.verdict.curvature import Curvature
from jaxqn.verdict.judge import Levels
from jaxqn.verdict.probe import Trial, confirm
from jaxqn.verdict.ruling import Verdict
from jaxqn.verdict.scales import sizes_of
from jaxqn.verdict.site import Site
from jaxqn.verdict.walk import look_around
from jaxqn.xla.hints import once, settled, settled_number

# Its arguments: whether this is the first attempt, whether products are exact, and their budget.
Measure = Callable[[Array, Array, Array], tuple[Curvature, Array]]
Examination = tuple[Curvature, Verdict, Array]


def site_of(
    objective: Objective, problem: Problem, region: Region, point: Point, levels: Levels, scales: Array
) -> Site:
    """Set up the test, with what is known of the variables' `scales`."""
    tolerances = Tolerances.of(objective.space, objective.dtype)
    origin = region.clip(objective.space.flatten(problem.x0))
    sizes = sizes_of(jnp.maximum(jnp.abs(point.x), SLIGHT * jnp.abs(origin)), scales)  # x may be on its way to 0
    free = None
    if isinstance(region, Box):
        # A multiplier is only as accurate as x, and a saddle in a corner shows only with those that may be 0.
        free = region.free(point, weak=tolerances.ftol**0.5 * levels.height / sizes if tolerances.few else 0.0)
    return Site(objective, problem, region, tolerances, point, levels, sizes, free)


def examine(
    site: Site,
    measure: Measure,
    wanted: Array,
    budget: Array,
    nearby: Array | bool = False,
    underflowed: Array | bool = False,
    least_seen: Array | float = 0.0,
    brief: Array | bool = False,
) -> Examination:
    """Measure a point, and judge it if that is `wanted`. Also returns the number of evaluations.

    A gradient of exactly 0 may be known to have `underflowed`. A machine may have `least_seen` more curvature than
    the Hessian's rounding lets it show. A `brief` measurement may confirm a strict minimum, and no weaker one.
    """
    tolerances = site.tolerances
    curvature, trial, evaluations = _measured(site, measure, wanted, nearby, budget)
    levels = site.levels_at(site.point.x, curvature.scales)
    level, strict = _judged(site, curvature, levels, trial, wanted)
    doubted = level & ~strict if brief is False else level & ~strict & ~brief
    strict, doubted = settled((strict, doubted))

    verdict, strides = settled(look_around(site, curvature, levels, doubted, budget - evaluations, underflowed))
    beside_f = tolerances.negligible * levels.height + judge.rounding_of_f(levels, tolerances)
    slow = (jnp.minimum(curvature.gap, levels.acceptable) > beside_f) & (verdict.grade != int(Grade.NONE))
    blurred = judge.is_blurred(levels, jnp.maximum(curvature.least, least_seen), tolerances)
    weaker = where(blurred, int(Grade.NONE), where(slow, int(Grade.SLOW), verdict.grade))
    grade = settled_number(where(strict, int(Grade.STRICT), weaker))

    misled = verdict.found_lower | verdict.dead_end | ~curvature.positive
    measured = wanted | (curvature.matrix is not None)  # a matrix that was not formed is not positive
    known = measured & jnp.isfinite(curvature.gap) & ((grade != int(Grade.NONE)) | ~misled)
    verdict = verdict._replace(grade=grade, gap=where(known, jnp.abs(curvature.gap), NO_GAP))
    return curvature, verdict, evaluations + strides


def examine_briefly(site: Site, measure: Measure, wanted: Array, budget: Array) -> tuple[Verdict, Array]:
    """Do the same in one attempt, only to confirm a strict minimum. Of any other point the verdict says nothing."""
    curvature, products = measure(jnp.array(True), jnp.array(True), budget)
    trial = _probed(site, curvature, wanted & _is_resolved(site, curvature), budget - products)
    _, strict = _judged(site, curvature, site.levels_at(site.point.x, curvature.scales), trial, wanted)
    grade = settled_number(where(strict, int(Grade.STRICT), jnp.int32(Grade.NONE)))
    return Verdict(grade, where(strict, jnp.abs(curvature.gap), NO_GAP)), products + trial.evaluations


def _judged(site: Site, curvature: Curvature, levels: Levels, trial: Trial, wanted: Array) -> tuple[Array, Array]:
    """Tell whether the gap is one that a success may leave, and whether the minimum is strict too."""
    allowed = once(jnp.maximum(curvature.credit * judge.allowed_gap(levels, site.tolerances), levels.acceptable))
    level = wanted & jnp.isfinite(allowed) & (curvature.gap <= allowed)
    return level, level & _is_resolved(site, curvature) & trial.holds


def _is_resolved(site: Site, curvature: Curvature) -> Array:
    """Tell whether the gap is small enough for a strict minimum, and so far above underflow that it can be told."""
    resolution = judge.resolution(site.levels_at(site.sizes, curvature.scales), site.tolerances)
    return (curvature.gap <= resolution) & (site.tolerances.eps * resolution > tiny(resolution))


def _probed(site: Site, curvature: Curvature, wanted: Array, budget: Array) -> Trial:
    """Put a measurement to the test, if it has found the curvature positive."""
    metric = curvature.scales if curvature.inverse is None else curvature.inverse
    return confirm(site, curvature.probe, metric, wanted & curvature.positive, budget)


def _measured(
    site: Site, measure: Measure, wanted: Array, nearby: Array | bool, budget: Array
) -> tuple[Curvature, Trial, Array]:
    """Measure and probe. A first attempt that is not borne out is made again, if it rested on something unsure.

    That is JAX's Hessian where it may be wrong, which differences then replace; or what was measured `nearby`.
    """
    sure = site.objective.exact or site.objective.products is None

    def attempt(first: Array, spent: Array) -> tuple[Curvature, Trial, Array]:
        curvature, products = measure(first, first & wanted | sure, budget - spent)
        promising = wanted & (not sure or _is_resolved(site, curvature))
        trial = _probed(site, curvature, promising, budget - spent - products)
        return curvature, trial, spent + products + trial.evaluations

    start = jnp.array(True), jnp.zeros((), jnp.int32)
    if sure and nearby is False:
        return attempt(*start)

    def again(carry: tuple[tuple[Curvature, Trial, Array], Array]) -> Array:
        (curvature, trial, _), attempts = carry
        unsure = not sure or nearby & _is_resolved(site, curvature)
        return (attempts == 0) | (attempts == 1) & wanted & unsure & ~trial.gradient_agrees

    blank = jax.tree.map(lambda leaf: jnp.zeros(leaf.shape, leaf.dtype), jax.eval_shape(attempt, *start))
    return lax.while_loop(again, lambda c: (attempt(c[1] == 0, c[0][2]), c[1] + 1), (blank, start[1]))[0]
