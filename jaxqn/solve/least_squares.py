"""`least_squares` and `least_squares_batch`."""

from collections.abc import Callable, Sequence
from typing import Any

from jax.sharding import Mesh

from jaxqn._checks import choice
from jaxqn._pytrees import PyTree, Real
from jaxqn.fit.losses import LOSSES
from jaxqn.solve.entry import as_tuple, solve_batch, solve_one
from jaxqn.solve.options import Batch, FitOptions
from jaxqn.solve.problems import pose_fit
from jaxqn.solve.result import Result


def least_squares(
    residual: Callable[..., Any],
    x0: PyTree,
    args: Any = (),
    *,
    loss: str = "linear",
    f_scale: Real = 1.0,
    errors: bool | str = False,
    lower: PyTree = None,
    upper: PyTree = None,
    gtol: Real | None = None,
    maxiter: int = 1000,
    maxfev: int | None = None,
    has_aux: bool = False,
    history: bool = False,
    callback: Callable[[Result], Any] | None = None,
    progress: bool = False,
) -> Result:
    """Minimize half the sum of squares of `residual(x, *args)`, starting from `x0`.

    In the result, `fun` is that half sum and `jac` its gradient. It works under `jax.jit` and
    `jax.vmap`, and `jax.grad` goes through it. Options not listed here are those of `minimize`.

    Args:
        residual: A pure JAX function that returns any pytree of arrays, or `(residuals, aux)`.
            A complex residual counts as its two parts.
        x0: Any pytree of real or complex arrays.
        args: A tuple of further arguments. New values do not recompile.
        loss: `"linear"`, or one that outliers sway less: `"soft_l1"`, `"huber"`, `"cauchy"` or
            `"arctan"`. They are defined as in SciPy.
        f_scale: The size of residual from which such a loss sees an outlier.
        errors: True gives `result.cov` and `result.stderr`, with the noise estimated from the
            residuals. `"absolute"` takes each residual to have variance 1.

    Example:
        >>> import jax.numpy as jnp, jaxqn
        >>> t = jnp.arange(5.0)
        >>> result = jaxqn.least_squares(lambda rate, y: jnp.exp(-rate * t) - y, 1.0, (jnp.exp(-t / 4),))
        >>> bool(result.success), round(float(result.x), 3)
        (True, 0.25)
    """
    options = FitOptions(
        loss=choice("loss", loss, LOSSES),
        f_scale=f_scale,
        errors=errors,
        lower=lower,
        upper=upper,
        gtol=gtol,
        maxiter=maxiter,
        maxfev=maxfev,
        has_aux=has_aux,
        history=history,
    ).checked()
    return solve_one(pose_fit(residual, x0, as_tuple(args), options), options.errors, callback, progress)


def least_squares_batch(
    residual: Callable[..., Any],
    x0: PyTree,
    args: Any = (),
    *,
    in_axes: Any = 0,
    loss: str = "linear",
    f_scale: Real = 1.0,
    errors: bool | str = False,
    lower: PyTree = None,
    upper: PyTree = None,
    gtol: Real | None = None,
    maxiter: int = 1000,
    maxfev: int | None = None,
    has_aux: bool = False,
    history: bool = False,
    chain: int | None = None,
    lanes: int | None = None,
    devices: Mesh | Sequence[Any] | None = None,
    progress: bool = False,
) -> Result:
    """Fit one model to many data sets. Every field of the result has a leading axis, in input order.

    `in_axes`, `chain`, `lanes`, `devices` and `progress` are as for `minimize_batch`, and the
    other options as for `least_squares`.

    Example:
        >>> import jax.numpy as jnp, jaxqn
        >>> t, slopes = jnp.arange(5.0), jnp.array([[1.0], [2.0]])
        >>> result = jaxqn.least_squares_batch(lambda a, y: a * t - y, 0.0, (slopes * t[None],), in_axes=(None, 0))
        >>> result.x.round(3).tolist()
        [1.0, 2.0]
    """
    options = FitOptions(
        loss=choice("loss", loss, LOSSES),
        f_scale=f_scale,
        errors=errors,
        lower=lower,
        upper=upper,
        gtol=gtol,
        maxiter=maxiter,
        maxfev=maxfev,
        has_aux=has_aux,
        history=history,
    ).checked()
    batch = Batch.checked(in_axes=in_axes, chain=chain, lanes=lanes, devices=devices, progress=progress)
    return solve_batch(lambda: pose_fit(residual, x0, as_tuple(args), options, batch), options.errors, batch)
