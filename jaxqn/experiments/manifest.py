"""What a sweep's `sweep.json` says, and whether another sweep is the same one, adds to it, or differs."""

import copy
import json
import math
from typing import Any

Description = dict[str, Any]  # plain data: the tasks, the methods and the options


def same(old: Any, new: Any) -> bool:
    """Compare two descriptions, but not the last digits of their reals: NumPy's powers differ there between CPUs."""
    if isinstance(old, dict) and isinstance(new, dict):
        return list(old) == list(new) and all(map(same, old.values(), new.values()))
    if isinstance(old, list) and isinstance(new, list):
        return len(old) == len(new) and all(map(same, old, new))
    if isinstance(old, float) and isinstance(new, float) and math.isclose(old, new, rel_tol=1e-14):
        return True
    return json.dumps(old) == json.dumps(new)


def seeds_of(sweep: Description) -> list[int]:
    """Return the seeds, which all the tasks share."""
    return list(sweep["tasks"][0]["grid"]["seed"])


def _changed(old: dict[str, Any], new: dict[str, Any], passed_over: tuple[str, ...] = ()) -> list[str]:
    """Name the entries that differ, with the stored value of those that are short."""
    names = [name for name in new | old if name not in passed_over and not same(old.get(name), new.get(name))]
    short = [name for name in names if name in old and len(json.dumps(old[name])) <= 40]
    return [f"{name}, which was {json.dumps(old[name])}" if name in short else name for name in names]


def _task_differences(old: dict[str, Any], new: dict[str, Any]) -> list[str]:
    # Before format 4, a task's settings were not recorded.
    found = _changed(old["settings"], new.get("settings", {})) if "settings" in old else []
    found += _changed(old["grid"], new["grid"], passed_over=("seed",))
    if not found and list(old["grid"]) != list(new["grid"]):
        found.append("the order of the grid")
    return found + ["the shared data"] * (old["shared"] != new["shared"])


def differences(old: Description, new: Description) -> list[str]:
    """Name all that keeps a sweep from going on from a stored one. More seeds and more methods do not."""
    found = _changed(old, new, passed_over=("tasks", "methods", "batch_size"))
    stored_tasks = [task["name"] for task in old["tasks"]]
    if stored_tasks != [task["name"] for task in new["tasks"]]:
        return [*found, f"tasks, which were {', '.join(stored_tasks)}"]
    if not any(name.startswith("precision") for name in found):  # which changes the data as well
        for tasks in zip(old["tasks"], new["tasks"], strict=True):
            found += _task_differences(*tasks)
    if missing := [str(seed) for seed in seeds_of(old) if seed not in seeds_of(new)]:
        found.append(f"seeds, which can only be added to, and lack {', '.join(missing[:5])}")
    if missing := [label for label in old["methods"] if label not in new["methods"]]:
        found.append(f"methods, which can only be added to, and lack {', '.join(missing)}")
    for label, method in old["methods"].items():
        if label in new["methods"] and not same(method, new["methods"][label]):
            found.append(f"the settings of the method {label}")
    if not found and not same(old["batch_size"], new["batch_size"]):  # it follows from much else
        found.append("batch_size")
    return list(dict.fromkeys(found))


def extended(old: Description, new: Description) -> Description:
    """Return a stored sweep with the seeds and the methods of one that does not differ from it."""
    merged = copy.deepcopy(old)
    merged["methods"] = {label: old["methods"].get(label, method) for label, method in new["methods"].items()}
    for task in merged["tasks"]:
        task["grid"]["seed"] = seeds_of(new)
    return merged
