"""A task's problems: their numbering, their making, and what tells them from another task's."""

import functools
import hashlib
import itertools
import threading
from collections.abc import Callable, Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxqn._pytrees import PyTree
from jaxqn.experiments.tasks import Task
from jaxqn.posing.foreign import converted
from jaxqn.programs.compilation import compiled


class Instances:
    """A task's problems, numbered with the seed varying fastest."""

    def __init__(self, task: Task, seeds: Sequence[int]) -> None:
        self.task = task
        self.shared = jax.tree.map(jnp.asarray, converted(tuple(task.shared)))
        self.axes = {name: np.asarray(values) for name, values in {**task.grid, "seed": seeds}.items()}
        for name, values in self.axes.items():
            if values.ndim != 1 or not len(values) or values.dtype.kind not in "biufU":
                raise ValueError(f"{name} in task {task.name!r} must be a list of numbers or of text, and not empty")
        if task.path is not None and (task.path not in task.grid or self.axes[task.path].dtype.kind == "U"):
            raise ValueError(f"the path of task {task.name!r} must name numbers in its grid, not {task.path!r}")
        self.index = np.array(list(itertools.product(*(range(len(values)) for values in self.axes.values()))))
        self._makers: dict[int, Callable[..., Any]] = {}  # by the number of problems
        self._compiling = threading.Lock()
        self.score: Callable[..., dict[str, Any]] = (lambda *_: {}) if task.score is None else jax.jit(self._score)

    def __len__(self) -> int:
        return len(self.index)

    def _make_one(self, shared: tuple[Any, ...], point: dict[str, Array]) -> tuple[PyTree, tuple[Any, ...]]:
        point = dict(point)
        x0, args = self.task.make(jax.random.key(point.pop("seed")), *shared, **point)
        return x0, tuple(args)

    def _score(self, shared: tuple[Any, ...], x: PyTree, args: tuple[Any, ...]) -> Any:
        score: Any = self.task.score
        return jax.lax.map(lambda one: dict(score(one[0], *shared, *one[1])), (x, args))

    def columns(self, rows: np.ndarray) -> dict[str, np.ndarray]:
        """Return the grid values and the seed of some problems."""
        return {name: values[self.index[rows, i]] for i, (name, values) in enumerate(self.axes.items())}

    def _point(self, rows: np.ndarray) -> dict[str, np.ndarray]:
        columns = enumerate(self.columns(rows).items())
        return {name: self.index[rows, i] if values.dtype.kind == "U" else values for i, (name, values) in columns}

    def make(self, rows: np.ndarray) -> tuple[PyTree, tuple[Any, ...]]:
        """Return the batched starts and arguments of some problems."""
        point = self._point(rows)
        with self._compiling:
            if len(rows) not in self._makers:
                self._makers[len(rows)] = self._compiled(self._make_one, point)
        return self._makers[len(rows)](None, self.shared, point)

    def _compiled(self, function: Callable[..., Any], point: dict[str, np.ndarray]) -> Callable[..., Any]:
        """Compile a function of each problem as a solve is: random data takes XLA's defaults several times as long."""

        def of_each(_: None, shared: tuple[Any, ...], point: dict[str, Array]) -> Any:
            return jax.vmap(function, (None, 0))(shared, point)

        return compiled(lambda _: of_each, (None, self.shared, point), on_cpu=jax.default_backend() == "cpu")

    def runs(self, chained: bool) -> np.ndarray:
        """Return the problems' numbers, with a row for each run. Along a run, the task's path falls."""
        numbers = np.arange(len(self)).reshape([len(values) for values in self.axes.values()])
        if not chained or self.task.path is None:
            return numbers.reshape(-1, 1)
        values = self.axes[self.task.path]
        along = np.moveaxis(numbers, list(self.axes).index(self.task.path), -1)
        return along.reshape(-1, len(values))[:, np.argsort(values)[::-1]]

    @functools.cached_property
    def _shapes(self) -> tuple[PyTree, tuple[Any, ...]]:
        return jax.eval_shape(jax.vmap(self._make_one, (None, 0)), self.shared, self._point(np.arange(1)))

    @property
    def variables(self) -> int:
        """The number of variables in a problem."""
        return sum(leaf.size for leaf in jax.tree.leaves(self._shapes[0]))

    @property
    def nbytes(self) -> int:
        """The size of one problem's own data."""
        return sum(leaf.size * leaf.dtype.itemsize for leaf in jax.tree.leaves(self._shapes))

    def identity(self) -> dict[str, Any]:
        """Return the task's name and grid, and a digest of its shared data."""
        digest = hashlib.sha256()
        for leaf in jax.tree.leaves(self.shared):
            digest.update(f"{leaf.shape}{leaf.dtype}".encode() + np.asarray(leaf).tobytes())
        grid = {name: values.tolist() for name, values in self.axes.items()}
        return {
            "name": self.task.name,
            "grid": grid,
            "shared": digest.hexdigest(),
            "settings": {name: np.asarray(value).item() for name, value in self.task.settings.items()},
        }

    def sample_values(self, seeds: Sequence[int]) -> list[float]:
        """Evaluate the first and last problems of some seeds near their starts. Unlike code, values can be compared."""

        def nudge(leaf: Array) -> Array:
            leaf = leaf if jnp.issubdtype(leaf.dtype, jnp.inexact) else leaf.astype(float)
            return leaf + np.cos(np.arange(leaf.size)).reshape(leaf.shape).astype(leaf.dtype) / 8

        def value(shared: tuple[Any, ...], point: dict[str, Array]) -> Array:
            x0, args = self._make_one(shared, point)
            l1 = [] if self.task.l1 is None else jax.tree.leaves(self.task.l1(*shared, *args))
            return self.task.fun(jax.tree.map(nudge, x0), *shared, *args) + sum(map(jnp.sum, l1))

        ends = self._point(np.array([0, len(self) - 1])) | {"seed": np.array([seeds[0], seeds[-1]])}
        values = self._compiled(value, ends)(None, self.shared, ends)
        return np.asarray(values, float).ravel().tolist()
