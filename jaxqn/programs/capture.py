"""A function's trace, split into its structure and its values.

Whatever the function read from outside becomes an input: arrays, tracers and Python numbers.
What is left holds none of the user's data, and has a key by which compiled code is found.
"""

import dataclasses
import functools
from collections.abc import Callable, Iterable, Sequence
from typing import Any, NamedTuple

import jax
import numpy as np
from jax import lax
from jax.extend.core import Literal

from jaxqn.programs import keys, sparse
from jaxqn.programs.jaxprs import apply, marking

# An integer is made an input only here. Elsewhere it is an index or a trip count, which XLA should know.
_TAKES_ANY_INTEGER = {"add", "sub", "mul", "eq", "ne", "lt", "le", "gt", "ge", "random_seed", "random_fold_in"}


class Slot(NamedTuple):
    """Where a value comes from: an `"input"`, a `"constant"`, a vector of numbers of some dtype, or a `"step"`."""

    source: Any
    index: int  # type: ignore[assignment]
    part: int = 0


Operand = Slot | Literal


def _comes_from(source: str, operand: Operand) -> bool:
    return isinstance(operand, Slot) and isinstance(operand.source, str) and operand.source == source


@dataclasses.dataclass(frozen=True)
class Program:
    """A trace without its values. Equal ones compute the same; with equal `rules`, so do their derivatives."""

    key: keys.Key
    eqns: tuple[Any, ...] = dataclasses.field(compare=False)
    operands: tuple[tuple[Operand, ...], ...] = dataclasses.field(compare=False)
    outputs: tuple[Operand, ...] = dataclasses.field(compare=False)
    out_types: tuple[Any, ...] = dataclasses.field(compare=False)
    dtypes: tuple[Any, ...] = dataclasses.field(compare=False)  # of the vectors of numbers, the first constants
    constants: int = dataclasses.field(compare=False)
    rules: tuple[Any, ...] = dataclasses.field(compare=False)  # weak references to its custom derivatives

    def __call__(self, constants: Sequence[Any], inputs: Sequence[Any]) -> list[Any]:
        """Run on the constants of any trace with this structure."""
        return self._run(constants, inputs, {}, range(len(self.eqns)), self.outputs)

    def _run(
        self,
        constants: Sequence[Any],
        inputs: Sequence[Any],
        made: dict[int, list[Any]],
        steps: Iterable[int],
        outputs: Sequence[Operand],
    ) -> list[Any]:
        """Run some of the equations, and add what they make to `made`."""

        def read(operand: Operand) -> Any:
            if isinstance(operand, Literal):
                return operand.val
            if isinstance(operand.source, np.dtype):
                return lax.index_in_dim(constants[self.dtypes.index(operand.source)], operand.index, keepdims=False)
            if operand.source == "step":
                return made[operand.index][operand.part]
            return inputs[operand.index] if operand.source == "input" else constants[len(self.dtypes) + operand.index]

        with marking():
            for step in steps:
                made[step] = apply(self.eqns[step], list(map(read, self.operands[step])))
            return list(map(read, outputs))

    def staged(self, constants: Sequence[Any], inputs: Sequence[Any]) -> tuple[Any, Callable[[Any], Any]]:
        """Run all that does not depend on the first input, of a program with two outputs.

        Returns the first output, and the second as a function of the first input. `inputs` are the rest.
        """
        late = [any(depends) for _, depends in self.dependence(1)]
        made: dict[int, list[Any]] = {}
        early_steps = [step for step, waits in enumerate(late) if not waits]
        (first,) = self._run(constants, [None, *inputs], made, early_steps, self.outputs[:1])

        def finish(value: Any) -> Any:
            late_steps = [step for step, waits in enumerate(late) if waits]
            return self._run(constants, [value, *inputs], dict(made), late_steps, self.outputs[1:])[0]

        return first, finish

    def part(self, outputs: slice, without_inputs: Sequence[int] = ()) -> "Program":
        """Return the program of some outputs alone, less some inputs that they do not use. Effects are kept."""

        def steps_of(operands: Iterable[Operand]) -> set[int]:
            return {each.index for each in operands if _comes_from("step", each)}  # type: ignore[union-attr]

        needed = steps_of(self.outputs[outputs])
        for step in reversed(range(len(self.eqns))):
            if step in needed or self.eqns[step].effects:
                needed |= {step} | steps_of(self.operands[step])
        places = {step: place for place, step in enumerate(sorted(needed))}

        def moved(operand: Any) -> Operand:
            if _comes_from("step", operand):
                return operand._replace(index=places[operand.index])
            if _comes_from("input", operand):
                return operand._replace(index=operand.index - sum(gone < operand.index for gone in without_inputs))
            return operand

        def renumbered(operands: Iterable[Operand]) -> tuple[Operand, ...]:
            return tuple(map(moved, operands))

        return dataclasses.replace(
            self,
            key=keys.Key(self.key, outputs.start, outputs.stop),
            eqns=tuple(self.eqns[step] for step in places),
            operands=tuple(renumbered(self.operands[step]) for step in places),
            outputs=renumbered(self.outputs[outputs]),
            out_types=self.out_types[outputs],
        )

    def dependence(self, inputs: int) -> list[tuple[Any, list[bool]]]:
        """Return each equation, and which of its operands depend on the first few inputs."""
        found: list[tuple[Any, list[bool]]] = []

        def depends(operand: Operand) -> bool:
            if isinstance(operand, Literal) or not isinstance(operand.source, str):
                return False
            if operand.source == "step":
                return any(found[operand.index][1])
            return operand.source == "input" and operand.index < inputs

        for eqn, operands in zip(self.eqns, self.operands, strict=True):
            found.append((eqn, list(map(depends, operands))))
        return found


