"""The three batched workloads against the fastest peer.

A survey finds the three fastest, each run in a process that can be stopped. Then they race our
default, on all cores and on one.
"""

import json
import os
import shutil
import subprocess
import sys
import threading
from typing import Any

import jax
import jax.numpy as jnp
from jax import lax
from matplotlib.figure import Figure

import jaxqn
from bench import peers
from bench.common import OUT, race, row, save, seconds, table, target
from bench.workloads import GTOL, MAXITER, WORKLOADS, Workload

TARGETS = {"sensing": 2, "path": 6, "multistart": 4}
LIMIT = 60.0  # seconds for one run of a peer; less once a faster peer is known
ENOUGH = 0.95  # the share that a peer must solve to count


def ours(workload: Workload, **options: Any) -> jaxqn.Result:
    options = {"gtol": GTOL, "maxiter": MAXITER, "chain": workload.chain, "l1": workload.l1} | options
    return jaxqn.minimize_batch(workload.fun, workload.x0, workload.args, in_axes=workload.in_axes, **options)


def _floor(name: str, workload: Workload, evaluations: int) -> Any:
    """Return a run of as many evaluations with no optimizer, in chunks as small as our lanes."""

    def evaluate(f, x0):
        def once(_, carry):
            value, g = jax.value_and_grad(f)(carry[0])
            return carry[0] - 1e-4 * g, carry[1] + value

        return lax.fori_loop(0, evaluations, once, (x0, jnp.zeros(())))

    run = jax.jit(workload.mapped(evaluate, {"sensing": None, "path": 20, "multistart": 128}[name]))
    return lambda: run(workload.x0, *workload.args)


def _limit(best: float) -> float:
    return min(LIMIT, 1.3 * best)


def _survey(name: str, first: int, best: float) -> None:
    """Time the candidates from `first` on. A run that is past its limit ends this process."""
    workload = WORKLOADS[name]()
    for peer, arrangement in peers.candidates(name)[first:]:
        run, limit, x = peers.prepare(workload, peer, arrangement), _limit(best), []
        watchdog = threading.Timer(limit, os._exit, (0,))
        watchdog.start()
        taken = seconds(lambda run=run, x=x: x.append(run()) or x)
        watchdog.cancel()
        solved = workload.share_solved(x[0])
        best = min(best, taken) if solved >= ENOUGH else best
        print("RESULT", json.dumps([taken, solved]), flush=True)


def _duel(name: str, finalists: list[tuple[str, str]]) -> None:
    workload = WORKLOADS[name]()
    result = ours(workload)
    evaluations = float(result.nfev.mean())
    rivals = [peers.prepare(workload, *finalist) for finalist in finalists]
    mine, floor, *theirs = race(lambda: ours(workload), _floor(name, workload, round(evaluations)), *rivals)
    fastest = min(zip(theirs, finalists, strict=True))
    print("RESULT", json.dumps([mine, floor, *fastest, evaluations, workload.share_solved(result.x)]))


def _child(*arguments: Any, pinned: bool = False) -> list[Any]:
    command = [sys.executable, "-W", "ignore", "-m", "bench.batches", json.dumps(arguments)]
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
    return sorted(times, key=times.get)[:3]


def survey() -> None:
    """Find each workload's fastest peers, and keep their names for `duels`."""
    table("Peers, one run each", "workload", "peer", "arrangement", "seconds", "solved")
    (OUT / "fastest_peers.json").write_text(json.dumps({name: _finalists(name) for name in WORKLOADS}))


def duels() -> None:
    """Race the default method against the fastest peers of the last survey."""
    if not (OUT / "fastest_peers.json").exists():
        survey()
    columns = ("fastest peer", "its s", "our s", "ratio", "evaluations", "our time / floor", "solved")
    table("Against the fastest peer", "workload", "cores", *columns)
    measured = {}
    for name, finalists in json.loads((OUT / "fastest_peers.json").read_text()).items():
        for cores in ("all", "one") if shutil.which("taskset") else ("all",):
            mine, floor, theirs, peer, evaluations, solved = _child("duel", name, finalists, pinned=cores == "one")[0]
            row(name, cores, ", ".join(peer), theirs, mine, theirs / mine, evaluations, mine / floor, f"{solved:.1%}")
            measured.setdefault(name, (mine, theirs, peer[0], solved))
    for name, (mine, theirs, _, solved) in measured.items():
        target(f"{name}, times faster", theirs / mine, least=TARGETS[name])
        target(f"{name}, share solved", solved, least=1)
    _draw({name: figures[:3] for name, figures in measured.items()})


def _draw(times: dict[str, tuple[float, float, str]]) -> None:
    figure = Figure(figsize=(7.5, 2.9), layout="constrained")
    ax = figure.add_subplot()
    for i, (mine, theirs, peer) in enumerate(times.values()):
        ax.bar_label(ax.barh(i - 0.2, mine, 0.38, color="C0"), [f"jaxqn, {theirs / mine:.1f}× faster"], padding=4)
        ax.bar_label(ax.barh(i + 0.2, theirs, 0.38, color="0.7"), [peer], padding=4)
    ax.set_yticks(range(len(times)), list(times))
    ax.set(xlabel="seconds for the whole batch", xlim=(0, 1.35 * max(t[1] for t in times.values())))
    ax.invert_yaxis()
    ax.spines[["top", "right"]].set_visible(False)
    save(figure, "speed.png")


if __name__ == "__main__":
    jax.config.update("jax_enable_x64", True)
    job, *arguments = json.loads(sys.argv[1])
    {"survey": _survey, "duel": _duel}[job](*arguments)
