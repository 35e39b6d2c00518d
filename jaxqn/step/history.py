"""The record of a solve, with an entry for each step."""

from typing import Any

import jax.numpy as jnp
from jax import Array

from jaxqn.linalg import where
from jaxqn.linalg.barriers import once
from jaxqn.linalg.ring import with_rows
from jaxqn.methods.base import Method
from jaxqn.step.state import State


def _entry(state: State, method: Method, value_dtype: Any) -> dict[str, Array]:
    step = where(state.nit == 0, 0, state.line.bracket.step)
    own = {"fun": state.here.f.astype(value_dtype), "max_jac": state.here.largest, "step": step, "nfev": state.nfev}
    return own | method.diagnostics(state.model)


def begun(state: State, method: Method, value_dtype: Any, length: int, quiet: bool) -> State:
    """Give a state an empty history. Its floats are NaN, unless it is `quiet`."""

    def empty(dtype: Any) -> Array:
        return jnp.full(length, jnp.nan if jnp.issubdtype(dtype, jnp.floating) and not quiet else 0, dtype)

    return state._replace(history={name: empty(v.dtype) for name, v in _entry(state, method, value_dtype).items()})


def recorded(state: State, method: Method, moved: Array) -> State:
    """Record the current point if the solve has `moved`. The entry holds the very value that the state does."""
    if (history := state.history) is None:
        return state
    state = state._replace(here=state.here._replace(f=once(state.here.f, state.nfev)))
    entry = _entry(state, method, history["fun"].dtype)
    rows = {name: with_rows(v, state.nit, entry[name][None], moved) for name, v in history.items()}
    return state._replace(history=rows)
