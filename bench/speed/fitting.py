"""Curve fits: NIST's certified regressions, and batches of 20,000 against other libraries."""

import functools
import resource
import subprocess
import sys
import tempfile
from pathlib import Path

import jax
import jax.numpy as jnp
import numpy as np

import jaxqn
from bench.common import race, row, seconds, table, target, timed
from bench.problems import fits, fitters, nist

DTYPES = ("float32", "float64")
SAMPLE, LOOPED = 2000, 100  # fits that a compiled peer, and a loop in Python, is timed on


def certified(folder: str | None) -> None:
    """Both starts of each file in the folder that `--nist` names."""
    if folder is None or not (regressions := nist.regressions(Path(folder))):
        print("\nThe section nist needs --nist FOLDER, with NIST's .dat files of nonlinear regressions.")
        return
    table("NIST: digits / evaluations", "file", "start", "minimize", "least_squares", "its standard errors")
    found = []
    strict = []
    for one in regressions:
        general = jaxqn.minimize_batch(one.objective, one.starts)
        special = jaxqn.least_squares_batch(one.residual, one.starts, errors=True)
        strict += [general.strict, special.strict]
        for i in range(2):
            digits = [nist.digits(result.x[i], one.certified) for result in (general, special)]
            found.append([*digits, nist.digits(special.stderr[i], one.stderr), general.success[i], special.success[i]])
            cells = (f"{d:.1f} / {result.nfev[i]}" for d, result in zip(digits, (general, special), strict=True))
            row(one.name, i + 1, *cells, found[-1][2])
    general, special, errors, general_success, special_success = np.array(found, float).T
    share = len(found) / 54
    print(f"Strict: {np.sum(strict[::2])} by minimize, and {np.sum(strict[1::2])} by least_squares")
    target("nist, minimize, right to 4 digits", (general >= 4) @ general_success, least=54 * share)
    target("nist, minimize, false successes", (general < 4) @ general_success, most=0)
    target("nist, least_squares, right to 6 digits", (special >= 6) @ special_success, least=53 * share)
    target("nist, least_squares, standard errors right to 3", np.sum(errors >= 3), least=50 * share)
    target("nist, least_squares, false successes", (special < 6) @ special_success, most=0)

    above = []
    for one in regressions:
        with jax.enable_x64(False):
            result = jax.device_get(jaxqn.minimize_batch(one.objective, one.starts))
        for x, *claims in zip(result.x.astype(float), result.success, result.strict, strict=True):
            above.append((one.objective(x) / one.objective(one.certified) - 1, *claims))
    excess, success, strict = np.array(above, float).T
    target("nist, minimize in float32, within 0.1% of the least f", np.sum(excess <= 1e-3), least=47 * share)
    target("nist, minimize in float32, successes more than 10% above it", (excess > 0.1) @ success, most=0)
    print(f"Strict in float32: {strict.sum():.0f} of {success.sum():.0f} successes")
    target("nist, minimize in float32, strict successes more than 0.1% above it", (excess > 1e-3) @ strict, most=0)


def _rivals(fit: fits.Fit) -> dict[str, tuple[float, np.ndarray]]:
    """Return each peer's seconds for the whole batch, from a sample of it, and its sums of squares there."""
    found = {}
    for name, make in (fitters.BASELINES | fitters.COMPILED | fitters.LOOPS).items():
        count = LOOPED if name in fitters.LOOPS else SAMPLE
        some = fit._replace(x0=fit.x0[:count], data=fit.data[:count])
        run = make(some)
        x = timed(run)[1]
        found[name] = seconds(run) * len(fit.x0) / count, some.squares(x)
    return found


