"""A trace for one lane, as a flat list of steps that says which are small enough for a kernel.

A loop or a branch is one small step, unless it holds the objective, or something else that no kernel can.
"""

import dataclasses
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.extend.core import Literal

from jaxqn.programs import kernels
from jaxqn.programs.jaxprs import apply, is_marked, within
from jaxqn.programs.mappable import mappable

_LOOKUPS = {"dynamic_slice", "squeeze"}


@dataclasses.dataclass(eq=False)
class Value:
    """A value of the trace: the same for all lanes, or one for `each`."""

    kind: Any  # one lane's shape and dtype
    each: bool
    known: Any = None  # if it comes from outside


Arrays = dict[Value, Any]  # a value that each lane has is an array with the lanes on its first axis


class Loop(NamedTuple):
    """Steps that make the `new` values from the `old`, for as long as the first of those holds for any lane.

    Its inputs are the first `old` values, and then the `fixed` ones.
    """

    steps: list["Step"]
    old: list[Value]
    new: list[Value]
    fixed: list[Value]


class Step(NamedTuple):
    """An operation for one lane, or a loop for all."""

    work: Callable[..., Sequence[Any]] | Loop
    inputs: Sequence[Value]
    outputs: Sequence[Value]
    small: bool
    looks_up: bool = False  # it only picks a part of an array, which is cheaper to do again than to keep
    effects: bool = False
    operations: int = 1  # with those inside it


def needed_for(outputs: Sequence[Value], steps: Sequence[Step]) -> tuple[list[Step], list[Value]]:
    """Return the steps that lead to some outputs or have effects, and the inputs that those need."""
    needed = dict.fromkeys(outputs)  # a set that keeps its order
    kept = []
    for step in reversed(steps):
        if step.effects or any(value in needed for value in step.outputs):
            kept.append(step)
            for value in step.outputs:
                needed.pop(value, None)
            needed |= dict.fromkeys(step.inputs)
    return kept[::-1], [value for value in needed if value.known is None]


def follow(steps: Sequence[Step], arrays: Arrays, outputs: Sequence[Value]) -> list[Any]:
    """Take steps as they are written, for one lane."""
    arrays = dict(arrays)
    for step in steps:
        assert not isinstance(step.work, Loop)
        arrays |= zip(step.outputs, step.work(*(arrays.get(value, value.known) for value in step.inputs)), strict=True)
    return [arrays.get(value, value.known) for value in outputs]


def read_jaxpr(
    closed: Any, inputs: Sequence[Value], equation: Callable[[Any, list[Value]], list[Value]]
) -> list[Value]:
    """Return a jaxpr's outputs, where `equation` gives those of each equation from its operands."""
    jaxpr = closed.jaxpr
    constants = [Value(jax.typeof(value), False, value) for value in closed.consts]
    values = dict(zip((*jaxpr.constvars, *jaxpr.invars), (*constants, *inputs), strict=True))

    def find(atoms: Sequence[Any]) -> list[Value]:
        return [Value(atom.aval, False, atom.val) if isinstance(atom, Literal) else values[atom] for atom in atoms]

    for eqn in jaxpr.eqns:
        values |= zip(eqn.outvars, equation(eqn, find(eqn.invars)), strict=True)
    return find(jaxpr.outvars)


def loop_operands(
    operands: list[Value], cond_nconsts: int, body_nconsts: int
) -> tuple[list[Value], list[Value], list[Value]]:
    """Split those of a `while` into the constants of its test, the constants of its body, and its carry."""
    constants = cond_nconsts + body_nconsts
    return operands[:cond_nconsts], operands[cond_nconsts:constants], operands[constants:]


class Reader:
    """Turns jaxprs into steps."""

    def __init__(self) -> None:
        self.steps: list[Step] = []

    def read(self, closed: Any, inputs: Sequence[Value]) -> list[Value]:
        """Add the steps of a jaxpr, and return its outputs."""
        return read_jaxpr(closed, inputs, self._equation)

    def _equation(self, eqn: Any, operands: list[Value]) -> list[Value]:
        name = eqn.primitive.name
        parts = list(within(eqn))
        small = all(kernels.holds(part) and not is_marked(part) for part in parts)
        if name in ("while", "cond") and not small and not is_marked(eqn):
            return self._while(operands, **eqn.params) if name == "while" else self._cond(operands, eqn.params)

        def work(*inputs: Array) -> list[Array]:
            return apply(eqn, list(inputs)) if small else mappable(eqn, inputs, each)

        each = [operand.each for operand in operands]
        outputs = [Value(var.aval, any(each)) for var in eqn.outvars]
        looks_up = small and name in _LOOKUPS
        self.steps.append(Step(work, operands, outputs, small, looks_up, bool(eqn.effects), len(parts)))
        return outputs

    def _own(self, operation: Callable[..., Array], *inputs: Value) -> Value:
        """Add an operation for each lane, whose result is of the same kind as its last input."""
        output = Value(inputs[-1].kind, each=True)
        self.steps.append(Step(lambda *inputs: [operation(*inputs)], inputs, [output], small=True))
        return output

    def spread(self, values: Sequence[Value]) -> list[Value]:
        """Give each lane its own copy of what they share."""
        return [value if value.each else self._own(jnp.asarray, value) for value in values]

    def _cond(self, operands: list[Value], params: dict[str, Any]) -> list[Value]:
        """Take every branch, and give each lane what its own has made."""
        index, *inputs = operands
        made = [self.read(branch, inputs) for branch in params["branches"]]
        return [self._own(lax.select_n, index, *cases) for cases in zip(*made, strict=True)]

    def _while(self, operands: list[Value], cond_jaxpr: Any, body_jaxpr: Any, **counts: int) -> list[Value]:
        """Add a loop. A lane that has left it still runs the body, and keeps what it had."""
        of_cond, of_body, carry = loop_operands(operands, **counts)
        start = self.spread([*self.read(cond_jaxpr, [*of_cond, *carry]), *carry])

        inner = Reader()
        old = going, *carry = [Value(value.kind, each=True) for value in start]
        moved = inner.read(body_jaxpr, [*of_body, *carry])
        carry = [inner._own(lax.select, going, *pair) for pair in zip(moved, carry, strict=True)]
        new = inner.spread([*inner.read(cond_jaxpr, [*of_cond, *carry]), *carry])
        steps, needed = needed_for(new, inner.steps)

        loop = Loop(steps, old, new, fixed=[value for value in needed if value not in old])
        end = [Value(value.kind, each=True) for value in start]
        effects = any(step.effects for step in steps)
        self.steps.append(Step(loop, [*start, *loop.fixed], end, small=False, effects=effects))
        return end[1:]
