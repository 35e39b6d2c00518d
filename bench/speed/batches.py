"""The batched workloads against the fastest peer.

A survey finds the fastest, and any within 30% of it, each run in a process that can be stopped. Then they race our
default, on all cores and on one.
"""

import functools
import json
import os
import resource
import shutil
import statistics
import subprocess
import sys
import threading
from typing import Any

import jax
from matplotlib.figure import Figure

import jaxqn
from bench.common import OUT, REPEATS, row, save, seconds, table, target, timed
from bench.problems import peers
from bench.problems.workloads import CHAINED, GTOL, MAXITER, WORKLOADS, Workload

# On one core, with the peers' gtol.
TARGETS = {"sensing": 3.5, "path": 3.5, "multistart": 5, "chained": 8, "lasso": 3.5, "text": 2.5}
ALL = WORKLOADS | CHAINED
LIMIT = 120.0  # seconds for one run of a peer; less once a faster peer is known
ENOUGH = 0.95  # the share that a peer must solve to count


def ours(workload: Workload, **options: Any) -> jaxqn.Result:
    options = {"gtol": GTOL, "maxiter": MAXITER, "chain": workload.chain, "l1": workload.l1} | options
    return jaxqn.minimize_batch(workload.fun, workload.x0, workload.args, in_axes=workload.in_axes, **options)


def _limit(best: float) -> float:
    return min(LIMIT, 1.3 * best)


def _survey(name: str, first: int, best: float) -> None:
    """Time the candidates from `first` on. A run that is past its limit ends this process."""
    workload = ALL[name]()
    for peer, arrangement in peers.candidates(name)[first:]:
        run, limit = peers.prepare(workload, peer, arrangement), _limit(best)
        watchdog = threading.Timer(limit, os._exit, (0,))
        watchdog.start()
        taken, x = timed(run)
        watchdog.cancel()
        solved = workload.share_solved(x)
        best = min(best, taken) if solved >= ENOUGH else best
        print("RESULT", json.dumps([taken, solved]), flush=True)


def _duel(name: str, finalists: list[tuple[str, str]]) -> None:
    workload = ALL[name]()
    results = []
    by_default = functools.partial(ours, workload, gtol=None)
    first = seconds(lambda: results.append(by_default()))
    solved = workload.share_solved(ours(workload).x)
    memory = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 1e6
    rivals, compiling = [], [0.0] * len(finalists)
    for i, finalist in enumerate(finalists):
        compiling[i] = seconds(lambda finalist=finalist: rivals.append(peers.prepare(workload, *finalist)))
    rounds = []
    while len(rounds) < REPEATS and sum(map(sum, rounds)) < 60:
        rounds.append([seconds(run) for run in (by_default, lambda: ours(workload), *rivals)])
    mine, named, *theirs = map(statistics.median, zip(*rounds, strict=True))
    best, (result,) = theirs.index(min(theirs)), results
    figures = mine, named, theirs[best], first, compiling[best] + rounds[0][best + 2], float(result.nfev.mean()), memory
    print("RESULT", json.dumps([finalists[best], *figures, min(solved, float(result.success.mean()))]))


def _child(*arguments: Any, pinned: bool = False) -> list[Any]:
    command = [sys.executable, "-W", "ignore", "-m", "bench.speed.batches", json.dumps(arguments)]
    if pinned:
        command = ["taskset", "-c", str(min(os.sched_getaffinity(0))), *command]
    env = os.environ | {"XLA_PYTHON_CLIENT_PREALLOCATE": "false"}
    out = subprocess.run(command, stdout=subprocess.PIPE, text=True, check=True, env=env).stdout
    return [json.loads(line[7:]) for line in out.splitlines() if line.startswith("RESULT ")]


def _finalists(name: str) -> list[tuple[str, str]]:
    candidates, done, times = peers.candidates(name), 0, {}
    while done < len(candidates):
        for taken, solved in _child("survey", name, done, min(times.values(), default=LIMIT)):
            row(name, *candidates[done], taken, f"{solved:.1%}")
            if solved >= ENOUGH:
                times[candidates[done]] = taken
            done += 1
        if done < len(candidates):
            row(name, *candidates[done], f"over {_limit(min(times.values(), default=LIMIT)):.3g}", "")
            done += 1
    return sorted(times, key=times.get)[: min(3, sum(taken <= _limit(min(times.values())) for taken in times.values()))]


def survey() -> None:
    """Find each workload's fastest peers, and keep their names for `duels`."""
    table("Peers, one run each", "workload", "peer", "arrangement", "seconds", "solved")
    (OUT / "fastest_peers.json").write_text(json.dumps({name: _finalists(name) for name in ALL}))


def duels() -> None:
    """Race the default method against the fastest peers of the last survey."""
    if not (OUT / "fastest_peers.json").exists():
        survey()
    times = ("its s", "our s", "ratio", "ratio with its gtol", "its first call", "ours")
    table("Against the fastest peer", "workload", "cores", "fastest peer", *times, "evaluations", "GB", "solved")
    measured = {}
    for name, finalists in json.loads((OUT / "fastest_peers.json").read_text()).items():
        for cores in ("all", "one") if shutil.which("taskset") else ("all",):
            peer, mine, named, theirs, first, their_first, *rest, solved = _child(
                "duel", name, finalists, pinned=cores == "one"
            )[0]
            ratios = theirs / mine, theirs / named
            row(name, cores, ", ".join(peer), theirs, mine, *ratios, their_first, first, *rest, f"{solved:.1%}")
            measured[name, cores] = mine, theirs, first, their_first, peer[0]
            if cores == "one":
                target(f"{name}, {cores}, times faster", theirs / named, least=TARGETS[name])
                target(f"{name}, share solved", solved, least=1)
    # Someone with a path would warm-start, so the picture shows it chained.
    draw({name: figures for (name, cores), figures in measured.items() if cores == "all" and name != "path"})


def draw(times: dict[str, tuple[float, float, float, float, str]]) -> None:
    figure = Figure(figsize=(7.5, 3.9), layout="constrained")
    ax = figure.add_subplot()
    for i, (mine, theirs, first, their_first, peer) in enumerate(times.values()):
        for place, warm, cold, color, label in (
            (
                i - 0.2,
                mine,
                first,
                "C0",
                f"jaxqn: {theirs / mine:.1f}× warm, {their_first / first:.1f}× on the first call",
            ),
            (i + 0.2, theirs, their_first, "0.55", peer),
        ):
            ax.bar_label(
                ax.barh(place, max(warm, cold), 0.38, color=color, alpha=0.3), [label], padding=4, fontsize="small"
            )
            ax.barh(place, warm, 0.38, color=color)
    ax.set_yticks(range(len(times)), list(times))
    longest = max(max(figures[:4]) for figures in times.values())
    ax.set(xlabel="seconds for the whole batch; the pale part is what the first call adds", xlim=(0, 1.25 * longest))
    ax.invert_yaxis()
    ax.spines[["top", "right"]].set_visible(False)
    save(figure, "speed.png")


if __name__ == "__main__":
    jax.config.update("jax_enable_x64", True)
    job, *arguments = json.loads(sys.argv[1])
    {"survey": _survey, "duel": _duel}[job](*arguments)
