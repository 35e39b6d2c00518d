"""Running a grid of methods, settings, problems and seeds through the batched solver."""

import contextlib
import dataclasses
import functools
import itertools
import os
import time
from collections.abc import Iterator, Mapping, Sequence
from concurrent.futures import ThreadPoolExecutor
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
from jax.sharding import Mesh

from jaxqn import _checks as check
from jaxqn._settings import jax_setting
from jaxqn.batch.cores import cores
from jaxqn.batch.progress import QuietBar
from jaxqn.experiments import processes
from jaxqn.experiments.contenders import Contender, contenders_from
from jaxqn.experiments.instances import Instances
from jaxqn.experiments.manifest import Description
from jaxqn.experiments.store import HISTORY, POINT, SOLUTION, Part, Store, assemble, instances_of, with_account
from jaxqn.experiments.tasks import Task
from jaxqn.linalg import ceil_div
from jaxqn.methods.base import Method
from jaxqn.methods.registry import auto_choice, resolve
from jaxqn.searches.base import LineSearch
from jaxqn.solve.minimize import minimize_batch
from jaxqn.solve.options import Batch, Options
from jaxqn.solve.problems import pose_minimization
from jaxqn.solve.result import Result
from jaxqn.step.interface import NO_LIMIT
from jaxqn.step.status import Status

_BATCH_BYTES = 2**28  # of data and histories, so that any device can hold a batch
_HISTORY_BYTES = 64  # for each step
_COLUMNS = ("problem", "method", "instance", "seed", "success", "status", "nit", "nfev", "fun", "max_jac")


def _describe(value: Any) -> Any:
    """Return a method or a line search as plain data."""
    if dataclasses.is_dataclass(value):
        # A setting that format 1 did not have is left out at its usual value, so that old sweeps resume.
        fields = [f for f in dataclasses.fields(value) if f.metadata.get("usual", f) is not getattr(value, f.name)]
        return {"kind": type(value).__name__} | {f.name: _describe(getattr(value, f.name)) for f in fields}
    return np.asarray(value).tolist()