def batches() -> None:
    """The three fits with every option at its default. Run it on one core: `taskset -c 0`."""
    table("20,000 fits", "fit", "dtype", "solver", "seconds", "right", "evaluations")
    over_library, over_baseline = [], []
    for name, make in fits.FITS.items():
        exact = make()
        least = exact.squares(jaxqn.least_squares_batch(exact.residual, exact.truth, (exact.data,), **exact.box).x)
        for dtype in DTYPES:
            fit = exact.astype(dtype)
            with jax.enable_x64(dtype == "float64"):
                runs = {
                    solve.__name__: functools.partial(solve, function, fit.x0, (fit.data,), **fit.box)
                    for solve, function in (
                        (jaxqn.minimize_batch, fit.objective),
                        (jaxqn.least_squares_batch, fit.residual),
                    )
                }
                times, results = race(*runs.values()), [jax.device_get(run()) for run in runs.values()]
                rivals = _rivals(fit)
            for squares in (*(exact.squares(r.x) for r in results), *(squares for _, squares in rivals.values())):
                least[: len(squares)] = np.fmin(least[: len(squares)], squares)
            for solver, taken, result in zip(runs, times, results, strict=True):
                right = np.mean(result.success & (exact.squares(result.x) <= 1.001 * least))
                row(name, dtype, solver, taken, f"{right:.2%}", result.nfev.mean())
                target(f"{name}, {dtype}, {solver}, right", right, least=0.999)
            target(f"{name}, {dtype}, minimize_batch, evaluations", results[0].nfev.mean(), most=36)
            counting = {}
            for peer, (taken, squares) in rivals.items():
                right = np.mean(squares <= 1.001 * least[: len(squares)])
                row(name, dtype, peer, taken, f"{right:.1%}", "")
                counting |= {peer: taken / times[1]} if right >= 0.95 else {}
            for ratios, baseline in ((over_library, False), (over_baseline, True)):
                ratios += sorted(r for peer, r in counting.items() if (peer in fitters.BASELINES) == baseline)[:1]
    target("least squares over the fastest library, geometric mean", np.exp(np.log(over_library).mean()), least=2.5)
    target("the same, least", min(over_library), least=1)
    target("least squares over the textbook baseline, least", min(over_baseline), least=1.5)


def memory() -> None:
    """Temporaries and time at ten times the fits."""
    table("Least squares on `decay`", "fits", "seconds", "MB of temporaries")
    for count in (20_000, 200_000):
        fit = fits.decay(count=count)
        solve = jax.jit(lambda x0, y, fit=fit: jaxqn.least_squares_batch(fit.residual, x0, (y,), errors=True))
        compiled = solve.lower(fit.x0, fit.data).compile()
        row(
            count,
            seconds(functools.partial(compiled, fit.x0, fit.data)),
            compiled.memory_analysis().temp_size_in_bytes / 1e6,
        )


def curves() -> None:
    """`curve_fit` against the call that it is a face for, and its memory on a cube that is read from a file."""
    table("`curve_fit`", "dtype", "seconds", "least_squares_batch", "ratio")
    for dtype in DTYPES:
        fit = fits.decay().astype(dtype)
        with jax.enable_x64(dtype == "float64"):
            face, plain = race(
                functools.partial(jaxqn.curve_fit, _two_decays, fits.TIMES, fit.data, fit.x0),
                functools.partial(jaxqn.least_squares_batch, fit.residual, fit.x0, (fit.data,), errors=True),
                repeats=9,
            )
        row(dtype, face, plain, face / plain)
        target(f"curve_fit over least_squares_batch, {dtype}", face / plain, most=1.1)
    table("A memmap of 16-bit counts", "curves", "seconds", "MB of results", "peak MB beyond those and the file")
    for count in (100_000, 1_000_000):
        subprocess.run([sys.executable, "-m", "bench.speed.fitting", str(count)], check=True)


def _two_decays(t: jax.Array, a: jax.Array, p: jax.Array, b: jax.Array, q: jax.Array) -> jax.Array:
    return a * jnp.exp(-t / p) + b * jnp.exp(-t / q)


def _fit_a_file(count: int) -> None:
    """Fit a cube in a process of its own, whose peak memory is then that of the fit."""
    block = fits.decay(count=1000).data.astype(np.uint16)
    with tempfile.NamedTemporaryFile() as file:
        for _ in range(count // len(block)):
            file.write(block.tobytes())
        file.flush()
        cube = np.memmap(file.name, np.uint16, "r", shape=(count // len(block), *block.shape))
        taken, fit = timed(lambda: jaxqn.curve_fit(_two_decays, fits.TIMES, cube, [1000, 0.5, 600, 3]))
        results = sum(leaf.nbytes for leaf in jax.tree.leaves(fit))
        peak = 1024 * resource.getrusage(resource.RUSAGE_SELF).ru_maxrss
        row(count, taken, results / 1e6, (peak - results - cube.nbytes) / 1e6)


if __name__ == "__main__":
    _fit_a_file(int(sys.argv[1]))
