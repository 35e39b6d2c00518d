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

from jaxqn import _settings as check
from jaxqn._settings import PyTree, Real, cast, owned
from jaxqn.interop.incoming import AddedTerm
from jaxqn.interop.optax_aim import aim, restart
from jaxqn.interop.optax_search import like, run_search, survey
from jaxqn.interop.optax_trees import donatable, flatten, learn, prepare, unflatten
from jaxqn.linalg import dot, select, where
from jaxqn.methods.base import Method, Model
from jaxqn.methods.registry import check_method
from jaxqn.searches.base import LineSearch
from jaxqn.searches.fixed import FixedStep
from jaxqn.searches.registry import check_search, resolve_search
from jaxqn.solve.calling import check_value
from jaxqn.solve.foreign import converted
from jaxqn.solve.layout import Layout
from jaxqn.solve.limits import read_limits, require_definite
from jaxqn.step.box import Region, region_of
from jaxqn.step.line import NOISE_MARGIN, ROUNDING_UNITS, Line, Point, noise

_CALL = "opt.update(grads, state, params, value=value, grad=grads, value_fn=loss)"


class OptimizerState(NamedTuple):
    """The state of `optimizer`. The first five fields have optax's names, for `optax.tree.get`."""

    count: Array  # type: ignore[assignment]
    value: Array  # at the new parameters; infinite until the first update
    grad: PyTree
    learning_rate: Array  # the last step length, or 0 if no step could be taken
    num_linesearch_steps: Array  # the evaluations that the last update made
    model: Model
    recent_fall: Array
    first_value: Array
    widened: Array  # a search has failed; see `line.noise`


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


def _begin(
    method: Method, search: LineSearch, region: Region, state: OptimizerState, here: Point, aimed: Array, guarded: bool
) -> tuple[Model, Line, Point]:
    """Begin a search along -H·aimed, or along the gradient after a failure. Also returns the point with that vector."""
    cold, failed = state.recent_fall == 0, state.learning_rate == 0
    steepest, aimed = region.downhill(here), region.downhill(here._replace(g=aimed)).g
    Hg = region.feasible(here, method.apply(state.model, aimed))
    reset = restart(method, steepest, Hg, guarded, cold, failed, jnp.isfinite(here.largest), state.recent_fall)
    aiming = here._replace(g=where(reset.now & ~cold, here.g, aimed))
    model, line = aim(method, search, region, state.model, aiming, Hg, reset)
    return model, line._replace(fall=dot(steepest.g, line.Hg)), aiming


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
        limits, _ = read_limits(lower, upper, None, layout)
        if limits is not None:
            require_definite(chosen)
        return region_of(layout, limits)

    def init(params: PyTree) -> OptimizerState:
        layout, x, chosen = prepare(method, params, bounded)
        region(layout, chosen)
        count, zero = jnp.zeros((), jnp.int32), jnp.zeros((), layout.dtype)
        grad, model = unflatten(layout, jnp.zeros_like(x)), chosen.init(x, zero + 1)
        value = jnp.full((), jnp.inf, value_dtype or layout.dtype)
        return donatable(OptimizerState(count, value, grad, zero, count, model, zero, zero, jnp.array(False)))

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
        search, evaluate = cast(search, layout.dtype), _evaluator(layout, value_fn, extra)

        # Earlier links of a chain may have changed `updates`, so it cannot stand in for `grad`.
        given, within, start = value is not None and grad is not None, region(layout, chosen), x
        aimed = flatten(layout, updates)
        own = Point.at(layout, x, jnp.asarray(value), _gradient(layout, grad, aimed)) if given else None
        if bounded:
            x = within.clip(x)
            outside, told = jnp.any(x != start), own
            own = evaluate(x) if told is None else lax.cond(outside, lambda: like(told, evaluate(x)), lambda: told)
            aimed = where(outside, own.g, aimed)
        own = evaluate(x) if own is None else own
        same = given and all(a is b for a, b in zip(*map(jax.tree.leaves, (updates, grad)), strict=False))
        added = None if same else AddedTerm.inferred(layout, own, aimed)

        def both(point: Point) -> tuple[Point, Point]:
            return point if added is None else added.onto(layout, point), point

        here = both(own)[0]
        here = within.measured(here, here, here.largest)
        guarded = search.guarded or learning_rate is not None
        model, line, aiming = _begin(chosen, search, within, state, here, aimed, guarded)

        def at(line: Line) -> tuple[Point, Point]:
            reached = layout.rounded(start + within.update_to(layout, line, start, x))
            return both(evaluate(within.clip(reached)))

        size, unit = jnp.abs(here.f).astype(layout.dtype), ROUNDING_UNITS * layout.eps
        first_value = where((state.first_value == 0) & jnp.isfinite(size), size, state.first_value)
        end = run_search(search, layout, within, at, line, (here, own), noise(here, first_value, state.widened, unit))
        taken = end.verdict.accepted
        step = where(taken, end.step, 0)
        line = line._replace(Hg=where(taken, line.Hg, 0), bracket=line.bracket._replace(step=step))
        stride = survey(layout, within, line, here, end.there)[1]
        pair = stride.pair(within.downhill(here), within.hessian_step(line, aiming, stride), end.excess, taken)
        there = select(taken, end.own, own)
        return unflatten(layout, within.update_to(layout, line, start, x)), OptimizerState(
            optax.safe_increment(state.count),
            there.f.astype(state.value.dtype),
            unflatten(layout, there.g, gradient=True),
            step,
            end.evaluations + int(not given),
            learn(chosen, model, pair),
            where(pair.ok, pair.size * pair.size, state.recent_fall),
            jnp.maximum(first_value, NOISE_MARGIN / unit * end.noise),
            state.widened | ~taken | (end.noise > 0),
        )

    return optax.GradientTransformationExtraArgs(init, update)  # type: ignore[arg-type]
