"""The same models and searches, as optax transformations."""

import inspect
from collections.abc import Callable
from typing import Any, NamedTuple

import chex
import jax
import jax.numpy as jnp
import optax
from jax import Array, lax

from jaxqn import _settings as check
from jaxqn._settings import PyTree, Real, cast
from jaxqn.methods.base import Method, Model, make_pair
from jaxqn.methods.linalg import dot, norm, select, where
from jaxqn.methods.registry import check_method, resolve
from jaxqn.searches.base import LineSearch, Verdict
from jaxqn.searches.fixed import FixedStep
from jaxqn.searches.registry import check_search, resolve_search
from jaxqn.solve.layout import Layout, as_parameters, split
from jaxqn.solve.line import ROUNDING_UNITS, Line, Point, Stride, aim, noise, probe
from jaxqn.solve.objective import check_value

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


class PreconditionerState(NamedTuple):
    """The state of `scale_by_quasi_newton`."""

    count: Array  # type: ignore[assignment]
    x: Array
    g: Array
    model: Model


# Compiled once, so that a loop without jit does not compile a method's inner loops at every step.
_learn = jax.jit(lambda method, model, pair: method.update(model, pair))


class _Search(NamedTuple):
    line: Line
    step: Array
    there: Point
    excess: Array
    verdict: Verdict
    evaluations: Array


def _prepare(method: str | Method, params: PyTree) -> tuple[Layout, Array, Method]:
    leaves, skeleton = split(as_parameters(params))
    layout = Layout.of(skeleton, leaves)
    return layout, layout.flatten(leaves), cast(resolve(method, layout.size, layout.dtype), layout.dtype)


def _donatable(state: PyTree) -> PyTree:
    """Give each leaf a buffer of its own: a training step that donates its state refuses a shared one."""
    return jax.tree.map(jnp.copy, state)


def _flat(layout: Layout, tree: PyTree, gradient: bool = False) -> Array:
    """Flatten what stands at the parameters' places. Under `optax.masked`, a tree may hold more."""
    masked = lambda node: isinstance(node, optax.MaskedNode)  # noqa: E731
    places = layout.skeleton.fill([0] * len(layout.shapes))
    tree = jax.tree.map(lambda place, leaf: place if masked(place) else leaf, places, tree, is_leaf=masked)
    leaves = [jnp.asarray(leaf) for leaf in layout.skeleton.numbers(tree)]
    for leaf, shape in zip(leaves, layout.shapes, strict=True):
        chex.assert_shape(
            leaf, shape, custom_message="a gradient must be shaped like params", exception_type=ValueError
        )
    return layout.flatten(leaves, gradient)


def _gradient(layout: Layout, grad: PyTree, aimed: Array) -> Array:
    """Flatten `grad`. Callers conjugate complex updates for optax, and some conjugate `grad` with them."""
    raw = _flat(layout, grad, gradient=True)
    if not any(dtype.kind == "c" for dtype in layout.dtypes):
        return raw
    conjugated = _flat(layout, grad)
    return where(dot(conjugated - raw, aimed) > 0, conjugated, raw)


