"""What a solve returns."""

import functools
import math
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxqn._pytrees import PyTree, owned, record, static
from jaxqn.methods.base import Method, Model
from jaxqn.methods.registry import check_matrix
from jaxqn.posing.layout import Layout, as_parameters, split
from jaxqn.solve import messages
from jaxqn.step.interface import Outcome
from jaxqn.step.status import NO_GAP, Grade, Status


@record
class InverseHessian:
    """A solve's final model of the inverse Hessian: use `hess_inv @ v` or `hess_inv.todense()`.

    As a matrix it acts on the leaves of x, flattened and joined in order. A complex leaf
    counts as its real parts followed by its imaginary parts.
    """

    method: Method
    model: Model
    marker: Array  # has the shape of the batch, however that came about
    layout: Layout = static()

    @property
    def shape(self) -> tuple[int, ...]:
        """The shape of `todense()`."""
        return (*self.marker.shape, self.layout.size, self.layout.size)

    def __matmul__(self, v: PyTree) -> PyTree:
        """Apply the model to a pytree like x, or to a flat vector. A batch takes one for all, or one each."""
        layout = self.layout
        batch = self.marker.shape
        leaves, skeleton = split(as_parameters(v))
        flat = not (skeleton.treedef == layout.skeleton.treedef and _fit(leaves, layout.shapes, batch))
        shapes = ((layout.size,),) if flat else layout.shapes
        if flat and not (jax.tree_util.treedef_is_leaf(skeleton.treedef) and _fit(leaves, shapes, batch)):
            raise ValueError(
                f"hess_inv @ v needs a v shaped like x, or a vector of length {layout.size}, "
                f"not {jax.tree.map(jnp.shape, v)}"
            )
        leaves = [jnp.broadcast_to(leaf, batch + shape) for leaf, shape in zip(owned(leaves), shapes, strict=True)]
        product = _product(owned(self), leaves, flat)
        return product[0] if flat else layout.skeleton.fill(product)

    def todense(self) -> Array:
        """Return the model as an n×n matrix."""
        check_matrix(self.layout.size, self.layout.dtype, "use hess_inv @ v")
        return _dense(owned(self))

    def __array__(self, dtype: Any = None, copy: bool | None = None) -> np.ndarray:
        return np.array(self.todense(), dtype)

    def _each(self, function: Callable[..., Any], *args: Any) -> Any:
        for _ in self.marker.shape:
            function = jax.vmap(function)
        return function(self.method, self.model, *args)

    def __repr__(self) -> str:
        return f"<InverseHessian of {type(self.method).__name__}, n={self.layout.size}>"


def _fit(leaves: list[Array], shapes: tuple[tuple[int, ...], ...], batch: tuple[int, ...]) -> bool:
    return len(leaves) == len(shapes) and all(v.shape in (s, batch + s) for v, s in zip(leaves, shapes, strict=True))


@functools.partial(jax.jit, static_argnums=2)
def _product(H: InverseHessian, leaves: list[Array], flat: bool) -> list[Array]:
    def one(method: Method, model: Model, leaves: list[Array]) -> list[Array]:
        if flat:
            return [method.apply(model, leaves[0].astype(H.layout.dtype))]
        return H.layout.unflatten(method.apply(model, H.layout.flatten(leaves)))

    return H._each(one, leaves)


@jax.jit
def _dense(H: InverseHessian) -> Array:
    identity = jnp.eye(H.layout.size, dtype=H.layout.dtype)
    return H._each(lambda method, model: jax.vmap(lambda v: method.apply(model, v), out_axes=1)(identity))


