"""What a solve costs: a step at large n, compilation, memory and growth."""

import functools
import statistics
from typing import Any

import jax
import jax.numpy as jnp
import optax

import jaxqn
from bench.common import REPEATS, race, row, seconds, table, target
from bench.problems import fits, peers, workloads
from bench.problems.workloads import WORKLOADS, Workload, quadratic
from bench.speed.batches import ours
from jaxqn.programs import cache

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
    target("large, times faster", times[1] / times[0], least=1.9)
    target("large, vectors of temporaries", mine[1] / (4 * n), most=25)


def compilation() -> None:
    """Tracing, lowering and compiling inside the user's `jit`: one problem, a batch, and a training step."""
    table("Compile time in seconds", "objective", "what", "ours", "optax", "ratio")
    worst = dict.fromkeys(("one problem", "a batch", "a training step"), 0.0)
    for name, make in WORKLOADS.items():
        w = make()
        inputs = (w.x0, *w.args)
        one = w.first
        alone = (
            lambda x, *args, w=w: jaxqn.minimize(w.fun, x, args).x,
            lambda x, *args, w=w: peers.optax_lbfgs(lambda x: w.fun(x, *args), x),
        )
        pairs = (
            [(function, one) for function in alone],
            [(function, inputs) for function in (_whole(w, gtol=None), peers.batched(w, "optax L-BFGS", "vmap"))],
            [(_training(opt, w), [opt.init(one[0]), *one]) for opt in (jaxqn.optimizer(), optax.lbfgs())],
        )
        for kind, pair in zip(worst, pairs, strict=True):
            rounds = [[_cold(*contender) for contender in pair] for _ in range(REPEATS)]
            mine, theirs = map(statistics.median, zip(*rounds, strict=True))
            row(name, kind, mine, theirs, mine / theirs)
            worst[kind] = max(worst[kind], mine / theirs)
    for (kind, ratio), most in zip(worst.items(), (0.9, 0.6, 0.9), strict=True):
        target(f"compile time over optax's, {kind}", ratio, most=most)


def _training(opt: Any, w: Workload) -> Any:
    def step(state, x, *args):
        def loss(x):
            return w.fun(x, *args)

        value, grad = optax.value_and_grad_from_state(loss)(x, state=state)
        updates, state = opt.update(grad, state, x, value=value, grad=grad, value_fn=loss)
        return optax.apply_updates(x, updates), state

    return step


def _cold(function: Any, inputs: Any) -> float:
    jax.clear_caches()
    cache.clear()
    return seconds(lambda: _compiled(function, *inputs)[1])


def under_jit() -> None:
    """A batch inside the user's `jit` against the eager call. Run it on one core: `taskset -c 0`."""
    table("Seconds for a batch", "workload", "eager call", "under jit", "ratio")
    runs = {name: (_whole(w := make()), (w.x0, *w.args)) for name, make in WORKLOADS.items()}
    fit = fits.decay()
    runs["decay"] = lambda x0, y: jaxqn.least_squares_batch(fit.residual, x0, (y,)), (fit.x0, fit.data)
    for name, (solve, inputs) in runs.items():
        plain, jitted = race(functools.partial(solve, *inputs), _compiled(solve, *inputs)[0])
        row(name, plain, jitted, jitted / plain)
        target(f"{name}, time under jit over the eager call's", jitted / plain, most=1.2)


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
    for name in ("bootstrap", "counts"):
        make = workloads.RESAMPLED[name]
        usual = batch(make(count=64), gtol=None)
        ratios.append(compare(name, "64 to 640 problems", usual, batch(make(count=640), gtol=None)))
        compare(name, "20,000 to 200,000 rows", usual, batch(make(count=64, rows=200_000), gtol=None))
    with jax.enable_x64(False):
        compare("lbfgs, 40 steps", "n from 1e5 to 1e6", _steps("lbfgs", 10**5), _steps("lbfgs", 10**6))
        compare("lbfgs, 40 steps, n = 1e5", "memory from 4 to 40", *(_steps(jaxqn.lbfgs(m), 10**5) for m in (4, 40)))
    for name in ("bfgsM", "bfgsR", "bfgsZ", "bfgsH"):
        with jax.enable_x64(False):
            compare(f"{name}, 40 steps", "n from 100 to 1,000", _steps(name, 100), _steps(name, 1000))
    target("ten times the problems, times the time", max(ratios), most=11)
    target("temporaries on path, MB", small[1] / 1e6, most=50)
    target("growth of those with the batch", big[1] / small[1], most=1.01)
