"""A sweep's directory: `sweep.json` says what the sweep is, and `parts/` holds one file a finished batch.

Every file appears whole or not at all. The formats are described in docs/sweeps.md.
"""

import contextlib
import csv
import functools
import io
import itertools
import json
import os
import re
import shutil
import uuid
from collections.abc import Callable, Iterable
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from jaxqn.experiments import manifest as manifests
from jaxqn.experiments.manifest import Description, seeds_of

FORMAT = 5
HISTORY = "history_"
SOLUTION = "solution"
Part = dict[str, np.ndarray]

POINT = "_point"  # the number of a row's point in its grid, which more seeds do not change
_SECONDS = "_seconds"
_CHOICE = "_choice"


def write_atomically(path: Path, content: bytes, overwrite: bool = True) -> None:
    """Write a file so that a crash leaves the old content or the new, and never a mixture.

    As with an ordinary write, a link is followed, a file keeps its mode, and a pipe or a device is written to.
    """
    if path.exists() and not path.is_file():
        path.write_bytes(content)
        return
    path = Path(os.path.realpath(path))
    draft = path.with_name(f".{path.name}.{uuid.uuid4().hex}.tmp")
    try:
        with open(draft, "wb") as file:
            if path.exists():
                shutil.copymode(path, draft)
            file.write(content)
            file.flush()
            os.fsync(file.fileno())
        if not overwrite:
            try:
                os.link(draft, path)  # fails if another process got there first
            except OSError:
                overwrite = not path.exists()  # some file systems have no links
        if overwrite:
            os.replace(draft, path)
    finally:
        draft.unlink(missing_ok=True)


def _manifest(directory: Path) -> dict[str, Any]:
    path = directory / "sweep.json"
    try:
        manifest = json.loads(path.read_bytes())
        version = int(manifest["format"])
        _ = manifest["sweep"].keys()
        _ = manifest["probes"]
    except FileNotFoundError:
        raise ValueError(f"{directory} holds no sweep: it has no sweep.json") from None
    except (ValueError, KeyError, TypeError, AttributeError):
        raise ValueError(f"{path} is damaged, or is not a sweep's") from None
    if version > FORMAT:
        raise ValueError(f"{directory} is in format {version}, and this jaxqn reads up to {FORMAT}; upgrade jaxqn")
    return manifest


def format_of(directory: Path | None) -> int:
    """Return the format that a directory's sweep was begun in, or today's if it holds none."""
    if directory is None or not (directory / "sweep.json").exists():
        return FORMAT
    manifest = _manifest(directory)
    return int(manifest.get("first_format", manifest["format"]))


def _first_seeds(manifest: dict[str, Any]) -> list[int]:
    """Return the seeds that a sweep began with. Its probes are of those, and older parts are numbered by them."""
    return list(manifest.get("first_seeds") or seeds_of(manifest["sweep"]))


def _read_part(path: Path) -> Part:
    content = path.read_bytes()
    # A damaged archive can raise nearly anything. Checksums cover its members, and its last record counts them.
    with contextlib.suppress(Exception), np.load(io.BytesIO(content), allow_pickle=False) as archive:
        if archive.zip.testzip() is None and len(archive.files) == int.from_bytes(content[-12:-10], "little"):
            return dict(archive)
    raise ValueError(f"{path} is damaged; run the sweep again to redo that part")


def _part_paths(directory: Path) -> dict[int, Path]:
    paths = [path for path in directory.glob("parts/*.npz") if re.fullmatch(r"0\d{5}|[1-9]\d{5,}", path.stem)]
    return dict(sorted((int(path.stem), path) for path in paths))


