"""Running one problem's code on several lanes of a CPU, with only its large operations mapped.

`jax.vmap` would map every small operation of the solver, which is slow to compile, and turns branches into work.
Here the trace is cut at the objective, and at whatever else no kernel can hold. Those parts are mapped, so that shared
data is read once for all lanes. Each stretch between them is one kernel, which takes the lanes in turn.
"""

import functools
import itertools
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple, TypeVar

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxqn.programs.kernels import as_loop_kernel
from jaxqn.programs.steps import Arrays, Loop, Reader, Step, Value, follow, needed_for
from jaxqn.xla.hints import scalars_apart
from jaxqn.xla.target import inside_kernel

C = TypeVar("C")
_WORTH_A_KERNEL = 12  # operations, fewer than which compile sooner if they are mapped


def take(tree: Any, lane: Array) -> Any:
    """Return one lane of some arrays."""
    read = functools.partial(lax.dynamic_index_in_dim, index=lane, keepdims=False, allow_negative_indices=False)
    return scalars_apart(jax.tree.map(read, tree))


def put(tree: Any, one: Any, lane: Array) -> Any:
    """Return some arrays with one lane replaced."""
    update = functools.partial(lax.dynamic_update_index_in_dim, index=lane, axis=0, allow_negative_indices=False)
    return jax.tree.map(update, tree, scalars_apart(one))


def _for_a_lane(steps: list[Step], arrays: Arrays, outputs: Sequence[Value]) -> tuple[Callable[..., Any], list[Array]]:
    """Return a function that takes steps on one lane, and the arrays that it takes a row of."""
    steps, needed = needed_for(outputs, steps)
    inputs = [value for value in needed if value.each]

    def run(row: list[Array]) -> list[Array]:
        return follow(steps, arrays | dict(zip(inputs, row, strict=True)), outputs)

    return run, [arrays[value] for value in inputs]


class _Lanes(NamedTuple):
    """So many lanes, and the ways to take steps on them all."""

    size: int

    def in_turn(
        self,
        steps: list[Step],
        arrays: Arrays,
        outputs: Sequence[Value],
        fold: Callable[..., C],
        start: Callable[[], C],
    ) -> C:
        """Take small steps in one kernel, and `fold` each lane's outputs into a carry."""
        run, rows = _for_a_lane(steps, arrays, outputs)

        def turn(both: tuple[Array, C]) -> tuple[Array, C]:
            lane, carry = both
            return lane + 1, fold(carry, run(take(rows, lane)), lane)

        def loop(first: Array) -> C:
            return lax.while_loop(lambda both: both[0] < self.size, turn, (first, start()))[1]

        return as_loop_kernel(loop)(jnp.int32(0))

    def room_for(self, values: Sequence[Value], arrays: Arrays) -> list[Array]:
        """Return arrays to overwrite. Any at hand will do: XLA compiles a kernel for zeros, and none for a copy."""
        at_hand = {(rows.shape, rows.dtype): rows for value, rows in reversed(arrays.items()) if value.each}
        kinds = [((self.size, *value.kind.shape), value.kind.dtype) for value in values]
        return [at_hand[kind] if kind in at_hand else jnp.zeros(*kind) for kind in kinds]

    def stretch(self, steps: list[Step], arrays: Arrays, outputs: Sequence[Value]) -> Arrays:
        """Take steps that are all small, or all large, and return some of what they make."""
        own = [value for value in outputs if value.each]
        if sum(step.operations for step in steps) >= _WORTH_A_KERNEL and steps[0].small:
            made = self.in_turn(steps, arrays, own, put, lambda: self.room_for(own, arrays))
        else:
            run, rows = _for_a_lane(steps, arrays, own)
            made = jax.vmap(run, axis_size=self.size)(rows)
        shared = [value for value in outputs if not value.each]
        common, _ = needed_for(shared, [step._replace(effects=False) for step in steps])
        return dict(zip((*own, *shared), (*made, *follow(common, arrays, shared)), strict=True))

    def loop(self, loop: Loop, inputs: list[Array]) -> list[Array]:
        fixed = dict(zip(loop.fixed, inputs[len(loop.old) :], strict=True))

        def trip(old: list[Array]) -> list[Array]:
            arrays, left = self.advance(loop.steps, fixed | dict(zip(loop.old, old, strict=True)), loop.new)
            return self.finish(left, arrays, loop.new)

        return lax.while_loop(lambda old: old[0].any(), trip, inputs[: len(loop.old)])

    def advance(self, steps: list[Step], arrays: Arrays, outputs: Sequence[Value]) -> tuple[Arrays, list[Step]]:
        """Take all the large steps, and put each small one off until it is needed. Also returns those that are left."""
        waiting: list[Step] = []
        groups = [list(group) for _, group in itertools.groupby(steps, _family)]
        for place, group in enumerate(groups):
            if group[0].small:
                waiting += group
                continue
            inputs = [value for step in group for value in step.inputs]
            due, _ = needed_for(inputs, waiting)
            done = {id(step) for step in due if not step.looks_up}
            waiting = [step for step in waiting if id(step) not in done]
            _, later = needed_for(outputs, [*waiting, *itertools.chain(*groups[place + 1 :])])
            arrays = arrays | self.stretch(due, arrays, _made_by(due, [*inputs, *later]))
            if isinstance(group[0].work, Loop):
                ends = self.loop(group[0].work, [arrays.get(value, value.known) for value in inputs])
                arrays |= zip(group[0].outputs, ends, strict=True)
            else:
                arrays |= self.stretch(group, arrays, _made_by(group, later))
        return arrays, waiting

    def finish(self, left: list[Step], arrays: Arrays, outputs: Sequence[Value]) -> list[Array]:
        """Take the steps that were left, and return the outputs."""
        missing = [value for value in dict.fromkeys(outputs) if value not in arrays]
        arrays = arrays | self.stretch(left, arrays, missing)
        return [arrays[value] for value in outputs]


