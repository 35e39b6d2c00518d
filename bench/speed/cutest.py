"""The unconstrained CUTEst problems of sif2jax, under Gubarev's stopping rule (47).

Compiling every method for every problem would take hours, so the solver is driven from Python,
by `ask` and `tell`. Problems are padded with idle variables to a few sizes, which
changes no iterate. Only evaluations are compared here, never times.
"""

import functools
import sys
import warnings
from collections.abc import Callable, Iterable
from typing import Any, NamedTuple

import jax
import numpy as np
import optax
import pandas as pd
import scipy.optimize
from jax.flatten_util import ravel_pytree

import jaxqn
from bench.common import row, table, target

BUDGET = 3000
SIZES = (16, 256, 3072, 5120, 10000)
EXCLUDED = {  # by Gubarev, section 5.2
    *("AKIVA", "INDEF", "PARKCH", "STRATEC", "FLETCBV2", "DANWOODLS", "RAT43LS", "FLETCBV3", "FLETCHBV", "MEYER3"),
    *("MGH10LS", "PENALTY2", "BA_L16LS", "BA_L21LS", "BA_L49LS", "BA_L52LS", "BA_L73LS"),
}


class Problem(NamedTuple):
    name: str
    x0: np.ndarray
    evaluate: Callable[[np.ndarray], tuple[jax.Array, jax.Array]]
    box: tuple[np.ndarray, np.ndarray] | None = None


def tolerance(g0: np.ndarray) -> float:
    """Gubarev's (47)."""
    return min(max(1e-8 * max(1, np.abs(g0).max()), 1e-4), 1)


@functools.cache
def problems() -> list[Problem]:
    import sif2jax

    found = {}
    for problem in sif2jax.unconstrained_minimisation_problems:
        x0, unravel = ravel_pytree(problem.y0)
        if 4 <= len(x0) <= 10_000 and problem.name not in EXCLUDED:
            evaluate = jax.jit(
                jax.value_and_grad(lambda x, p=problem, unravel=unravel: p.objective(unravel(x), p.args))
            )
            found[problem.name] = Problem(problem.name, np.asarray(x0, float), evaluate)
    return list(found.values())


def quick_problems(least: int = 0, most: int = 10_000) -> list[Problem]:
    """Return the problems of some sizes, less two whose objectives cost as much as all the rest."""
    return [p for p in problems() if least <= len(p.x0) <= most and not p.name.startswith("DMN")]


def moved(problem: Problem, seed: int) -> Problem:
    """Return the problem from one of Gubarev's random starts. Seed 0 is the standard start."""
    shift = np.random.default_rng([seed, *problem.name.encode()]).uniform(-0.5, 0.5, len(problem.x0))
    return problem._replace(x0=problem.x0 + shift * np.maximum(1, np.abs(problem.x0))) if seed else problem


class Finished(Exception):
    pass


class Counter:
    """Evaluates for a solver, and stops it by one rule for all: a small gradient at a best point, or the budget."""

    def __init__(self, problem: Problem, budget: int, gtol: float | None) -> None:
        self.problem, self.budget, self.gtol = problem, budget, gtol
        self.values, self.least, self.solved = [], np.inf, False

    def __call__(self, x: Any) -> tuple[float, np.ndarray]:
        f, g = map(np.asarray, self.problem.evaluate(np.asarray(x)))
        box = self.problem.box
        self.record(f, np.clip(g, x - box[1], x - box[0]) if box else g, 1)
        return float(f), g

    def record(self, f: np.ndarray, g: np.ndarray, evaluations: int) -> None:
        self.gtol = self.gtol or tolerance(g)
        self.values += [float(f)] * evaluations
        self.least = np.fmin(self.least, f)
        self.solved = bool(np.abs(g).max() <= self.gtol and f <= self.least + 1e-8 * max(1, abs(self.least)))
        if self.solved or len(self.values) >= self.budget:
            raise Finished


@functools.partial(jax.jit, donate_argnums=1)
def _tell(options: dict[str, Any], state: Any, f: jax.Array, g: jax.Array) -> tuple[Any, jax.Array, jax.Array]:
    solver = jaxqn.solver(None, gtol=0, maxiter=10**6, **options)
    state = solver.tell(state, f, g)
    return state, solver.ask(state), state.done


def ours(method: Any, search: Any = None) -> Callable[[Counter, np.ndarray], None]:
    def run(evaluate: Counter, x: np.ndarray) -> None:
        n, box = len(x), evaluate.problem.box
        size = n if method == "ssbroyden" else next(size for size in SIZES if size >= n)  # its rule reads n

        def pad(v: np.ndarray) -> np.ndarray:
            return np.concatenate([v, np.zeros(size - n)])

        options = {"line_search": search} | ({"lower": pad(box[0]), "upper": pad(box[1])} if box else {})
        state, done = jaxqn.solver(None, method, **options).start(pad(x)), False
        state, options = jax.tree.map(np.array, state), jax.device_put(options)
        while not done:
            f, g = evaluate(np.asarray(x)[:n])
            state, x, done = _tell(options, state, np.float64(f), pad(g))

    return run


def scipy_lbfgsb(evaluate: Counter, x0: np.ndarray) -> None:
    options, box = {"maxcor": 8, "ftol": 0, "gtol": 0, "maxfun": 10**6, "maxiter": 10**6}, evaluate.problem.box
    bounds = box and scipy.optimize.Bounds(*box)
    scipy.optimize.minimize(evaluate, x0, jac=True, method="L-BFGS-B", bounds=bounds, options=options)


