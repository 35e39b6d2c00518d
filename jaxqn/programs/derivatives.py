"""Whether JAX's derivatives of a trace are sure to be those of its values."""

import os
from typing import Any

import jax

from jaxqn.programs.jaxprs import OPAQUE, nested

_JAX = os.path.dirname(jax.__file__) + os.sep
_SOLVERS = os.path.join(_JAX, "_src", "lax", "control_flow")  # such as `custom_root`, whose rule calls the user's
_INEXACT = {"custom_vjp_call", "floor", "ceil", "round", OPAQUE}


def follows_the_calculus(jaxpr: Any) -> bool:
    """Tell whether a program holds no rule of the user's, and stops no gradient. JAX's own functions may do both."""
    return all(map(_follows, jaxpr.eqns))


def _follows(eqn: Any) -> bool:
    name = eqn.primitive.name
    if name == "custom_jvp_call":
        parts = *nested(eqn), eqn.params["jvp_jaxpr_fun"]
        files = [part.debug_info.func_filename or "" for part in parts]
        return all(file.startswith(_JAX) and not file.startswith(_SOLVERS) for file in files)
    if name == "stop_gradient":
        return _caller(eqn, "stop_gradient").startswith(_JAX)
    return name not in _INEXACT and all(map(follows_the_calculus, nested(eqn)))


def _caller(eqn: Any, function: str) -> str:
    """Return the file from which a function was called to make an equation, or "" if its traceback does not say."""
    frames = eqn.source_info.traceback.frames if eqn.source_info.traceback else []
    callers = (outer for inner, outer in zip(frames, frames[1:], strict=False) if inner.function_name == function)
    return next((frame.file_name for frame in callers), "")
