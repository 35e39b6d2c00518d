"""Module paths that pickles and programs of earlier releases name, and where their contents are now."""

import functools
import importlib
import sys
from types import ModuleType
from typing import Any

MOVED = {
    "methods.almost": ["methods.multisecant.almost"],
    "methods.bfgs": ["methods.single.bfgs"],
    "methods.classics": ["methods.single.classics"],
    "methods.diagonal": ["methods.single.diagonal"],
    "methods.kernel": ["methods.multisecant.window_rule"],
    "methods.lbfgs": ["methods.single.lbfgs"],
    "methods.linalg": ["linalg"],
    "methods.multisecant": ["methods.multisecant.gubarev", "methods.multisecant.compact"],
    "methods.ring": ["linalg.ring"],
    "methods.sqn": ["methods.single.sqn"],
    "methods.weighted": ["methods.multisecant.weighted"],
    "methods.window": ["methods.multisecant.pairs"],
    "solve.line": ["step.line"],
    "solve.machine": ["solve.stored", "step.interface"],
    "solve.status": ["step.status"],
    "solve.stepper": ["solve.solver"],
    "solve.watch": ["solve.stored"],
    "step.state": ["solve.stored", "step.interface"],
    "step.stopping": ["solve.stored"],
    "transform": ["interop.optimizer", "interop.scale_by"],
}
EXPERIMENTS = {
    **{f"experiments.{name}": [f"command.{name}"] for name in ("classifiers", "cli", "compile_cache", "reports")},
    **{f"experiments.{name}": [f"readers.{name}"] for name in ("datasets", "tables")},
}


def _find(old: str, places: list[str], name: str) -> Any:
    for new in () if name.startswith("__") else places:
        module = importlib.import_module(f"jaxqn.{new}")
        if hasattr(module, name):
            return getattr(module, name)
    raise AttributeError(f"module 'jaxqn.{old}' has no attribute {name!r}")


def install(moved: dict[str, list[str]]) -> None:
    """Make each old path importable."""
    for old, places in moved.items():
        path = f"jaxqn.{old}"
        module = sys.modules.setdefault(path, ModuleType(path))
        vars(module)["__getattr__"] = functools.partial(_find, old, places)
        parent, _, child = path.rpartition(".")
        setattr(sys.modules[parent], child, module)
