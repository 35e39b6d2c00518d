"""Sweeps over methods, settings, problems and seeds, with their summaries and plots.

These need the `experiments` extra. They are imported on first use, so that the command line
can start, and say what is missing, without it.
"""

import importlib
from typing import TYPE_CHECKING, Any

from jaxqn import _moved

if TYPE_CHECKING:
    from jaxqn.experiments.plots import plot_convergence, plot_failures, plot_profile, plot_secants
    from jaxqn.experiments.profiles import gain_profile, level_profile, performance_profile, summary
    from jaxqn.experiments.runner import sweep
    from jaxqn.experiments.store import load, write_csv
    from jaxqn.experiments.tasks import Task, lasso_path_task, ridge_path_task, sensing_task
    from jaxqn.readers.datasets import read_dataset

_moved.install(_moved.EXPERIMENTS)
_MODULES = [
    *(f"experiments.{name}" for name in ("tasks", "store", "runner", "profiles")),
    "readers.datasets",
    "experiments.plots",
]

__all__ = [
    "Task",
    "gain_profile",
    "lasso_path_task",
    "level_profile",
    "load",
    "performance_profile",
    "plot_convergence",
    "plot_failures",
    "plot_profile",
    "plot_secants",
    "read_dataset",
    "ridge_path_task",
    "sensing_task",
    "summary",
    "sweep",
    "write_csv",
]


def __getattr__(name: str) -> Any:
    for module in _MODULES if name in __all__ else ():
        try:
            found = importlib.import_module(f"jaxqn.{module}")
        except ImportError as error:
            raise ImportError(
                f"{error.name} is not installed: sweeps need the 'experiments' extra. "
                "In a clone of jaxqn, run pip install '.[experiments]'",
                name=error.name,
            ) from None
        if hasattr(found, name):
            return getattr(found, name)
    raise AttributeError(f"module {__name__!r} has no attribute {name!r}")


def __dir__() -> list[str]:
    return __all__
