"""The shift μ that makes a low-rank correction positive semidefinite (Lee and Sun).

With D = Q·R, the matrix μ·I + D·M·Dᵀ is semidefinite exactly when μ·I + R·M·Rᵀ is, so
the search never touches anything of size n. This replaces the paper's test, which is unsound.
"""

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.typing import ArrayLike

from jaxqn import _checks as check
from jaxqn._pytrees import Real, owned
from jaxqn.linalg import dot, eps, eye, finite, is_definite, norm, sym, tiny, triangle, where
from jaxqn.xla.control import by_device

_MOST_DOUBLINGS = 128  # which span float32's range of positive exponents
_AT_ONCE = 32  # doublings that an accelerator tests in one trip


def compress(D: Array, M: Array) -> Array:
    """Return a small symmetric matrix with the non-zero eigenvalues of Dᵀ·sym(M)·D.

    R comes from D itself: going through the Gram matrix would lose half the digits.
    """
    R = triangle(finite(D))
    return sym(dot(R, M, R.T))


def compress_product(D1: Array, D2: Array, M: Array) -> Array:
    """Return `compress` for the symmetric part of D1ᵀ·M·D2."""
    if D1 is D2:
        return compress(D1, M)
    zero = jnp.zeros_like(M)
    return compress(jnp.concatenate([D1, D2]), jnp.block([[zero, M], [zero, zero]]))


def _rounding(T: Array) -> Array:
    return 4 * eps(T) * norm(T.ravel()) + tiny(T)


def _definite(T: Array, mu: Array) -> Array:
    return is_definite(T + mu * eye(T))


def semidefinite(T: Array) -> Array:
    """Tell whether T is positive semidefinite, to rounding."""
    return _definite(T, _rounding(T))


def doubled(T: Array, mu0: Array, wanted: ArrayLike = True) -> Array:
    """Return the first of mu0, 2·mu0, 4·mu0, ... that makes T + μ·I positive definite.

    At the cap it returns ‖T‖, which always suffices. It returns 0 at once unless `wanted`.
    """

    def search(width: int) -> tuple[Array, Array, Array]:
        def attempt(carry: tuple[Array, Array, Array]) -> tuple[Array, Array, Array]:
            candidates = carry[1] * 2 ** np.arange(1, width + 1, dtype=T.dtype)
            enough = jax.vmap(lambda mu: _definite(T, mu))(candidates)
            return jnp.any(enough), jnp.min(where(enough, candidates, candidates[-1])), carry[2] + width

        return lax.while_loop(lambda c: ~c[0] & (c[2] < _MOST_DOUBLINGS), attempt, (idle, start, jnp.int32(0)))

    # No μ up to the most negative diagonal entry can pass, so those are skipped.
    lowest = jnp.maximum(-jnp.min(jnp.diagonal(T)), mu0)
    skipped = jnp.maximum(jnp.floor(jnp.log2(lowest) - jnp.log2(mu0)), 0)
    start = jnp.ldexp(mu0, finite(skipped).astype(jnp.int32) - 1)
    idle = jnp.logical_not(wanted) | ~jnp.all(jnp.isfinite(T))
    found, mu, _ = by_device(lambda: search(1), lambda: search(_AT_ONCE))
    return where(wanted, where(found & ~idle, mu, norm(T.ravel())), 0)


def smallest(T: Array) -> Array:
    """Return the least μ ≥ 0 that makes T + μ·I positive semidefinite."""
    return jnp.maximum(0, -jnp.linalg.eigvalsh(finite(T))[0])


@jax.jit
def _search(D1: Array, D2: Array, W: Array, mu0: Array) -> Array:
    mu = doubled(compress_product(D1.T, D2.T, -jnp.linalg.inv(W)), mu0)
    return where(jnp.all(jnp.isfinite(D1) & jnp.isfinite(D2)), mu, jnp.nan)


def mu_search(D1: ArrayLike, D2: ArrayLike, W: ArrayLike, mu0: Real = 0.01) -> Array:
    """Find μ such that μ·I - (D1·W⁻¹·D2ᵀ + D2·W⁻ᵀ·D1ᵀ) / 2 is positive semidefinite.

    This is Lee and Sun's search, with a sound test. It costs O(n·k²), and works under
    `jax.jit` and `jax.vmap`.

    Args:
        D1: An n×k matrix.
        D2: An n×k matrix.
        W: An invertible k×k matrix, symmetric or not.
        mu0: The first value tried.

    Returns:
        The first of mu0, 2·mu0, 4·mu0, ... that is large enough: at most twice what is
        needed, unless it is mu0. NaN if W is singular or an input is not finite.
    """
    D1, D2, W = (jnp.asarray(a) for a in owned((D1, D2, W)))
    if D1.ndim != 2 or D1.shape != D2.shape or W.shape != (D1.shape[1],) * 2:
        raise ValueError(f"D1 and D2 must be n×k and W k×k, not {D1.shape}, {D2.shape} and {W.shape}")
    if any(jnp.iscomplexobj(a) for a in (D1, D2, W)):
        raise ValueError("D1, D2 and W must be real")
    with jax.numpy_dtype_promotion("standard"):
        dtype = jnp.result_type(D1, D2, W, jnp.float32)
    return _search(*(jnp.asarray(a, dtype) for a in (D1, D2, W, check.positive("mu0", mu0))))
