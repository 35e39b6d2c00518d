"""Compiling a program that the host will run itself, outside any JAX transformation."""

import contextlib
import functools
from collections.abc import Callable
from typing import Any

import jax

from jaxqn.programs.jaxprs import equations
from jaxqn.programs.unbatch import has_batched_factorization, unbatched
from jaxqn.xla.hints import tuned
from jaxqn.xla.target import targeting

_CPU_OPTIONS = {
    "xla_backend_optimization_level": 1,  # it compiles sooner, and still vectorizes
    "xla_cpu_prefer_vector_width": 512,  # where the CPU has such vectors
    "xla_cpu_use_fusion_emitters": False,  # the older code generator compiles sooner, and is as fast on small arrays
    "xla_disable_hlo_passes": "while-loop-invariant-code-motion",  # it hoists every scalar, which is slow to compile
}


def _trace(function: Callable[..., Any], args: tuple[Any, ...], on_cpu: bool) -> Any:
    with targeting(on_cpu):
        traced = jax.jit(function, donate_argnums=0).trace(*args)
    if not on_cpu or not has_batched_factorization(traced.jaxpr.jaxpr):
        return traced

    @functools.wraps(function)
    def safe(*args: Any) -> Any:
        return jax.tree.unflatten(traced.out_tree, unbatched(traced.jaxpr)(*jax.tree.leaves(args)))

    return jax.jit(safe, donate_argnums=0).trace(*args)


def _compile_for_cpu(traced: Any, heavy: bool, hoists: bool) -> Any:
    """Compile with the options that this XLA knows. It names one that it does not before it does any work."""
    scatters = any(eqn.primitive.name.startswith("scatter-") for eqn in equations(traced.jaxpr.jaxpr))
    left_out = {"xla_cpu_use_fusion_emitters"} if scatters or heavy else set()
    left_out |= {"xla_disable_hlo_passes"} if hoists else set()
    with targeting(cpu=True):
        lowered = traced.lower()
    while True:
        try:
            return lowered.compile({name: value for name, value in _CPU_OPTIONS.items() if name not in left_out})
        except jax.errors.JaxRuntimeError as error:
            unknown = [name for name in _CPU_OPTIONS if name in str(error)]
            if not unknown:
                raise
            _CPU_OPTIONS.pop(unknown[0], None)


def compiled(
    make: Callable[[bool], Callable[..., Any]],
    args: tuple[Any, ...],
    on_cpu: bool,
    heavy: bool = False,
    hoists: bool = True,
) -> Any:
    """Compile `make(kernels)`, which uses up its first argument. If XLA refuses the kernels, it does without.

    A `heavy` program spends its time on large arrays, where the newer code generator is up to twice as fast.
    One that `hoists` may hold much work that need not be repeated at every pass.
    """
    if on_cpu and tuned():
        with contextlib.suppress(jax.errors.JaxRuntimeError):
            return _compile_for_cpu(_trace(make(True), args, on_cpu), heavy, hoists)
    with targeting(on_cpu):
        return _trace(make(False), args, on_cpu).lower().compile()
