"""Array helpers that know nothing of optimization: products, masks, small factorizations, and hints to XLA."""

from jaxqn.linalg.masks import block, border, finite, first, largest_passing, padded, push, rows, select, where
from jaxqn.linalg.products import dot, eps, eye, norm, outer, sym, tiny
from jaxqn.linalg.small import eigen, is_definite, leading_inverses, low_rank_solve, polar, tail_sums, triangle

__all__ = [
    "block",
    "border",
    "dot",
    "eigen",
    "eps",
    "eye",
    "finite",
    "first",
    "is_definite",
    "largest_passing",
    "leading_inverses",
    "low_rank_solve",
    "norm",
    "outer",
    "padded",
    "polar",
    "push",
    "rows",
    "select",
    "sym",
    "tail_sums",
    "tiny",
    "triangle",
    "where",
]
