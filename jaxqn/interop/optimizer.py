"""`optimizer`: a model and a line search, as one optax transformation."""

import inspect
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import optax
from jax import Array, lax

from jaxqn import _settings as check
from jaxqn._settings import PyTree, Real, cast
from jaxqn.interop.optax_trees import donatable, flatten, learn, prepare, unflatten
from jaxqn.linalg import dot, select, where
from jaxqn.methods.base import Method, Model
from jaxqn.methods.registry import check_method
from jaxqn.searches.base import LineSearch, Verdict
from jaxqn.searches.fixed import FixedStep
from jaxqn.searches.registry import check_search, resolve_search
from jaxqn.solve.layout import Layout
from jaxqn.solve.objective import check_value
from jaxqn.step.aim import aim, restart
from jaxqn.step.line import ROUNDING_UNITS, Line, Point, Stride, noise, probe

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


class _Search(NamedTuple):
    line: Line
    step: Array
    there: Point
    excess: Array
    verdict: Verdict
    evaluations: Array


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
        extra = {name: value for name, value in extra.items() if name in parameters}

    def evaluate(x: Array) -> Point:
        value, g = jax.value_and_grad(lambda leaves: check_value(value_fn(layout.skeleton.fill(leaves), **extra)))(
            layout.unflatten(x)
        )
        return Point.at(layout, x, value, layout.flatten(g, gradient=True))

    return evaluate


def _search(
    search: LineSearch, layout: Layout, evaluate: Callable[[Array], Point], line: Line, here: Point, error: Array
) -> _Search:
    """Run one line search to its end."""

    def trial(carry: _Search) -> _Search:
        # The step is rounded before it is added, as optax.apply_updates will find it.
        x = layout.rounded(here.x + layout.rounded(-carry.line.bracket.step * line.Hg))
        there = evaluate(x)
        there = there.checked(Stride.between(here, there))._replace(f=there.f.astype(here.f.dtype))
        seen = probe(search, carry.line, here, there, error)
        ahead = line._replace(bracket=seen.bracket)
        return _Search(ahead, carry.line.bracket.step, there, seen.excess, seen.verdict, carry.evaluations + 1)

    hopeless = ~jnp.isfinite(here.largest) | (~line.descends if search.guarded else False)
    zero = jnp.zeros_like(line.fall)
    start = _Search(line, zero, here, zero, Verdict(jnp.array(False), hopeless), jnp.zeros((), jnp.int32))
    return lax.while_loop(lambda carry: ~(carry.verdict.accepted | carry.verdict.failed), trial, start)


def optimizer(
    method: str | Method = "auto",
    *,
    line_search: LineSearch | None = None,
    learning_rate: Real | Callable[[Array], Real] | None = None,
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

    def init(params: PyTree) -> OptimizerState:
        layout, x, chosen = prepare(method, params)
        count, zero = jnp.zeros((), jnp.int32), jnp.zeros((), layout.dtype)
        grad, model = unflatten(layout, jnp.zeros_like(x)), chosen.init(x, zero + 1)
        return donatable(OptimizerState(count, zero + jnp.inf, grad, zero, count, model, zero, zero, jnp.array(False)))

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
        layout, x, chosen = prepare(method, params)
        search = resolve_search(line_search)
        if learning_rate is not None:
            search = FixedStep(learning_rate(state.count) if callable(learning_rate) else learning_rate)
        search, evaluate = cast(search, layout.dtype), _evaluator(layout, value_fn, extra)

        # Earlier links of a chain may have changed `updates`, so it cannot stand in for `grad`.
        given = value is not None and grad is not None
        aimed, cold = flatten(layout, updates), state.recent_fall == 0
        here = Point.at(layout, x, jnp.asarray(value), _gradient(layout, grad, aimed)) if given else evaluate(x)
        here = here.checked(Stride.between(here, here))
        guarded, failed = search.guarded or learning_rate is not None, state.learning_rate == 0
        Hg, usable = chosen.apply(state.model, aimed), jnp.isfinite(here.largest)
        reset = restart(chosen, here, Hg, guarded, cold, failed, usable, state.recent_fall)
        aimed = where(reset.now & ~cold, here.g, aimed)
        model, line = aim(chosen, search, state.model, here._replace(g=aimed), Hg, reset)
        line = line._replace(fall=dot(here.g, line.Hg))

        size = jnp.abs(here.f).astype(layout.dtype)
        first_value = where((state.first_value == 0) & jnp.isfinite(size), size, state.first_value)
        error = noise(here, first_value, state.widened, ROUNDING_UNITS * layout.eps)
        end = _search(search, layout, evaluate, line, here, error)
        taken = end.verdict.accepted
        step = where(taken, end.step, 0)
        pair = Stride.between(here, end.there).pair(here, -step * aimed, end.excess, taken)
        there = select(taken, end.there, here)
        return unflatten(layout, where(taken, -step * line.Hg, 0)), OptimizerState(
            optax.safe_increment(state.count),
            there.f.astype(state.value.dtype),
            unflatten(layout, there.g, gradient=True),
            step,
            end.evaluations + int(not given),
            learn(chosen, model, pair),
            where(pair.ok, pair.size * pair.size, state.recent_fall),
            first_value,
            state.widened | ~taken,
        )

    return optax.GradientTransformationExtraArgs(init, update)  # type: ignore[arg-type]
