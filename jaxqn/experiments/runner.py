"""Running a grid of methods, settings, problems and seeds through the batched solver."""

import dataclasses
import inspect
import itertools
import os
import time
from collections.abc import Callable, Mapping, Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd

from jaxqn import _settings as check
from jaxqn.batch.progress import Line
from jaxqn.experiments.instances import Instances
from jaxqn.experiments.store import HISTORY, SOLUTION, Part, Store, assemble, with_seconds
from jaxqn.experiments.tasks import Task
from jaxqn.methods.base import Method
from jaxqn.methods.registry import FACTORIES, check_method, resolve
from jaxqn.searches.base import LineSearch
from jaxqn.solve.minimize import minimize_batch
from jaxqn.solve.options import Options
from jaxqn.solve.result import Result
from jaxqn.step.status import Status

_BATCH_BYTES = 2**28
_COLUMNS = ("problem", "method", "instance", "seed", "success", "status", "nit", "nfev", "fun", "max_jac")


class _Contender(NamedTuple):
    label: str
    method: str | Method
    settings: dict[str, Any]


def _contenders(methods: Any, settings: Mapping[str, Mapping[str, Sequence[Any]]]) -> list[_Contender]:
    names = [methods] if isinstance(methods, str) else list(methods)
    if not names or not all(isinstance(name, str) for name in names) or len(set(names)) < len(names):
        raise ValueError("methods must be a list of distinct names, or a dict from labels to methods")
    named = dict(methods) if isinstance(methods, Mapping) else {name: name for name in names}
    for label in settings:
        if not isinstance(named.get(label), str) or named[label] not in FACTORIES:
            raise ValueError(f"settings for {label!r} need it in methods, as one of {', '.join(FACTORIES)}")
    contenders = []
    for label, method in named.items():
        if not settings.get(label):
            contenders.append(_Contender(label, check_method(method), {}))
            continue
        for name, values in settings[label].items():
            check.choice(f"a setting of {method}", name, inspect.signature(FACTORIES[method]).parameters)
            if isinstance(values, str) or not np.iterable(values) or not len(values):
                raise ValueError(f"settings[{label!r}][{name!r}] must be a list of values, not {values!r}")
        for values in itertools.product(*settings[label].values()):
            chosen = dict(zip(settings[label], values, strict=True))
            text = ", ".join(f"{name}={value}" for name, value in chosen.items())
            contenders.append(_Contender(f"{label}({text})", FACTORIES[method](**chosen), chosen))
    return contenders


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
    size = -(-count // -(-count // max(1, most // length)))
    blocks = [(np.minimum(np.arange(i, i + size), count - 1), min(size, count - i)) for i in range(0, count, size)]
    return [(runs[block].ravel(), real * length) for block, real in blocks]


def solve_instances(instances: Instances, x0: Any, args: tuple[Any, ...], options: dict[str, Any]) -> Result:
    """Solve a batch of a task's problems."""
    task, shared = instances.task, instances.shared
    axes = (*[None] * len(shared), *[0] * len(args))
    l1 = None if task.l1 is None else jax.vmap(task.l1, axes)(*shared, *args)
    return jax.block_until_ready(minimize_batch(task.fun, x0, (*shared, *args), in_axes=(0, *axes), l1=l1, **options))


def _solve(
    instances: Instances, contender: _Contender, rows: np.ndarray, real: int, options: dict[str, Any], solutions: bool
) -> Part:
    task, options = instances.task, options | {"method": contender.method}
    x0, args = jax.block_until_ready(instances.make(rows))
    began = time.perf_counter()
    solve_instances(instances, x0, args, options | {"maxfev": 1})  # compiles if need be, and stops at each start
    compiled = time.perf_counter()
    result = solve_instances(instances, x0, args, options | {"maxfev": 2**31 - 1})
    finished = time.perf_counter()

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
    return with_seconds(part, compiled - began, finished - compiled)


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
) -> pd.DataFrame:
    """Solve every problem of every task with every method, and return a table with one row a solve.

    It compiles once for each method and shape; real-valued settings share a compilation.

    Args:
        tasks: The problems.
        methods: Names from `jaxqn.METHODS`, or a dict from labels to names or method objects.
        settings: For some of the methods, lists of values of their settings, as in
            `{"lbfgs": {"memory": [5, 20]}}`. Every combination is run.
        seeds: The seeds, or how many to use from 0.
        line_search: As for `jaxqn.minimize`.
        gtol: As for `jaxqn.minimize`. A number holds every method to the same test.
        maxiter: As for `jaxqn.minimize`.
        history: Add columns such as `history_fun`, each cell an array. Most plots need them.
        out: A directory in which each batch is kept as it finishes. The same call resumes
            from it, and a different sweep is refused.
        batch_size: The most problems in one batch, and so the most that an interruption loses.
        progress: Show a bar that counts finished solves.
        chain: Start each problem from the one before it on its task's `path`, if the task has one.
        solutions: Add the column `solution`, each cell the leaves of x, flattened and joined.
    """
    return planned(**locals())()


