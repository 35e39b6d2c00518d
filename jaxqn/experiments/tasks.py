"""Families of problems for a sweep."""

import dataclasses
import functools
import numbers
from collections.abc import Callable, Mapping, Sequence
from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxqn import _checks as check
from jaxqn import problems
from jaxqn._pytrees import PyTree
from jaxqn.posing.foreign import is_scipy_sparse
from jaxqn.problems.regression import predict

MOST_CLASSES = 100
_DENSE_ENTRIES = 2 * 10**7  # sparse data up to this size is stored dense, which is faster


@dataclasses.dataclass(frozen=True, eq=False)
class Task:
    """Problems of one shape: one for each seed at each point of a grid.

    Attributes:
        name: Its name in the table.
        fun: The objective, `fun(x, *shared, *args)`.
        make: A JAX function `make(key, *shared, **point)` that returns `(x0, args)` for one
            problem. A grid value that is text arrives as its index.
        grid: The values of each parameter of `make`. Each becomes a column.
        shared: Data that all the problems share, which is never copied.
        score: Optionally, `score(x, *shared, *args)`: a dict of scalars, for more columns.
        path: The grid parameter, such as a penalty, along which `sweep(chain=True)` chains, from high to low.
        l1: Optionally, `l1(*shared, *args)`: one problem's `l1` for `jaxqn.minimize`, shaped like x.
        settings: Numbers and words that `make` and `fun` were built from. A sweep's directory records them, so
            that a change to one is refused by its name.
    """

    name: str
    fun: Callable[..., Any]
    make: Callable[..., tuple[PyTree, tuple[Any, ...]]]
    grid: Mapping[str, Sequence[Any]] = dataclasses.field(default_factory=dict)
    shared: tuple[Any, ...] = ()
    score: Callable[..., Mapping[str, Array]] | None = None
    path: str | None = None
    l1: Callable[..., PyTree] | None = None
    settings: Mapping[str, int | float | str] = dataclasses.field(default_factory=dict)


def _sensing(key: Array, *, ridge: Array, **options: Any) -> tuple[Array, tuple[Any, ...]]:
    A, b = problems.sensing(key, **options)
    return jnp.zeros(A.shape[1]), (A, b, ridge)


def sensing_task(
    regime: str = "high",
    *,
    m: int = 400,
    n: int = 100,
    signal: float = 0.1,
    decays: Sequence[float] = (10.0, 20.0, 30.0),
    ridges: Sequence[float] = (1e-4,),
    objective: str = "logistic",
) -> Task:
    """Return Lee and Sun's sensing problems from `jaxqn.problems.sensing`, over decays and penalties.

    `objective` is `"logistic"` or `"quadratic"`. The default `signal` is weak, which makes them hard.
    """
    objectives = {"logistic": problems.logistic, "quadratic": problems.least_squares}
    fun = objectives[check.choice("objective", objective, objectives)]
    make = functools.partial(_sensing, m=m, n=n, signal=signal, regime=check.choice("regime", regime, ("high", "low")))
    name = f"sensing-{regime}" + ("" if objective == "logistic" else f"-{objective}")
    return Task(
        name, fun, make, {"decay": decays, "ridge": ridges}, settings={"samples": m, "features": n, "signal": signal}
    )


def _fit(x: Array, A: Any, classes: Array, folds: Array, b: Array, ridge: Array, trains: Array) -> Array:
    return problems.logistic(x, A, b, ridge, trains)


def _fit_with_free_intercept(
    x: Array, A: Any, classes: Array, folds: Array, b: Array, ridge: Array, trains: Array
) -> Array:
    return problems.logistic(x, A, b, 0.0, trains) + ridge / 2 * jnp.sum(x[:-1] ** 2)


def _held_out(
    x: Array, A: Any, classes: Array, folds: Array, b: Array, ridge: Array, trains: Array
) -> dict[str, Array]:
    right = (predict(A, x) > 0) == (b > 0)
    return {
        "held_out_loss": problems.logistic(x, A, b, 0.0, 1 - trains),
        "held_out_accuracy": jnp.sum(jnp.where(right, 1 - trains, 0)) / jnp.sum(1 - trains),
    }


def _one_against_rest(
    key: Array, A: Any, classes: Array, folds: Array, *, label: Array, fold: Array, ridge: Array
) -> tuple[Array, tuple[Any, ...]]:
    return jnp.zeros(A.shape[1]), (jnp.where(classes == label, 1.0, -1.0), ridge, jnp.where(folds == fold, 0.0, 1.0))


def stays_sparse(X: Any) -> bool:
    """Tell whether features are sparse, and too many to store dense."""
    return is_scipy_sparse(X) and X.shape[0] * X.shape[1] > _DENSE_ENTRIES


