"""What a solve costs: a step at large n, compilation, memory and growth."""

import functools
import statistics
from typing import Any

import jax
import jax.numpy as jnp

import jaxqn
from bench.common import race, row, seconds, table, target
from bench.problems import peers, workloads
from bench.problems.workloads import WORKLOADS, Workload, quadratic
from bench.speed.batches import ours

STEPS = 40


def _compiled(function: Any, *inputs: Any) -> tuple[Any, int]:
    """Return a run of the compiled function, and its bytes of temporaries."""
    compiled = jax.jit(function).lower(*inputs).compile()
    return functools.partial(compiled, *inputs), compiled.memory_analysis().temp_size_in_bytes


def _steps(method: Any, n: int) -> tuple[Any, int]:
    return _compiled(
        lambda x, d: jaxqn.minimize(quadratic, x, (d,), method=method, gtol=0, maxiter=STEPS).x, *workloads.large(n)
    )


def _whole(workload: Workload, **options: Any) -> Any:
    return lambda x0, *args: ours(workload._replace(x0=x0, args=args), **options)


def large(n: int = 10**6) -> None:
    """One problem with a million variables."""
    with jax.enable_x64(False):
        mine = _steps("lbfgs", n)
        theirs = _compiled(lambda x, d: peers.optax_lbfgs(lambda x: quadratic(x, d), x, 0, STEPS), *workloads.large(n))
        times = race(mine[0], theirs[0], repeats=9)
    table("One large problem", "solver", "ms a step", "vectors of temporaries")
    for name, taken, (_, temporaries) in zip(("jaxqn lbfgs", "optax L-BFGS"), times, (mine, theirs), strict=True):
        row(name, 1e3 * taken / STEPS, temporaries / (4 * n))
    target("large, times faster", times[1] / times[0], least=1.8)
    target("large, vectors of temporaries", mine[1] / (4 * n), most=28)


def compilation() -> None:
    """Tracing, lowering and compiling, for one problem and for a batch."""
    table("Compile time in seconds", "objective", "problems", "auto", "lbfgs", "optax", "worst ratio")
    worst = {"one": 0.0, "batch": 0.0}
    for name, make in WORKLOADS.items():
        w = make()
        inputs = (w.x0, *w.args)
        one = [value if axis is None else value[0] for value, axis in zip(inputs, w.in_axes, strict=True)]
        alone = [lambda x, *a, m=m, w=w: jaxqn.minimize(w.fun, x, a, method=m).x for m in ("auto", "lbfgs")]
        alone.append(lambda x, *a, w=w: peers.optax_lbfgs(lambda x: w.fun(x, *a), x))
        batch = [_whole(w, method="auto"), _whole(w, method="lbfgs"), peers.batched(w, "optax L-BFGS", "vmap")]
        for kind, functions, values in (("one", alone, one), ("batch", batch, inputs)):
            rounds = [[_cold(function, values) for function in functions] for _ in range(3)]
            times = [statistics.median(column) for column in zip(*rounds, strict=True)]
            row(name, kind, *times, max(times[:2]) / times[2])
            worst[kind] = max(worst[kind], max(times[:2]) / times[2])
    for kind, ratio in worst.items():
        target(f"compile time over optax's, {kind}", ratio, most=1)


def _cold(function: Any, inputs: Any) -> float:
    jax.clear_caches()
    return seconds(lambda: _compiled(function, *inputs)[1])


def growth() -> None:
    """Time and temporaries at ten times the batch, the variables and the memory."""
    table("Growth", "case", "change", "s before", "s after", "ratio", "MB before", "MB after")

    def compare(case: str, change: str, before: tuple[Any, int], after: tuple[Any, int]) -> float:
        times = race(before[0], after[0], repeats=3)
        row(case, change, *times, times[1] / times[0], before[1] / 1e6, after[1] / 1e6)
        return times[1] / times[0]

    def batch(w: Workload, **options: Any) -> tuple[Any, int]:
        return (lambda: ours(w, **options)), _compiled(_whole(w, **options), w.x0, *w.args)[1]

    path = workloads.path()
    tenfold = path._replace(args=(path.args[0], *(jnp.concatenate([arg] * 10) for arg in path.args[1:])))
    small, big = batch(path), batch(tenfold)
    ratios = [compare("path", "1,000 to 10,000 problems", small, big)]
    starts = [batch(workloads.multistart(count=count)) for count in (4096, 40960)]
    ratios.append(compare("multistart", "4,096 to 40,960 problems", *starts))
    with jax.enable_x64(False):
        compare("lbfgs, 40 steps", "n from 1e5 to 1e6", _steps("lbfgs", 10**5), _steps("lbfgs", 10**6))
        compare("lbfgs, 40 steps, n = 1e5", "memory from 4 to 40", *(_steps(jaxqn.lbfgs(m), 10**5) for m in (4, 40)))
    for name in ("bfgsM", "bfgsR", "bfgsZ", "bfgsH"):
        with jax.enable_x64(False):
            compare(f"{name}, 40 steps", "n from 100 to 1,000", _steps(name, 100), _steps(name, 1000))
    target("ten times the problems, times the time", max(ratios), most=11)
    target("temporaries on path, MB", small[1] / 1e6, most=50)
    target("growth of those with the batch", big[1] / small[1], most=1.01)
