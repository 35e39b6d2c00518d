"""Pictures of a sweep's table. Each function returns a Matplotlib figure; use `savefig` to keep it."""

from typing import Any

import numpy as np
import pandas as pd
from matplotlib.figure import Figure
from matplotlib.ticker import MaxNLocator, NullFormatter, PercentFormatter, ScalarFormatter

from jaxqn.experiments.profiles import best_so_far, need_history, summary

_DASHES = ("-", "--", ":", "-.")
_MOST_PANELS, _MOST_PATHS, _NAMED_PATHS = 12, 200, 6


def _plain(text: object) -> str:
    """Keep Matplotlib from reading a name as mathematics, or hiding it for a leading underscore."""
    return str(text).replace("$", r"\$").replace("_", " _", int(str(text).startswith("_")))


def _style(number: int) -> dict[str, Any]:
    return {"color": f"C{number % 10}", "linestyle": _DASHES[number // 10 % len(_DASHES)]}


def _figure(panels: int = 1) -> tuple[Figure, list[Any]]:
    columns = min(panels, 3)
    rows = -(-panels // columns)
    figure = Figure(figsize=(2.4 + 4.6 * columns, 3.8 * rows), layout="constrained")
    axes = [figure.add_subplot(rows, columns, i + 1) for i in range(panels)]
    for ax in axes:
        ax.grid(alpha=0.3)
        ax.set_axisbelow(True)
    return figure, axes


def _with_legend(figure: Figure) -> Figure:
    handles = {
        label: handle for ax in figure.axes for handle, label in zip(*ax.get_legend_handles_labels(), strict=True)
    }
    figure.legend(handles.values(), handles.keys(), loc="outside right upper", fontsize="small", frameon=False)
    return figure


def plot_convergence(table: pd.DataFrame, quantity: str = "max_jac") -> Figure:
    """Plot the least `"max_jac"` or `"fun"` so far against evaluations, in one panel a problem.

    A line is the median over seeds and grid points, and its band runs from the 10th to the
    90th percentile.
    """
    need_history(table)
    if quantity not in ("max_jac", "fun"):
        raise ValueError(f"quantity must be 'max_jac' or 'fun', not {quantity!r}")
    methods, panels = list(table["method"].unique()), table.groupby("problem", sort=False)
    figure, axes = _figure(len(panels))
    for ax, (problem, solves) in zip(axes, panels, strict=True):
        positive = True
        for method, rows in solves.groupby("method", sort=False):
            budget = np.unique(np.linspace(1, np.ceil(rows["nfev"].quantile(0.95)), 300).round())
            curves = [best_so_far(row, f"history_{quantity}", budget) for _, row in rows.iterrows()]
            low, middle, high = np.percentile(curves, [10, 50, 90], axis=0, method="nearest")
            style, positive = _style(methods.index(method)), positive and not np.any(low < 0)
            ax.plot(budget, middle, label=_plain(method), **style)
            ax.fill_between(budget, low, high, color=style["color"], alpha=0.15, linewidth=0)
        ylabel = "max|gradient|" if quantity == "max_jac" else "objective"
        ax.set(title=_plain(problem), xlabel="evaluations", ylabel=ylabel, yscale="log" if positive else "linear")
    return _with_legend(figure)


def plot_profile(profile: pd.DataFrame, title: str = "", largest: float = 10.0) -> Figure:
    """Plot a performance, level or gain profile. Ratios are shown up to `largest`."""
    figure, (ax,) = _figure()
    ratios = profile.index[0] >= 1
    end = min(largest, max(2, 1.1 * profile.index[-1])) if ratios else 1
    for number, method in enumerate(profile):
        taus, shares = [*profile.index, max(end, profile.index[-1])], [*profile[method], profile[method].iloc[-1]]
        ax.step(taus, shares, where="post", label=_plain(method), **_style(number))
    if ratios:
        ax.set_xscale("log", base=2)
        ax.xaxis.set(major_formatter=ScalarFormatter(), minor_formatter=NullFormatter())
    xlabel = "τ: cost over the best method's" if ratios else "τ: place between the best method (0) and the worst (1)"
    ax.set(
        title=_plain(title),
        xlim=(1, end) if ratios else (-0.02, 1.02),
        ylim=(0, 1.02),
        xlabel=xlabel,
        ylabel="share of problems",
    )
    return _with_legend(figure)


def _bars(ax: Any, heights: pd.DataFrame, table: pd.DataFrame) -> None:
    """Draw a group of bars for each row, and a colour for each column, which is a method in `table`."""
    width, methods = 0.8 / heights.shape[1], list(table["method"].unique())
    for number, name in enumerate(heights):
        places = np.arange(len(heights)) + (number + 0.5) * width - 0.4
        ax.bar(places, heights[name], width, label=_plain(name), color=_style(methods.index(name))["color"])
    ax.set_xticks(range(len(heights)), [_plain(name) for name in heights.index])
    ax.yaxis.set_major_formatter(PercentFormatter(1))


def plot_failures(table: pd.DataFrame) -> Figure:
    """Plot the share of solves that did not converge, for each problem and method."""
    figure, (ax,) = _figure()
    rates = summary(table)["failure_rate"].unstack("method")[table["method"].unique()]
    _bars(ax, rates, table)
    for bars in ax.containers:
        ax.bar_label(bars, fmt=lambda rate: f"{100 * rate:.3g}%", fontsize="x-small")
    ax.set(title="Failure rates", ylabel="not converged", ylim=(0, max(0.05, 1.15 * rates.max(axis=None))))
    return _with_legend(figure)


def plot_secants(table: pd.DataFrame) -> Figure:
    """Plot how often each number of secants was in use, for the methods that have a window."""
    need_history(table)
    if "history_secants" not in table:
        raise ValueError("no method in this table uses several secants")
    shares = {}
    for method, rows in table.dropna(subset="history_secants").groupby("method", sort=False):
        used = pd.Series(np.concatenate(list(rows["history_secants"])))
        shares[method] = used[used > 0].value_counts(normalize=True)
    figure, (ax,) = _figure()
    _bars(ax, pd.DataFrame(shares).fillna(0).sort_index(), table)
    ax.yaxis.set_major_locator(MaxNLocator(steps=[1, 2, 5, 10]))
    ax.set(title="Secants in use", xlabel="secants in the update", ylabel="share of steps")
    return _with_legend(figure)


def plot_path(path: pd.DataFrame) -> Figure:
    """Plot held-out loss against the penalty, and mark each method's best. The index is the method and the penalty."""
    figure, (ax,) = _figure()
    for number, (method, losses) in enumerate(path["held_out_loss"].dropna().groupby("method", sort=False)):
        losses, style = losses.droplevel("method").sort_index(), _style(number)
        ax.plot(losses.index, losses, label=_plain(method), **style)
        ax.plot(losses.idxmin(), losses.min(), "o", color=style["color"])
    ax.set(title="Cross-validation", xlabel="λ", ylabel="held-out loss", xscale="log")
    return _with_legend(figure)


def plot_coefficients(table: pd.DataFrame, x: np.ndarray, names: list[str]) -> Figure:
    """Plot the first method's coefficients against `l1`, as means over the folds, in one panel a label."""
    first = table["method"] == table["method"].iloc[0]
    panels = list(table[first].groupby("label", sort=False))[:_MOST_PANELS]
    figure, axes = _figure(len(panels))
    for ax, (label, rows) in zip(axes, panels, strict=True):
        paths = pd.DataFrame(x[rows.index]).groupby(rows["l1"].to_numpy()).mean()
        order = (paths != 0).sum().sort_values(ascending=False, kind="stable").index[:_MOST_PATHS]  # first to enter
        ax.plot(paths.index, paths[order[_NAMED_PATHS:]], color="0.75", linewidth=0.6)
        for feature in order[:_NAMED_PATHS]:
            ax.plot(paths.index, paths[feature], label=_plain(names[feature]))
        ax.set(title=_plain(label), xlabel="λ", ylabel="coefficient", xscale="log")
        ax.legend(fontsize="x-small")
    return figure
