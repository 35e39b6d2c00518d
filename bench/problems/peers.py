"""Other libraries, each with our stopping rule, and the ways to arrange them over a batch."""

import functools
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import optax
from jax import lax

from bench.problems import specialists
from bench.problems.workloads import CHAINED, GTOL, MAXITER, Workload

Objective = Callable[[jax.Array], jax.Array]


def optax_lbfgs(f: Objective, x0: jax.Array, gtol: float = GTOL, maxiter: int = MAXITER) -> jax.Array:
    opt, value_and_grad = optax.lbfgs(), optax.value_and_grad_from_state(f)

    def step(carry):
        x, state = carry
        value, grad = value_and_grad(x, state=state)
        updates, state = opt.update(grad, state, x, value=value, grad=grad, value_fn=f)
        return optax.apply_updates(x, updates), state

    def going(carry):
        count, grad = (optax.tree.get(carry[1], name) for name in ("count", "grad"))
        return (count == 0) | (count < maxiter) & (jnp.max(jnp.abs(grad)) > gtol)

    return lax.while_loop(going, step, (x0, opt.init(x0)))[0]


def _optimistix(name: str, f: Objective, x0: jax.Array) -> jax.Array:
    import optimistix

    class ByGradient(getattr(optimistix, name)):
        def terminate(self, fn, y, args, options, state, tags):
            return ~state.first_step & (jnp.max(jnp.abs(state.f_info.grad)) <= GTOL), optimistix.RESULTS.successful

    return optimistix.minimise(lambda x, _: f(x), ByGradient(0.0, 0.0), x0, max_steps=4 * MAXITER, throw=False).value


def _jaxopt(f: Objective, x0: jax.Array) -> jax.Array:
    import jaxopt

    solver = jaxopt.LBFGS(f)
    return lax.while_loop(
        lambda carry: (carry[1].iter_num < MAXITER) & (jnp.max(jnp.abs(carry[1].grad)) > GTOL),
        lambda carry: tuple(solver.update(*carry)),
        (x0, solver.init_state(x0)),
    )[0]


def _jax_scipy(f: Objective, x0: jax.Array) -> jax.Array:
    from jax.scipy.optimize import minimize

    return minimize(f, x0, method="BFGS", options={"gtol": GTOL, "maxiter": MAXITER}).x


SOLVERS = {
    "JAXopt L-BFGS": _jaxopt,
    "optax L-BFGS": optax_lbfgs,
    "Optimistix L-BFGS": functools.partial(_optimistix, "LBFGS"),
    "Optimistix BFGS": functools.partial(_optimistix, "BFGS"),
    "jax.scipy BFGS": _jax_scipy,
}
CHUNKS = {"sensing": (4,), "path": (20,), "multistart": (64, 16, 256)}


def candidates(workload: str) -> list[tuple[str, str]]:
    """Return each peer and arrangement, with the likely winners first."""
    if workload in CHAINED:
        warm = [(peer, "map") for peer in SOLVERS if workload == "chained"]
        return specialists.CANDIDATES[workload] + warm
    arrangements = ("map", *(f"chunks of {size}" for size in CHUNKS[workload]), "vmap")
    found = [(peer, arrangement) for arrangement in arrangements for peer in SOLVERS]
    return found + specialists.CANDIDATES.get(workload, [])


def batched(workload: Workload, peer: str, arrangement: str) -> Callable[..., jax.Array]:
    """Return a function from `(x0, *args)` to the solutions."""
    if arrangement.startswith("chunks"):
        return workload.mapped(SOLVERS[peer], int(arrangement.split()[-1]))
    return workload.mapped(SOLVERS[peer], None if arrangement == "map" else arrangement)


def prepare(workload: Workload, peer: str, arrangement: str) -> Callable[[], Any]:
    """Compile, and return a function that solves the whole workload."""
    if peer in specialists.FITS:
        if peer == "skglm":  # it compiles on its first fit
            specialists.solve(workload, peer, arrangement, most=1)
        return functools.partial(specialists.solve, workload, peer, arrangement)
    inputs = (workload.x0, *workload.args)
    return functools.partial(jax.jit(batched(workload, peer, arrangement)).lower(*inputs).compile(), *inputs)