def _with_points(part: Part, manifest: dict[str, Any]) -> Part:
    return part if POINT in part else part | {POINT: part["instance"] // len(_first_seeds(manifest))}


class Store:
    """The directory of one sweep."""

    def __init__(self, directory: str | os.PathLike[str]) -> None:
        self.directory = Path(directory)
        self.whole: set[int] = set()  # the numbers of the parts that are not damaged

    def claim(self, sweep: Description, probes: Callable[[tuple[int, ...]], list[float]]) -> list[Part]:
        """Claim the directory, or check that the sweep is the one there or adds to it. Returns the finished parts.

        `probes` gives the objectives' values at two points, for some seeds.
        """
        path = self.directory / "sweep.json"
        if self.directory.exists() and not self.directory.is_dir():
            raise ValueError(f"{self.directory} is a file; a sweep needs a directory")
        sweep = json.loads(json.dumps(sweep))
        values = functools.cache(probes)
        if not path.exists():
            if any(self.directory.glob("parts/*")):
                raise ValueError(f"{self.directory} has parts but no sweep.json; choose another directory")
            first = {"format": FORMAT, "sweep": sweep, "probes": values(tuple(seeds_of(sweep)))}
            self.directory.mkdir(parents=True, exist_ok=True)
            write_atomically(path, json.dumps(first, indent=1).encode(), overwrite=False)
        stored = _manifest(self.directory)
        differing = manifests.differences(stored["sweep"], sweep)
        if not differing and not np.allclose(
            stored["probes"], values(tuple(_first_seeds(stored))), rtol=1e-5, atol=0, equal_nan=True
        ):
            differing = ["the objectives: their code, or the size or the signal of their data"]
        if differing:
            raise ValueError(
                f"{self.directory} holds a different sweep (it differs in {'; '.join(differing)}); "
                "choose another directory"
            )
        if not manifests.same(stored["sweep"], merged := manifests.extended(stored["sweep"], sweep)):
            stored |= {"first_format": format_of(self.directory), "first_seeds": _first_seeds(stored)}
            stored |= {"format": FORMAT, "sweep": merged}
            write_atomically(path, json.dumps(stored, indent=1).encode())
        (self.directory / "parts").mkdir(exist_ok=True)
        return self._finished(stored)

    def _finished(self, manifest: dict[str, Any]) -> list[Part]:
        parts = []
        for number, path in _part_paths(self.directory).items():
            try:
                parts.append(_with_points(_read_part(path), manifest))
                self.whole.add(number)
            except ValueError:
                path.unlink()  # its rows are solved again
        return parts

    def put(self, part: Part) -> None:
        """Keep a finished part, under the lowest number that is free."""
        number = next(number for number in itertools.count() if number not in self.whole)
        buffer = io.BytesIO()
        np.savez(buffer, **part)  # type: ignore[arg-type]
        write_atomically(self.directory / "parts" / f"{number:06}.npz", buffer.getvalue())
        self.whole.add(number)


def with_account(part: Part, compiling: float, running: float, choice: str | None) -> Part:
    """Add a part's timings, and what `"auto"` chose. They are not rows, so a resumed sweep gives the same table."""
    return part | {_SECONDS: np.array([compiling, running])} | ({} if choice is None else {_CHOICE: np.array(choice)})


def instances_of(part: Part, seeds: list[int]) -> np.ndarray:
    """Return the numbers that a part's problems have in a sweep with these seeds."""
    if len(set(seeds)) < len(seeds):  # a seed that is given twice cannot be told from its twin, or added to
        return part["instance"]
    places = {seed: place for place, seed in enumerate(seeds)}
    return part[POINT] * len(seeds) + np.array([places[seed] for seed in part["seed"].tolist()], int)


def _frame(part: Part, seeds: list[int]) -> pd.DataFrame:
    columns: dict[str, Any] = {name: values for name, values in part.items() if name not in (_SECONDS, _CHOICE, POINT)}
    columns["instance"] = instances_of(part, seeds)
    for name in [name for name in columns if name.startswith(HISTORY)]:
        columns[name] = pd.Series(np.split(columns[name], np.cumsum(part["nit"] + 1)[:-1]), dtype=object)
    if part.get(SOLUTION, part["nit"]).ndim == 2:
        columns[SOLUTION] = pd.Series(list(part[SOLUTION]), dtype=object)
    return pd.DataFrame(columns)


def assemble(parts: Iterable[Part], sweep: Description) -> pd.DataFrame:
    """Join parts into a table, by task, method and instance. `attrs` has what holds for many rows."""
    groups: dict[tuple[str, str], list[pd.DataFrame]] = {
        (task["name"], label): [] for task in sweep["tasks"] for label in sweep["methods"]
    }
    seconds: dict[str, dict[str, float]] = {}
    choices: dict[str, list[str]] = {}
    for part in parts:
        method = str(part["method"][0])
        groups[str(part["problem"][0]), method].append(_frame(part, seeds_of(sweep)))
        total = seconds.setdefault(method, {"compile": 0.0, "run": 0.0})
        total["compile"] += float(part[_SECONDS][0])
        total["run"] += float(part[_SECONDS][1])
        if _CHOICE in part:
            choices[method] = sorted({*choices.get(method, ()), str(part[_CHOICE])})
    frames = [
        pd.concat(group).drop_duplicates("instance").sort_values("instance") for group in groups.values() if group
    ]
    table = pd.concat(frames, ignore_index=True) if frames else pd.DataFrame()
    table.attrs |= {"seconds": seconds, "choices": choices, "gtol": sweep["gtol"], "dtype": sweep["precision"]}
    table.attrs["grid"] = list(dict.fromkeys(name for task in sweep["tasks"] for name in task["grid"]))
    return table


def load(directory: str | os.PathLike[str]) -> pd.DataFrame:
    """Return the table of a stored sweep. One that was interrupted gives the rows it finished."""
    manifest = _manifest(Path(directory))
    parts = (_with_points(_read_part(path), manifest) for path in _part_paths(Path(directory)).values())
    return assemble(parts, manifest["sweep"])


def _as_text(value: Any) -> Any:
    """Keep a spreadsheet from running text as a formula. A number such as -1 is none."""
    if not isinstance(value, str) or not value.lstrip().startswith(("=", "+", "-", "@")):
        return value
    return value if value[1:].replace(".", "", 1).isdigit() and value[0] == "-" else "'" + value


def write_csv(table: pd.DataFrame, path: str | os.PathLike[str]) -> None:
    """Write a table atomically, without its histories and solutions. Text is quoted, and is never a formula."""
    table = table.reset_index(drop=table.index.names == [None])
    if SOLUTION in table and any(isinstance(cell, np.ndarray) for cell in table[SOLUTION]):
        table = table.drop(columns=SOLUTION)
    table = table[[name for name in table if not str(name).startswith(HISTORY)]].map(_as_text).rename(columns=_as_text)
    text = table.to_csv(index=False, quoting=csv.QUOTE_NONNUMERIC, lineterminator="\n")
    write_atomically(Path(path), text.encode(errors="replace"))
