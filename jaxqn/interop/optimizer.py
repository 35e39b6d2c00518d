"""`optimizer`: a model and a line search, as one optax transformation."""

import difflib
import inspect
import warnings
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import optax
from jax import Array, lax
from jax.typing import DTypeLike

from jaxqn import _checks as check
from jaxqn._pytrees import PyTree, Real, cast, owned
from jaxqn.interop import tracking
from jaxqn.interop.incoming import AddedTerm
from jaxqn.interop.optax_search import Searcher, aim, with_step
from jaxqn.interop.optax_trees import donatable, flatten, learn, prepare, unflatten
from jaxqn.linalg import dot, finite, where
from jaxqn.methods.base import Method, Model
from jaxqn.methods.registry import check_method
from jaxqn.posing.calling import check_value
from jaxqn.posing.constraints import read_constraints, require_definite
from jaxqn.posing.foreign import converted
from jaxqn.posing.layout import Layout
from jaxqn.searches.base import LineSearch
from jaxqn.searches.fixed import FixedStep
from jaxqn.searches.registry import check_search, resolve_search
from jaxqn.step.point import Point
from jaxqn.step.region import Region, region_of
from jaxqn.step.search import Line, secant_pair
from jaxqn.step.tolerances import ROUNDING_UNITS
from jaxqn.xla.hints import once

_UNDONE = 0.95  # of the fall that an update promised
_CALL = "opt.update(grads, state, params, value=value, grad=grads, value_fn=loss)"


class OptimizerState(NamedTuple):
    """The state of `optimizer`. The first five fields have optax's names, for `optax.tree.get`."""

    count: Array  # type: ignore[assignment]
    value: Array  # at the new parameters; infinite until the first update
    grad: PyTree
    learning_rate: Array  # the last step length, or 0 if no step could be taken
    num_linesearch_steps: Array  # the evaluations that the last update made
    model: Model
    # The names of the rest are fixed, since checkpoints go by them.
    recent_fall: Array  # the fingerprint of the new parameters: see `tracking.py`
    # The size of the terms that the loss sums: its first value, or more if it has been noisy. While later links move
    # the parameters, it is the fall that the last update promised. Else, while earlier links add a term that is no
    # decay, it is minus the size that is due of their next updates: see `incoming.py`.
    first_value: Array
    widened: Array  # a search has failed or met noise, so those terms are what sets the rounding of the loss


def _gradient(layout: Layout, grad: PyTree, aimed: Array) -> Array:
    """Flatten `grad`. Callers conjugate complex updates for optax, and some conjugate `grad` with them."""
    raw = flatten(layout, grad, gradient=True)
    if not any(dtype.kind == "c" for dtype in layout.dtypes):
        return raw
    conjugated = flatten(layout, grad)
    return where(dot(conjugated - raw, aimed) > 0, conjugated, raw)


def _evaluator(layout: Layout, value_fn: Callable[..., Any], extra: dict[str, Any]) -> Callable[[Array], Point]:
    """Bind the extra arguments that `value_fn` takes. The others are for the rest of a chain."""
    parameters = inspect.signature(value_fn).parameters
    if not any(p.kind is p.VAR_KEYWORD for p in parameters.values()):
        defaults = [name for name, p in parameters.items() if p.default is not p.empty and name not in extra]
        for name in (name for name in extra if name not in parameters):
            if meant := difflib.get_close_matches(name, defaults, 1):
                warnings.warn(
                    f"value_fn takes no {name!r}, so that is left for the rest of the chain, "
                    f"and {meant[0]!r} keeps its default. Is it misspelled?",
                    stacklevel=3,
                )
        extra = {name: value for name, value in extra.items() if name in parameters}

    def evaluate(x: Array) -> Point:
        value, g = jax.value_and_grad(lambda leaves: check_value(value_fn(layout.skeleton.fill(leaves), **extra)))(
            layout.unflatten(x)
        )
        return Point.at(layout, x, value, layout.flatten(g, gradient=True))

    return evaluate


def _current(evaluate: Callable[[Array], Point], x: Array, told: Point | None, untrue: Array) -> tuple[Point, Array]:
    """Return the loss at x, and the evaluations that took. What the caller `told` of it may be `untrue`."""
    if told is None:
        return evaluate(x), jnp.ones((), jnp.int32)

    def afresh(carry: tuple[Point, Array]) -> tuple[Point, Array]:
        _, count = carry
        point = evaluate(once(x, count))  # what does not depend on the count, XLA would move out of the loop
        return point._replace(f=point.f.astype(told.f.dtype)), count + 1

    # Unlike a branch, a loop that need not run is skipped under `vmap` too.
    return lax.while_loop(lambda carry: untrue & (carry[1] == 0), afresh, (told, jnp.zeros((), jnp.int32)))


