"""Compiling a function once, though a program calls it from several loops.

XLA compiles a copy at every call. So the program is cut into blocks at its calls and at the loops that hold them, and
runs as a processor would run it: a counter names the next block, and a subroutine is a block that is told where to
jump back to. That costs some microseconds a call.
"""

import functools
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxqn.programs.jaxprs import apply, within
from jaxqn.programs.steps import Arrays, Step, Value, follow, loop_operands, needed_for, read_jaxpr

_END = -1  # the number of no block


def subroutine(function: Callable[..., Any]) -> Callable[..., Any]:
    """Return a function of arrays whose calls `with_subroutines` can find."""

    def jaxqn_subroutine(*args: Any) -> Any:
        return function(*args)

    return jax.jit(jaxqn_subroutine)


def _is_call(eqn: Any) -> bool:
    return eqn.primitive.name == "jit" and eqn.params["name"] == "jaxqn_subroutine"


def _number() -> Value:
    return Value(jax.ShapeDtypeStruct((), np.int32), each=False)


def _like(values: Sequence[Value]) -> list[Value]:
    return [Value(value.kind, each=False) for value in values]


class _Block(NamedTuple):
    """Steps that end by setting the counter. Unlike a jaxpr's variables, a value may be set in several places."""

    number: int
    steps: list[Step]

    def add(self, work: Callable[..., Sequence[Any]], inputs: Sequence[Value], outputs: Sequence[Value]) -> None:
        self.steps.append(Step(work, inputs, outputs, small=False, effects=True))

    def run(self, eqn: Any, operands: Sequence[Value]) -> list[Value]:
        outputs = [Value(var.aval, each=False) for var in eqn.outvars]
        self.add(lambda *inputs: apply(eqn, list(inputs)), operands, outputs)
        return outputs

    def copy(self, sources: Sequence[Value], targets: Sequence[Value]) -> None:
        self.add(lambda *inputs: inputs, sources, targets)

    def set(self, target: Value, number: int) -> None:
        self.add(lambda: [np.int32(number)], [], [target])


class _Subroutine(NamedTuple):
    block: _Block
    arguments: list[Value]  # those that differ from call to call
    results: list[Value]
    back: Value  # the block to go on with


class _Cutter:
    """Cuts jaxprs into blocks."""

    def __init__(self) -> None:
        self.counter = _number()
        self.blocks: list[_Block] = []
        self.subroutines: dict[Any, _Subroutine] = {}
        self.current = self._new_block()

    def _new_block(self) -> _Block:
        self.blocks.append(_Block(len(self.blocks), []))
        return self.blocks[-1]

    def read(self, closed: Any, inputs: Sequence[Value]) -> list[Value]:
        """Add a jaxpr, and return its outputs."""
        return read_jaxpr(closed, inputs, self._equation)

    def _equation(self, eqn: Any, operands: list[Value]) -> list[Value]:
        if _is_call(eqn):
            return self._call(eqn, operands)
        if eqn.primitive.name == "while" and any(map(_is_call, within(eqn))):
            return self._while(operands, **eqn.params)
        return self.current.run(eqn, operands)

    def _subroutine(self, eqn: Any, operands: list[Value]) -> _Subroutine:
        """Return the block of a call. It reads what comes from outside the program in place."""
        key = eqn.params["jaxpr"], *(None if value.known is None else value for value in operands)
        if key not in self.subroutines:
            block = self._new_block()
            inputs = [Value(value.kind, each=False) if value.known is None else value for value in operands]
            arguments = [value for value in inputs if value.known is None]
            made = self.subroutines[key] = _Subroutine(block, arguments, block.run(eqn, inputs), back=_number())
            block.copy([made.back], [self.counter])
        return self.subroutines[key]

    def _call(self, eqn: Any, operands: list[Value]) -> list[Value]:
        called = self._subroutine(eqn, operands)
        after = self._new_block()
        self.current.copy([value for value in operands if value.known is None], called.arguments)
        self.current.set(called.back, after.number)
        self.current.set(self.counter, called.block.number)
        self.current = after
        results = _like(called.results)  # the next call overwrites the subroutine's own
        after.copy(called.results, results)
        return results

    def _while(self, operands: list[Value], cond_jaxpr: Any, body_jaxpr: Any, **counts: int) -> list[Value]:
        of_cond, of_body, start = loop_operands(operands, **counts)
        carry = _like(start)
        body = self._new_block()
        after = self._new_block()

        def choose(going: Array) -> list[Array]:
            return [lax.select(going, np.int32(body.number), np.int32(after.number))]

        def go_round(values: list[Value]) -> None:
            self.current.copy(values, carry)
            going = self.read(cond_jaxpr, [*of_cond, *carry])
            self.current.add(choose, going, [self.counter])

        go_round(start)
        self.current = body
        go_round(self.read(body_jaxpr, [*of_body, *carry]))
        self.current = after
        return carry


def _in_its_turn(block: _Block, counter: Value, arrays: Arrays) -> Arrays:
    """Run a block if the counter names it. A loop that does not run leaves its arrays in place, as a branch may not."""
    changed = list(dict.fromkeys([counter, *(v for step in block.steps for v in step.outputs if v in arrays)]))

    def run(old: list[Array]) -> list[Array]:
        return follow(block.steps, arrays | dict(zip(changed, old, strict=True)), changed)

    new = lax.while_loop(lambda old: old[0] == block.number, run, [arrays[value] for value in changed])
    return arrays | dict(zip(changed, new, strict=True))


def with_subroutines(function: Callable[..., Any]) -> Callable[..., Any]:
    """Return the same function, as a program that holds each `subroutine` once."""

    @functools.wraps(function)
    def call(*args: Any) -> Any:
        closed, shapes = jax.make_jaxpr(function, return_shape=True)(*args)
        cutter = _Cutter()
        inputs = [Value(kind, False, leaf) for kind, leaf in zip(closed.in_avals, jax.tree.leaves(args), strict=True)]
        outputs = cutter.read(closed, inputs)
        cutter.current.set(cutter.counter, _END)
        handed_on = (value for block in cutter.blocks for value in needed_for([], block.steps)[1])
        kept = [value for value in dict.fromkeys([cutter.counter, *handed_on, *outputs]) if value.known is None]

        def sweep(old: list[Array]) -> list[Array]:
            arrays = dict(zip(kept, old, strict=True))
            for block in cutter.blocks:
                arrays = _in_its_turn(block, cutter.counter, arrays)
            return [arrays[value] for value in kept]

        start = [jnp.zeros(value.kind.shape, value.kind.dtype) for value in kept]
        end = lax.while_loop(lambda old: old[0] != _END, sweep, start)
        return jax.tree.unflatten(jax.tree.structure(shapes), follow([], dict(zip(kept, end, strict=True)), outputs))

    return call
