"""Pictures of a sweep's table. Each function returns a Matplotlib figure; use `savefig` to keep it."""

import textwrap
from typing import Any

import numpy as np
import pandas as pd
from matplotlib.figure import Figure
from matplotlib.ticker import MaxNLocator, NullFormatter, PercentFormatter, ScalarFormatter

from jaxqn import _checks as check
from jaxqn.experiments.profiles import need_history, pooled, summary
from jaxqn.linalg import ceil_div

# The counts of these share no factor, so that lines differ without their colours, and no two of 40 look alike.
_DASHES = ("-", "--", ":", "-.", (0, (5, 1, 1, 1, 1, 1)))
_MARKERS = ("o", "s", "^", "D", "v", "X", "P", "*")
_HATCHES = ("", "//", "..", "xx", "\\\\", "oo", "--")
_MOST_PANELS = 12  # that one figure can show legibly
_MOST_PATHS = 200  # of coefficients, beyond which they are one smear
_NAMED_PATHS = 6  # that a legend has room for
_RATIO_TICKS = (1, 1.25, 1.5, 2, 3, 5, 10, 30, 100, 1000)
_CAPTION_WIDTH = 70  # characters that fit above a panel
_POINTS = 300  # on a curve
_LABELS = {"max_jac": "max|gradient|", "fun": "objective", "gap": "f − f*"}
_GAIN_LINEAR_BELOW = 1e-8  # methods that have all but converged differ by many decades, so the rest is logarithmic


def _literal(text: object) -> str:
    """Keep Matplotlib from reading a name as mathematics, or hiding it for a leading underscore."""
    return str(text).replace("$", r"\$").replace("_", " _", int(str(text).startswith("_")))


def _style(number: int) -> dict[str, Any]:
    return {
        "color": f"C{number % 10}",
        "linestyle": _DASHES[number % len(_DASHES)],
        "marker": _MARKERS[number % len(_MARKERS)],
        "markersize": 5,
        "markerfacecolor": "white",
        "markevery": (0.04 + 0.03 * (number % 5), 0.2),
    }


def _figure(panels: int = 1) -> tuple[Figure, list[Any]]:
    columns = min(panels, 3)
    rows = ceil_div(panels, columns)
    figure = Figure(figsize=(max(6.4, 1 + 4.6 * columns), 0.8 + 3.8 * rows), layout="constrained")
    axes = [figure.add_subplot(rows, columns, i + 1) for i in range(panels)]
    for ax in axes:
        ax.grid(alpha=0.3)
        ax.set_axisbelow(True)
    return figure, axes


def _say_pooled(ax: Any, text: str) -> None:
    """Write what a panel pools between it and its title."""
    lines = textwrap.wrap(_literal(text), _CAPTION_WIDTH)
    ax.annotate("\n".join(lines), (0.5, 1.01), xycoords="axes fraction", ha="center", va="bottom", fontsize="small")
    ax.set_title(ax.get_title(), pad=8 + 10 * len(lines))  # in points


def _with_legend(figure: Figure, note: str = "") -> Figure:
    handles = {
        label: handle for ax in figure.axes for handle, label in zip(*ax.get_legend_handles_labels(), strict=True)
    }
    across = max(1, int(figure.get_figwidth() / (0.9 + 0.075 * max(map(len, handles), default=0))))  # by their inches
    looks = {"fontsize": "small", "title_fontsize": "small", "frameon": False, "handlelength": 4}
    figure.legend(handles.values(), handles.keys(), loc="outside lower center", ncols=across, title=note, **looks)
    return figure


def _curves(rows: pd.DataFrame, quantity: str, against: str, budget: np.ndarray) -> np.ndarray:
    """Return each solve's least value so far, at each budget. Past its end, one that converged has minus infinity."""
    curves = []
    for _, row in rows.iterrows():
        values = row["history_fun"] - row["least"] if quantity == "gap" else row[f"history_{quantity}"]
        spent = row["history_nfev"] if against == "evaluations" else np.arange(len(values))
        curve = np.fmin.accumulate(values)[np.maximum(np.searchsorted(spent, budget, side="right") - 1, 0)]
        past_the_end = np.append(False, budget[:-1] >= spent[-1])
        curves.append(np.where(row["success"] & past_the_end | (quantity == "gap") & (curve <= 0), -np.inf, curve))
    return np.array(curves)


