"""Lee and Sun's almost multisecant methods: M⁺ = M - sym(D1·W⁻¹·D2ᵀ) + μ·I, for M = B or H.

Pairs are rows here, so the code's D1 and D2 are the paper's transposed.
"""

import warnings
from collections.abc import Callable
from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxqn import _checks as check
from jaxqn._pytrees import Real, record, static
from jaxqn.linalg import (
    block,
    dot,
    eps,
    finite,
    is_definite,
    largest_passing,
    leading_inverses,
    leading_sums,
    overlaps,
    padded,
    row_sums,
    rows,
    select,
    sym,
    symmetric_update,
    triangle,
    where,
)
from jaxqn.methods.base import Method, Pair
from jaxqn.methods.dense import HESSIAN, INVERSE, SCALINGS, DenseMethod, DenseModel, Form, congruence
from jaxqn.methods.multisecant import mu, staleness
from jaxqn.methods.multisecant.pairs import Pairs
from jaxqn.xla.control import seldom

_CONDITION_POWER = 0.4  # limits the condition of a window to 2e6 in float64, and 600 in float32
UPDATES = ("bfgs", "dfp", "psb", "broyden")
REPAIRS = ("search", "exact", "oracle", "symmetrize", "none")


class Block(NamedTuple):
    """The secants of one update, zero past the window's length."""

    S: Array
    Y: Array
    V: Array  # (SᵀY)⁻¹ for BFGS and DFP, and (SᵀS)⁻¹ for the others
    used: Array


class Recent(NamedTuple):
    """What a model keeps of its last steps."""

    pairs: Pairs
    mu: Array

    def notes(self) -> dict[str, Array]:
        """Return the diagnostics."""
        return {"mu": self.mu, "secants": self.pairs.length}


@record
class Recipe:
    """The settings and the algebra that the dense and limited-memory forms share."""

    update: str = static()
    inverse: bool = static()
    secants: int = static()
    pairs: str = static()
    repair: str = static()
    target: str = static()
    mu0: Real
    min_angle: Real | None
    forget: bool = staleness.setting(usual=False)

    def empty(self, like: Array) -> Recent:
        """Return the state before any step."""
        return Recent(Pairs.empty(min(self.secants, len(like)), like), jnp.zeros((), like.dtype))

    def columns(self, pairs: Pairs) -> tuple[Array, Array]:
        """Return S and Y, by (9) or (10), with steps of unit length."""
        S = pairs.S
        Y = pairs.Y
        if self.pairs == "anchored":
            weights = (pairs.sizes / pairs.sizes[0])[:, None]
            S, Y = (rows(jnp.cumsum(weights * a, axis=0), pairs.used) for a in (S, Y))
        lengths = jnp.sqrt(row_sums(S * S))[:, None]
        inverse = 1 / where(lengths > 0, lengths, 1)
        return S * inverse, Y * inverse

    def window(self, pairs: Pairs) -> tuple[Pairs, Block]:
        """Drop the oldest pairs until the rest are independent enough."""
        S, Y = self.columns(pairs)
        # One factor on every pair changes no update, and keeps the matrix to invert near 1.
        unit = jnp.sqrt(jnp.abs(dot(S[0], Y[0]))) if self.update in ("bfgs", "dfp") else 1
        S = S * (1 / unit)
        Y = Y * (1 / unit)
        A = overlaps(S, Y if self.update in ("bfgs", "dfp") else S)
        inverses = leading_inverses(padded(A, pairs.used))[0]
        condition = jnp.sqrt(leading_sums(A * A)) * jnp.sqrt(row_sums(inverses * inverses))
        sound = pairs.used & (condition <= eps(A) ** -_CONDITION_POWER)
        if self.forget:
            O = padded(overlaps(S, Y), pairs.used)
            sound &= staleness.is_current(O, inverses if self.update in ("bfgs", "dfp") else leading_inverses(O)[0])
        if self.min_angle is not None:
            sines = jnp.abs(jnp.diagonal(triangle(finite(S)))) * unit
            sound &= jnp.cumsum(sines < jnp.sin(self.min_angle), dtype=jnp.int32) == 0
        pairs = pairs.cut(largest_passing(sound))
        V = inverses[pairs.length - 1]
        return pairs, Block(rows(S, pairs.used), rows(Y, pairs.used), 2 * V - dot(V, A, V), pairs.used)

    def correction(
        self, window: Block, times: Callable[[Array], Array], times_transposed: Callable[[Array], Array]
    ) -> tuple[Array, Array, Array]:
        """Return D1, -W⁻¹ and D2 of table II. `times` multiplies each row by the stored matrix."""
        S, Y, V, used = window
        zero = jnp.zeros_like(V)
        if self.update == "bfgs":
            X, other = (Y, S) if self.inverse else (S, Y)
            MX = times(X)
            D1 = jnp.concatenate([MX, other])
            D2 = jnp.concatenate([times_transposed(X), other]) if self.repair == "none" else D1
            XMX = overlaps(X, MX)
            if self.inverse:
                return D1, jnp.block([[zero, -V], [-V.T, V + dot(V.T, XMX, V)]]), D2
            return D1, jnp.block([[-block(leading_inverses(padded(XMX, used))[0][-1], used), zero], [zero, V.T]]), D2
        Z = Y - times(S)
        if self.update == "broyden":
            return Z, V, S
        V = V.T  # the table has (YᵀS)⁻¹, and its three blocks share two factors
        D = jnp.concatenate([Z, S if self.update == "psb" else Y])
        return D, jnp.block([[zero, V], [V, -dot(V, dot(Z, S.T), V)]]), D

    def shift(self, window: Block, D1: Array, C: Array, D2: Array, lowest: Callable[[], Array]) -> Array:
        """Return μ for the correction D1ᵀ·C·D2. `lowest` gives the least eigenvalue without it."""
        S, Y, V, used = window
        if self.repair in ("symmetrize", "none"):
            return jnp.zeros((), S.dtype)
        curvature = self.target == "curvature"
        mu0 = self.mu0 * (1 / dot(Y[0], Y[0]) if curvature else jnp.ones((), S.dtype))
        if self.repair == "oracle":
            least = lowest()
            return where(least > 0, 0, mu0 - least)

        def found() -> Array:
            T = mu.compress(S, V) if curvature else mu.compress_product(D1, D2, C)
            if self.repair == "exact":
                return mu.smallest(T)
            return mu.doubled(T, mu0, ~mu.semidefinite(T) if curvature else True)

        # The curvature term is semidefinite if its small middle is, as it mostly is on a convex problem.
        return seldom(~is_definite(padded(sym(V), used)), found, jnp.zeros_like(mu0)) if curvature else found()


