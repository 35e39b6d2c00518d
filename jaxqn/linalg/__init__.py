"""Array helpers that know nothing of optimization: products, masks, small factorizations, and hints to XLA."""

from jaxqn.linalg.masks import block, border, clip, finite, first, largest_passing, padded, push, rows, select, where
from jaxqn.linalg.products import dot, eps, eye, norm, outer, overlaps, row_sums, sums, sym, symmetric_update, tiny
from jaxqn.linalg.small import (
    eigen,
    is_definite,
    leading_inverses,
    leading_sums,
    low_rank_solve,
    pivots,
    polar,
    tail_sums,
    triangle,
)

__all__ = [
    "block",
    "border",
    "clip",
    "dot",
    "eigen",
    "eps",
    "eye",
    "finite",
    "first",
    "is_definite",
    "largest_passing",
    "leading_inverses",
    "leading_sums",
    "low_rank_solve",
    "norm",
    "outer",
    "overlaps",
    "padded",
    "pivots",
    "polar",
    "push",
    "row_sums",
    "rows",
    "select",
    "sums",
    "sym",
    "symmetric_update",
    "tail_sums",
    "tiny",
    "triangle",
    "where",
]
