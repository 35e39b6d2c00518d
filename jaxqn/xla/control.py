"""Loops and branches that suit the device.

A CPU does best to skip what is not needed. A GPU must read each such decision on the host, which costs
more than the work saved, so there the work is done anyway and masked.
"""

from collections.abc import Callable
from typing import Any, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxqn.xla.hints import apart
from jaxqn.xla.target import in_kernel, known_target, targeting

T = TypeVar("T")
C = TypeVar("C")
_UNROLLED_ROWS = 10  # beyond these two, unrolling costs more compiling than it saves in launches
_UNROLLED_STEPS = 40
_WORTH_A_BRANCH = 256  # numbers, on which the work takes about as long as XLA does to branch


def _masked(condition: Array, yes: T, no: T) -> T:
    return jax.tree.map(lambda a, b: a if a is b else jnp.where(condition, a, b), yes, no)


def by_device(cpu: Callable[[], T], accelerator: Callable[[], T]) -> T:
    """Return the result of whichever suits the device that the program is lowered for."""

    def traced_for(on_cpu: bool) -> T:
        with targeting(on_cpu):
            return cpu() if known_target() else accelerator()

    if (known := known_target()) is not None:
        return traced_for(known)
    return lax.platform_dependent(cpu=lambda: traced_for(True), default=lambda: traced_for(False))


def branch(condition: Array, yes: Callable[[], T], no: T) -> T:
    """Return `yes()` if the condition holds, and else `no`."""
    return by_device(lambda: lax.cond(condition, yes, lambda: no), lambda: _masked(condition, yes(), no))


def seldom(condition: Array, yes: Callable[[], T], no: T, size: int = 0) -> T:
    """Do as `branch` does, for work on `size` numbers that pays to skip only inside a kernel, or if they are many."""
    return branch(condition, yes, no) if in_kernel() or size >= _WORTH_A_BRANCH else _masked(condition, yes(), no)


def iterate(going: Callable[[T], Array], step: Callable[[T, Any], T], start: T, most: int) -> T:
    """Take numbered steps while `going`, and `most` at most. An accelerator takes them all, so more must do no harm."""

    def while_going() -> T:
        def more(carry: tuple[T, Array]) -> Array:
            return going(carry[0]) & (carry[1] < most)

        return lax.while_loop(more, lambda c: (step(*c), c[1] + 1), (start, jnp.zeros((), jnp.int32)))[0]

    def every_one(unroll: bool) -> Callable[[], T]:
        counts = np.arange(most, dtype=np.int32)
        return lambda: lax.scan(lambda carry, k: (apart(step(carry, k)), None), start, counts, unroll=unroll)[0]

    def all_of_them() -> T:
        # A loop launches its counter and copies its state. But a CPU that stands in for an accelerator must have
        # one: it would fuse unrolled steps in spite of `apart`, and take exponential time.
        return lax.platform_dependent(cpu=every_one(False), default=every_one(most <= _UNROLLED_STEPS))

    return by_device(while_going, all_of_them)


def through_rows(sweep: Callable[[C, Any], tuple[C, T]], start: C, count: int) -> tuple[C, T]:
    """Scan over `count` row numbers. On an accelerator a few sweeps are unrolled, to fuse."""

    def unrolled() -> tuple[C, T]:
        carry = start
        outputs = []
        for k in np.arange(count, dtype=np.int32):
            carry, output = sweep(carry, k)
            outputs.append(output)
        return carry, jax.tree.map(lambda *parts: jnp.stack(parts), *outputs)

    def looped() -> tuple[C, T]:
        return lax.scan(sweep, start, jnp.arange(count, dtype=jnp.int32))

    return by_device(looped, unrolled) if count <= _UNROLLED_ROWS else looped()


def over_rows(sweep: Callable[[Array, Any], tuple[Array, T]], a: Array) -> T:
    """Stack what `sweep` gives for each row number of a matrix in turn."""
    return through_rows(sweep, a, len(a))[1]