def _is_opened(eqn: Any) -> bool:
    """Tell whether an equation calls a jitted function that closes over arrays, or holds a large sparse product."""
    if eqn.primitive.name != "jit":
        return False
    inner = eqn.params["jaxpr"]
    return bool(inner.consts) or any(_is_opened(each) or sparse.is_worth_packing(each) for each in inner.jaxpr.eqns)


class _Reader:
    """Flattens a jaxpr into the parts of a `Program`."""

    def __init__(self, final: bool, known: Sequence[Any]) -> None:
        self.final = final
        self.known = known
        self.packs: dict[Any, sparse.Chunks] = {}
        self.products: dict[Any, list[Operand]] = {}
        self.eqns: list[Any] = []
        self.operands: list[tuple[Operand, ...]] = []
        self.arrays: list[Any] = []
        self.numbers: dict[Any, list[Any]] = {}

    def constant(self, value: Any) -> Slot:
        if isinstance(jax.typeof(value), jax.ref.AbstractRef):
            raise TypeError(
                "the objective reads a jax.Ref from outside, but a solve needs a pure function, which it may evaluate "
                "any number of times and on several threads. Pass the Ref's value, ref[...], in args"
            )
        self.arrays.append(value)
        return Slot("constant", len(self.arrays) - 1)

    def lifted(self, operand: Operand, user: str, place: int) -> Operand:
        if not isinstance(operand, Literal):
            return operand
        aval: Any = operand.aval
        dtype = aval.dtype
        if aval.shape:
            return self.constant(operand.val)
        if self.final or not isinstance(dtype, np.dtype) or dtype.kind == "b" or dtype == jax.dtypes.float0:
            return operand
        if dtype.kind in "iu" and user not in _TAKES_ANY_INTEGER or (user, place) == ("pow", 1):
            return operand  # a known exponent is often a product or a root, and far cheaper
        numbers = self.numbers.setdefault(dtype, [])
        numbers.append(operand.val)
        return Slot(dtype, len(numbers) - 1)

    def is_known(self, operand: Operand) -> bool:
        if not (isinstance(operand, Slot) and _comes_from("input", operand)):
            return False
        return not isinstance(self.known[operand.index], jax.core.Tracer | jax.ShapeDtypeStruct)

    def sparse_product(self, eqn: Any, data: Any, indices: Any, dense: Operand) -> list[Operand]:
        key = data, indices, eqn.params["dimension_numbers"][0][0]
        if key not in self.packs:
            self.packs[key] = sparse.packed(eqn, self.known[data.index], self.known[indices.index])
        chunks = self.packs[key]
        operand = eqn.invars[2].aval
        closed = jax.make_jaxpr(functools.partial(sparse.product, eqn))(
            chunks, jax.ShapeDtypeStruct(operand.shape, operand.dtype)
        )
        return self.read(closed, [*map(self.constant, chunks), dense])

    def step(self, eqn: Any, operands: Sequence[Operand]) -> list[Operand]:
        self.eqns.append(eqn)
        self.operands.append(tuple(self.lifted(operand, eqn.primitive.name, i) for i, operand in enumerate(operands)))
        return [Slot("step", len(self.eqns) - 1, part) for part in range(len(eqn.outvars))]

    def product(self, eqn: Any, operands: Sequence[Operand]) -> list[Operand]:
        """Take a product once, however often it is written. XLA would too, but not the products in its derivative."""
        key = tuple(operands), tuple(eqn.params.items())
        if key not in self.products:
            self.products[key] = self.step(eqn, operands)
        return self.products[key]

    def read(self, closed: Any, inputs: Sequence[Operand]) -> list[Operand]:
        jaxpr = closed.jaxpr
        slots = dict(zip((*jaxpr.constvars, *jaxpr.invars), (*map(self.constant, closed.consts), *inputs), strict=True))

        def find(atoms: Sequence[Any]) -> list[Operand]:
            return [atom if isinstance(atom, Literal) else slots[atom] for atom in atoms]

        for eqn in jaxpr.eqns:
            name = eqn.primitive.name
            operands = find(eqn.invars)
            if _is_opened(eqn):
                outputs = self.read(eqn.params["jaxpr"], operands)
            elif self.final and sparse.is_worth_packing(eqn) and all(map(self.is_known, operands[:2])):
                outputs = self.sparse_product(eqn, *operands)
            elif self.final and name in keys.RULES:
                outputs = self.read(eqn.params["call_jaxpr"], operands)
            elif name == "dot_general" and all(isinstance(operand, Slot) for operand in operands):
                outputs = self.product(eqn, operands)
            else:
                outputs = self.step(eqn, operands)
            slots |= zip(eqn.outvars, outputs, strict=True)
        return find(jaxpr.outvars)


