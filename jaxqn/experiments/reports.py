"""What the command prints and writes about a finished sweep."""

import io
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from jaxqn.experiments import classifiers, profiles
from jaxqn.experiments.classifiers import Features
from jaxqn.experiments.store import SOLUTION, write_atomically, write_csv
from jaxqn.step.status import Status

FILES = (
    *("results.csv", "summary.csv", "path.csv", "coefficients.csv", "solutions.npz", "path.png", "coefficients.png"),
    *("convergence.png", "performance.png", "level.png", "gain.png", "failures.png", "secants.png"),
)


def report(table: pd.DataFrame) -> None:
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
            print(f"  best lambda {best:.3g}: held-out loss {loss:.4f}, accuracy {accuracy:.2%}{kind}")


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
