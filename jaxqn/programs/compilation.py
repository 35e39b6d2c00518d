"""Compiling a program that the host will run itself, outside any JAX transformation."""

import contextlib
import functools
from collections.abc import Callable
from typing import Any

import jax

from jaxqn.linalg.control import targeting
from jaxqn.programs.unbatch import has_batched_factorization, unbatched

_CPU_OPTIONS = {
    "xla_cpu_use_fusion_emitters": False,  # the older code generator is quicker, and its code is as fast
    "xla_backend_optimization_level": 1,  # so is this, which still vectorizes
    "xla_cpu_experimental_ynn_fusion_type": "",  # see `kernels`
}


def _lower(function: Callable[..., Any], args: tuple[Any, ...], on_cpu: bool) -> Any:
    with targeting(on_cpu):
        traced = jax.jit(function, donate_argnums=0).trace(*args)
    if not on_cpu or not has_batched_factorization(traced.jaxpr.jaxpr):
        return traced.lower()

    @functools.wraps(function)
    def safe(*args: Any) -> Any:
        return jax.tree.unflatten(traced.out_tree, unbatched(traced.jaxpr)(*jax.tree.leaves(args)))

    return jax.jit(safe, donate_argnums=0).lower(*args)


def _compile_for_cpu(lowered: Any) -> Any:
    """Compile with the options that this XLA knows. It names one that it does not before it does any work."""
    while True:
        try:
            return lowered.compile(dict(_CPU_OPTIONS))
        except jax.errors.JaxRuntimeError as error:
            unknown = [name for name in _CPU_OPTIONS if name in str(error)]
            if not unknown:
                raise
            _CPU_OPTIONS.pop(unknown[0], None)


def compiled(make: Callable[[bool], Callable[..., Any]], args: tuple[Any, ...], on_cpu: bool) -> Any:
    """Compile `make(kernels)`, which uses up its first argument. If XLA refuses the kernels, it does without."""
    if on_cpu:
        with contextlib.suppress(jax.errors.JaxRuntimeError):
            return _compile_for_cpu(_lower(make(True), args, on_cpu))
    return _lower(make(False), args, on_cpu).compile()
