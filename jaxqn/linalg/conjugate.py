"""A symmetric linear solve that gives the answer or NaN, and never a wrong number."""

from collections.abc import Callable
from typing import NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from jaxqn.linalg.masks import select, where
from jaxqn.linalg.products import dot, norm, tiny

Operator = Callable[[Array], Array]


class _Iterate(NamedTuple):
    x: Array
    r: Array
    p: Array
    rz: Array
    steps: Array


def _gradients(A: Operator, b: Array, M: Operator, tolerance: Array) -> _Iterate:
    """Run conjugate gradients until the residual's length is within `tolerance`, or is NaN."""

    def step(now: _Iterate) -> _Iterate:
        z = M(now.r)
        rz = dot(now.r, z)
        p = z + rz / now.rz * now.p
        Ap = A(p)
        alpha = rz / dot(p, Ap)
        return _Iterate(now.x + alpha * p, now.r - alpha * Ap, p, rz, now.steps + 1)

    start = _Iterate(0 * b, b, 0 * b, jnp.ones((), b.dtype), jnp.zeros((), jnp.int32))
    return lax.while_loop(lambda now: (norm(now.r) > tolerance) & (now.steps < max(200, 20 * len(b))), step, start)


def solve_symmetric(A: Operator, b: Array, guess: Operator | None, eps: float) -> Array:
    """Solve A·x = b, in a way that can be differentiated and transposed.

    `guess` approximates the inverse of A. If the solve fails with it, it is made again without.
    """

    def solver(A: Operator, b: Array) -> Array:
        size = jnp.max(jnp.abs(b))  # squares may leave the range
        size = where(size > tiny(b), size, 1)
        b = b / size
        length = norm(b)

        def attempt(carry: tuple[Array, Array, Array]) -> tuple[Array, Array, Array]:
            def M(r: Array) -> Array:
                z = r if guess is None else select(carry[2] == 0, guess(r), r)
                return z / jnp.max(jnp.abs(z))  # conjugate gradients do not depend on the scale of each z

            end = _gradients(A, b, M, eps**0.75 * length)
            # The carried residual shows convergence. The true one is as large as rounding makes it, but no larger.
            solved = (norm(end.r) <= eps**0.5 * length) & (norm(b - A(end.x)) <= eps**0.25 * length)
            return end.x, solved, carry[2] + 1

        start = 0 * b, length == 0, jnp.zeros((), jnp.int32)
        x, solved, _ = lax.while_loop(lambda c: ~c[1] & (c[2] < (1 if guess is None else 2)), attempt, start)
        return where(solved, x * size, jnp.nan)

    return lax.custom_linear_solve(A, b, solver, symmetric=True)
