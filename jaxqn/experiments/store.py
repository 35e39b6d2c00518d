"""A sweep's directory: `sweep.json` says what the sweep is, and `parts/` holds one file a finished batch.

Every file appears whole or not at all. The formats are described in docs/sweeps.md.
"""

import contextlib
import csv
import io
import json
import math
import os
import re
import shutil
import uuid
from collections.abc import Iterable
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

FORMAT = 4
HISTORY = "history_"
SOLUTION = "solution"
Part = dict[str, np.ndarray]

_SECONDS = "_seconds"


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
        version, _, _ = int(manifest["format"]), manifest["sweep"].keys(), manifest["probes"]
    except FileNotFoundError:
        raise ValueError(f"{directory} holds no sweep: it has no sweep.json") from None
    except (ValueError, KeyError, TypeError, AttributeError):
        raise ValueError(f"{path} is damaged, or is not a sweep's") from None
    if version > FORMAT:
        raise ValueError(f"{directory} is in format {version}, and this jaxqn reads up to {FORMAT}; upgrade jaxqn")
    return manifest


def format_of(directory: Path | None) -> int:
    """Return the format that a directory's sweep was begun in, or today's if it holds none."""
    return int(_manifest(directory)["format"]) if directory and (directory / "sweep.json").exists() else FORMAT


def _read_part(path: Path) -> Part:
    content = path.read_bytes()
    # A damaged archive can raise nearly anything. Checksums cover its members, and its last record counts them.
    with contextlib.suppress(Exception), np.load(io.BytesIO(content), allow_pickle=False) as archive:
        if archive.zip.testzip() is None and len(archive.files) == int.from_bytes(content[-12:-10], "little"):
            return dict(archive)
    raise ValueError(f"{path} is damaged; run the sweep again to redo that part")


def _same(old: Any, new: Any) -> bool:
    """Compare two descriptions, but not the last digits of their reals: NumPy's powers differ there between CPUs."""
    if isinstance(old, dict) and isinstance(new, dict):
        return list(old) == list(new) and all(map(_same, old.values(), new.values()))
    if isinstance(old, list) and isinstance(new, list):
        return len(old) == len(new) and all(map(_same, old, new))
    if isinstance(old, float) and isinstance(new, float) and math.isclose(old, new, rel_tol=1e-14):
        return True
    return json.dumps(old) == json.dumps(new)


class Store:
    """The directory of one sweep. Opening it claims it, or checks that it holds this same sweep."""

    def __init__(self, directory: str | os.PathLike[str], sweep: dict[str, Any], probes: list[float]) -> None:
        self.directory = Path(directory)
        manifest = self.directory / "sweep.json"
        if self.directory.exists() and not self.directory.is_dir():
            raise ValueError(f"{directory} is a file; a sweep needs a directory")
        if not manifest.exists():
            if any(self.directory.glob("parts/*")):
                raise ValueError(f"{directory} has parts but no sweep.json; choose another directory")
            self.directory.mkdir(parents=True, exist_ok=True)
            content = json.dumps({"format": FORMAT, "sweep": sweep, "probes": probes}, indent=1)
            write_atomically(manifest, content.encode(), overwrite=False)
        stored, sweep = _manifest(self.directory), json.loads(json.dumps(sweep))
        keys = sweep | stored["sweep"]
        differing = [key for key in keys if not _same(stored["sweep"].get(key), sweep.get(key))]
        if not differing and not np.allclose(stored["probes"], probes, rtol=1e-5, atol=0, equal_nan=True):
            differing = ["objectives"]
        if differing:
            raise ValueError(
                f"{directory} holds a different sweep (it differs in {', '.join(differing)}); choose another directory"
            )
        (self.directory / "parts").mkdir(exist_ok=True)

    def _path(self, number: int) -> Path:
        return self.directory / "parts" / f"{number:06}.npz"

    def get(self, number: int) -> Part | None:
        """Return a finished part, or None if it is missing or damaged."""
        try:
            return _read_part(self._path(number))
        except (FileNotFoundError, ValueError):
            return None

    def put(self, number: int, part: Part) -> None:
        """Keep a finished part."""
        buffer = io.BytesIO()
        np.savez(buffer, **part)  # type: ignore[arg-type]
        write_atomically(self._path(number), buffer.getvalue())


def with_seconds(part: Part, compiling: float, running: float) -> Part:
    """Add a part's timings. They stay out of the rows, so that a resumed sweep gives the same table."""
    return part | {_SECONDS: np.array([compiling, running])}


def assemble(parts: Iterable[Part]) -> pd.DataFrame:
    """Join parts into a table. `attrs["seconds"]` holds each method's compile and run time."""
    frames, seconds = [], dict[str, dict[str, float]]()
    for part in parts:
        columns: dict[str, Any] = {name: values for name, values in part.items() if name != _SECONDS}
        for name in [name for name in columns if name.startswith(HISTORY)]:
            columns[name] = pd.Series(np.split(columns[name], np.cumsum(part["nit"] + 1)[:-1]), dtype=object)
        if part.get(SOLUTION, part["nit"]).ndim == 2:
            columns[SOLUTION] = pd.Series(list(part[SOLUTION]), dtype=object)
        frames.append(pd.DataFrame(columns))
        total = seconds.setdefault(str(part["method"][0]), {"compile": 0.0, "run": 0.0})
        total["compile"] += float(part[_SECONDS][0])
        total["run"] += float(part[_SECONDS][1])
    table = pd.concat(frames, ignore_index=True) if frames else pd.DataFrame()
    table.attrs["seconds"] = seconds
    return table


def load(directory: str | os.PathLike[str]) -> pd.DataFrame:
    """Return the table of a stored sweep. One that was interrupted gives the rows it finished."""
    _manifest(Path(directory))
    parts = [path for path in Path(directory).glob("parts/*.npz") if re.fullmatch(r"0\d{5}|[1-9]\d{5,}", path.stem)]
    return assemble(map(_read_part, sorted(parts, key=lambda path: int(path.stem))))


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
