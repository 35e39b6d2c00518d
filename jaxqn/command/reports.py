"""What the command prints and writes about a finished sweep."""

import io
import warnings
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from jaxqn.command import classifiers
from jaxqn.command.classifiers import Features
from jaxqn.experiments import profiles
from jaxqn.experiments.store import SOLUTION, write_atomically, write_csv
from jaxqn.experiments.tasks import label_text
from jaxqn.readers.columns import counted
from jaxqn.readers.tables import Dataset
from jaxqn.step.status import Status

FILES = (
    *("results.csv", "summary.csv", "path.csv", "coefficients.csv", "solutions.npz", "path.png", "coefficients.png"),
    *("convergence.png", "performance.png", "level.png", "gain.png", "failures.png", "secants.png"),
)


_UNLIKE = 100  # the ratio of two features' ranges from which one penalty cannot suit both


def describe(name: str, data: Dataset, features: Features, folds: int, unscaled: bool) -> None:
    """Say what was read, and warn of what will spoil the fit."""
    labels, counts = np.unique(data.y, return_counts=True)
    classes = {label_text(label)[:40]: count for label, count in zip(labels.tolist(), counts, strict=True)}
    print(f"Read {name}: {counted(len(data.y), 'row')}, {counted(data.X.shape[1], 'feature')}")
    for note in data.notes:
        print(" ", note)
    print("  classes:", ", ".join(f"{label!r} {count:,}" for label, count in classes.items()), flush=True)
    if small := [f"{label!r} ({count})" for label, count in classes.items() if count < folds]:
        warnings.warn(
            f"a class has fewer rows than the {folds} folds, which flatters the accuracy: {', '.join(small[:10])}. "
            "Correct it if it is a typing error, or use fewer --folds",
            stacklevel=1,
        )
    ranges = data.X.max(axis=0) - data.X.min(axis=0)
    ranges = np.ravel(ranges.toarray() if hasattr(ranges, "toarray") else ranges)
    wide, narrow = ranges.argmax(), np.where(ranges > 0, ranges, np.inf).argmin()
    if unscaled and ranges[wide] > _UNLIKE * ranges[narrow]:
        warnings.warn(
            f"feature {features.names[wide]!r} ranges over {ranges[wide]:.3g} and {features.names[narrow]!r} over "
            f"{ranges[narrow]:.3g}, so one penalty cannot suit both; use --standardize",
            stacklevel=1,
        )


def report(table: pd.DataFrame, standardized: bool) -> None:
    """Print a few lines about each method."""
    for method, rows in table.groupby("method", sort=False):
        seconds, solved = table.attrs["seconds"][method], rows["success"]
        print(f"{method}: solved {solved.sum():,} of {len(rows):,} problems ({solved.mean():.1%})")
        for status, count in rows["status"][~solved].value_counts().items():
            print(f"  {count:,} ended with {status}. {Status[status].message}")
        print(f"  evaluations: mean {rows['nfev'].mean():.1f}, max {rows['nfev'].max()}")
        print(f"  compile {seconds['compile']:.2f} s, run {seconds['run']:.2f} s")
        if "held_out_loss" in table and rows["held_out_loss"].notna().any():
            path = classifiers.path_table(rows).loc[method]
            best = path["held_out_loss"].idxmin()
            loss, accuracy, *nonzero = path.loc[best]
            kind = " (one against the rest)" if rows["label"].nunique() > 1 else ""
            kind += "".join(f", {count:.1f} non-zero coefficients" for count in nonzero)
            print(f"  best lambda {best:.3g}: held-out loss {loss:.4f}, accuracy {accuracy:.2%}{kind}", flush=True)
            if best in (path.index.min(), path.index.max()):
                end = "largest, so the features may tell little" if best == path.index.max() else "smallest"
                advice = "" if standardized else "; try --standardize"
                warnings.warn(f"the best lambda is at an end of the grid, the {end}{advice}", stacklevel=1)


def _figures(table: pd.DataFrame, features: Features | None, x: np.ndarray | None) -> Iterator[tuple[str, Any]]:
    from jaxqn.experiments import plots

    yield "convergence.png", plots.plot_convergence(table)
    for name, profile, title in (
        ("performance.png", profiles.performance_profile(table), "Evaluations to converge"),
        ("level.png", profiles.level_profile(table), "Evaluations to within 1e-6 of the best decrease"),
        ("gain.png", profiles.gain_profile(table, 2), "Value reached on an equal budget"),
    ):
        yield name, plots.plot_profile(profile, title)
    yield "failures.png", plots.plot_failures(table)
    if "history_secants" in table:
        yield "secants.png", plots.plot_secants(table)
    if features is not None:
        yield "path.png", plots.plot_path(classifiers.path_table(table))
        if "l1" in table and x is not None:
            yield "coefficients.png", plots.plot_coefficients(table, x[:, :-1], features.names)


def write(table: pd.DataFrame, out: Path, features: Features | None) -> None:
    """Write the tables, the solutions and the plots."""
    write_csv(table, out / "results.csv")
    write_csv(profiles.summary(table), out / "summary.csv")
    if features is not None:
        write_csv(classifiers.path_table(table), out / "path.csv")
    x = None
    if SOLUTION in table:
        x, buffer = np.stack(table[SOLUTION]), io.BytesIO()
        x = x if features is None else features.original(x)
        np.savez(buffer, x=x)
        write_atomically(out / "solutions.npz", buffer.getvalue())
    for name, figure in _figures(table, features, x):
        image = io.BytesIO()
        figure.savefig(image, format="png", dpi=120)
        write_atomically(out / name, image.getvalue())
