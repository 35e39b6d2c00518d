"""What the command prints and writes about a finished sweep."""

import io
import shlex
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
from jaxqn.step.tolerances import ROUNDING_UNITS

_CHARTS = (
    *("convergence", "convergence_steps", "gap", "gap_steps", "performance", "level", "gain", "failures", "secants"),
    *("path", "coefficients"),
)
FILES = (
    *("results.csv", "summary.csv", "methods.csv", "path.csv", "coefficients.csv", "solutions.npz"),
    *(f"{chart}.{kind}" for chart in _CHARTS for kind in ("png", "pdf")),
)
_SENSING_GRID = ["decay", "ridge"]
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
    wide = ranges.argmax()
    narrow = np.where(ranges > 0, ranges, np.inf).argmin()
    if unscaled and ranges[wide] > _UNLIKE * ranges[narrow]:
        warnings.warn(
            f"feature {features.names[wide]!r} ranges over {ranges[wide]:.3g} and {features.names[narrow]!r} over "
            f"{ranges[narrow]:.3g}, so one penalty cannot suit both; use --standardize",
            stacklevel=1,
        )


def report(table: pd.DataFrame, standardized: bool) -> None:
    """Print a few lines about each method."""
    print(f"Solved to max|gradient| <= {table.attrs['gtol']:g}, in {table.attrs['dtype']}, on {table.attrs['device']}")
    for method, rows in table.groupby("method", sort=False):
        seconds = table.attrs["seconds"][method]
        solved = rows["success"]
        print(f"{method}: solved {solved.sum():,} of {len(rows):,} problems ({solved.mean():.1%})")
        for status, count in rows["status"][~solved].value_counts().items():
            print(f"  {count:,} ended with {status}. {Status[status].message}")
        print(f"  evaluations: mean {rows['nfev'].mean():.1f}, max {rows['nfev'].max()}")
        for choice in table.attrs["choices"].get(method, ()):
            print(f"  chose {choice}")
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


def _methods(table: pd.DataFrame) -> pd.DataFrame:
    """Return a row for each method, with its seconds over the whole sweep."""
    rows = [
        {
            "method": method,
            "chose": "; ".join(table.attrs["choices"].get(method, ())),
            "solves": solves,
            "compile_seconds": table.attrs["seconds"][method]["compile"],
            "run_seconds": table.attrs["seconds"][method]["run"],
            "device": table.attrs["device"],
        }
        for method, solves in table["method"].value_counts(sort=False).items()
    ]
    return pd.DataFrame(rows)


def blame_large_feature(table: pd.DataFrame, features: Features) -> None:
    """After failures, name a feature so large that the rounding of its gradient is above the tolerance."""
    largest = features.sizes.argmax()
    rounding = ROUNDING_UNITS * np.finfo(table.attrs["dtype"]).eps * features.sizes[largest]
    if not table["success"].all() and rounding > table.attrs["gtol"]:
        name = features.names[largest]
        warnings.warn(
            f"feature {name!r} reaches {features.sizes[largest]:.3g}, so rounding keeps its gradient above the "
            f"tolerance. Use --standardize or, if it is a table's identifier, --drop {shlex.quote(name)}",
            stacklevel=1,
        )


def _summary(table: pd.DataFrame, by_point: bool) -> pd.DataFrame:
    conditions = {name: table.attrs[name] for name in ("dtype", "gtol", "device")}
    return profiles.summary(table, _SENSING_GRID if by_point else ()).assign(**conditions)


def compare(table: pd.DataFrame) -> None:
    """Print a row for each method at each point of the grid, as Lee and Sun's table has."""
    summary = _summary(table, by_point=True).reset_index()
    shown = summary[["problem", *_SENSING_GRID, "method"]].map(
        lambda cell: cell if isinstance(cell, str) else f"{cell:g}"
    )
    shown["solved"] = [
        f"{round(n * (1 - rate))}/{n}" for n, rate in zip(summary["solves"], summary["failure_rate"], strict=True)
    ]
    for title, cost in (("steps", "nit"), ("evaluations", "nfev")):
        pairs = zip(summary[f"mean_{cost}"], summary[f"std_{cost}"], strict=True)
        shown[title] = [f"{mean:.1f}" + ("" if np.isnan(spread) else f" ± {spread:.1f}") for mean, spread in pairs]
    print("\nMeans ± standard deviations over the seeds, failures included:")
    print(shown.to_string(index=False), flush=True)


def _figures(table: pd.DataFrame, features: Features | None, x: np.ndarray | None) -> Iterator[tuple[str, Any]]:
    from jaxqn.experiments import plots

    for name, quantity in (("convergence", "max_jac"), ("gap", "gap")):
        yield name, plots.plot_convergence(table, quantity)
        yield f"{name}_steps", plots.plot_convergence(table, quantity, against="steps")
    if table["method"].nunique() > 1:  # a profile ranks methods
        if table["success"].any():
            yield "performance", plots.plot_profile(profiles.performance_profile(table), "Evaluations to converge")
        yield (
            "level",
            plots.plot_profile(profiles.level_profile(table), "Evaluations to within 1e-6 of the best decrease"),
        )
        yield "gain", plots.plot_profile(profiles.gain_profile(table, 2), "Value reached on an equal budget")
    if not table["success"].all():
        yield "failures", plots.plot_failures(table)
    if "history_secants" in table and any(np.any(used > 0) for used in table["history_secants"].dropna()):
        yield "secants", plots.plot_secants(table)
    if features is not None:
        yield "path", plots.plot_path(classifiers.path_table(table))
        if "l1" in table and x is not None:
            yield "coefficients", plots.plot_coefficients(table, x[:, :-1], features.names)


def write(table: pd.DataFrame, out: Path, features: Features | None) -> None:
    """Write the tables, the solutions and the plots."""
    write_csv(table, out / "results.csv")
    write_csv(_summary(table, by_point=features is None), out / "summary.csv")
    write_csv(_methods(table), out / "methods.csv")
    if features is not None:
        write_csv(classifiers.path_table(table), out / "path.csv")
    x = None
    if SOLUTION in table:
        x = np.stack(table[SOLUTION])
        buffer = io.BytesIO()
        x = x if features is None else features.original(x)
        np.savez(buffer, x=x)
        write_atomically(out / "solutions.npz", buffer.getvalue())
    stale = set(_CHARTS)
    for name, figure in _figures(table, features, x):
        stale.remove(name)
        for kind in ("png", "pdf"):
            image = io.BytesIO()
            figure.savefig(image, format=kind, dpi=150)
            figure.set_layout_engine(None)  # the first has laid it out
            write_atomically(out / f"{name}.{kind}", image.getvalue())
    for name in stale:
        for kind in ("png", "pdf"):
            (out / f"{name}.{kind}").unlink(missing_ok=True)
