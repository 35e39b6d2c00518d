"""Compiling a program that the host will run itself, outside any JAX transformation."""

import contextlib
import functools
import gc
from collections.abc import Callable, Iterator
from typing import Any

import jax

from jaxqn.programs import disk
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
_unknown: set[str] = set()  # to this XLA


@contextlib.contextmanager
def _uncollected() -> Iterator[None]:
    """Put off garbage collection. A trace makes so many lasting objects that Python would search all its memory."""
    was_on = gc.isenabled()
    gc.disable()
    try:
        yield
    finally:
        if was_on:
            gc.enable()


def _trace(function: Callable[..., Any], args: tuple[Any, ...], on_cpu: bool) -> Any:
    with targeting(on_cpu):
        traced = jax.jit(function, donate_argnums=0, keep_unused=True).trace(*args)
    if not on_cpu or not has_batched_factorization(traced.jaxpr.jaxpr):
        return traced

    @functools.wraps(function)
    def safe(*args: Any) -> Any:
        return jax.tree.unflatten(traced.out_tree, unbatched(traced.jaxpr)(*jax.tree.leaves(args)))

    return jax.jit(safe, donate_argnums=0, keep_unused=True).trace(*args)


def _cpu_options(traced: Any, heavy: bool, hoists: bool) -> dict[str, Any]:
    scatters = any(eqn.primitive.name.startswith("scatter-") for eqn in equations(traced.jaxpr.jaxpr))
    left_out = {"xla_cpu_use_fusion_emitters"} if scatters or heavy else set()
    left_out |= {"xla_disable_hlo_passes"} if hoists else set()
    return {name: value for name, value in _CPU_OPTIONS.items() if name not in left_out}


def _build(lowered: Any, options: dict[str, Any]) -> Any:
    """Compile with the options that this XLA knows. It names one that it does not before it does any work."""
    while True:
        known = {name: value for name, value in options.items() if name not in _unknown}
        try:
            return lowered.compile(known)
        except jax.errors.JaxRuntimeError as error:
            named = [name for name in known if name in str(error)]
            if not named:
                raise
            _unknown.add(named[0])


@_uncollected()
def compiled(
    make: Callable[[bool], Callable[..., Any]],
    args: tuple[Any, ...],
    on_cpu: bool,
    heavy: bool = False,
    hoists: bool = True,
    kept_for: disk.Destination | None = None,
) -> Any:
    """Compile `make(kernels)`, which uses up its first argument. If XLA refuses the kernels, it does without.

    A `heavy` program spends its time on large arrays, where the newer code generator is up to twice as fast.
    One that `hoists` may hold much work that need not be repeated at every pass.
    One that holds no callback and none of the user's arrays may be `kept_for` later processes.
    """

    def executable(traced: Any, options: dict[str, Any]) -> Any:
        with targeting(on_cpu):
            lowered = traced.lower()
        return disk.kept(lowered, functools.partial(_build, lowered, options), options, kept_for)

    if on_cpu and tuned():
        with contextlib.suppress(jax.errors.JaxRuntimeError):
            traced = _trace(make(True), args, on_cpu)
            return executable(traced, _cpu_options(traced, heavy, hoists))
    return executable(_trace(make(False), args, on_cpu), {})
