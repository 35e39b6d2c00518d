"""The user's clock: first calls, new lambdas, new batch sizes, and a second run of the command."""

import functools
import itertools
import json
import os
import re
import statistics
import subprocess
import sys
import tempfile
import time
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

import jaxqn
from bench.common import REPEATS, race, row, seconds, table, target
from bench.problems import peers, workloads
from bench.problems.workloads import WORKLOADS
from bench.speed.batches import ours


def _first_call(name: str, kind: str, who: str) -> float:
    """Return the seconds for a call of ours that takes no step, or for optax to compile."""
    w = WORKLOADS[name]()
    inputs = (w.x0, *w.args)
    x0, *args = one = w.first
    if who == "ours" and kind == "one":
        return seconds(lambda: jaxqn.minimize(w.fun, x0, tuple(args), maxiter=0))
    if who == "ours":
        return seconds(lambda: ours(w, gtol=None, maxiter=0))

    def alone(x, *args):
        return peers.optax_lbfgs(lambda x: w.fun(x, *args), x)

    function, values = (alone, one) if kind == "one" else (peers.batched(w, "optax L-BFGS", "vmap"), inputs)
    return seconds(lambda: jax.jit(function).lower(*values).compile() and None)


def _two_runs(name: str, kind: str, who: str) -> list[float]:
    """Time that in a new process, and then in another. We have our folder of programs, and optax has JAX's."""
    command = [sys.executable, "-m", "bench.speed.first_call", name, kind, who]
    with tempfile.TemporaryDirectory() as folder:
        jaxs = {"JAX_COMPILATION_CACHE_DIR": folder, "JAX_PERSISTENT_CACHE_MIN_COMPILE_TIME_SECS": "0"}
        env = os.environ | ({"JAXQN_CACHE_DIR": folder} if who == "ours" else jaxs)
        return [float(subprocess.check_output(command, env=env)) for _ in range(2)]


def runs() -> None:
    """The first call in a script's first run, and in a later one."""
    columns = "ours, first run", "later", "optax, first run", "later"
    table("The first call, stopped at the start: seconds", "objective", "problems", *columns)
    worst = 0.0
    for name, kind in itertools.product(WORKLOADS, ("one", "batch")):
        mine, theirs = (_two_runs(name, kind, who) for who in ("ours", "optax"))
        row(name, kind, *mine, *theirs)
        worst = max(worst, mine[0] / theirs[0])
    target("the first call over optax's compile time", worst, most=0.7)


def _new_lambdas() -> None:
    A, b = np.random.default_rng(0).normal(size=(30, 5)), np.ones(30)

    def solve(ridge: float) -> Any:
        return jaxqn.minimize(lambda x: workloads.logistic(x, A, b, ridge), np.zeros(5))

    times = [seconds(functools.partial(solve, ridge)) for ridge in np.linspace(0.1, 1, 50).tolist()]
    target("a new lambda with a new number, ms", 1e3 * statistics.median(times), most=1.5)


def _new_sizes() -> None:
    events: list[str] = []
    jax.monitoring.register_event_duration_secs_listener(lambda event, _, **about: events.append(event + str(about)))
    whole, each = workloads.sensing(count=1000), {}
    for size in (100, 129, 200, 256, 257, 400, 512, 513, 750, 1000):
        w = whole._replace(args=tuple(arg[:size] for arg in whole.args))
        each[size] = race(functools.partial(ours, w))[0] / int(jnp.sum(ours(w).nfev))
    target("ten batch sizes, compilations", sum("backend_compile" in e and "solve_batch" in e for e in events), most=4)
    slowest = max(each[129] / each[256], each[257] / each[512], each[513] / each[1000])
    target("an evaluation in the emptiest padded batch, over one in the fullest", slowest, most=1.2)


def _second_run() -> None:
    table("jaxqn sweep --problem digits: seconds", "run", "compile", "solve", "the whole process")
    with tempfile.TemporaryDirectory() as folder:
        env = {k: v for k, v in os.environ.items() if "CACHE" not in k} | {"XDG_CACHE_HOME": folder}
        figures = []
        for run in ("first", "second"):
            began, command = time.perf_counter(), [sys.executable, "-m", "jaxqn", "sweep", "--problem", "digits"]
            out = subprocess.run(command, env=env, capture_output=True, text=True, check=True).stdout
            compiling, solving = map(json.loads, re.search(r"compile (\S+) s, run (\S+) s", out).groups())
            figures.append((compiling, solving, time.perf_counter() - began))
            row(run, *figures[-1])
    target("the second run's compile time over the first's", figures[1][0] / figures[0][0], most=1 / 3)
    target(
        "all its time but solving, over the first's",
        (figures[1][2] - figures[1][1]) / (figures[0][2] - figures[0][1]),
        most=1 / 3,
    )


def _scipy_step() -> None:
    import scipy.optimize

    d, spent = np.logspace(0, 5, 100), [0.0]

    def fun(x: np.ndarray) -> tuple[float, np.ndarray]:
        began = time.perf_counter()
        out = d @ x**4 / 4, d * x**3
        spent[0] += time.perf_counter() - began
        return out

    def added(method: Any, bounds: Any) -> float:
        spent[0], began = 0.0, time.perf_counter()
        options = {"jac": True, "bounds": bounds, "method": method, "tol": 0, "options": {"maxiter": 1000}}
        evaluations = scipy.optimize.minimize(fun, np.ones(100), **options).nfev
        return 1e3 * (time.perf_counter() - began - spent[0]) / evaluations

    for label, bounds in (("no bounds", None), ("bounds", [(-5, 5)] * 100)):
        rounds = [[added(method, bounds) for method in (jaxqn.scipy_method, "L-BFGS-B")] for _ in range(1 + REPEATS)]
        mine, theirs = np.median(rounds[1:], axis=0)
        target(f"ms that scipy_method adds to a step at n = 100, {label} (L-BFGS-B: {theirs:.2g})", mine, most=0.3)


def main() -> None:
    _new_lambdas()
    _new_sizes()
    _second_run()
    _scipy_step()


if __name__ == "__main__":
    jax.config.update("jax_enable_x64", True)
    print(_first_call(*sys.argv[1:]))
