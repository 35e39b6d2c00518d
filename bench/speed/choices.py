"""The batched evidence for the defaults: each method by the clock, and the number of lanes."""

import functools
from typing import Any

import numpy as np

import jaxqn
from bench.common import REPEATS, race, row, seconds, table, target, timed
from bench.problems import workloads
from bench.problems.workloads import WORKLOADS
from bench.speed.batches import ours

CONTENDERS = {
    "auto": "auto",
    "lbfgs": "lbfgs",
    "lbfgs(20, secant='biggs', diagonal=True)": jaxqn.lbfgs(20, secant="biggs", diagonal=True),
    "bfgs(scaling='mild', secant='biggs')": jaxqn.bfgs(scaling="mild", secant="biggs"),
    **{name: name for name in ("bfgs", "ssbroyden", "ms_lbfgs", "almost_multisecant", "weighted_secant")},
    "ms_lbfgs(forget=False)": jaxqn.ms_lbfgs(forget=False),
    "ms_lbfgs(diagonal=True)": jaxqn.ms_lbfgs(diagonal=True),
    **{
        f"{factory.__name__}(scaling='limited')": factory(scaling="limited")
        for factory in (jaxqn.sqn, jaxqn.ms_bfgs, jaxqn.almost_multisecant)
    },
}
OVER_LBFGS = {
    "ms_lbfgs": (1.0, 0.9, 4),
    "almost_multisecant": (1.4, 0.8, 5),
    "almost_multisecant(scaling='limited')": (0.8,),
}
SAMPLES = {"sensing": 128, "path": 100, "multistart": 1024}
LANES = (("sensing", "auto", (4,)), ("path", "auto", (8, 32)), ("multistart", "auto", (32, 128)))


def _compared(
    contenders: dict[str, Any], w: workloads.Workload, repeats: int = REPEATS
) -> dict[str, tuple[float, float, float, float]]:
    """Return each method's mean evaluations, ms a problem, share solved and compile time. They take turns."""
    runs = [functools.partial(ours, w, method=method) for method in contenders.values()]
    compiling = [seconds(functools.partial(run, maxiter=0)) for run in runs]
    rounds = [[timed(run) for run in runs] for _ in range(repeats)]
    found = {}
    for label, compiled, turns in zip(contenders, compiling, zip(*rounds, strict=True), strict=True):
        times, (result, *_) = zip(*turns, strict=True)
        each = 1e3 * np.median(times) / len(result.x)
        found[label] = np.mean(np.asarray(result.nfev)), each, w.share_solved(result.x), compiled
    return found


def methods() -> None:
    """Each family on samples of the three workloads."""
    found = {name: _compared(CONTENDERS, make(1, SAMPLES[name])) for name, make in WORKLOADS.items()}
    table("Methods: mean evaluations / ms a problem / solved", "method", *WORKLOADS)
    for label in CONTENDERS:
        row(label, *("{:.0f} / {:.2g} / {:.1%}".format(*found[name][label][:3]) for name in WORKLOADS))
    for name in ("sensing", "path"):
        fastest = min(figures[1] for figures in found[name].values())
        target(f"auto on {name}, time over our fastest method's", found[name]["auto"][1] / fastest, most=1.15)
    for label, limits in OVER_LBFGS.items():
        for name, most in zip(WORKLOADS, limits, strict=False):
            target(f"{label} on {name}, time over lbfgs's", found[name][label][1] / found[name]["lbfgs"][1], most=most)
    ratios = [figures["ms_lbfgs"][3] / figures["lbfgs"][3] for figures in found.values()]
    target("ms_lbfgs, compile time over lbfgs's", float(np.median(ratios)), most=1.5)


def costly() -> None:
    """The leading methods where evaluations are all the cost."""
    multisecant = ("ms_lbfgs(diagonal=True)", "ms_bfgs(scaling='limited')", "almost_multisecant(scaling='limited')")
    leaders = [label for label in CONTENDERS if label == "auto" or "biggs" in label or label in multisecant]
    table("`costly`", "features", "method", "evaluations", "ms a problem", "solved", "s to compile")
    for features in ("independent", "correlated"):
        w = workloads.costly(correlated=features == "correlated")
        for label, figures in _compared({label: CONTENDERS[label] for label in leaders}, w, repeats=1).items():
            row(features, label, *figures)


def lanes() -> None:
    """Time fixed numbers of lanes against the default, with two seeds."""
    table("Lanes: time over the default's", "workload", "method", "lanes", "seed 0", "seed 1")
    for name, method, counts in LANES:
        runs = [
            [functools.partial(ours, w, method=method, lanes=count) for count in (None, *counts)]
            for w in map(WORKLOADS[name], (0, 1))
        ]
        times = np.array([race(*some, repeats=3) for some in runs])
        for count, ratios in zip(counts, (times[:, 1:] / times[:, :1]).T, strict=True):
            row(name, method, count, *ratios)
