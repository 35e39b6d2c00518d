"""General constraints: against SLSQP, against planted answers, and at a large size."""

import warnings
from typing import Any

import jax
import numpy as np
import scipy.optimize

import jaxqn
from bench.common import race, row, table, target, timed
from bench.problems import constrained, hock_schittkowski
from bench.problems.hock_schittkowski import Problem

_STARTS = 4  # a problem's own, and three that are moved
_FEASIBLE, _NEAR = 1e-6, 1e-5  # the most violation, and the most relative excess in f, of a right answer
_TOO_LONG = {"HS105"}  # its 8,700 operations take us many minutes to compile, so it counts as a failure of ours
_SAMPLE = 128  # portfolios that SLSQP solves
_LOOSEST = 1e-7  # SLSQP's tolerance. Its values are then off by up to 5e-5, which is about as ours are in float32


def _ours(p: Problem) -> list[tuple[np.ndarray, bool, int]]:
    if p.name in _TOO_LONG:
        return [(np.nan * p.x0, False, 0)] * _STARTS
    limits = [jaxqn.constraint(p.equalities, 0, 0), jaxqn.constraint(p.inequalities, 0)]
    found = jaxqn.minimize_batch(p.fun, p.starts(_STARTS), lower=p.lower, upper=p.upper, constraints=limits)
    return list(zip(np.asarray(found.x), found.success.tolist(), found.nfev.tolist(), strict=True))


def _slsqp(p: Problem) -> list[tuple[np.ndarray, bool, int]]:
    def both(function: Any) -> dict[str, Any]:
        compiled = {"fun": jax.jit(function), "jac": jax.jit(jax.jacfwd(function))}
        return {name: lambda x, part=part: np.array(part(x)) for name, part in compiled.items()}

    kinds = ("eq", p.equalities), ("ineq", p.inequalities)
    limits = [{"type": kind} | both(function) for kind, function in kinds if jax.eval_shape(function, p.x0).size]
    call = both(p.fun) | {"bounds": scipy.optimize.Bounds(p.lower, p.upper), "constraints": limits, "method": "SLSQP"}
    with warnings.catch_warnings(action="ignore"):
        ends = [
            scipy.optimize.minimize(x0=x0, options={"ftol": 1e-10, "maxiter": 1000}, **call) for x0 in p.starts(_STARTS)
        ]
    return [(end.x, end.success, end.nfev) for end in ends]


def collection() -> None:
    """Hock and Schittkowski's problems. An end is right if it is feasible, with the least value that is known."""
    found: dict[str, list[Any]] = {"jaxqn": [], "SLSQP": []}
    for p in hock_schittkowski.problems():
        judge = jax.jit(lambda x, p=p: (p.fun(x), p.equalities(x), p.inequalities(x)))
        for name, solve in (("jaxqn", _ours), ("SLSQP", _slsqp)):
            for x, success, evaluations in solve(p):
                f, equalities, inequalities = jax.device_get(judge(x))
                feasible = np.all(np.abs(equalities) <= _FEASIBLE) and np.all(inequalities >= -_FEASIBLE)
                right = feasible and f <= p.least + _NEAR * max(1, abs(p.least))
                found[name].append((right, right and success, success and not feasible, evaluations))
        jax.clear_caches()
    ends = {name: np.reshape(rows, (-1, _STARTS, 4)) for name, rows in found.items()}
    columns = "right", "and a success", "infeasible successes", "median evaluations"
    table(f"{len(ends['jaxqn'])} of Hock and Schittkowski's problems", "solver", "starts", *columns)
    for label, starts in (("their own", slice(1)), (f"{_STARTS - 1} moved", slice(1, None))):
        counts = {name: each[:, starts].reshape(-1, 4) for name, each in ends.items()}
        for name, each in counts.items():
            row(name, label, *each[:, :3].sum(0), np.median(each[:, 3]))
        target(f"right from {label}", counts["jaxqn"][:, 0].sum(), least=counts["SLSQP"][:, 0].sum())
    target("infeasible successes", ends["jaxqn"][..., 2].sum(), most=0)


def portfolios() -> None:
    """4,096 portfolios of 30 assets. Run it on one core: `taskset -c 0`."""
    wide = constrained.Portfolios.drawn()
    least = np.array([wide.slsqp(number, 1e-13) for number in range(_SAMPLE)])

    def loop() -> np.ndarray:
        return np.array([wide.slsqp(number, _LOOSEST) for number in range(_SAMPLE)])

    table(
        "Portfolios", "solver", "seconds", "first call", "evaluations", "successes", "strict", "error in f", "violation"
    )
    for dtype in ("float64", "float32"):
        each = constrained.Portfolios(*(part.astype(dtype) for part in wide))
        first, found = timed(each.ours)
        mine, theirs = race(each.ours, loop)
        theirs *= len(wide.caps) / _SAMPLE
        error = np.abs(found.fun[:_SAMPLE] / least - 1).max()
        shares = (f"{np.mean(flags):.2%}" for flags in (found.success, found.strict))
        row(dtype, mine, first, float(found.nfev.mean()), *shares, float(error), float(found.violation.max()))
        row("SLSQP", theirs, "", "", "", "", np.abs(loop() / least - 1).max(), "")
        target(f"portfolios in {dtype}, times faster", theirs / mine, least=3)


def planted() -> None:
    """Convex programs in random units. A success is false if x is off by a hundredth of its size."""
    columns = "successes", "strict", "false", "evaluations", "error in x", "in the multipliers"
    table("1,000 planted programs", "variables", "constraints", "decades", "dtype", *columns)
    for n, m in ((6, 6), (40, 21)):
        for dtype in ("float64", "float32"):
            for decades in (0, 6):
                known = constrained.Planted.drawn(1000, n, m, decades)
                found = jax.device_get(known.ours(dtype))
                errors = np.abs((found.x - known.x) / known.sizes).max(1)[found.success]
                slips = np.abs(found.multipliers / np.where(known.multipliers == 0, np.inf, known.multipliers) - 1)
                slips = np.where(known.multipliers == 0, 0, slips)[found.success]
                counts = found.success.sum(), found.strict.sum(), np.sum(errors > 0.01)
                row(n, m, decades, dtype, *counts, found.nfev.mean(), errors.max(), np.median(slips.max(1)))


def large(n: int = 10_000) -> None:
    """A monotone fit: so many variables, and one constraint fewer."""
    table(f"A monotone fit of {n:,} points", "dtype", "seconds", "steps", "success", "error in x", "MB of temporaries")
    y = np.linspace(0, 100, n) + np.random.default_rng(0).normal(size=n)
    for dtype in ("float64", "float32"):
        program = jax.jit(constrained.monotone).lower(y.astype(dtype)).compile()
        taken, found = timed(lambda program=program, dtype=dtype: program(y.astype(dtype)))
        error = np.abs(found.x - scipy.optimize.isotonic_regression(y).x).max()
        row(
            dtype,
            taken,
            int(found.nit),
            bool(found.success),
            float(error),
            program.memory_analysis().temp_size_in_bytes / 1e6,
        )


def main() -> None:
    portfolios()
    planted()
    large()