@record
class AlmostMultisecant(DenseMethod):
    """The settings of a dense `almost_multisecant`."""

    recipe: Recipe
    scaling: str = static()

    @property
    def storage(self) -> Form:
        return INVERSE if self.recipe.inverse else HESSIAN

    @property
    def definite(self) -> bool:
        return self.recipe.repair not in ("symmetrize", "none")

    def init_extra(self, like: Array, scale: Array) -> Recent:
        return self.recipe.empty(like)

    def diagnostics(self, model: DenseModel) -> dict[str, Array]:
        return model.extra.notes()

    def learn(self, model: DenseModel, pair: Pair) -> tuple[Array, Recent, Array]:
        factor = self.factor(model, pair, self.scaling)
        recipe = self.recipe
        M = self.storage.scaled(model.matrix, factor)
        transposed = M.T if recipe.repair == "none" else M  # the others keep M symmetric
        pairs, window = recipe.window(model.extra.pairs.add(pair))
        D1, C, D2 = recipe.correction(window, lambda X: dot(X, transposed), lambda X: dot(X, M))
        if recipe.repair == "none":
            updated = M + dot(D1.T, dot(C, D2))
        elif recipe.inverse:  # the same correction, by half as many rows
            updated = congruence(model.matrix, factor, window.S, dot(window.V.T, window.Y), window.V)
        else:
            updated = symmetric_update(M, D1, dot(C, D2) / 2)
        shift = recipe.shift(window, D1, C, D2, lambda: jnp.linalg.eigvalsh(finite(updated))[0])
        sound = jnp.all(jnp.isfinite(window.V if recipe.inverse else C)) & jnp.isfinite(shift)
        return updated, Recent(pairs, shift), sound

    def commit(self, model: DenseModel, pair: Pair, matrix: Array, extra: Recent, keep: Array) -> DenseModel:
        """Add μ·I too. It is mostly 0, and then the matrix is spared a pass."""
        new = super().commit(model, pair, matrix, extra, keep)
        shift = where(pair.ok & keep, extra.mu, 0)
        return new._replace(matrix=seldom(shift != 0, lambda: new.matrix + jnp.diag(shift + 0 * pair.s), new.matrix))


class WindowModel(NamedTuple):
    """H = (γ + μ)·I + Dᵀ·C·D, where D stacks γ·Y and S."""

    gamma: Array
    D: Array
    C: Array
    recent: Recent


