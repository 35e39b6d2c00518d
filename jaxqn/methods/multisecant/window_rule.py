"""Gubarev's window rule and kernels, shared by `ms_bfgs` and `ms_lbfgs`.

Pairs are ordered newest first, so every candidate window is a leading block. They are stored
with sᵀy = ±1; the kernel is not invariant to that scaling, so `sizes` undoes it there.
"""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxqn._pytrees import Real, record, static
from jaxqn.linalg import (
    block,
    border,
    dot,
    eps,
    eye,
    finite,
    first,
    largest_passing,
    leading_inverses,
    leading_sums,
    outer,
    pivots,
    polar,
    push,
    row_sums,
    squared_norms,
    sym,
    where,
)
from jaxqn.methods.base import Pair
from jaxqn.methods.multisecant import damping, staleness
from jaxqn.xla.control import branch, by_device, seldom


class Window(NamedTuple):
    """The secants of the last update. Matrices are zero outside the leading block."""

    length: Array
    sizes: Array
    O: Array  # SᵀY
    O_inv: Array
    K: Array  # the kernel, which the update makes equal to SᵀBS
    K_inv: Array
    yHy: Array  # the diagonal of YᵀHY
    damped: Array

    def scaled(self, factor: Array) -> "Window":
        """Return the window's products with the model once H is multiplied by `factor`."""
        return self._replace(K=self.K / factor, yHy=self.yHy * factor)

    def notes(self) -> dict[str, Array]:
        """Return the diagnostics."""
        return {"secants": self.length, "damped": self.damped}

    @property
    def weights(self) -> Array:
        """Each pair's size over the newest one's."""
        return where(first(self.length, len(self.sizes)), self.sizes / self.sizes[0], 0)


class Overlaps(NamedTuple):
    """A new pair, and its products with the stored ones, newest first."""

    s: Array
    y: Array
    Sy: Array
    Ys: Array
    Yy: Array


class _Attempt(NamedTuple):
    found: Array
    length: Array
    O_inv: Array
    K: Array
    K_inv: Array


