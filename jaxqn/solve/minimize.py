"""`minimize` and `minimize_batch`."""

from collections.abc import Callable, Sequence
from typing import Any

import jax
import jax.numpy as jnp
from jax.sharding import Mesh

from jaxqn import _settings as check
from jaxqn._settings import PyTree, Real
from jaxqn.batch import cores as threads
from jaxqn.batch.devices import as_mesh, place
from jaxqn.batch.queue import Grid
from jaxqn.methods.base import Method
from jaxqn.searches.base import LineSearch
from jaxqn.solve.batch_axes import to_front
from jaxqn.solve.layout import Layout, as_parameters, split
from jaxqn.solve.objective import trace
from jaxqn.solve.options import check_options, curvature, warm_model
from jaxqn.solve.result import Result, make_result
from jaxqn.solve.transformable import Plan, solve_many, solve_one
from jaxqn.step.machine import Machine
from jaxqn.step.state import Problem


def _as_tuple(args: Any) -> tuple[Any, ...]:
    """Take anything but a plain tuple as a single argument, as SciPy does."""
    return args if type(args) is tuple else (args,)


def minimize(
    fun: Callable[..., Any],
    x0: PyTree,
    args: Any = (),
    *,
    method: str | Method = "auto",
    line_search: LineSearch | None = None,
    gtol: Real = 1e-5,
    maxiter: int = 1000,
    has_aux: bool = False,
    history: bool = False,
    warm_start: Result | None = None,
) -> Result:
    """Minimize `fun(x, *args)`, starting from `x0`.

    It works under `jax.jit` and `jax.vmap`, and `jax.grad` goes through it to `args` and to
    whatever `fun` closes over.

    Args:
        fun: A pure JAX function that returns a real scalar, or `(scalar, aux)`.
        x0: Any pytree of real or complex arrays. Leaves that are not numbers pass through.
        args: A tuple of further arguments. New values do not recompile.
        method: `"auto"`, a name in `METHODS`, or an object from a factory such as `lbfgs`.
        line_search: From `wolfe`, `armijo` or `fixed_step`. None is the method's default.
        gtol: Succeed once max|gradient| is at most this.
        maxiter: The most steps to take.
        has_aux: Whether `fun` returns a pair.
        history: Record each step in `result.history`.
        warm_start: An earlier result, whose curvature model this solve begins with.

    Example:
        >>> import jax.numpy as jnp, jaxqn
        >>> result = jaxqn.minimize(lambda x, c: jnp.sum((x - c) ** 2), jnp.zeros(2), (3.0,))
        >>> bool(result.success), result.x.round(3).tolist()
        (True, [3.0, 3.0])
    """
    options = check_options(method, line_search, gtol, maxiter, has_aux, history)
    leaves, skeleton = split(as_parameters(x0))
    layout = Layout.of(skeleton, leaves)
    warm = curvature(warm_start, layout)
    settings = options.settings(layout, warm)
    objective, data = trace(fun, layout, _as_tuple(args), has_aux)
    problem = Problem(leaves, data, settings, warm_model(warm, settings.method))
    outcome = solve_one(Plan(Machine(objective, options.history, keep_model=True)), problem)
    return make_result(layout, settings.method, outcome)


def _one_of(leaf: Any, batched: bool) -> Any:
    """Describe one problem's part of a leaf."""
    leaf = jnp.asarray(leaf)
    return jax.ShapeDtypeStruct(leaf.shape[1:], leaf.dtype, weak_type=jax.typeof(leaf).weak_type) if batched else leaf


def minimize_batch(
    fun: Callable[..., Any],
    x0: PyTree,
    args: Any = (),
    *,
    in_axes: Any = 0,
    lanes: int | None = None,
    devices: Mesh | Sequence[Any] | None = None,
    progress: bool = False,
    method: str | Method = "auto",
    line_search: LineSearch | None = None,
    gtol: Real = 1e-5,
    maxiter: int = 1000,
    has_aux: bool = False,
    history: bool = False,
    warm_start: Result | None = None,
    keep_hess_inv: bool = False,
) -> Result:
    """Solve many problems in one call. Every field of the result has a leading axis, in input order.

    Options not listed here are those of `minimize`. Called outside any JAX transformation,
    it uses every CPU core.

    Args:
        fun: The objective of one problem.
        x0: The starts, or one start for all.
        args: A tuple of further arguments, batched or shared.
        in_axes: As for `jax.vmap`, over `(x0, *args)`: `(None, None, 0)` shares the start and
            the first argument. What is shared is never copied.
        lanes: How many problems each core or device keeps in flight. It changes the time and
            the memory, and the answers only by rounding. None chooses from the problem's size.
        devices: Devices or a mesh, each to solve an equal part of the batch.
        progress: Show a bar that counts finished problems.
        warm_start: One earlier result for all problems, or a batch with one for each.
        keep_hess_inv: Keep each problem's model, which usually outweighs the rest of the result.

    Example:
        >>> import jax.numpy as jnp, jaxqn
        >>> centres = jnp.arange(3.0)
        >>> result = jaxqn.minimize_batch(lambda x, c: (x - c) ** 2, 0.0, (centres,), in_axes=(None, 0))
        >>> result.x.round(3).tolist()
        [0.0, 1.0, 2.0]
    """
    options = check_options(method, line_search, gtol, maxiter, has_aux, history)
    lanes = None if lanes is None else check.whole("lanes", lanes, 1)
    mesh, progress = as_mesh(devices), check.flag("progress", progress)
    (x0, *rest), batched, size = to_front((as_parameters(x0), *_as_tuple(args)), in_axes)

    leaves, skeleton = split(x0)
    x_batched, data_batched = batched[: len(leaves)], batched[len(leaves) :]
    layout = Layout.of(skeleton, list(map(_one_of, leaves, x_batched)))
    warm = curvature(warm_start, layout)
    settings = options.settings(layout, warm)

    numbers = split((fun, tuple(rest)))[0]
    shapes = list(map(_one_of, numbers, [False] * (len(numbers) - len(data_batched)) + data_batched))
    objective, data = trace(fun, layout, tuple(rest), has_aux, shapes)
    problem = Problem(leaves, data, settings, warm_model(warm, settings.method, (size,)))
    varies = [
        *x_batched,
        *[False] * (len(data) - len(data_batched)),
        *data_batched,
        *[False] * len(jax.tree.leaves(settings)),
        *[warm is not None and warm.marker.ndim > 0] * len(jax.tree.leaves(problem.model)),
    ]

    machine = Machine(objective, options.history, check.flag("keep_hess_inv", keep_hess_inv))
    grid = Grid((), ()).extend(size, varies)
    if mesh is None and size > 0 and threads.available(problem):
        outcome = threads.solve(machine, grid, lanes, progress, problem)
    else:
        if mesh is not None:
            flat, tree = jax.tree.flatten(problem)
            problem = jax.tree.unflatten(tree, [place(leaf, v, mesh) for leaf, v in zip(flat, varies, strict=True)])
        outcome = solve_many(Plan(machine, lanes, mesh, progress), grid, problem)
    return make_result(layout, settings.method, outcome, spread=True)