@record
class LimitedAlmostMultisecant(Method):
    """The settings of a limited-memory `almost_multisecant`."""

    recipe: Recipe

    @property
    def dense(self) -> bool:
        return False

    @property
    def definite(self) -> bool:
        return self.recipe.repair not in ("symmetrize", "none")

    def init(self, like: Array, scale: Array) -> WindowModel:
        recent = self.recipe.empty(like)
        D = jnp.concatenate([recent.pairs.Y, recent.pairs.S])
        return WindowModel(scale, D, jnp.zeros((len(D), len(D)), D.dtype), recent)

    def diagnostics(self, model: WindowModel) -> dict[str, Array]:
        return model.recent.notes()

    def apply(self, model: WindowModel, v: Array) -> Array:
        return (model.gamma + model.recent.mu) * v + dot(dot(model.C, dot(model.D, v)), model.D)

    def update(self, model: WindowModel, pair: Pair) -> WindowModel:
        gamma = 1 / dot(pair.y, pair.y) if self.initial_scale is None else jnp.asarray(self.initial_scale)
        pairs, window = self.recipe.window(model.recent.pairs.add(pair))
        D, C, _ = self.recipe.correction(window, lambda X: gamma * X, lambda X: gamma * X)
        C = C if self.recipe.repair == "none" else sym(C)
        shift = self.recipe.shift(window, D, C, D, lambda: gamma - mu.smallest(mu.compress(D, C)))
        keep = pair.ok & jnp.all(jnp.isfinite(C)) & jnp.isfinite(shift)
        return select(keep, WindowModel(gamma, D, C, Recent(pairs, shift)), model)


def almost_multisecant(
    update: str = "bfgs",
    inverse: bool | None = None,
    secants: int = 5,
    pairs: str = "curve",
    repair: str = "search",
    target: str | None = None,
    mu0: Real = 0.01,
    limited_memory: bool = False,
    scaling: str = "none",
    *,
    min_angle: Real | None = None,
    initial_scale: Real | None = None,
    forget: bool = False,
) -> Method:
    """Lee and Sun's almost multisecant method: a block update, made symmetric, plus μ·I.

    Args:
        update: `"bfgs"`, `"dfp"`, `"psb"` or `"broyden"`.
        inverse: Update H and not B, which saves an O(n³) solve a step. Only BFGS can,
            and does by default.
        secants: The most pairs in one update.
        pairs: Successive steps (`"curve"`), or steps to the newest point (`"anchored"`).
        repair: How μ is found: by doubling (`"search"`), as the least that serves
            (`"exact"`), or from the whole spectrum (`"oracle"`). `"symmetrize"` and
            `"none"` leave μ at 0, and the model may then be indefinite.
        target: What μ makes semidefinite: the `"curvature"` term S·sym(O⁻¹)·Sᵀ (inverse
            BFGS only, and its default), or the paper's whole `"correction"`, under
            which the matrix only ever grows.
        mu0: Where the search starts, and the oracle's margin. For the curvature target
            it is a multiple of sᵀy / yᵀy.
        limited_memory: Apply one inverse update to γ·I, in O(n·secants) memory.
        scaling: As for `bfgs`. Dense models only.
        min_angle: Also drop a pair, and all older ones, when its step is within this many
            radians of the span of the newer steps.
        initial_scale: c for a first H of c·I. None estimates it from the steps.
        forget: Drop old pairs when the Hessian has changed too much across them.
            That helps in a curved valley, but costs evaluations on convex problems.
    """
    check.choice("update", update, UPDATES)
    inverse = update == "bfgs" if inverse is None else check.flag("inverse", inverse)
    if inverse and update != "bfgs":
        raise ValueError(f"inverse=True needs update='bfgs', not {update!r}")
    if target is None:
        target = "curvature" if inverse else "correction"
    if check.choice("target", target, ("curvature", "correction")) == "curvature" and not inverse:
        raise ValueError("target='curvature' needs the inverse BFGS update; use target='correction'")
    recipe = Recipe(
        update=update,
        inverse=inverse,
        secants=check.whole("secants", secants, 1),
        pairs=check.choice("pairs", pairs, ("curve", "anchored")),
        repair=check.choice("repair", repair, REPAIRS),
        target=target,
        mu0=check.positive("mu0", mu0),
        min_angle=None if min_angle is None else check.real("min_angle", min_angle, _acute, "from 0 to π/2 radians"),
        forget=check.flag("forget", forget),
    )
    if repair not in ("search", "oracle") and not (isinstance(recipe.mu0, float) and recipe.mu0 == 0.01):
        warnings.warn(f"mu0 has no effect with repair={repair!r}: only 'search' and 'oracle' use it", stacklevel=2)
    initial_scale = check.optional("initial_scale", initial_scale)
    check.choice("scaling", scaling, SCALINGS)
    if not check.flag("limited_memory", limited_memory):
        return AlmostMultisecant(initial_scale, recipe, scaling)
    if not inverse:
        raise ValueError("limited_memory=True needs the inverse BFGS update")
    if scaling != "none":
        raise ValueError("limited_memory=True rescales at every step already; use scaling='none'")
    return LimitedAlmostMultisecant(initial_scale, recipe)


def _acute(angle: float) -> bool:
    return 0 <= angle <= jnp.pi / 2
