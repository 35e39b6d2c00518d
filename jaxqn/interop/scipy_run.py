"""Driving `ask` and `tell` from NumPy, in one compiled call a step."""

import functools
import math
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxqn.interop.scipy_precision import host_device, in_float64, our_settings
from jaxqn.programs import kernels
from jaxqn.programs.cache import cached
from jaxqn.programs.compilation import compiled
from jaxqn.programs.disk import Destination
from jaxqn.solve.solver import SolverState, solver
from jaxqn.step.status import Status


def _packed(xp: Any, leaves: list[Any]) -> tuple[list[Any], Any]:
    small = [xp.ravel(leaf).astype(float) for leaf in leaves if np.ndim(leaf) < 2]
    return [leaf for leaf in leaves if np.ndim(leaf) >= 2], xp.concatenate(small)


def _unpacked(tree: Any, types: Any, matrices: list[Any], vector: Any) -> tuple[SolverState, dict[str, Any]]:
    leaves = []
    supply = iter(matrices)
    for shape, dtype in types:
        size = 0 if len(shape) >= 2 else math.prod(shape)
        leaves.append(next(supply) if len(shape) >= 2 else vector[:size].reshape(shape).astype(dtype))
        vector = vector[size:]
    return jax.tree.unflatten(tree, leaves)


def _turn(tree: Any, types: Any, fused: bool) -> Callable[..., Any]:
    def advance(state: SolverState, options: dict[str, Any], told: Array) -> tuple[SolverState, Array]:
        machine = solver(None, **options)
        state = machine.tell(state, told[0], told[1:])
        return state, machine.ask(state)

    def turn(matrices: list[Array], vector: Array) -> tuple[list[Array], Array]:
        state, options = _unpacked(tree, types, matrices, vector)
        step = kernels.as_kernel(advance) if fused and kernels.AVAILABLE else advance
        state, x = step(state, options, vector[-state.layout.size - 1 :])
        matrices, vector = _packed(jnp, jax.tree.leaves((state, options)))
        return matrices, jnp.concatenate([vector, jnp.stack([state.inner.status, state.inner.nit]).astype(float), x])

    return turn


class Run:
    """A solve by `ask` and `tell`, in one compiled call a step.

    Each array costs a call about 10 µs, so all but the state's matrices travel as one vector on the host.
    """

    def __init__(self, x0: np.ndarray, options: dict[str, Any]) -> None:
        with in_float64():
            self.solver = solver(None, **options)
            rest = {name: value for name, value in options.items() if name != "method"}
            leaves, self.tree = jax.tree.flatten((self.solver.start(x0), rest))
            self.types = tuple((np.shape(leaf), np.asarray(leaf).dtype) for leaf in leaves)
            self.matrices, self.vector = _packed(np, list(map(np.asarray, leaves)))
            self.x = x0 if options["lower"] is None else np.clip(x0, options["lower"], options["upper"])
            make = functools.partial(_turn, self.tree, self.types)
            args = self.matrices, np.concatenate([self.vector, [0], x0])
            host = Destination(host_device(), committed=False)
            build = functools.partial(compiled, make, args, host.device.platform == "cpu", kept_for=host)
            self.turn = cached((_turn, self.tree, self.types), build)

    def tell(self, value: float, gradient: np.ndarray) -> tuple[Status, int]:
        """Take in an evaluation at `x`, and move `x` on. Returns the status and the number of steps."""
        with our_settings():
            self.matrices, news = self.turn(self.matrices, np.concatenate([self.vector, [value], gradient]))
            news = np.asarray(news)
        end = len(self.vector)
        self.vector = news[:end]
        self.x = news[end + 2 :]
        return Status(int(news[end])), int(news[end + 1])

    def result(self) -> dict[str, Any]:
        """Return the last accepted point, and the model as a linear operator."""
        from jaxqn.interop.scipy_operator import InverseOperator

        with in_float64():
            end = self.solver.result(_unpacked(self.tree, self.types, self.matrices, self.vector)[0])
            hess_inv = InverseOperator(jax.tree.map(np.array, end.hess_inv))
            return {"x": np.array(end.x), "fun": float(end.fun), "jac": np.array(end.jac), "hess_inv": hess_inv}