def plot_convergence(table: pd.DataFrame, quantity: str = "max_jac", against: str = "evaluations") -> Figure:
    """Plot the least `"max_jac"`, `"fun"` or `"gap"` so far against `"evaluations"` or `"steps"`, a panel a problem.

    The gap is f - f*, where f* is the least value that any method reached on the same instance. A line is the median
    over seeds and grid points, and ends once half of those have converged. Its band runs from the 10th to the
    90th percentile.
    """
    need_history(table)
    check.choice("quantity", quantity, _LABELS)
    cost = "nfev" if check.choice("against", against, ("evaluations", "steps")) == "evaluations" else "nit"
    tolerance = table.attrs.get("gtol") if quantity == "max_jac" else None
    captions = {problem: pooled(solves) for problem, solves in table.groupby("problem", sort=False)}
    table = table.assign(least=table["history_fun"].map(np.fmin.reduce))
    table.attrs = {}  # pandas would copy them for every row
    table["least"] = table.groupby(["problem", "instance"])["least"].transform("min")
    methods = list(table["method"].unique())
    panels = table.groupby("problem", sort=False)
    figure, axes = _figure(len(panels))
    for ax, (problem, solves) in zip(axes, panels, strict=True):
        bands = []
        for method, rows in solves.groupby("method", sort=False):
            budget = np.unique(np.linspace(cost == "nfev", np.ceil(rows[cost].quantile(0.9)), _POINTS).round())
            low, middle, high = np.percentile(
                _curves(rows, quantity, against, budget), [10, 50, 90], axis=0, method="nearest"
            )
            style = _style(methods.index(method))
            shown = np.isfinite(middle)
            ax.plot(budget[shown], middle[shown], label=_literal(method), **style)
            if middle[-1] == -np.inf:
                ax.scatter(
                    budget[shown][-1:], middle[shown][-1:], color=style["color"], marker=style["marker"], zorder=3
                )
            bands.append((budget, low, high, style["color"]))
        values = np.concatenate([np.concatenate(band[1:3]) for band in bands])
        values = values[np.isfinite(values)]
        floor = min(values.min(initial=np.inf), tolerance or np.inf)
        for budget, low, high, colour in bands:
            ax.fill_between(
                budget, np.maximum(low, floor), high, np.isfinite(high), color=colour, alpha=0.13, linewidth=0
            )
        if tolerance:
            ax.hlines(tolerance, 0, 1, transform=ax.get_yaxis_transform(), color="0.3", linewidth=0.8)
            ax.annotate(
                f"tolerance {tolerance:g}",
                (0.01, tolerance),
                xycoords=ax.get_yaxis_transform(),
                va="bottom",
                fontsize="small",
            )
        scale = "log" if np.all(values >= 0) and np.any(values > 0) else "linear"
        ax.set(title=_literal(problem), xlabel=against, ylabel=_LABELS[quantity], yscale=scale)
        _say_pooled(ax, captions[problem])
    note = "Line: median, to a filled mark once half have converged. Band: 10th to 90th percentile."
    return _with_legend(
        figure, note + "\nf* is the least f that any method reached on the instance." * (quantity == "gap")
    )


def plot_profile(profile: pd.DataFrame, title: str = "", largest: float = 10.0) -> Figure:
    """Plot a performance, level or gain profile. Ratios are shown up to `largest`."""
    figure, (ax,) = _figure()
    ratios = profile.index[0] >= 1
    end = min(largest, max(2, 1.1 * profile.index[-1])) if ratios else 1
    for number, method in enumerate(profile):
        taus = [*profile.index, max(end, profile.index[-1])]
        shares = [*profile[method], profile[method].iloc[-1]]
        style = _style(number) | {"markevery": (number, max(1, len(taus) // 6))}
        ax.step(taus, shares, where="post", label=_literal(method), **style)
    if ratios:
        ax.set_xscale("log", base=2)
        ax.set_xticks([tick for tick in _RATIO_TICKS if tick <= end])
        ax.xaxis.set(major_formatter=ScalarFormatter(), minor_formatter=NullFormatter())
    else:
        ax.set_xscale("symlog", linthresh=_GAIN_LINEAR_BELOW)
    xlabel = "τ: cost over the best method's" if ratios else "τ: place between the best method (0) and the worst (1)"
    ax.set(
        title=_literal(title),
        xlim=(1, end) if ratios else (-0.2 * _GAIN_LINEAR_BELOW, 1.5),
        ylim=(0, 1.02),
        xlabel=xlabel,
        ylabel="share of problems",
    )
    _say_pooled(ax, profile.attrs.get("pooled", ""))
    return _with_legend(figure)


def _bars(ax: Any, heights: pd.DataFrame, table: pd.DataFrame) -> None:
    """Draw a group of bars for each row, and a colour for each column, which is a method in `table`."""
    width = 0.8 / heights.shape[1]
    methods = list(table["method"].unique())
    for number, name in enumerate(heights):
        places = np.arange(len(heights)) + (number + 0.5) * width - 0.4
        looks = {"color": _style(methods.index(name))["color"], "hatch": _HATCHES[methods.index(name) % len(_HATCHES)]}
        ax.bar(places, heights[name], width, label=_literal(name), edgecolor="0.15", linewidth=0.5, **looks)
    ax.set_xticks(range(len(heights)), [_literal(name) for name in heights.index])
    ax.yaxis.set_major_formatter(PercentFormatter(1))


def plot_failures(table: pd.DataFrame) -> Figure:
    """Plot the share of solves that did not converge, for each problem and method."""
    figure, (ax,) = _figure()
    rates = summary(table)["failure_rate"].unstack("method")[table["method"].unique()]
    _bars(ax, rates, table)
    for bars in ax.containers:
        ax.bar_label(bars, fmt=lambda rate: f"{100 * rate:.3g}%", fontsize="x-small")
    ax.set(title="Failure rates", ylabel="not converged", ylim=(0, max(0.05, 1.15 * rates.max(axis=None))))
    _say_pooled(ax, pooled(table))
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
    _say_pooled(ax, f"The steps of {pooled(table)}")
    return _with_legend(figure)


def plot_path(path: pd.DataFrame) -> Figure:
    """Plot held-out loss against the penalty, and mark each method's best. The index is the method and the penalty."""
    figure, (ax,) = _figure()
    for number, (method, losses) in enumerate(path["held_out_loss"].dropna().groupby("method", sort=False)):
        losses = losses.droplevel("method").sort_index()
        style = _style(number)
        ax.plot(losses.index, losses, label=_literal(method), **style)
        ax.plot(losses.idxmin(), losses.min(), "o", color=style["color"])
    ax.set(title="Cross-validation", xlabel="λ", ylabel="held-out loss", xscale="log")
    _say_pooled(ax, "Means over the folds and the labels")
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
        for number, feature in enumerate(order[:_NAMED_PATHS]):
            ax.plot(paths.index, paths[feature], label=_literal(names[feature]), **_style(number))
        ax.set(title=_literal(label), xlabel="λ", ylabel="coefficient", xscale="log")
        ax.legend(fontsize="x-small")
        _say_pooled(ax, "Means over the folds")
    return figure