def _family(step: Step) -> Any:
    """Tell which steps in a row are taken together. A loop stands alone."""
    return id(step) if isinstance(step.work, Loop) else step.small


def _made_by(steps: list[Step], values: Sequence[Value]) -> list[Value]:
    wanted = set(values)
    return [value for step in steps for value in step.outputs if value in wanted]


def _traced(function: Callable[..., Any], args: Any) -> tuple[_Lanes, list[Step], Arrays, list[Value], Any]:
    """Take a function's large steps. Also returns those that are left, the arrays so far, and the outputs."""
    leaves = jax.tree.leaves(args)
    one = jax.tree.map(lambda rows: jax.ShapeDtypeStruct(rows.shape[1:], rows.dtype), args)
    with inside_kernel():
        closed, kinds = jax.make_jaxpr(function, return_shape=True)(*one)
    inputs = [Value(kind, each=True) for kind in closed.in_avals]
    reader = Reader()
    outputs = reader.spread(reader.read(closed, inputs))
    steps, _ = needed_for(outputs, reader.steps)
    lanes = _Lanes(len(leaves[0]))
    arrays, left = lanes.advance(steps, dict(zip(inputs, leaves, strict=True)), outputs)
    return lanes, left, arrays, outputs, jax.tree.structure(kinds)


def lockstep(function: Callable[..., Any]) -> Callable[..., Any]:
    """Return what `jax.vmap(function)` does, in the form that suits a CPU."""

    def call(*args: Any) -> Any:
        lanes, left, arrays, outputs, tree = _traced(function, args)
        return jax.tree.unflatten(tree, lanes.finish(left, arrays, outputs))

    return call


def folded(function: Callable[..., Any], args: Any, fold: Callable[[C, Any, Array], C], start: C) -> C:
    """Run a function in lockstep, and in its last kernel give each lane's result to `fold(carry, result, lane)`."""
    lanes, left, arrays, outputs, tree = _traced(function, args)

    def fold_leaves(carry: C, leaves: list[Array], lane: Array) -> C:
        return fold(carry, jax.tree.unflatten(tree, leaves), lane)

    return lanes.in_turn(left, arrays, outputs, fold_leaves, lambda: start)
