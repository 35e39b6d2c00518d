"""A symmetric linear solve that gives the answer or NaN, and never a wrong number."""

import functools
from collections.abc import Callable
from typing import NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from jaxqn.linalg.masks import select, where
from jaxqn.linalg.products import dot, norm, tiny
from jaxqn.xla.precision import keeping_float64

Operator = Callable[[Array], Array]


class _Iterate(NamedTuple):
    x: Array
    r: Array
    p: Array
    rz: Array
    steps: Array


def _gradients(A: Operator, b: Array, M: Operator, going: Callable[[Array], Array]) -> _Iterate:
    """Run conjugate gradients while the residual says to keep `going`."""

    def step(now: _Iterate) -> _Iterate:
        z = M(now.r)
        rz = dot(now.r, z)
        p = z + rz / now.rz * now.p
        Ap = A(p)
        alpha = rz / dot(p, Ap)
        return _Iterate(x=now.x + alpha * p, r=now.r - alpha * Ap, p=p, rz=rz, steps=now.steps + 1)

    start = _Iterate(x=0 * b, r=b, p=0 * b, rz=jnp.ones_like(b[0]), steps=jnp.zeros_like(b[0], jnp.int32))
    return lax.while_loop(lambda now: going(now.r) & (now.steps < max(200, 20 * len(b))), step, start)


def solve_symmetric(A: Operator, b: Array, guess: Operator | None, eps: float, like: Array | None = None) -> Array:
    """Solve A·x = b, in a way that can be differentiated and transposed.

    `guess` approximates the inverse of A, and x has the units of `like`. The residual must be small in those units
    too. The solve is tried with the guess, then with the units in its place, and last with neither.
    """
    sizes = jnp.ones_like(b) if like is None else lax.stop_gradient(jnp.abs(like))
    sizes = where(sizes > 0, sizes / jnp.max(sizes), 1)

    def solver(A: Operator, b: Array) -> Array:
        size = jnp.max(jnp.abs(b))  # squares may leave the range
        size = where(size > tiny(b), size, 1)
        b = b / size
        length = norm(b)

        def attempt(carry: tuple[Array, Array, Array]) -> tuple[Array, Array, Array]:
            def M(r: Array) -> Array:
                z = where(carry[2] == 1, sizes * sizes * r, r)
                z = z if guess is None else select(carry[2] == 0, guess(r), z)
                return z / jnp.max(jnp.abs(z))  # conjugate gradients do not depend on the scale of each z

            def exceeds(r: Array, share: float) -> Array:
                in_units = (norm(sizes * r) > share * norm(sizes * b)) & (norm(r) > eps**4 * length) & (carry[2] < 2)
                return (norm(r) > share * length) | in_units

            end = _gradients(A, b, M, lambda r: exceeds(r, eps**0.75))
            # The carried residual shows convergence. The true one is as large as rounding makes it, but no larger.
            solved = ~exceeds(end.r, eps**0.5) & (norm(b - A(end.x)) <= eps**0.25 * length)
            return end.x, solved, carry[2] + 1

        start = 0 * b, length == 0, jnp.full_like(length, guess is None, jnp.int32)
        x, solved, _ = lax.while_loop(lambda carry: ~carry[1] & (carry[2] < 3), attempt, start)
        return where(solved, x * size, jnp.nan)

    return lax.custom_linear_solve(A, b, lambda A, b: keeping_float64(functools.partial(solver, A), b), symmetric=True)
