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


def _find(old: str, name: str) -> Any:
    for new in () if name.startswith("__") else MOVED[old]:
        module = importlib.import_module(f"jaxqn.{new}")
        if hasattr(module, name):
            return getattr(module, name)
    raise AttributeError(f"module 'jaxqn.{old}' has no attribute {name!r}")


def install() -> None:
    """Make each old path importable."""
    for old in MOVED:
        path = f"jaxqn.{old}"
        module = sys.modules.setdefault(path, ModuleType(path))
        vars(module)["__getattr__"] = functools.partial(_find, old)
        parent, _, child = path.rpartition(".")
        setattr(sys.modules[parent], child, module)