def optax_lbfgs(counter: Counter, x0: np.ndarray) -> None:
    """optax's search is a compiled loop, so this one is compiled for each problem."""
    opt, evaluate = optax.lbfgs(memory_size=8), counter.problem.evaluate
    value_fn = jax.custom_jvp(lambda x: evaluate(x)[0])
    value_fn.defjvp(lambda x, dx: (lambda f, g: (f, g @ dx[0]))(*evaluate(x[0])))

    @jax.jit
    def step(x, state, f, g):
        updates, state = opt.update(g, state, x, value=f, grad=g, value_fn=value_fn)
        return x + updates, state, *(optax.tree.get(state, name) for name in ("value", "grad", "num_linesearch_steps"))

    x, state, (f, g) = x0, jax.tree.map(np.asarray, opt.init(x0)), counter(x0)
    while True:
        x, state, f, g, evaluations = jax.tree.map(np.asarray, step(x, state, np.float64(f), g))
        counter.record(f, g, int(evaluations))


def run(
    contenders: dict[str, Any], chosen: Iterable[Problem], budget: int = BUDGET, gtol: float | None = None
) -> pd.DataFrame:
    """Return a table like a sweep's, in which a history has an entry for every evaluation."""
    rows, chosen = [], list(chosen)
    for label, solve in contenders.items():
        for number, problem in enumerate(chosen):
            counter = Counter(problem, budget, gtol)
            try:
                with warnings.catch_warnings(action="ignore"):
                    solve(counter, np.clip(problem.x0, *problem.box) if problem.box else problem.x0)
            except Finished:
                pass
            count = len(counter.values)
            history = np.fmin.accumulate(counter.values), np.arange(1, count + 1)
            rows.append((problem.name, number, label, len(problem.x0), counter.solved, count, counter.least, *history))
        print(f"({label}: {sum(row[4] for row in rows[-len(chosen) :])} solved)", file=sys.stderr, flush=True)
        _tell.clear_cache()
    columns = ["problem", "instance", "method", "n", "success", "nfev", "fun", "history_fun", "history_nfev"]
    return pd.DataFrame(rows, columns=columns)


def against(results: pd.DataFrame, label: str, baseline: str) -> tuple[int, float]:
    """Return the number solved, and the geometric mean of the ratio of evaluations where both reach one value."""
    mine, base = (results[results["method"] == name].set_index("instance") for name in (label, baseline))
    same = (mine["fun"] - base["fun"]).abs() <= 1e-2 * np.maximum(np.maximum(mine["fun"], base["fun"]).abs(), 1)  # (49)
    both = mine["success"] & base["success"] & same
    return int(mine["success"].sum()), float(np.exp(np.log(mine["nfev"][both] / base["nfev"][both]).mean()))


def compare(title: str, results: pd.DataFrame, baseline: str = "L-BFGS-B") -> None:
    table(f"{title}: {results['instance'].nunique()} problems", "method", "solved", f"evaluations over {baseline}'s")
    for label in results["method"].unique():
        row(label, *against(results, label, baseline))


def default() -> None:
    """The default method against SciPy and optax, from the standard starts and from random ones."""
    contenders = {"L-BFGS-B": scipy_lbfgsb, "auto": ours("auto"), "optax": optax_lbfgs}
    results = run(contenders, problems())
    compare("CUTEst", results)
    solved, ratio = against(results, "auto", "L-BFGS-B")
    target("cutest, solved", solved, least=max(against(results, peer, "L-BFGS-B")[0] for peer in ("L-BFGS-B", "optax")))
    target("cutest, evaluations over L-BFGS-B's", ratio, most=0.8)
    del contenders["optax"]
    compare("CUTEst from random starts", run(contenders, [moved(problem, 1) for problem in quick_problems()]))


def candidates() -> None:
    """The evidence for "auto" and for the default line search, on small and on large problems."""
    anywhere = {
        "L-BFGS-B": scipy_lbfgsb,
        "auto": ours("auto"),
        "lbfgs": ours("lbfgs"),
        "lbfgs(8, secant='biggs', diagonal=True)": ours(jaxqn.lbfgs(8, secant="biggs", diagonal=True)),
        "ms_lbfgs": ours("ms_lbfgs"),
        "ms_lbfgs, Armijo": ours("ms_lbfgs", jaxqn.armijo()),
    }
    dense = {
        "ssbroyden": ours("ssbroyden"),
        "bfgs": ours("bfgs"),
        "bfgs, Armijo": ours("bfgs", jaxqn.armijo()),
        "bfgs(scaling='limited')": ours(jaxqn.bfgs(scaling="limited")),
        "sqn(scaling='limited')": ours(jaxqn.sqn(scaling="limited")),
        "ms_bfgs(scaling='limited')": ours(jaxqn.ms_bfgs(scaling="limited")),
        "almost_multisecant(scaling='limited')": ours(jaxqn.almost_multisecant(scaling="limited")),
    }
    small = [moved(problem, seed) for problem in quick_problems(most=256) for seed in (0, 1)]
    compare("CUTEst with n <= 256, two starts each", run(anywhere | dense, small))
    large = [moved(problem, seed) for problem in quick_problems(least=257) for seed in (0, 1)]
    compare("CUTEst with n > 256, two starts each, 1,000 evaluations", run(anywhere, large, 1000))
