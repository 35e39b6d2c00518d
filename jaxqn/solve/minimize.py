"""`minimize` and `minimize_batch`."""

from collections.abc import Callable, Sequence
from typing import Any

from jax.sharding import Mesh

from jaxqn._pytrees import PyTree, Real
from jaxqn.methods.base import Method
from jaxqn.searches.base import LineSearch
from jaxqn.solve.entry import as_tuple, solve_batch, solve_one
from jaxqn.solve.options import Batch, Options, refuse_with_constraints
from jaxqn.solve.problems import pose_minimization
from jaxqn.solve.result import Result


def minimize(
    fun: Callable[..., Any],
    x0: PyTree,
    args: Any = (),
    *,
    method: str | Method = "auto",
    line_search: LineSearch | None = None,
    gtol: Real | None = None,
    maxiter: int = 1000,
    has_aux: bool = False,
    history: bool = False,
    warm_start: Result | None = None,
    lower: PyTree = None,
    upper: PyTree = None,
    l1: PyTree = None,
    jac: bool | str | Callable[..., PyTree] | None = None,
    hess_inv0: PyTree = None,
    maxfev: int | None = None,
    callback: Callable[[Result], Any] | None = None,
    progress: bool = False,
    errors: bool = False,
    constraints: Any = None,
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
        gtol: None goes on until x is a minimizer, in whatever units, or as near to one as the dtype allows.
            With a number, success means that max|gradient| is at most that, and nothing else.
        maxiter: The most steps to take.
        has_aux: Whether `fun` returns a pair.
        history: Record each step in `result.history`.
        warm_start: An earlier result, whose curvature model this solve begins with.
        lower: Lower bounds: a number, or a prefix of `x0` whose leaves broadcast. None or -inf is no bound.
        upper: Upper bounds, in the same way. The objective is never evaluated outside the box.
        l1: Weights, in the same way, of a penalty Σ l1·|x|. `result.fun` includes it.
        jac: True if `fun` returns `(value, grad)`; a function `jac(x, *args)`; or `"forward"`,
            for an objective that holds a `lax.while_loop`.
        hess_inv0: The first inverse Hessian: a positive diagonal like `x0`, or for a dense method a matrix.
        maxfev: The most evaluations.
        callback: Called on the host with a `Result` after each step. It may raise `StopIteration`.
        progress: Show a bar with the value and the gradient's size.
        errors: Give `result.cov`, the inverse of the true Hessian, and `result.stderr`.
        constraints: One from `constraint`, or a list. SciPy's `LinearConstraint`, `NonlinearConstraint` and dicts are
            read too, if their functions are JAX. The result then has `multipliers` and `violation`.

    Example:
        >>> import jax.numpy as jnp, jaxqn
        >>> result = jaxqn.minimize(lambda x, c: jnp.sum((x - c) ** 2), jnp.zeros(2), (3.0,))
        >>> bool(result.success), result.x.round(3).tolist()
        (True, [3.0, 3.0])
    """
    options = Options(
        method=method,
        search=line_search,
        gtol=gtol,
        maxiter=maxiter,
        maxfev=maxfev,
        has_aux=has_aux,
        history=history,
        lower=lower,
        upper=upper,
        l1=l1,
        jac=jac,
        hess_inv0=hess_inv0,
        errors=errors,
    ).checked()
    if constraints:
        refuse_with_constraints(options, warm_start=warm_start is not None, callback=callback is not None)
    posed = pose_minimization(fun, x0, as_tuple(args), options, warm_start, constraints=constraints)
    return solve_one(posed, errors, callback, progress)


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
    gtol: Real | None = None,
    maxiter: int = 1000,
    has_aux: bool = False,
    history: bool = False,
    warm_start: Result | None = None,
    keep_hess_inv: bool = False,
    chain: int | None = None,
    lower: PyTree = None,
    upper: PyTree = None,
    l1: PyTree = None,
    jac: bool | str | Callable[..., PyTree] | None = None,
    hess_inv0: PyTree = None,
    maxfev: int | None = None,
    errors: bool = False,
    constraints: Any = None,
) -> Result:
    """Solve many problems in one call. Every field of the result has a leading axis, in input order.

    Options not listed here are those of `minimize`. Called outside any JAX transformation,
    it uses every CPU core. `lower`, `upper`, `l1` and `hess_inv0` broadcast against the batch's
    solutions, so a leading axis gives each problem its own. So it does for the limits of `constraints`.

    Problems with one start and much shared data begin from one measured Hessian, unless `method` is named.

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
        chain: The batch is consecutive runs of this many related problems, such as falling penalties.
            Each starts from the solution and the curvature that the one before it found.

    Example:
        >>> import jax.numpy as jnp, jaxqn
        >>> centres = jnp.arange(3.0)
        >>> result = jaxqn.minimize_batch(lambda x, c: (x - c) ** 2, 0.0, (centres,), in_axes=(None, 0))
        >>> result.x.round(3).tolist()
        [0.0, 1.0, 2.0]
    """
    options = Options(
        method=method,
        search=line_search,
        gtol=gtol,
        maxiter=maxiter,
        maxfev=maxfev,
        has_aux=has_aux,
        history=history,
        lower=lower,
        upper=upper,
        l1=l1,
        jac=jac,
        hess_inv0=hess_inv0,
        errors=errors,
    ).checked()
    batch = Batch.checked(
        in_axes=in_axes, chain=chain, lanes=lanes, devices=devices, progress=progress, keep_hess_inv=keep_hess_inv
    )
    if constraints:
        refuse_with_constraints(
            options, warm_start=warm_start is not None, chain=batch.chain > 1, keep_hess_inv=keep_hess_inv
        )
    return solve_batch(
        lambda: pose_minimization(
            fun=fun,
            x0=x0,
            args=as_tuple(args),
            options=options,
            warm_start=warm_start,
            batch=batch,
            constraints=constraints,
        ),
        errors,
        batch,
    )
