"""Module paths that pickles and programs of earlier releases name, and where their contents are now."""

import functools
import importlib
import sys
from types import ModuleType
from typing import Any

MOVED = {
    "_settings": ["_pytrees"],
    "linalg.ring": ["methods.ring"],
    "methods.almost": ["methods.multisecant.almost"],
    "methods.bfgs": ["methods.single.bfgs"],
    "methods.classics": ["methods.single.classics"],
    "methods.diagonal": ["methods.single.diagonal"],
    "methods.kernel": ["methods.multisecant.window_rule"],
    "methods.lbfgs": ["methods.single.lbfgs"],
    "methods.linalg": ["linalg"],
    "methods.multisecant": ["methods.multisecant.gubarev", "methods.multisecant.compact"],
    "methods.seeded": ["methods.preconditioned"],
    "methods.sqn": ["methods.single.sqn"],
    "methods.weighted": ["methods.multisecant.weighted"],
    "methods.window": ["methods.multisecant.pairs"],
    "solve.layout": ["posing.layout"],
    "solve.line": ["checkpoints.stored"],
    "solve.machine": ["checkpoints.stored", "step.interface"],
    "solve.status": ["step.status"],
    "solve.stepper": ["solve.solver"],
    "solve.stored": ["checkpoints.stored"],
    "solve.watch": ["checkpoints.stored"],
    "step.line": ["checkpoints.stored"],
    "step.state": ["checkpoints.stored", "step.interface"],
    "step.stopping": ["checkpoints.stored"],
    "transform": ["interop.optimizer", "interop.scale_by"],
}
_RENAMED = {
    "checkpoints.stored": {"Point": "StoredPoint", "Line": "StoredLine", "State": "StoredState"},
    "methods.preconditioned": {"Seeded": "Preconditioned"},
}
EXPERIMENTS = {
    **{f"experiments.{name}": [f"command.{name}"] for name in ("classifiers", "cli", "compile_cache", "reports")},
    **{f"experiments.{name}": [f"readers.{name}"] for name in ("datasets", "tables")},
}


def _find(old: str, places: list[str], name: str) -> Any:
    for new in () if name.startswith("__") else places:
        module = importlib.import_module(f"jaxqn.{new}")
        found = getattr(module, _RENAMED.get(new, {}).get(name, name), None)
        if found is not None:
            return found
    raise AttributeError(f"module 'jaxqn.{old}' has no attribute {name!r}")


def install(moved: dict[str, list[str]]) -> None:
    """Make each old path importable."""
    for old, places in moved.items():
        path = f"jaxqn.{old}"
        module = sys.modules.setdefault(path, ModuleType(path))
        vars(module)["__getattr__"] = functools.partial(_find, old, places)
        parent, _, child = path.rpartition(".")
        setattr(sys.modules[parent], child, module)