def planned(
    tasks: Task | Sequence[Task],
    methods: Any,
    *,
    settings: Mapping[str, Mapping[str, Sequence[Any]]] | None,
    seeds: int | Sequence[int],
    line_search: LineSearch | None,
    gtol: float | None,
    maxiter: int,
    history: bool,
    out: str | os.PathLike[str] | None,
    batch_size: int,
    progress: bool,
    chain: bool,
    solutions: bool,
) -> Callable[[], pd.DataFrame]:
    """Check a sweep and claim its directory. Returns the function that runs it."""
    tasks = [tasks] if isinstance(tasks, Task) else list(tasks)
    if not tasks or not all(isinstance(t, Task) for t in tasks) or len({t.name for t in tasks}) < len(tasks):
        raise ValueError("tasks must be a Task, or a list of them with distinct names")
    Options(search=line_search, gtol=gtol, maxiter=maxiter, history=history).checked()
    contenders, batch_size = _contenders(methods, settings or {}), check.whole("batch_size", batch_size, 1)
    seeds = list(seeds) if isinstance(seeds, Sequence | np.ndarray) else range(check.whole("seeds", seeds, 1))
    chain, solutions = check.flag("chain", chain), check.flag("solutions", solutions)
    for task in tasks:
        _check_names(
            task,
            task.grid,
            [*_COLUMNS, *[SOLUTION] * solutions, *(name for each in contenders for name in each.settings)],
        )
    families = [Instances(task, [check.whole("a seed", seed, 0) for seed in seeds]) for task in tasks]
    for instances, contender in itertools.product(families, contenders):  # before a directory is claimed
        resolve(contender.method, instances.variables, jnp.result_type(float))
    limits = [max(1, min(batch_size, _BATCH_BYTES // (each.nbytes + 64 * int(maxiter) * history))) for each in families]

    options = {"line_search": line_search, "gtol": gtol, "maxiter": maxiter, "history": history}
    store = None
    if out is not None:
        description = {
            "tasks": [instances.identity() for instances in families],
            "methods": {contender.label: _describe(contender.method) for contender in contenders},
            **{name: _describe(value) for name, value in options.items()},
            "precision": jnp.result_type(float).name,
            "batch_size": limits,
            **{name: True for name, chosen in (("chain", chain), ("solutions", solutions)) if chosen},
        }
        store = Store(out, description, [value for instances in families for value in instances.sample_values()])

    jobs = [
        (instances, contender, rows, real)
        for instances, limit in zip(families, limits, strict=True)
        for contender in contenders
        for rows, real in _batches(instances.runs(chain), limit)
    ]

    def run() -> pd.DataFrame:
        parts = []
        with Line(total=sum(job[-1] for job in jobs), unit="solve", disable=not progress) as bar:
            for number, job in enumerate(jobs):
                part = store.get(number) if store else None
                if part is None:
                    part = _solve(*job, options | {"chain": job[0].runs(chain).shape[1]}, solutions)
                    if store:
                        store.put(number, part)
                parts.append(part)
                bar.update(job[-1])
        return assemble(parts)

    return run
