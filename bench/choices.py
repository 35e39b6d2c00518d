"""The batched evidence for the defaults: each method by the clock, and the number of lanes."""

import functools
import json

import jax
import numpy as np

import jaxqn
from bench import peers, workloads
from bench.batches import ours
from bench.common import OUT, race, row, seconds, table, target
from bench.workloads import WORKLOADS

CONTENDERS = {
    "auto": "auto",
    "lbfgs": "lbfgs",
    "lbfgs(20, secant='biggs', diagonal=True)": jaxqn.lbfgs(20, secant="biggs", diagonal=True),
    **{name: name for name in ("bfgs", "ms_lbfgs", "ms_bfgs", "almost_multisecant", "weighted_secant")},
    **{
        f"{factory.__name__}(scaling='limited')": factory(scaling="limited")
        for factory in (jaxqn.bfgs, jaxqn.sqn, jaxqn.ms_bfgs, jaxqn.almost_multisecant)
    },
}
SAMPLES = {"sensing": 128, "path": 500, "multistart": 512}
LANES = (
    ("sensing", "auto", (1, 2, 4)),
    ("sensing", "ms_lbfgs", (1, 4, 8)),
    ("path", "auto", (8, 16, 32, 64)),
    ("multistart", "auto", (32, 64, 128, 256)),
)


def methods() -> None:
    """Each family on samples of the three workloads, with two seeds."""
    table("Methods: mean evaluations / ms a problem / solved", "method", *WORKLOADS)
    samples, found = {name: [make(seed, SAMPLES[name]) for seed in (0, 1)] for name, make in WORKLOADS.items()}, {}
    for label, method in CONTENDERS.items():
        for name, seeds in samples.items():
            results = [ours(w, method=method) for w in seeds]
            taken = np.mean([seconds(functools.partial(ours, w, method=method)) for w in seeds])
            solved = np.mean([w.share_solved(result.x) for w, result in zip(seeds, results, strict=True)])
            found[label, name] = np.mean([result.nfev for result in results]), 1e3 * taken / SAMPLES[name], solved
        row(label, *("{:.0f} / {:.2g} / {:.1%}".format(*found[label, name]) for name in WORKLOADS))
        jax.clear_caches()
    for label in ("ms_lbfgs", "almost_multisecant"):
        ratio = found[label, "sensing"][0] / found["lbfgs", "sensing"][0]
        target(f"{label} on sensing, evaluations over lbfgs's", ratio, most=1)
    path = workloads.path()
    runs = [functools.partial(ours, path, method=method) for method in ("ms_lbfgs", "lbfgs")]
    if (OUT / "fastest_peers.json").exists():
        runs.append(peers.prepare(path, *json.loads((OUT / "fastest_peers.json").read_text())["path"][0]))
    times = race(*runs, repeats=3)
    target("ms_lbfgs on path, time over lbfgs's", times[0] / times[1], most=2)
    if len(times) > 2:
        target("ms_lbfgs on path, times faster than the fastest peer", times[2] / times[0], least=1)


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