@record
class WindowRule:
    """The settings that choose the window and its kernel."""

    secants: int = static()
    exact_last: bool = static()
    eps_s: Real
    eps_y: Real
    forget: bool = staleness.setting(usual=True)

    def empty(self, like: Array) -> Window:
        """Return the window before any update."""
        width = max(1, min(self.secants, len(like)))
        zeros = jnp.zeros(width, like.dtype)
        square = outer(zeros, zeros)
        return Window(
            length=jnp.zeros((), jnp.int32),
            sizes=zeros + 1,
            O=square,
            O_inv=square,
            K=square,
            K_inv=square,
            yHy=zeros,
            damped=jnp.array(False),
        )

    def admit(
        self,
        window: Window,
        pair: Pair,
        seen: Overlaps,
        yHy: Array,
        measure: Callable[[Array, Array], Overlaps],
        H: Callable[[Array], Array],
    ) -> tuple[Window, Overlaps, Array]:
        """Choose the window for a new pair, damping the pair if need be.

        `measure` gives the overlaps of a damped pair, and `H` applies the current model.
        Returns the window, the pair as it is to be stored, and whether it can be used.
        """
        damps_first = self.exact_last or self.secants == 0
        sign = jnp.ones_like(pair.sy) if damps_first else pair.sy
        products = damping.Products(dot(pair.s, pair.Bs), sign * pair.sy, yHy)
        needed = pair.ok & products.too_flat(self.eps_s, self.eps_y)
        if not damps_first:
            window = self._choose(window, seen, products, sign, pair.size)
            needed &= window.length == 1

        undamped = (jnp.zeros_like(yHy),) * 2
        theta_s, theta_y = seldom(needed, lambda: damping.shares(products, self.eps_s, self.eps_y, needed), undamped)
        before = products
        products = products.damped(theta_s, theta_y)
        # Where H·y points straight back along s, damping cancels the pair altogether.
        usable = ~needed | (products.sy > 100 * eps(yHy) * jnp.minimum(before.sBs, before.yHy))
        shrink = where(needed & usable, lax.rsqrt(products.sy), 1)

        def damp() -> Overlaps:
            s = (1 - theta_s) * pair.s + sign * theta_s * H(pair.y)
            y = (1 - theta_y) * pair.y + sign * theta_y * pair.Bs
            return measure(shrink * s, shrink * y)

        seen = branch(needed & usable, damp, seen)
        if damps_first:
            products = damping.Products(*(shrink * shrink * value for value in products))
            window = self._choose(window, seen, products, sign, pair.size / shrink)
        else:  # a window of one scaled pair has the same kernel, damped or not
            window = window._replace(sizes=window.sizes / where(first(1, len(window.sizes)), shrink, 1))
        return window._replace(damped=needed), seen, pair.ok & usable

    def _choose(self, last: Window, seen: Overlaps, products: damping.Products, sy: Array, size: Array) -> Window:
        """Return the largest window that meets (18) and (19), or the newest pair alone."""
        width = len(last.sizes)
        Ys, Sy = (where(first(last.length, width), v[:width], 0) for v in (seen.Ys, seen.Sy))
        O = border(last.O, Ys, Sy, sy)
        SBs = dot(last.K, dot(Ys, last.O_inv))  # the last update left B·S = Y·O⁻¹·K
        sizes = push(last.sizes, size)
        w = where(first(last.length + 1, width), sizes / size, 1)
        weights = outer(w, w)

        SBS = border(last.K, SBs, SBs, products.sBs)
        inverses, overlap_pivots = leading_inverses(O)
        volume = jnp.cumprod(jnp.abs(overlap_pivots / pivots(SBS)))
        trace = leading_sums(w * w * push(last.yHy, products.yHy))

        def passes(volume: Array, trace: Array, K00: Array, trace_inv: Array) -> Array:
            if self.exact_last:  # (22)
                volume = volume / K00
                trace_inv = trace_inv + 1
            return (volume >= self.eps_s) & (self.eps_y * trace * trace_inv <= 1)

        # Lower bounds on K[0, 0] and Tr K⁻¹ rule most windows out without a square root.
        size_inv = jnp.sqrt(squared_norms(inverses, outer(1 / w, 1 / w)))
        hopeful = passes(
            volume,
            trace,
            1 / jnp.sqrt(squared_norms(inverses[:, :, 0], 1 / w)),
            jnp.maximum(size_inv, jnp.abs(row_sums(inverses, eye(O) * finite(1 / (w * w))[None]))),
        )
        hopeful &= first(last.length + 1, width) & (eps(O) * size_inv * leading_sums(w * w) < 0.01)

        if self.forget:
            hopeful &= staleness.is_current(O, inverses)

        def attempt(length: Array) -> _Attempt:
            A = block(O, first(length, width))
            E = inverses[length - 1]
            E = 2 * E - dot(E, A, E)  # makes up for eliminating without pivoting
            Omega = polar(A * weights, E / weights)
            K = sym(dot(A * weights, Omega.T))
            K_inv = sym(dot(Omega, E / weights))
            found = passes(volume[length - 1], trace[length - 1], K[0, 0], jnp.trace(K_inv))
            return _Attempt(found=found | (length == 1), length=length, O_inv=E, K=K / weights, K_inv=K_inv * weights)

        def in_turn() -> _Attempt:
            def shorter(last: _Attempt) -> _Attempt:
                length = largest_passing(hopeful & first(last.length - 1, width))
                E = inverses[0]  # one scaled pair is its own kernel
                return branch(
                    length > 1,
                    lambda: attempt(length),
                    _Attempt(found=jnp.array(True), length=length, O_inv=E, K=E * E, K_inv=E * E),
                )

            start = _Attempt(found=jnp.array(False), length=jnp.int32(width + 1), O_inv=O, K=O, K_inv=O)
            return lax.while_loop(lambda last: ~last.found, shorter, start)

        def all_at_once() -> _Attempt:
            each = jax.vmap(attempt)(jnp.arange(1, width + 1, dtype=jnp.int32))
            return jax.tree.map(lambda leaf: leaf[largest_passing(hopeful & each.found) - 1], each)

        _, length, O_inv, K, K_inv = by_device(in_turn, all_at_once)
        O = block(O, first(length, width))
        if self.exact_last:  # (14) and (15)
            o = O[:, 0]
            e = eye(O)[0]
            pi = eye(O) - outer(o, e)
            K = K - outer(K[0], K[0]) / K[0, 0] + outer(o, o)
            K_inv = dot(pi.T, K_inv, pi) + outer(e, e)
        return Window(
            length=length,
            sizes=sizes,
            O=O,
            O_inv=O_inv,
            K=K,
            K_inv=K_inv,
            yHy=jnp.sum(O * dot(K_inv, O), axis=0),
            damped=last.damped,
        )
