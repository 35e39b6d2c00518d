"""The record of a solve, with an entry for each step."""

from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxqn.linalg import where
from jaxqn.linalg.masks import with_rows
from jaxqn.xla.hints import once


class History(NamedTuple):
    """How a history is kept."""

    length: int
    value_dtype: Any
    quiet: bool  # unused entries are 0 and not NaN, for `jax.debug_nans`


def _entry(state: Any, value_dtype: Any, step: Array, notes: dict[str, Array]) -> dict[str, Array]:
    current = state.current
    step = where(state.nit == 0, 0, step)
    return {"fun": current.f.astype(value_dtype), "max_jac": current.grad_max, "step": step, "nfev": state.nfev} | notes


def begun(history: History | None, state: Any, notes: dict[str, Array]) -> Any:
    """Give a machine's state an empty history, if one is wanted. `notes` are the method's own columns."""
    if history is None:
        return state

    def empty(dtype: Any) -> Array:
        return jnp.full(
            history.length, jnp.nan if jnp.issubdtype(dtype, jnp.floating) and not history.quiet else 0, dtype
        )

    entry = _entry(state, history.value_dtype, state.current.grad_max, notes)
    return state._replace(history={name: empty(value.dtype) for name, value in entry.items()})


def recorded(state: Any, step: Array, notes: dict[str, Array], moved: Array) -> Any:
    """Record the current point if the solve has `moved`. The entry holds the very value that the state does."""
    if (history := state.history) is None:
        return state
    state = state._replace(current=state.current._replace(f=once(state.current.f, state.nfev)))
    entry = _entry(state, history["fun"].dtype, step, notes)
    rows = {name: with_rows(v, state.nit, entry[name][None], moved) for name, v in history.items()}
    return state._replace(history=rows)


def with_count(state: Any, now: Array) -> Any:
    """Add the evaluations that a review has `now` made to the count of the last point."""
    if (history := state.history) is None:
        return state
    return state._replace(history=history | {"nfev": with_rows(history["nfev"], state.nit, state.nfev[None], now)})