def _nudges(layout: Layout, x: Array, aimed: Array, rate: Array) -> Array:
    """Return a short step downhill, which shows whether a parameter that later links have held is free again."""
    longest = layout.eps**0.5 * (jnp.abs(x) + jnp.mean(jnp.abs(x)) + layout.eps)
    length = rate * jnp.abs(aimed)
    return -jnp.sign(aimed) * where((length > 0) & (length < longest), length, longest)


def _step(
    method: Method,
    searcher: Searcher,
    state: OptimizerState,
    own: Point,
    aimed: Array,
    held: Array,
    guarded: bool,
    handed_in: Array | bool,
) -> tuple[Array, Point, OptimizerState]:
    """Search along -H·aimed in the variables that are not `held`. Returns the update, the loss there, and the state."""
    layout = searcher.space
    region = searcher.region
    current = searcher.seen(own)
    current = region.measured(current, current, current.grad_max)
    g = where(held, 0, region.gradient(current))
    aimed = where(held, 0, region.gradient(current._replace(g=aimed)))

    def allowed(direction: Array) -> Array:
        return where(held, 0, region.feasible(current, direction))

    cold = state.count == 0
    model, direction, fresh = aim(
        method=method,
        model=state.model,
        g=g,
        aimed=aimed,
        allowed=allowed,
        cold=cold,
        failed=state.learning_rate == 0,
        guarded=guarded,
    )
    step = where(fresh, 1, method.first_trial(model, aimed, -direction))
    line = Line.along(searcher.search, g, direction, step, fresh)

    rounding = ROUNDING_UNITS * layout.eps
    size = jnp.abs(current.f).astype(layout.dtype)
    terms = where((state.first_value <= 0) & jnp.isfinite(size), size, state.first_value)
    error = rounding * jnp.maximum(size, where(state.widened, terms, 0))
    end = searcher.run(line, current, own, error, handed_in)

    step = where(end.accepted, end.step, 0)
    line = with_step(line._replace(direction=where(end.accepted, direction, 0)), step)
    reached = searcher.reached(current, line, end.own)
    y = where(held, 0, reached.secant.y)
    reached = reached._replace(secant=reached.secant._replace(y=y))
    pair = secant_pair(
        region=region,
        g=where(fresh & ~cold, g, aimed),
        step=step,
        reached=reached,
        excess=end.excess,
        taken=end.accepted,
    )
    state = state._replace(
        count=optax.safe_increment(state.count),
        learning_rate=step,
        num_linesearch_steps=end.evaluations,
        model=learn(method, model, pair),
        first_value=jnp.maximum(terms, end.noise / rounding),
        widened=state.widened | ~end.accepted | (end.noise > 0),
    )
    return searcher.update(current.x, line), end.own, state


