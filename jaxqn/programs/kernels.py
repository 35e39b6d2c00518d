"""Compiling a stretch of small operations as one CPU kernel.

XLA makes each operation a kernel of its own, which costs about 15 ms to compile and 100 ns to launch, and
it runs a loop from its interpreter. A call that is marked as small becomes one function, loops and all.
That function can call no library, so it holds no product or reduction large enough for XLA to bring one in.
"""

import contextlib
import functools
import os
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.experimental.xla_metadata import set_xla_metadata
from jax.extend.core import Var

from jaxqn.programs.jaxprs import entries, equations, product_sizes
from jaxqn.xla.hints import JAXLIB, settled_number, tuned
from jaxqn.xla.target import inside_kernel

# The mark is no part of XLA's public interface, so it is used only on the versions that it has been tested on.
AVAILABLE = JAXLIB in ((0, 10), (0, 12))
_OLDER = JAXLIB < (0, 12)  # it aborts on an unused parameter, and seldom makes a kernel of a loop by itself

_HARMLESS = (
    *("--xla_gpu", "--xla_dump", "--xla_force_host_platform_device_count", "--xla_backend_optimization_level"),
    *("--xla_cpu_use_fusion_emitters", "--xla_cpu_multi_thread_eigen", "intra_op_parallelism_threads"),
)

_LARGEST_ARRAY = 2**17  # entries; past this, XLA's own kernels gain from threads
_LARGEST_REDUCTION = 2**12 - 1  # entries; XLA gives a longer sum to a library, which is up to three times as fast
_FUSIBLE = {
    "abs", "add", "add_any", "and", "argmax", "argmin", "atan", "atan2", "bitcast_convert_type", "broadcast_in_dim",
    "ceil", "clamp", "concatenate", "cond", "convert_element_type", "copy", "cos", "cosh", "cumlogsumexp", "cummax",
    "cumprod", "cumsum", "custom_jvp_call", "custom_vjp_call", "digamma", "div", "dot_general", "dynamic_slice",
    "dynamic_update_slice", "empty2", "eq", "erf", "exp", "exp2", "expm1", "floor", "gather", "ge", "gt", "integer_pow",
    "iota", "is_finite", "jit", "le", "lgamma", "log", "log1p", "log2", "logistic", "lt", "max", "min", "mul", "ne",
    "neg", "not", "optimization_barrier", "or", "pad", "platform_index", "pow", "reduce", "reduce_and", "reduce_max",
    "reduce_min", "reduce_or", "reduce_precision", "reduce_prod", "reduce_sum", "rem", "reshape", "rev", "round",
    "rsqrt", "scan", "select_n", "shift_left", "shift_right_arithmetic", "shift_right_logical", "sign", "sin", "sinh",
    "slice", "split", "sqrt", "square", "squeeze", "stack", "stop_gradient", "sub", "tan", "tanh", "tile", "transpose",
    "unstack", "while", "xor",
}  # fmt: skip


def safe() -> bool:
    """Tell whether kernels can go into a program that someone else compiles, where a failure could not be caught.

    That is so under XLA's default choice of libraries and of passes.
    """
    flags = [flag for flag in os.environ.get("XLA_FLAGS", "").split() if not flag.startswith(_HARMLESS)]
    return AVAILABLE and tuned() and not flags


def holds(eqn: Any) -> bool:
    """Tell whether a kernel can hold an equation."""
    if eqn.primitive.name == "dot_general":
        _, rows, _, columns = product_sizes(eqn)  # XLA gives matrix by matrix to a library, however small
        largest = _LARGEST_REDUCTION if rows == columns == 1 else _LARGEST_ARRAY  # it makes a sum of vector by vector
        return min(rows, columns) == 1 and all(entries(var) <= largest for var in eqn.invars)
    if eqn.primitive.name.startswith("reduce") and entries(eqn.invars[0]) > _LARGEST_REDUCTION:
        return False
    if eqn.primitive.name in ("scatter", "scatter-add"):
        return eqn.invars[1].aval.ndim == 1  # at one place, as `x.at[i].set` is, XLA makes it the update of a slice
    return eqn.primitive.name in _FUSIBLE


