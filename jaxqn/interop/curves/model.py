"""The user's model: tracing it, checking a Jacobian against it, and storing it."""

import contextlib
import pickle
import warnings
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from jaxqn._pytrees import PyTree
from jaxqn.interop.curves.inputs import Mismatch, Shape, in_dtype, is_array
from jaxqn.posing.foreign import in_any_form
from jaxqn.programs.jaxprs import equations
from jaxqn.step.tolerances import SLIGHT

_NOT_TRACEABLE = (jax.errors.TracerArrayConversionError, jax.errors.ConcretizationTypeError)


class Model(NamedTuple):
    """A model, with an `xdata` that it can take as traced arrays."""

    f: Callable[..., Any]
    points: PyTree
    shape: Shape  # of what it returns
    narrows: bool  # it works out something in fewer bits than its parameters have

    @classmethod
    def of(cls, f: Callable[..., Any], points: PyTree, count: int, dtype: np.dtype) -> "Model":
        """Trace a model with `xdata` as floats or, if it cannot take those, as it is: with integers and words."""
        parameters = [jax.ShapeDtypeStruct((), dtype)] * count

        def traced(f: Callable[..., Any], points: PyTree) -> Model:
            leaves, tree = jax.tree.flatten(points)

            def curve(arrays: list[Any], *parameters: Any) -> jax.Array:
                given = [leaf if array is None else array for leaf, array in zip(leaves, arrays, strict=True)]
                return jnp.asarray(f(jax.tree.unflatten(tree, given), *parameters))

            arrays = [leaf if is_array(leaf) else None for leaf in leaves]
            trace = jax.make_jaxpr(curve)(arrays, *parameters)
            dtypes = {getattr(v.aval, "dtype", dtype) for eqn in equations(trace.jaxpr) for v in eqn.outvars}
            narrows = any(jnp.issubdtype(each, jnp.floating) and each.itemsize < dtype.itemsize for each in dtypes)
            return cls(f, points, trace.out_avals[0].shape, narrows)

        with contextlib.suppress(Exception):  # an error of the model's own is raised again below
            return in_any_form(lambda points: traced(f, points), in_dtype(points, dtype))
        try:
            labelled = in_dtype(points, dtype, keeps_labels=True)
            return in_any_form(lambda points: traced(lambda _, *p: f(points, *p), None), labelled)
        except _NOT_TRACEABLE as error:
            raise TypeError(
                "the model must be written in jax.numpy: use jnp in place of np and math, and jnp.where in place of if"
            ) from error

    def at(self, p: Any, shape: Shape) -> jax.Array:
        """Return the curve for some parameters. A model that gives one number is a level line."""
        return jnp.broadcast_to(jnp.asarray(self.f(self.points, *p)), shape)


def check_jacobian(
    jac: Callable[..., Any],
    transposed: bool,
    xdata: PyTree,
    model: Model,
    curve: Shape,
    p0: Any,
    names: tuple[str, ...],
) -> None:
    """Warn if a Jacobian that the user has written is not the model's, at the start."""
    try:
        with jax.ensure_compile_time_eval():
            p0 = np.asarray(p0)
            given = jac(xdata, *p0)
            given = given.toarray() if hasattr(given, "toarray") else np.asarray(given)
            true = np.asarray(jax.jit(jax.jacfwd(lambda p: model.at(p, curve).ravel()))(p0))
    except _NOT_TRACEABLE:
        raise ValueError("jac cannot be checked while p0 or xdata is traced. Leave it out: it is not needed") from None
    given = np.atleast_2d(given.T if transposed else given)
    if given.shape != true.shape and (given.size, 1) != true.shape:
        raise Mismatch(f"jac gives shape {given.shape}, but there are {len(true)} points and {len(names)} parameters")
    error, size = (np.nanmax(np.abs(J), axis=0, initial=0) for J in (given.reshape(true.shape) - true, true))
    if wrong := [name for name, differs in zip(names, error > SLIGHT * size, strict=True) if differs]:
        message = f"jac is not the model's derivative in {', '.join(wrong)}. The fit uses the true one, from JAX"
        warnings.warn(message, stacklevel=3)


class UnpicklableModel:
    """Stands for a model that `pickle` cannot name, such as a lambda. cloudpickle stores it, if that is installed."""

    def __init__(self, f: Callable[..., Any] | None, stored: bytes | None = None) -> None:
        self.f = f
        self.stored = stored

    def __call__(self, *args: Any) -> Any:
        if self.f is None:
            try:
                self.f = pickle.loads(self.stored or b"")
            except Exception as error:
                raise ValueError(
                    "predict needs the model, which was not pickled with this fit; define it at a module's top level"
                ) from error
        return self.f(*args)

    def __deepcopy__(self, memo: Any) -> Any:
        return self if self.f is None else self.f

    def __reduce__(self) -> tuple[Any, ...]:
        stored = self.stored
        if stored is None:
            with contextlib.suppress(Exception):
                import cloudpickle

                stored = cloudpickle.dumps(self.f)
        return UnpicklableModel, (None, stored)


def picklable(f: Callable[..., Any]) -> Callable[..., Any]:
    """Return a model in a form that cannot keep its fit from being pickled."""
    try:
        pickle.dumps(f)
    except Exception:
        return UnpicklableModel(f)
    return f
