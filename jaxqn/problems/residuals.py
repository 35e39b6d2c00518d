"""The residuals of the 18 Moré-Garbow-Hillstrom functions, with the m of Liu and Vander Wiel's table 1."""

import math

import jax.numpy as jnp
from jax import Array

from jaxqn.linalg import dot


def _count(x: Array, last: int) -> Array:
    """Return 1, 2, ..., last in the dtype of x."""
    return jnp.arange(1, last + 1, dtype=x.dtype)


def _join(*parts: Array) -> Array:
    return jnp.concatenate([jnp.atleast_1d(part) for part in parts])


def helical_valley(x: Array) -> Array:
    turn = jnp.arctan2(x[1], x[0]) / (2 * math.pi)
    turn = jnp.where(turn < -0.25, turn + 1, turn)  # the cut lies along the negative x[1] axis
    return _join(10 * (x[2] - 10 * turn), 10 * (jnp.sqrt(x[0] ** 2 + x[1] ** 2) - 1), x[2])


def biggs(x: Array) -> Array:
    t = _count(x, 13) / 10
    y = jnp.exp(-t) - 5 * jnp.exp(-10 * t) + 3 * jnp.exp(-4 * t)
    return x[2] * jnp.exp(-t * x[0]) - x[3] * jnp.exp(-t * x[1]) + x[5] * jnp.exp(-t * x[4]) - y


def gaussian(x: Array) -> Array:
    rising = [0.0009, 0.0044, 0.0175, 0.0540, 0.1295, 0.2420, 0.3521]
    y = jnp.array([*rising, 0.3989, *rising[::-1]], x.dtype)
    return x[0] * jnp.exp(-x[1] * ((8 - _count(x, 15)) / 2 - x[2]) ** 2 / 2) - y


def powell_badly_scaled(x: Array) -> Array:
    return _join(1e4 * x[0] * x[1] - 1, jnp.exp(-x[0]) + jnp.exp(-x[1]) - 1.0001)


def box(x: Array) -> Array:
    t = _count(x, 10) / 10
    return jnp.exp(-t * x[0]) - jnp.exp(-t * x[1]) - x[2] * (jnp.exp(-t) - jnp.exp(-10 * t))


def variably_dimensioned(x: Array) -> Array:
    total = dot(_count(x, len(x)), x - 1)
    return _join(x - 1, total, total**2)


def watson(x: Array) -> Array:
    powers = jnp.vander(_count(x, 29) / 29, len(x), increasing=True)
    slope = dot(powers[:, :-1], _count(x, len(x) - 1) * x[1:])
    return _join(slope - dot(powers, x) ** 2 - 1, x[0], x[1] - x[0] ** 2 - 1)


def penalty_1(x: Array) -> Array:
    return _join(math.sqrt(1e-5) * (x - 1), dot(x, x) - 0.25)


def penalty_2(x: Array) -> Array:
    i = _count(x, len(x))
    e = jnp.exp(x / 10)
    y = jnp.exp(i[1:] / 10) + jnp.exp(i[:-1] / 10)
    middle = math.sqrt(1e-5) * _join(e[1:] + e[:-1] - y, e[1:] - math.exp(-0.1))
    return _join(x[0] - 0.2, middle, dot(i[::-1], x * x) - 1)


def brown_badly_scaled(x: Array) -> Array:
    return _join(x[0] - 1e6, x[1] - 2e-6, x[0] * x[1] - 2)


def brown_dennis(x: Array) -> Array:
    t = _count(x, 20) / 5
    return (x[0] + t * x[1] - jnp.exp(t)) ** 2 + (x[2] + x[3] * jnp.sin(t) - jnp.cos(t)) ** 2


def gulf(x: Array) -> Array:
    t = _count(x, 100) / 100
    gap = jnp.abs(25 + jnp.abs(50 * jnp.log(t)) ** (2 / 3) - x[1])
    power = jnp.where(gap > 0, jnp.where(gap > 0, gap, 1) ** x[2], 0)  # the last gap is 0 at the minimum
    return jnp.exp(-power / x[0]) - t


def trigonometric(x: Array) -> Array:
    return len(x) - jnp.sum(jnp.cos(x)) + _count(x, len(x)) * (1 - jnp.cos(x)) - jnp.sin(x)


def rosenbrock(x: Array) -> Array:
    a, b = x.reshape(-1, 2).T
    return _join(10 * (b - a**2), 1 - a)


def powell_singular(x: Array) -> Array:
    a, b, c, d = x.reshape(-1, 4).T
    return _join(a + 10 * b, math.sqrt(5) * (c - d), (b - 2 * c) ** 2, math.sqrt(10) * (a - d) ** 2)


def beale(x: Array) -> Array:
    return jnp.array([1.5, 2.25, 2.625], x.dtype) - x[0] * (1 - _join(x[1], x[1] ** 2, x[1] ** 3))


def wood(x: Array) -> Array:
    a, b, c, d = x
    root = math.sqrt(10)
    return _join(10 * (b - a**2), 1 - a, 3 * root * (d - c**2), 1 - c, root * (b + d - 2), (b - d) / root)


def chebyquad(x: Array) -> Array:
    t = 2 * x - 1
    before = jnp.ones_like(t)
    now = t
    errors = []
    for degree in range(1, len(x) + 1):
        errors.append(jnp.mean(now) + (0 if degree % 2 else 1 / (degree**2 - 1)))
        before, now = now, 2 * t * now - before
    return jnp.stack(errors)