def suits(jaxpr: Any) -> bool:
    """Tell whether a program can be one kernel, and is small enough to gain by it."""
    return all(holds(eqn) and all(entries(var) <= _LARGEST_ARRAY for var in eqn.outvars) for eqn in equations(jaxpr))


def can_sum(length: int) -> bool:
    """Tell whether a kernel can hold sums over vectors of some length."""
    return length <= _LARGEST_REDUCTION


def is_small(tree: Any) -> bool:
    """Tell whether arrays are small enough for a kernel."""
    return all(leaf.size <= _LARGEST_ARRAY for leaf in jax.tree.leaves(tree))


def _anchored(leaves: list[Array]) -> list[Array]:
    """Return the same values, in such a way that the integers among them depend on every one.

    XLA aborts on a kernel with a parameter that it has found no use for. Our kernels always use some integer.
    """
    firsts: dict[Any, list[Array]] = {}
    for v in leaves:
        firsts.setdefault((v.dtype, v.ndim), []).append(lax.slice(v, (0,) * v.ndim, (1,) * v.ndim) if v.ndim else v)
    sums = (functools.reduce(lax.ne if dtype.kind == "b" else lax.add, alike) for (dtype, _), alike in firsts.items())
    are_zero = (lax.eq(lax.reshape(v, ()), v.dtype.type(0)) for v in sums)
    zeros = functools.reduce(lax.add, (lax.convert_element_type(flag, np.int32) for flag in are_zero))
    never = (settled_number(zeros) < 0).astype(np.int32)
    rank = min((v.ndim for v in leaves if v.dtype == np.int32), default=0)
    return [v + never if v.dtype == np.int32 and v.ndim == rank else v for v in leaves]


def as_kernel(function: Callable[..., Any], small: bool = False) -> Callable[..., Any]:
    """Return a function that is one kernel if it `suits`. Say that it is `small` to leave sizes out of that."""

    @functools.wraps(function)
    def call(*args: Any) -> Any:
        with inside_kernel() if small or is_small(args) else contextlib.nullcontext():
            closed, shapes = jax.make_jaxpr(function, return_shape=True)(*args)
        jaxpr = closed.jaxpr
        inputs = [*closed.consts, *jax.tree.leaves(args)]
        read = {var for eqn in jaxpr.eqns for var in eqn.invars if isinstance(var, Var)}
        made = {var for eqn in jaxpr.eqns for var in eqn.outvars}
        passed = [i for i, var in enumerate((*jaxpr.constvars, *jaxpr.invars)) if var in read]
        results = [i for i, var in enumerate(jaxpr.outvars) if isinstance(var, Var) and var in made]

        def run(values: list[Any]) -> list[Any]:
            return jax.core.eval_jaxpr(jaxpr, values[: len(closed.consts)], *values[len(closed.consts) :])

        def kernel(*operands: Array) -> list[Array]:
            given = dict(zip(passed, _anchored(list(operands)) if _OLDER else operands, strict=True))
            out = run([given.get(i, value) for i, value in enumerate(inputs)])
            return [out[i] for i in results]

        fits = all(map(holds, equations(jaxpr))) if small else suits(jaxpr)
        if not fits or not all(
            np.size(inputs[i]) and isinstance(jax.typeof(inputs[i]).dtype, np.dtype) for i in passed
        ):
            return jax.tree.unflatten(jax.tree.structure(shapes), run(inputs))
        first, *rest = jax.jit(kernel)(*lax.optimization_barrier([inputs[i] for i in passed]))
        marked = set_xla_metadata(first, xla_cpu_small_call="true", inlineable="false")  # it goes to the call
        values = dict(zip((*jaxpr.constvars, *jaxpr.invars), inputs, strict=True))
        values |= zip((jaxpr.outvars[i] for i in results), (marked, *rest), strict=True)
        out = [values[var] if isinstance(var, Var) else jnp.asarray(var.val) for var in jaxpr.outvars]
        return jax.tree.unflatten(jax.tree.structure(shapes), out)

    return call


def as_loop_kernel(function: Callable[..., Any]) -> Callable[..., Any]:
    """Do the same for a loop, or for part of one that a kernel can hold whole.

    The newer XLA marks such a loop itself, and a kernel inside another only takes longer to compile.
    """

    def call(*args: Any) -> Any:
        with inside_kernel():
            return function(*args)

    return as_kernel(function, small=True) if _OLDER else call
