"""Running a grid of methods, settings, problems and seeds through the batched solver."""

import dataclasses
import hashlib
import inspect
import itertools
import os
import time
from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
from tqdm import tqdm

from jaxqn import _settings as check
from jaxqn.experiments.store import HISTORY, Part, Store, assemble, with_seconds
from jaxqn.experiments.tasks import Instances, Task
from jaxqn.methods.base import Method
from jaxqn.methods.registry import FACTORIES, check_method, resolve
from jaxqn.searches.base import LineSearch
from jaxqn.solve.minimize import minimize_batch
from jaxqn.solve.options import check_options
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
        return {"kind": type(value).__name__} | {
            f.name: _describe(getattr(value, f.name)) for f in dataclasses.fields(value)
        }
    return np.asarray(value).tolist()


def _identity(instances: Instances) -> dict[str, Any]:
    digest = hashlib.sha256()
    for leaf in jax.tree.leaves(instances.shared):
        digest.update(f"{leaf.shape}{leaf.dtype}".encode() + np.asarray(leaf).tobytes())
    grid = {name: values.tolist() for name, values in instances.axes.items()}
    return {"name": instances.task.name, "grid": grid, "shared": digest.hexdigest()}


def _probe(instances: Instances, contenders: list[_Contender]) -> tuple[list[float], int]:
    """Return values that tell this objective from another, and the bytes of one problem.

    Code cannot be compared, so the first and last problems are evaluated near their starts.
    """
    x0, args = instances.make(np.array([0, len(instances) - 1]))
    for contender in contenders:  # a method that is too large is refused before a directory is claimed
        resolve(contender.method, sum(leaf.size for leaf in jax.tree.leaves(x0)) // 2, jnp.result_type(float))

    def nudge(leaf: jax.Array) -> jax.Array:
        leaf = leaf if jnp.issubdtype(leaf.dtype, jnp.inexact) else leaf.astype(float)
        return leaf + np.cos(np.arange(leaf.size)).reshape(leaf.shape).astype(leaf.dtype) / 8

    def value(shared: Any, x: Any, args: Any) -> jax.Array:
        return instances.task.fun(jax.tree.map(nudge, x), *shared, *args)

    values = jax.jit(jax.vmap(value, (None, 0, 0)))(instances.shared, x0, args)
    return np.asarray(values, float).ravel().tolist(), sum(leaf.nbytes for leaf in jax.tree.leaves((x0, args))) // 2


def _batches(count: int, most: int) -> list[tuple[np.ndarray, int]]:
    """Cut the rows into batches of one size, so that one compilation serves. Each comes with its real length."""
    size = -(-count // -(-count // most))
    return [(np.minimum(np.arange(i, i + size), count - 1), min(size, count - i)) for i in range(0, count, size)]


def _solve(instances: Instances, contender: _Contender, rows: np.ndarray, real: int, options: dict[str, Any]) -> Part:
    task, shared = instances.task, instances.shared
    x0, args = jax.block_until_ready(instances.make(rows))
    options = options | {"method": contender.method, "in_axes": (0, *[None] * len(shared), *[0] * len(args))}
    at_once: dict[str, Any] = options | {"gtol": 3e38}
    began = time.perf_counter()
    # This call compiles if need be, and stops every problem at its start.
    jax.block_until_ready(minimize_batch(task.fun, x0, (*shared, *args), **at_once))
    compiled = time.perf_counter()
    result = jax.block_until_ready(minimize_batch(task.fun, x0, (*shared, *args), **options))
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
    if task.score is not None:
        scores = jax.vmap(task.score, options["in_axes"])(result.x, *shared, *args)
        _check_names(task, scores, columns)
        columns |= scores
    part = {name: np.broadcast_to(np.asarray(values), rows.shape)[:real] for name, values in columns.items()}
    for name, values in (result.history or {}).items():
        part[HISTORY + name] = np.asarray(values)[:real][np.arange(values.shape[1]) <= part["nit"][:, None]]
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
    gtol: float = 1e-5,
    maxiter: int = 1000,
    history: bool = False,
    out: str | os.PathLike[str] | None = None,
    batch_size: int = 512,
    progress: bool = True,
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
        gtol: As for `jaxqn.minimize`.
        maxiter: As for `jaxqn.minimize`.
        history: Add columns such as `history_fun`, each cell an array. Most plots need them.
        out: A directory in which each batch is kept as it finishes. The same call resumes
            from it, and a different sweep is refused.
        batch_size: The most problems in one batch, and so the most that an interruption loses.
        progress: Show a bar that counts finished solves.
    """
    tasks = [tasks] if isinstance(tasks, Task) else list(tasks)
    if not tasks or not all(isinstance(t, Task) for t in tasks) or len({t.name for t in tasks}) < len(tasks):
        raise ValueError("tasks must be a Task, or a list of them with distinct names")
    check_options("auto", line_search, gtol, maxiter, False, history)
    contenders, batch_size = _contenders(methods, settings or {}), check.whole("batch_size", batch_size, 1)
    seeds = list(seeds) if isinstance(seeds, Sequence | np.ndarray) else range(check.whole("seeds", seeds, 1))
    for task in tasks:
        _check_names(task, task.grid, [*_COLUMNS, *(name for each in contenders for name in each.settings)])
    families = [Instances(task, [check.whole("a seed", seed, 0) for seed in seeds]) for task in tasks]
    probes, sizes = zip(*(_probe(instances, contenders) for instances in families), strict=True)
    limits = [max(1, min(batch_size, _BATCH_BYTES // (size + 64 * int(maxiter) * history))) for size in sizes]

    options = {"line_search": line_search, "gtol": gtol, "maxiter": maxiter, "history": history}
    store = None
    if out is not None:
        description = {
            "tasks": [_identity(instances) for instances in families],
            "methods": {contender.label: _describe(contender.method) for contender in contenders},
            **{name: _describe(value) for name, value in options.items()},
            "precision": jnp.result_type(float).name,
            "batch_size": limits,
        }
        store = Store(out, description, [value for values in probes for value in values])

    jobs = [
        (instances, contender, rows, real)
        for instances, limit in zip(families, limits, strict=True)
        for contender in contenders
        for rows, real in _batches(len(instances), limit)
    ]
    parts = []
    with tqdm(total=sum(job[-1] for job in jobs), unit="solve", disable=not progress) as bar:
        for number, job in enumerate(jobs):
            part = store.get(number) if store else None
            if part is None:
                part = _solve(*job, options)
                if store:
                    store.put(number, part)
            parts.append(part)
            bar.update(job[-1])
    return assemble(parts)
