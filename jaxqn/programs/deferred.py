"""Putting off a trace until the program that holds it is lowered, when it is known where that will run.

So only one device's form of a solve is ever traced, and kernels are used only where they are sure to compile.
"""

import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import numpy as np
from jax.extend.core import Primitive, get_opaque_trace_state
from jax.interpreters import mlir

from jaxqn._settings import jax_setting
from jaxqn.programs import kernels
from jaxqn.programs.cache import jitted
from jaxqn.programs.jaxprs import DEFERRED
from jaxqn.programs.unbatch import without_batches
from jaxqn.xla.target import known_target, targeting


class Target(NamedTuple):
    """What a program is lowered for."""

    on_cpu: bool
    fused: bool  # it may hold kernels
    nested: bool = False  # it is part of an objective, which several threads may run at once


def _traced(function: Callable[..., Any], static: tuple[Any, ...], target: Target, argument: Any) -> Any:
    with targeting(target.on_cpu):
        run = functools.partial(function, *static, target, argument)
        return without_batches(run) if target.nested else run()


def _lower(ctx: Any, *operands: Any, cpu: bool, call: tuple[Any, ...], types: Any) -> Any:
    function, static, tree, wide = call
    module = ctx.module_context
    nested = cpu and known_target() is not None
    # An exported program may meet another XLA, and a partitioned one gets collectives, which no kernel can hold.
    alone = getattr(module.axis_context, "num_devices", None) == 1 and not module.lowering_parameters.for_export
    with targeting(cpu):
        on_cpu = bool(known_target())
    run = jitted(_traced, function, static, Target(on_cpu, on_cpu and alone and not nested and kernels.safe(), nested))

    def flat(*leaves: Any) -> list[Any]:
        return jax.tree.leaves(run(jax.tree.unflatten(tree, leaves)))

    with jax.enable_x64(wide):
        return mlir.lower_fun(flat, multiple_results=True)(ctx, *operands)


_primitive = Primitive(DEFERRED)
_primitive.multiple_results = True
_primitive.def_abstract_eval(lambda *_, call, types: [jax.core.ShapedArray(*kind) for kind in types])
mlir.register_lowering(_primitive, functools.partial(_lower, cpu=True), platform="cpu")
mlir.register_lowering(_primitive, functools.partial(_lower, cpu=False))


@_primitive.def_impl
def _(*operands: Any, **params: Any) -> Any:
    with jax.disable_jit(False):
        return jax.jit(functools.partial(_primitive.bind, **params))(*operands)


def under_jit() -> bool:
    """Tell whether what runs now is being staged into a program."""
    return isinstance(jax.device_put(np.int32(0)), jax.core.Tracer)


def under_transformation() -> bool:
    """Tell whether what runs now is inside `jit`, `vmap`, a derivative or any other transformation."""
    now = get_opaque_trace_state()
    with jax.core.eval_context():
        return now != get_opaque_trace_state()


def can_defer(argument: Any) -> bool:
    """Tell whether a call is on arrays whose types say nothing of a mesh."""
    meshes = [jax.sharding.get_abstract_mesh(), *(jax.typeof(v).sharding.mesh for v in jax.tree.leaves(argument))]
    return known_target() is None and not jax_setting("jax_disable_jit") and all(mesh.empty for mesh in meshes)


def deferred(function: Callable[..., Any], static: tuple[Any, ...], argument: Any, shapes: Any) -> Any:
    """Return `function(*static, target, argument)`, which must have these `shapes` and no effects."""
    leaves, tree = jax.tree.flatten(argument)
    outputs, out_tree = jax.tree.flatten(shapes)
    call = (function, static, tree, jax_setting("jax_enable_x64"))
    types = tuple((v.shape, v.dtype) for v in outputs)
    return jax.tree.unflatten(out_tree, _primitive.bind(*leaves, call=call, types=types))