@record
class Result:
    """The end of a solve, with SciPy's field names. In a batch each has a leading axis.

    `result[i]` is the result of some of a batch's problems, by an integer, a slice, a mask or an array of places.

    Attributes:
        x: The last accepted point, shaped like x0.
        fun: The value at x, with the L1 penalty if there is one.
        jac: The gradient at x, as `jax.grad` gives it, without that penalty.
        nit: The number of accepted steps.
        nfev: The number of evaluations, each of the value and the gradient.
        status: A `Status` value.
        hess_inv: The final `InverseHessian`. A batch has None unless it was asked for.
        aux: The objective's aux at x, or None.
        history: None, or a dict of arrays whose entry i is for the point after i steps.
        cov: With `errors`, the covariance of the flat x, in the order that `InverseHessian` describes.
        stderr: With `errors`, the roots of its diagonal, shaped like x. A variable on a bound
            gets NaN, and one that the problem does not determine gets infinity.
        grade: A code for what stands behind the status. Read `strict` and `message`.
        measured_gap: `gap`, but negative where that is NaN, so that a result passes `jax.debug_nans`.
        multipliers: With constraints, the derivative of the least `fun` in the limit that holds each, or 0 if none
            does. They are laid out like `constraints`, and each like its function's value.
        violation: With constraints, the most by which one is broken, in its own units.
    """

    x: PyTree
    fun: Array
    jac: PyTree
    nit: Array
    nfev: Array
    status: Array
    hess_inv: InverseHessian | None
    aux: PyTree
    history: dict[str, Array] | None
    cov: Array | None = None
    stderr: PyTree = None
    grade: Array | None = None
    measured_gap: Array | None = None
    multipliers: PyTree = None
    violation: Array | None = None

    @property
    def success(self) -> Array:
        """Whether x is a minimizer or, if `gtol` was given, whether the projected gradient is at most that."""
        return self.status == int(Status.CONVERGED)

    @property
    def strict(self) -> Array:
        """Whether x is a strict minimum: the curvature is clearly positive and borne out, and `gap` is negligible.

        Any other success is a weaker claim, and `message` says why. With a named `gtol` nothing is measured,
        so it is False.
        """
        return self.success & (self._grade == int(Grade.STRICT))

    @property
    def gap(self) -> Array:
        """The measured estimate of how far `fun` is above the minimum, or NaN if there is none."""
        gap = jnp.full_like(self.fun, NO_GAP) if self.measured_gap is None else self.measured_gap
        with jax.debug_nans(False):
            return (jnp if isinstance(gap, jax.Array) else np).where(gap < 0, gap.dtype.type(np.nan), gap)

    def best(self) -> "Result":
        """Return the problem of a batch that succeeded with the least `fun` or, if none did, has the least finite one.

        It works under `jit`. Check its `success`.
        """
        if self.status.size == 0:
            raise ValueError("an empty batch has no best problem")
        return _taken(self, _place_of_best(self.success, self.fun))

    def __getitem__(self, index: Any) -> "Result":
        if isinstance(index, str):
            raise TypeError(f"a Result's fields are attributes: write result.{index}")
        if not self.status.shape:
            raise TypeError("this is the result of one problem, and only a batch can be indexed")
        places = np.arange(self.status.size).reshape(self.status.shape)
        # NumPy refuses an index that is out of range, where JAX would give the last problem.
        return _taken(self, _library(index).asarray(places)[index])

    @property
    def _grade(self) -> Any:
        return 0 * self.status + int(Grade.NONE) if self.grade is None else self.grade

    @property
    def _ending(self) -> tuple[np.ndarray, np.ndarray, list[Any]]:
        dtypes = [leaf.dtype for leaf in split(self.x)[0]]
        return np.asarray(self.status), np.asarray(self._grade), dtypes

    @property
    def message(self) -> Any:
        """The status in words, with what to try; for a batch, an array of them. Not available under `jit`."""
        return messages.describe_each(*self._ending)

    def __repr__(self) -> str:
        if not isinstance(self.status, jax.Array | np.ndarray | np.generic) or any(
            isinstance(leaf, jax.core.Tracer) for leaf in (self.status, self.fun)
        ):
            return f"Result(status={self.status!r}, fun={self.fun!r}, ...)"
        status, nit, nfev = (np.asarray(v) for v in (self.status, self.nit, self.nfev))
        if status.ndim == 0:
            with np.printoptions(precision=6, threshold=8):
                x = str(jax.tree.map(lambda v: np.asarray(v) if isinstance(v, jax.Array) else v, self.x))
            x = x if len(x) <= 200 else x[:200] + " ..."
            violation = "" if self.violation is None else f", violation={float(self.violation):.2g}"
            return f"Result: {self.message}\n  fun={float(self.fun):.6g}{violation}, nit={nit}, nfev={nfev}\n  x={x}"
        lines = [f"Result: {np.sum(status == Status.CONVERGED):,} of {status.size:,} problems converged"]
        lines += messages.weaker_successes(status, np.asarray(self._grade)) + messages.failures(*self._ending)
        if status.size:
            lines.append(f"nit: mean {nit.mean():.1f}, max {nit.max()}; nfev: mean {nfev.mean():.1f}, max {nfev.max()}")
        return "\n  ".join(lines)


def _library(*values: Any) -> Any:
    """Return NumPy, which compiles nothing, unless a value is traced."""
    return jnp if any(isinstance(leaf, jax.core.Tracer) for leaf in jax.tree.leaves(values)) else np


def _place_of_best(success: Array, fun: Array) -> Array:
    xp = _library(success, fun)
    success, fun = xp.asarray(success), xp.asarray(fun)
    eligible = xp.where(success.any(), success, xp.isfinite(fun))
    return xp.argmin(xp.where(eligible, fun, np.inf))


def _taken(result: Result, places: Any) -> Result:
    """Return the problems at some places of the flattened batch. A result that is in NumPy stays there."""
    leaves, skeleton = split(result)
    on_host = not any(isinstance(leaf, jax.Array) for leaf in (*leaves, places))
    take = _take if on_host else _compiled_take
    return skeleton.fill(take(leaves, places, result.status.shape))


def _take(leaves: list[Array], places: Array, batch: tuple[int, ...]) -> list[Array]:
    return [leaf.reshape(math.prod(batch), *leaf.shape[len(batch) :])[places] for leaf in leaves]


_compiled_take = jax.jit(_take, static_argnums=2)


def make_result(layout: Layout, method: Method | None, outcome: Outcome, shared: Any = False) -> Result:
    """Put an outcome back into the user's pytrees. The method's leaves that a batch `shared` get its axis."""
    hess_inv = None
    if outcome.model is not None and method is not None:

        def copied(spread: bool, leaf: Any) -> Array:
            shape = (outcome.status.shape if spread else ()) + leaf.shape
            return (
                jnp.broadcast_to(leaf, shape)
                if isinstance(leaf, jax.Array)
                else jax.device_put(np.broadcast_to(leaf, shape).copy())
            )

        hess_inv = InverseHessian(
            jax.tree.map(copied, jax.tree.broadcast(shared, method), method), outcome.model, outcome.nit, layout
        )
    return Result(
        x=layout.skeleton.fill(outcome.x),
        fun=outcome.fun,
        jac=layout.skeleton.fill(outcome.jac),
        nit=outcome.nit,
        nfev=outcome.nfev,
        status=outcome.status,
        hess_inv=hess_inv,
        aux=outcome.aux,
        history=outcome.history,
        grade=outcome.grade,
        measured_gap=outcome.gap,
    )