def _batches(runs: np.ndarray, most: int) -> list[tuple[np.ndarray, int]]:
    """Cut the runs into batches of one size, so that one compilation serves. Each comes with its real length."""
    count, length = runs.shape
    size = ceil_div(count, ceil_div(count, max(1, most // length)))
    blocks = [(np.minimum(np.arange(i, i + size), count - 1), min(size, count - i)) for i in range(0, count, size)]
    return [(runs[block].ravel(), real * length) for block, real in blocks]


def _call(instances: Instances, args: tuple[Any, ...]) -> tuple[tuple[Any, ...], tuple[Any, ...], Any]:
    """Return the `args`, the `in_axes` and the `l1` of a batch of a task's problems."""
    task = instances.task
    shared = instances.shared
    axes = (*[None] * len(shared), *[0] * len(args))
    l1 = None if task.l1 is None else jax.vmap(task.l1, axes)(*shared, *args)
    return (*shared, *args), (0, *axes), l1


def solve_instances(instances: Instances, x0: Any, args: tuple[Any, ...], options: dict[str, Any]) -> Result:
    """Solve a batch of a task's problems."""
    args, in_axes, l1 = _call(instances, args)
    return jax.block_until_ready(minimize_batch(instances.task.fun, x0, args, in_axes=in_axes, l1=l1, **options))


class Job(NamedTuple):
    """A batch of one task's problems, for one method."""

    instances: Instances
    contender: Contender
    rows: np.ndarray
    real: int  # the rest are padding
    options: dict[str, Any]

    def inputs(self) -> tuple[Any, tuple[Any, ...]]:
        """Return the starts and the arguments."""
        made = jax.block_until_ready(self.instances.make(self.rows))
        return made if self.options["devices"] is None else jax.device_get(made)  # each process makes the whole batch

    def compile(self, x0: Any, args: tuple[Any, ...]) -> float:
        """Compile the solve if need be, by one that stops at each start. Returns the seconds that it took."""
        began = time.perf_counter()
        solve_instances(self.instances, x0, args, self.options | {"maxfev": 1})
        return time.perf_counter() - began

    def choice(self, x0: Any, args: tuple[Any, ...]) -> str | None:
        """Return what `"auto"` is for this batch, or None for any other method."""
        args, in_axes, l1 = _call(self.instances, args)
        options = Options(method=self.contender.method, l1=l1, gtol=None, maxiter=NO_LIMIT, maxfev=NO_LIMIT)
        if not options.automatic:
            return None
        batch = Batch.checked(in_axes=in_axes, chain=self.options["chain"], lanes=None, devices=None, progress=False)
        posed = pose_minimization(self.instances.task.fun, x0, args, options, None, batch)
        return auto_choice(posed.layout.size, posed.work, dense=False, bounded=options.bounded)


def _compile_side_by_side(jobs: list[Job]) -> dict[str, float]:
    """Compile each method's first batch, one on each core, and return the seconds of each by its label.

    No solve runs meanwhile, so that the methods' times compare.
    """
    firsts: dict[str, Job] = {}
    for job in jobs:
        firsts.setdefault(job.contender.label, job)
    wide = jax_setting("jax_enable_x64")

    def prepare(job: Job) -> float:
        with jax.enable_x64(wide):  # JAX's context managers do not reach other threads
            return job.compile(*job.inputs())

    if len(firsts) < 2 or cores() < 2:
        return {}
    pool = ThreadPoolExecutor(cores())
    try:
        begun = {}
        with contextlib.suppress(RuntimeError):  # no thread can be started once the main script has ended
            begun = {label: pool.submit(prepare, job) for label, job in firsts.items()}
        # An error there comes up again when the job is run.
        return {label: future.result() for label, future in begun.items() if future.exception() is None}
    finally:
        pool.shutdown(cancel_futures=True)


def _solve(job: Job, solutions: bool, compiled_ahead: float) -> Part:
    instances, contender, rows, real, options = job
    task = instances.task
    x0, args = job.inputs()
    compiling = compiled_ahead or job.compile(x0, args)
    began = time.perf_counter()
    result = solve_instances(instances, x0, args, options | {"maxfev": NO_LIMIT})
    result = jax.device_get(result)
    running = time.perf_counter() - began

    largest = [
        np.abs(np.asarray(leaf)).reshape(len(rows), -1).max(1, initial=0) for leaf in jax.tree.leaves(result.jac)
    ]
    columns = {
        "problem": task.name,
        "method": contender.label,
        **{name: value if np.isscalar(value) else str(value) for name, value in contender.settings.items()},
        "instance": rows,
        **instances.columns(rows),
        "success": result.success,
        "status": [Status(status).name for status in result.status.tolist()],
        "nit": result.nit,
        "nfev": result.nfev,
        "fun": result.fun,
        "max_jac": np.max(largest, axis=0),
    }
    scores = instances.score(instances.shared, result.x, args)
    _check_names(task, scores, [*columns, *[SOLUTION] * solutions])
    kept = np.argsort(rows[:real])
    part = {name: np.broadcast_to(np.asarray(values), rows.shape)[kept] for name, values in (columns | scores).items()}
    for name, values in (result.history or {}).items():
        part[HISTORY + name] = np.asarray(values)[kept][np.arange(values.shape[1]) <= part["nit"][:, None]]
    if solutions:
        part[SOLUTION] = np.hstack(
            [np.reshape(np.asarray(leaf), (len(rows), -1)) for leaf in jax.tree.leaves(result.x)]
        )[kept]
    part[POINT] = part["instance"] // len(instances.axes["seed"])
    return with_account(part, compiling, running, job.choice(x0, args))


def _check_names(task: Task, names: Any, taken: Any) -> None:
    for name in names:
        if name in taken or name in ("file", "allow_pickle") or name.startswith(("_", HISTORY)):
            raise ValueError(f"task {task.name!r} cannot have a column named {name!r}: that name is taken")


def sweep(
    tasks: Task | Sequence[Task],
    methods: str | Sequence[str] | Mapping[str, str | Method] = "auto",
    *,
    settings: Mapping[str, Mapping[str, Sequence[Any]]] | None = None,
    seeds: int | Sequence[int] = 1,
    line_search: LineSearch | None = None,
    gtol: float | None = 1e-5,
    maxiter: int = 1000,
    history: bool = False,
    out: str | os.PathLike[str] | None = None,
    batch_size: int = 512,
    progress: bool = True,
    chain: bool = False,
    solutions: bool = False,
    devices: Mesh | Sequence[Any] | None = None,
) -> pd.DataFrame:
    """Solve every problem of every task with every method, and return a table with one row a solve.

    It compiles once for each method and shape; real-valued settings share a compilation.

    Args:
        tasks: The problems.
        methods: Names from `jaxqn.METHODS`, or a dict from labels to names or method objects. A name may
            have settings, as in `"lbfgs(memory=[5, 20])"`.
        settings: For some of the methods, lists of values of their settings, as in
            `{"lbfgs": {"memory": [5, 20]}}`. Every combination is run.
        seeds: The seeds, or how many to use from 0.
        line_search: As for `jaxqn.minimize`.
        gtol: As for `jaxqn.minimize`. A number holds every method to the same test.
        maxiter: As for `jaxqn.minimize`.
        history: Add columns such as `history_fun`, each cell an array. Most plots need them.
        out: A directory in which each batch is kept as it finishes. The same call resumes
            from it, one with more seeds or more methods adds to it, and any other is refused.
        batch_size: The most problems in one batch, and so the most that an interruption loses.
        progress: Show a bar that counts finished solves.
        chain: Start each problem from the one before it on its task's `path`, if the task has one.
        solutions: Add the column `solution`, each cell the leaves of x, flattened and joined.
        devices: Devices or a mesh to shard each batch over. None is all of this process's accelerators. If they
            belong to several processes, each makes the same call and gets the table, and the first writes.
    """
    plan = Sweep(
        tasks,
        methods,
        settings=settings,
        seeds=seeds,
        line_search=line_search,
        gtol=gtol,
        maxiter=maxiter,
        history=history,
        batch_size=batch_size,
        chain=chain,
        solutions=solutions,
        devices=devices,
    )
    plan.claim(out)
    return plan.run(progress)


class Sweep:
    """A sweep whose arguments, which are `sweep`'s, have been checked."""

    def __init__(
        self,
        tasks: Task | Sequence[Task],
        methods: Any,
        *,
        settings: Mapping[str, Mapping[str, Sequence[Any]]] | None = None,
        seeds: int | Sequence[int],
        line_search: LineSearch | None,
        gtol: float | None,
        maxiter: int,
        history: bool,
        batch_size: int = 512,
        chain: bool,
        solutions: bool,
        devices: Mesh | Sequence[Any] | None,
    ) -> None:
        tasks = [tasks] if isinstance(tasks, Task) else list(tasks)
        if not tasks or not all(isinstance(t, Task) for t in tasks) or len({t.name for t in tasks}) < len(tasks):
            raise ValueError("tasks must be a Task, or a list of them with distinct names")
        Options(search=line_search, gtol=gtol, maxiter=maxiter, history=history).checked()
        self.options = {"line_search": line_search, "gtol": gtol, "maxiter": maxiter, "history": history}
        self.contenders = contenders_from(methods, settings or {})
        self.chain = check.flag("chain", chain)
        self.solutions = check.flag("solutions", solutions)
        self.mesh = processes.sweep_mesh(devices)
        listed = seeds if isinstance(seeds, Sequence | np.ndarray) else range(check.whole("seeds", seeds, 1))
        self.seeds = [check.whole("a seed", seed, 0) for seed in listed]

        taken = [*_COLUMNS, *[SOLUTION] * solutions, *(name for each in self.contenders for name in each.settings)]
        for task in tasks:
            _check_names(task, task.grid, taken)
        self.families = [Instances(task, self.seeds) for task in tasks]
        for instances, contender in itertools.product(self.families, self.contenders):
            resolve(contender.method, instances.variables, jnp.result_type(float))
        most = check.whole("batch_size", batch_size, 1)
        record = _HISTORY_BYTES * int(maxiter) * history
        self.batch_sizes = [max(1, min(most, _BATCH_BYTES // (each.nbytes + record))) for each in self.families]
        self.store: Store | None = None
        self.parts: list[Part] = []

    @functools.cached_property
    def description(self) -> Description:
        """The sweep as plain data."""
        return {
            "tasks": [instances.identity() for instances in self.families],
            "methods": {contender.label: _describe(contender.method) for contender in self.contenders},
            **{name: _describe(value) for name, value in self.options.items()},
            "precision": jnp.result_type(float).name,
            "batch_size": self.batch_sizes,
            **{name: True for name, chosen in (("chain", self.chain), ("solutions", self.solutions)) if chosen},
        }

    def claim(self, out: str | os.PathLike[str] | None) -> None:
        """Claim a directory, and take over what it holds."""
        if out is None:
            return
        store = Store(out)

        def probes(seeds: tuple[int, ...]) -> list[float]:
            return [value for instances in self.families for value in instances.sample_values(seeds)]

        self.parts = processes.from_writer(self.mesh, lambda: store.claim(self.description, probes))
        self.store = store

    def _jobs(self) -> Iterator[Job]:
        """Yield the batches that are still to be solved."""
        for instances, size in zip(self.families, self.batch_sizes, strict=True):
            runs = instances.runs(self.chain)
            for contender in self.contenders:
                own = (instances.task.name, contender.label)
                done = [instances_of(p, self.seeds) for p in self.parts if (p["problem"][0], p["method"][0]) == own]
                left = runs[~np.isin(runs, np.concatenate([[], *done])).all(axis=1)]
                options = self.options | {"method": contender.method, "chain": runs.shape[1], "devices": self.mesh}
                for rows, real in _batches(left, size) if len(left) else ():
                    yield Job(instances, contender, rows, real, options)

    def run(self, progress: bool) -> pd.DataFrame:
        """Solve what is left, and return the whole table."""
        jobs = list(self._jobs())
        total = len(self.contenders) * sum(map(len, self.families))
        shown = progress and processes.is_writer(self.mesh)
        bar = QuietBar(total=total, initial=total - sum(job.real for job in jobs), unit="solve", disable=not shown)
        with bar:
            ahead = _compile_side_by_side(jobs) if self.mesh is None else {}  # devices must run programs in one order
            for job in jobs:
                self.parts.append(_solve(job, self.solutions, ahead.pop(job.contender.label, 0.0)))
                if self.store is not None:
                    processes.from_writer(self.mesh, functools.partial(self.store.put, self.parts[-1]))
                bar.update(job.real)
        table = assemble(self.parts, self.description)
        table.attrs["device"] = processes.describe_devices(self.mesh)
        return table