def capture(function: Callable[..., Any], *inputs: Any, final: bool = False) -> tuple[Program, list[Any], Any]:
    """Trace a function. Returns its program, the constants to run that on, and the structure of its output.

    A `final` program will not be differentiated, and was made from a captured one. It drops its custom
    derivatives, which may hold the user's data, and keeps its numbers, which are those of the calculus.
    Large sparse matrices among its inputs are packed, if their values are known.
    """
    closed, out = jax.make_jaxpr(lambda *inputs: function(*inputs), return_shape=True)(*inputs)
    reader = _Reader(final, jax.tree.leaves(inputs))
    found = keys.Found([], [])
    outputs = reader.read(closed, [Slot("input", i) for i in range(len(closed.in_avals))])
    outputs = [reader.lifted(output, "", 0) for output in outputs]

    def named(operands: Sequence[Operand]) -> tuple[Any, ...]:
        return tuple(keys.of_literal(each, found) if isinstance(each, Literal) else each for each in operands)

    constants = [*(np.array(numbers, dtype) for dtype, numbers in reader.numbers.items()), *reader.arrays]
    key = keys.Key(
        tuple(closed.in_avals),
        tuple(map(jax.typeof, reader.arrays)),
        *((keys.of_equation(eqn, found), named(used)) for eqn, used in zip(reader.eqns, reader.operands, strict=True)),
        named(outputs),
        views=found.views,
    )
    parts = reader.eqns, reader.operands, outputs, closed.out_avals, reader.numbers
    eqns, operands, results, types, dtypes = map(tuple[Any, ...], parts)
    return (
        Program(
            key=key,
            eqns=eqns,
            operands=operands,
            outputs=results,
            out_types=types,
            dtypes=dtypes,
            constants=len(constants),
            rules=tuple(found.rules),
        ),
        constants,
        jax.tree.structure(out),
    )
