"""The bound-constrained CUTEst problems of sif2jax, against SciPy's L-BFGS-B. Only evaluations are compared."""

import functools

import jax
import numpy as np
from jax.flatten_util import ravel_pytree

import jaxqn
from bench.common import target
from bench.speed import cutest

BUDGET, GTOL = 1500, 1e-5


@functools.cache
def problems() -> list[cutest.Problem]:
    import sif2jax

    found = {}
    for problem in sif2jax.bounded_minimisation_problems:
        x0, unravel = ravel_pytree(problem.y0)
        if len(x0) <= 10_000:
            evaluate = jax.jit(
                jax.value_and_grad(lambda x, p=problem, unravel=unravel: p.objective(unravel(x), p.args))
            )
            lower, upper = (np.asarray(ravel_pytree(bound)[0], float) for bound in problem.bounds)
            found[problem.name] = cutest.Problem(problem.name, np.asarray(x0, float), evaluate, (lower, upper))
    return list(found.values())


def main() -> None:
    contenders = {
        "L-BFGS-B": cutest.scipy_lbfgsb,
        "auto": cutest.ours("auto"),
        "lbfgs(8, secant='biggs', diagonal=True)": cutest.ours(jaxqn.lbfgs(8, secant="biggs", diagonal=True)),
    }
    for seed, start in enumerate(("the standard start", "a random start")):
        results = cutest.run(contenders, [cutest.moved(problem, seed) for problem in problems()], BUDGET, GTOL)
        cutest.compare(f"Bounded CUTEst, from {start}", results)
        solved, ratio = cutest.against(results, "auto", "L-BFGS-B")
        target(f"bounded, from {start}, solved", solved, least=cutest.against(results, "L-BFGS-B", "L-BFGS-B")[0] + 1)
        target(f"bounded, from {start}, evaluations over L-BFGS-B's", ratio, most=0.95)
