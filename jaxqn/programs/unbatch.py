"""Turning batched factorizations into loops over single ones.

On a CPU, a batched LAPACK call hands its parts to XLA's thread pool and waits, while it is itself on a thread
of that pool. As many such calls at once as there are cores wait for ever. A single factorization never waits.
"""

import functools
from collections.abc import Callable
from typing import Any

import jax
from jax import lax
from jax.extend.core import Literal

from jaxqn.programs.jaxprs import FACTORIZATIONS, apply, equations, is_jaxpr, nested


def _batched(eqn: Any) -> bool:
    return eqn.primitive.name in FACTORIZATIONS and max(var.aval.ndim for var in eqn.invars) > 2


def has_batched_factorization(jaxpr: Any) -> bool:
    """Tell whether a program could wait for the thread pool."""
    return any(map(_batched, equations(jaxpr)))


def _singly(eqn: Any, operands: list[Any]) -> list[Any]:
    if max(operand.ndim for operand in operands) == 2:
        return apply(eqn, operands)
    return lax.map(functools.partial(_singly, eqn), operands)


def _rewritten(value: Any) -> Any:
    if not is_jaxpr(value) or not has_batched_factorization(getattr(value, "jaxpr", value)):
        return value
    closed = jax.make_jaxpr(unbatched(value))(*(var.aval for var in getattr(value, "jaxpr", value).invars))
    return closed if type(closed) is type(value) else closed.jaxpr


def unbatched(closed: Any) -> Callable[..., list[Any]]:
    """Return a jaxpr as a function of its flat inputs, with no batched factorization at any depth."""
    jaxpr = getattr(closed, "jaxpr", closed)

    def run(*inputs: Any) -> list[Any]:
        values = dict(zip((*jaxpr.constvars, *jaxpr.invars), (*getattr(closed, "consts", ()), *inputs), strict=True))

        def read(atoms: list[Any]) -> list[Any]:
            return [atom.val if isinstance(atom, Literal) else values[atom] for atom in atoms]

        for eqn in jaxpr.eqns:
            params = eqn.params
            if any(map(has_batched_factorization, nested(eqn))):
                params = {
                    k: jax.tree.map(_rewritten, v) if any(map(is_jaxpr, jax.tree.leaves(v))) else v
                    for k, v in params.items()
                }
            out = _singly(eqn, read(eqn.invars)) if _batched(eqn) else apply(eqn, read(eqn.invars), params)
            values |= zip(eqn.outvars, out, strict=True)
        return read(jaxpr.outvars)

    return run


def without_batches(function: Callable[[], Any]) -> Any:
    """Return what a function of no arguments does, inside a trace, with no batched factorization."""
    closed, shapes = jax.make_jaxpr(function, return_shape=True)()
    return jax.tree.unflatten(jax.tree.structure(shapes), unbatched(closed)())