def optimizer(
    method: str | Method = "auto",
    *,
    line_search: LineSearch | None = None,
    learning_rate: Real | Callable[[Array], Real] | None = None,
    lower: PyTree = None,
    upper: PyTree = None,
    value_dtype: DTypeLike | None = None,
) -> optax.GradientTransformationExtraArgs:
    """Return a quasi-Newton optimizer that stands in for `optax.lbfgs()`.

    Call it as `update(grads, state, params, value=value, grad=grads, value_fn=loss, **extra)`.
    Only `value_fn` is required: without `value` and `grad` it is evaluated once more. Extra
    arguments go to `value_fn` by name. Both gradients of a pair come from one `update`, so
    the loss may change from one call to the next, as it does with minibatches.

    Args:
        method: `"auto"`, a name in `METHODS`, or an object from a factory.
        line_search: From `wolfe`, `armijo` or `fixed_step`. None is the method's default.
        learning_rate: A step length or an optax schedule, in place of the line search.
        lower: Lower bounds on the parameters, as for `minimize`.
        upper: Upper bounds. Parameters that are outside the box are moved into it by the first update.
        value_dtype: The dtype of the state's `value`, which `optax.value_and_grad_from_state` needs to be the
            loss's. None is the parameters' widest, and at least float32.

    Example:
        >>> import jax, jax.numpy as jnp, jaxqn, optax
        >>> loss = lambda w: jnp.sum((w - 3) ** 2)
        >>> opt, w = jaxqn.optimizer(), jnp.zeros(2)
        >>> state = opt.init(w)
        >>> for _ in range(2):
        ...     updates, state = opt.update(jax.grad(loss)(w), state, w, value_fn=loss)
        ...     w = optax.apply_updates(w, updates)
        >>> w.round(3).tolist()
        [3.0, 3.0]
    """
    check_method(method)
    if check_search(line_search) is not None and learning_rate is not None:
        raise ValueError("give line_search or learning_rate, not both: a learning rate replaces the search")
    if learning_rate is not None and not callable(learning_rate):
        check.real("learning_rate", learning_rate, lambda v: 0 <= v < jnp.inf, "a schedule, or a number of at least 0")

    lower, upper = owned(converted((lower, upper)))
    bounded = lower is not None or upper is not None

    def region(layout: Layout, chosen: Method) -> Region:
        constraints, _ = read_constraints(lower, upper, None, layout)
        if constraints is not None:
            require_definite(chosen)
        return region_of(layout, constraints)

    def init(params: PyTree) -> OptimizerState:
        layout, x, chosen = prepare(method, params, bounded)
        region(layout, chosen)
        count = jnp.zeros((), jnp.int32)
        zero = jnp.zeros((), layout.dtype)
        grad = unflatten(layout, jnp.zeros_like(x))
        model = chosen.init(x, zero + 1)
        value = jnp.full((), jnp.inf, value_dtype or layout.dtype)
        state = OptimizerState(
            count=count,
            value=value,
            grad=grad,
            learning_rate=zero,
            num_linesearch_steps=count,
            model=model,
            recent_fall=zero,
            first_value=zero,
            widened=jnp.array(False),
        )
        return donatable(state)

    def update(
        updates: PyTree,
        state: OptimizerState,
        params: PyTree = None,
        *,
        value: Any = None,
        grad: PyTree = None,
        value_fn: Callable[..., Any] | None = None,
        **extra: Any,
    ) -> tuple[PyTree, OptimizerState]:
        if value_fn is None or params is None:
            raise TypeError(f"jaxqn.optimizer needs {'value_fn' if value_fn is None else 'params'}. Call it as {_CALL}")
        state, value, extra = owned((state, value, extra))
        layout, x, chosen = prepare(method, params, bounded)
        search = resolve_search(line_search)
        if learning_rate is not None:
            search = FixedStep(learning_rate(state.count) if callable(learning_rate) else learning_rate)
        search = cast(search, layout.dtype)
        evaluate = _evaluator(layout, value_fn, extra)

        within = region(layout, chosen)
        aimed = flatten(layout, updates)

        # Earlier links of a chain may have changed `updates`, so it cannot stand in for `grad`. And if later links
        # took the parameters elsewhere, a value that comes from our own state is not theirs.
        told = None
        if value is not None and grad is not None:
            told = Point.at(layout, x, jnp.asarray(value), _gradient(layout, grad, aimed))
        elsewhere = (state.count > 0) & (tracking.fingerprint(x) != state.recent_fall)
        from_state = told is not None and told.f.astype(state.value.dtype) == state.value
        inside = within.clip(x)
        outside = bounded and jnp.any(inside != x)
        own, evaluations = _current(evaluate, inside, told, untrue=elsewhere & from_state | outside)

        frozen = aimed == 0
        unchanged = told is not None and all(
            a is b for a, b in zip(*map(jax.tree.leaves, (updates, grad)), strict=False)
        )
        added = None
        if not unchanged:
            due = jnp.maximum(-state.first_value, 0)
            added = AddedTerm.inferred(layout, within, told or own, aimed, due)
        searcher = Searcher(search=search, space=layout, region=within, evaluate=evaluate, added=added, params=x)
        if search.guarded:  # a search finds its own length, and a reweighted gradient would only mislead the model
            aimed = searcher.seen(own).g
        if told is not None:
            aimed = where(evaluations > 0, searcher.seen(own).g, aimed)
            frozen &= ~(outside & (told.g == 0))
        blocked = elsewhere & tracking.unmoved(flatten(layout, state.grad, gradient=True), x) & ~frozen
        guarded = search.guarded or learning_rate is not None
        handed_in = search.guarded and told is not None and evaluations == 0
        # A projection can undo the model's step for good. It does that to a step down the gradient only at a minimum.
        lost = (own.f - state.value.astype(own.f.dtype)).astype(layout.dtype)
        undone = search.guarded and elsewhere & (state.first_value >= 0) & (lost > _UNDONE * state.first_value)
        state = state._replace(learning_rate=where(undone, 0, state.learning_rate))
        move, end, state = _step(
            method=chosen,
            searcher=searcher,
            state=state,
            own=own,
            aimed=aimed,
            held=frozen | blocked,
            guarded=guarded,
            handed_in=handed_in,
        )
        if added is not None and search.guarded:
            due = added.next_due(layout, within, own, end)
            state = state._replace(first_value=where(added.unknown, -due, state.first_value))

        free = where(blocked, 0, aimed)
        nudged = within.clip(inside + _nudges(layout, x, aimed, rate=finite(-dot(move, free) / dot(free, free))))
        expected = tracking.fingerprint(layout.rounded(x + move))
        return unflatten(layout, where(blocked, layout.rounded(nudged - x), move)), state._replace(
            value=end.f.astype(state.value.dtype),
            grad=unflatten(layout, where(elsewhere, tracking.tagged(end.g, x), end.g), gradient=True),
            num_linesearch_steps=state.num_linesearch_steps + evaluations,
            first_value=where(elsewhere, jnp.abs(own.f - end.f).astype(layout.dtype), state.first_value),
            recent_fall=where(jnp.any(blocked), -1, expected),
        )

    return optax.GradientTransformationExtraArgs(init, update)  # type: ignore[arg-type]
