"""Summaries and performance profiles of a sweep's table.

A profile is a table with τ as its index and a column for each method, which holds the share of
the problems on which that method's measure is at most τ.
"""

from collections.abc import Iterator, Sequence

import numpy as np
import pandas as pd

from jaxqn.readers.columns import counted

_PROBLEM = ["problem", "instance"]


def summary(table: pd.DataFrame, by: Sequence[str] = ()) -> pd.DataFrame:
    """Return, for each problem and method, the solves, the failure rate, and the mean steps and evaluations.

    With `by`, some of the grid's columns, each of their points has its own rows, and the spread over seeds too.
    """
    groups = table.assign(failed=~table["success"]).groupby(["problem", *by, "method"], sort=False, dropna=False)
    found = groups.agg(
        solves=("failed", "size"),
        failure_rate=("failed", "mean"),
        mean_nit=("nit", "mean"),
        mean_nfev=("nfev", "mean"),
        max_nfev=("nfev", "max"),
    )
    if not by:
        return found
    found = found.assign(std_nit=groups["nit"].std(), std_nfev=groups["nfev"].std())
    points = found.groupby(["problem", *by], sort=False, dropna=False).ngroup()
    return found.iloc[np.argsort(points.to_numpy(), kind="stable")]


def pooled(table: pd.DataFrame) -> str:
    """Say what one method's curve or bar pools: how many solves, and what differs between them."""
    solves = table.drop_duplicates(_PROBLEM)
    names = [name for name in dict.fromkeys(["problem", *table.attrs.get("grid", ()), "seed"]) if name in solves]
    varying = [f"{name} ({count:,})" for name in names if (count := solves[name].nunique()) > 1]
    return counted(len(solves), "solve") + " a method" + (f", over {', '.join(varying)}" if varying else "")


def need_history(table: pd.DataFrame) -> None:
    """Refuse a table that has no histories."""
    if "history_fun" not in table:
        raise ValueError("this needs each solve's history: run the sweep with history=True")


def best_so_far(row: pd.Series, column: str, evaluations: np.ndarray | float) -> np.ndarray:
    """Return the least value that a solve had reached after so many evaluations."""
    reached = np.searchsorted(row["history_nfev"], evaluations, side="right") - 1
    return np.fmin.accumulate(row[column])[np.maximum(reached, 0)]


def _distribution(table: pd.DataFrame, measures: pd.DataFrame, start: float) -> pd.DataFrame:
    values = measures.to_numpy(float)
    taus = np.unique(np.append(values[np.isfinite(values)], start))
    shares = {name: np.searchsorted(np.sort(measures[name].to_numpy(float)), taus, side="right") for name in measures}
    profile = pd.DataFrame(shares, index=pd.Index(taus, name="tau")) / len(measures)
    profile.attrs = {"pooled": pooled(table)}
    return profile


def _by_method(table: pd.DataFrame, values: pd.Series) -> pd.DataFrame:
    wide = table[[*_PROBLEM, "method"]].assign(value=values).pivot(index=_PROBLEM, columns="method", values="value")
    return wide[table["method"].unique()]


def _ratios(table: pd.DataFrame, costs: pd.Series) -> pd.DataFrame:
    wide = _by_method(table, costs)
    best = wide.min(axis=1)
    return _distribution(table, wide.div(best, axis=0).mask(wide.eq(best, axis=0) & np.isfinite(wide), 1), 1)


def performance_profile(table: pd.DataFrame, cost: str = "nfev") -> pd.DataFrame:
    """Return Dolan and Moré's profile: the share of problems solved within τ times the least `cost`."""
    return _ratios(table, table[cost].astype(float).where(table["success"], np.inf))


def _problems(table: pd.DataFrame) -> Iterator[pd.DataFrame]:
    need_history(table)
    return (rows for _, rows in table.groupby(_PROBLEM, sort=False))


def level_profile(table: pd.DataFrame, mu: float = 6.0) -> pd.DataFrame:
    """Return Gubarev's (52): the profile of the evaluations taken to come within 0.1^μ of the best decrease."""
    table = table.reset_index(drop=True)
    costs = {}
    for rows in _problems(table):
        start = rows["history_fun"].iloc[0][0]
        least = np.fmin.reduce([np.fmin.reduce(values) for values in rows["history_fun"]])
        for index, values, evaluations in zip(rows.index, rows["history_fun"], rows["history_nfev"], strict=True):
            below = np.flatnonzero(values <= least + 0.1**mu * (start - least))
            costs[index] = evaluations[below[0]] if len(below) else np.inf
    return _ratios(table, pd.Series(costs, dtype=float))


def gain_profile(table: pd.DataFrame, mu: float = 6.0) -> pd.DataFrame:
    """Return Gubarev's (54): the profile of where a method stands between the best (0) and the worst (1).

    Values are compared after (1 - q^μ) of the most evaluations that any method took. On each
    problem, q is such that μ = 1 means half the fewest.
    """
    table = table.reset_index(drop=True)
    gains = dict[int, float]()
    for rows in _problems(table):
        most = rows["nfev"].max()
        budget = (1 - (1 - rows["nfev"].min() / (2 * most)) ** mu) * most
        values = np.array([best_so_far(row, "history_fun", budget) for _, row in rows.iterrows()])
        spread = values.max() - values.min()
        gains |= dict(zip(rows.index, (values - values.min()) / (spread if spread > 0 else 1), strict=True))
    return _distribution(table, _by_method(table, pd.Series(gains, dtype=float)), 0)