def _with_intercept(X: Any) -> Any:
    import scipy.sparse
    from jax.experimental.sparse import BCOO

    ones = np.ones((X.shape[0], 1))
    if stays_sparse(X):
        return BCOO.from_scipy_sparse(scipy.sparse.hstack([X, ones]).astype(jnp.result_type(float)))
    return np.column_stack([X.toarray() if scipy.sparse.issparse(X) else X, ones])


def label_text(label: Any) -> str:
    """Return a class's name."""
    return f"{label:.15g}" if isinstance(label, numbers.Real) else str(label)


def _classification(name: str, X: Any, y: Any, folds: int) -> tuple[dict[str, Sequence[Any]], tuple[Any, ...]]:
    """Return the grid of labels and folds, and the data that its problems share."""
    y = np.asarray(y)
    if len(X.shape) != 2 or y.shape != X.shape[:1]:
        raise ValueError(f"X must be m×n and y must have m labels, not shapes {X.shape} and {y.shape}")
    labels, classes = np.unique(y, return_inverse=True)
    if len(labels) < 2:
        raise ValueError(f"{name} has one class only; a classifier needs at least two")
    if len(labels) > MOST_CLASSES:
        raise ValueError(
            f"{name} has {len(labels):,} different labels, and the limit is {MOST_CLASSES}; is it a regression, "
            "or the wrong column for --target?"
        )
    if len(y) < check.whole("folds", folds, 2):
        raise ValueError(f"{name} has {len(y)} samples, too few for {folds} folds; use fewer with --folds")
    if len(labels) == 2:  # the later label is the positive one, and index 0 of the grid
        labels = labels[1:]
        classes = 1 - classes
    shuffled = np.random.default_rng(0).permutation(len(y))
    fold = np.empty(len(y), int)
    fold[shuffled[np.argsort(classes[shuffled], kind="stable")]] = np.arange(len(y)) % folds
    return {"label": list(map(label_text, labels.tolist())), "fold": range(folds)}, (_with_intercept(X), classes, fold)


def ridge_path_task(
    name: str, X: Any, y: Any, *, folds: int = 5, ridges: Sequence[float] | None = None, free_intercept: bool = False
) -> Task:
    """Return ridge logistic regressions on one data set, over labels, folds and penalties.

    A column of ones is added. Two labels make one regression, and more make one against the rest
    for each. The table gains `held_out_loss` and `held_out_accuracy`. Seeds change nothing here.

    Args:
        name: The task's name.
        X: The m×n features, dense or SciPy sparse.
        y: The m labels, numbers or text.
        folds: The number of folds. Each class is spread evenly over them.
        ridges: The penalties. The default is 20, log-spaced from 1e-6 to 1.
        free_intercept: Do not penalize the intercept. That matters when a class is rare.
    """
    grid, shared = _classification(name, X, y, folds)
    ridges = np.logspace(-6, 0, 20).tolist() if ridges is None else ridges
    fit = _fit_with_free_intercept if check.flag("free_intercept", free_intercept) else _fit
    return Task(
        name=name,
        fun=fit,
        make=_one_against_rest,
        grid=grid | {"ridge": ridges},
        shared=shared,
        score=_held_out,
        path="ridge",
    )


def _lasso_make(key: Array, *shared: Any, l1: Array, **point: Array) -> tuple[Array, tuple[Any, ...]]:
    return _one_against_rest(key, *shared, ridge=l1, **point)


def _lasso_fit(x: Array, A: Any, classes: Array, folds: Array, b: Array, l1: Array, trains: Array) -> Array:
    return problems.logistic(x, A, b, 0.0, trains)


def _lasso_weights(A: Any, classes: Array, folds: Array, b: Array, l1: Array, trains: Array) -> Array:
    return jnp.where(jnp.arange(A.shape[1]) < A.shape[1] - 1, l1, 0)


def _lasso_scores(x: Array, *data: Any) -> dict[str, Array]:
    return _held_out(x, *data) | {"nonzero": jnp.count_nonzero(x[:-1])}


def lasso_path_task(name: str, X: Any, y: Any, *, folds: int = 5, penalties: Sequence[float] | None = None) -> Task:
    """Return L1-penalized logistic regressions, as `ridge_path_task` does. The intercept is not penalized.

    The table gains `nonzero` too. The default `penalties` are 20, log-spaced from the least that
    removes every feature down to a thousandth of that.
    """
    grid, shared = _classification(name, X, y, folds)
    if penalties is None:
        members = shared[1][:, None] == np.arange(len(grid["label"]))
        top = np.abs(X.T @ (members - members.mean(axis=0))).max() / len(members) or 1.0
        penalties = [float(f"{penalty:.3g}") for penalty in top * np.logspace(-3, 0, 20)]
    return Task(
        name=name,
        fun=_lasso_fit,
        make=_lasso_make,
        grid=grid | {"l1": penalties},
        shared=shared,
        score=_lasso_scores,
        path="l1",
        l1=_lasso_weights,
    )