def _tree(layout: Layout, flat: Array, gradient: bool = False) -> PyTree:
    """Unflatten, with None where the parameters hold something that is not a number."""
    supply = iter(layout.unflatten(flat, gradient))
    return layout.skeleton.treedef.unflatten([None if leaf else next(supply) for leaf in layout.skeleton.fixed])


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
        layout, x, chosen = _prepare(method, params)
        count, zero = jnp.zeros((), jnp.int32), jnp.zeros((), layout.dtype)
        grad, model = _tree(layout, jnp.zeros_like(x)), chosen.init(x, zero + 1)
        return _donatable(OptimizerState(count, zero + jnp.inf, grad, zero, count, model, zero, zero, jnp.array(False)))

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
        layout, x, chosen = _prepare(method, params)
        search = resolve_search(line_search)
        if learning_rate is not None:
            search = FixedStep(learning_rate(state.count) if callable(learning_rate) else learning_rate)
        search, evaluate = cast(search, layout.dtype), _evaluator(layout, value_fn, extra)

        # Earlier links of a chain may have changed `updates`, so it cannot stand in for `grad`.
        given = value is not None and grad is not None
        aimed, cold = _flat(layout, updates), state.recent_fall == 0
        here = Point.at(layout, x, jnp.asarray(value), _gradient(layout, grad, aimed)) if given else evaluate(x)
        here = here.checked(Stride.between(here, here))
        model, line = aim(
            chosen,
            search,
            state.model,
            here,
            chosen.apply(state.model, aimed),
            aimed=aimed,
            cold=cold,
            failed=state.learning_rate == 0,
            moving=jnp.isfinite(here.largest),
            recent_fall=state.recent_fall,
            careful=learning_rate is not None,
        )

        size = jnp.abs(here.f).astype(layout.dtype)
        first_value = where((state.first_value == 0) & jnp.isfinite(size), size, state.first_value)
        error = noise(here, first_value, state.widened, ROUNDING_UNITS * layout.eps)
        end = _search(search, layout, evaluate, line, here, error)
        taken = end.verdict.accepted
        step = where(taken, end.step, 0)
        Bs = -step * where(line.fresh & ~cold, here.g, aimed)
        pair = Stride.between(here, end.there).pair(here, Bs, end.excess, taken)
        there = select(taken, end.there, here)
        return _tree(layout, where(taken, -step * line.Hg, 0)), OptimizerState(
            optax.safe_increment(state.count),
            there.f.astype(state.value.dtype),
            _tree(layout, there.g, gradient=True),
            step,
            end.evaluations + int(not given),
            _learn(chosen, model, pair),
            where(pair.ok, pair.size * pair.size, state.recent_fall),
            first_value,
            state.widened | ~taken,
        )

    return optax.GradientTransformationExtraArgs(init, update)  # type: ignore[arg-type]


def scale_by_quasi_newton(method: str | Method = "lbfgs") -> optax.GradientTransformation:
    """Return a transformation from g to H·g, which stands in for `optax.scale_by_lbfgs()`.

    H is learned from successive parameters and gradients, whatever the rest of the chain
    made of the last direction. Follow it with a negative step, such as
    `optax.scale_by_learning_rate`. Until there is a pair, H is min(1, 1 / ‖g‖)·I.

    Args:
        method: `"auto"`, a name in `METHODS`, or an object from a factory.
    """
    check_method(method)

    def init(params: PyTree) -> PreconditionerState:
        _, x, chosen = _prepare(method, params)
        model = chosen.init(x, jnp.ones((), x.dtype))
        return _donatable(PreconditionerState(jnp.zeros((), jnp.int32), jnp.zeros_like(x), jnp.zeros_like(x), model))

    def update(
        updates: PyTree, state: PreconditionerState, params: PyTree = None
    ) -> tuple[PyTree, PreconditionerState]:
        if params is None:
            raise TypeError("scale_by_quasi_newton needs params. Call it as tx.update(grads, state, params)")
        layout, x, chosen = _prepare(method, params)
        g, s, cold = _flat(layout, updates), x - state.x, state.count == 0
        # With no values to go by, the secants that use them take f to be quadratic along the step.
        pair = make_pair(s, g - state.g, chosen.hessian_product(state.model, s), state.g, jnp.zeros_like(s[0]), ~cold)
        model = _learn(chosen, state.model, pair)
        Hg, length = chosen.apply(model, g), norm(g)
        scale = jnp.minimum(1, 1 / length) if chosen.initial_scale is None else jnp.asarray(chosen.initial_scale)
        fall = dot(g, Hg)
        fresh = cold | jnp.isfinite(length) & ((fall < 0) | ~jnp.isfinite(fall))
        model = chosen.reset(model, fresh, g, scale)
        direction = _tree(layout, where(fresh, scale * g, Hg))
        return direction, PreconditionerState(optax.safe_increment(state.count), x, g, model)

    return optax.GradientTransformation(init, update)  # type: ignore[arg-type]
