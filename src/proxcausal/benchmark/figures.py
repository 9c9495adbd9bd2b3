"""The benchmark's figures."""

from collections.abc import Callable, Sequence
from itertools import cycle
from typing import Any

import numpy as np
import pandas as pd
from matplotlib import ticker
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from proxcausal.benchmark.scoring import error_table
from proxcausal.views.style import BLUE, GREY, ORANGE, new_figure

_COLOURS = {
    "auto": BLUE,
    "unadjusted": ORANGE,
    "treatment-bridge": "#2a9d6f",
    "published protocol": "#8fd3b6",
    "kpv": "#9467bd",
    "pmmr": "#d4a9e0",
    "knc": "#c9a227",
    "pkipw": "#8c564b",
    "oracle": GREY,
}
_CURVE_STYLES = {"auto": "-", "treatment-bridge": ":", "unadjusted": "--"}


def _panels(count: int, height: float = 2.9) -> tuple[Figure, list[Axes]]:
    columns = min(count, 4 if count % 3 else 3)
    rows = -(-count // columns)
    figure = new_figure(max(3.5 * columns, 6.4), height * rows + 0.6)
    axes = list(figure.subplots(rows, columns, squeeze=False).ravel())
    for ax in axes:
        ax.spines[["top", "right"]].set_visible(False)
    for spare in axes[count:]:
        spare.remove()
    return figure, axes[:count]


def _with_legend(figure: Figure, ax: Axes) -> Figure:
    columns = int(figure.get_figwidth() / 2)
    figure.legend(
        *ax.get_legend_handles_labels(), loc="outside lower center", ncols=columns, frameon=False
    )
    return figure


def _plain_log(axis: Any) -> None:
    low, high = axis.get_view_interval()
    # However narrow the range, at least two ticks show the scale.
    decades = np.log10(high / low)
    subs, stride = (1.0, 3.0) if decades < 2 else (1.0,), max(int(decades / 2), 1)
    ticks = np.outer(10.0 ** np.arange(-12, 12, stride), subs).ravel().tolist()
    axis.set_major_locator(ticker.FixedLocator(ticks) if decades > 1 else ticker.MaxNLocator(4))
    axis.set_major_formatter(
        ticker.FuncFormatter(lambda x, _: f"{x:,.0f}" if x >= 100 else f"{x:g}")
    )
    axis.set_minor_formatter(ticker.NullFormatter())


def errors(records: pd.DataFrame) -> Figure:
    """Every run's error by method, with the mean and the published figure."""
    table = error_table(records).set_index(["study", "rows", "method"])["published"]
    groups = records.groupby(["study", "rows"], sort=False)
    figure, axes = _panels(len(groups))
    for ax, ((study, rows), runs) in zip(axes, groups, strict=True):
        means = runs.groupby("method", sort=False)["mse"].mean()
        published = [table.get((study, rows, method), np.nan) for method in means.index]
        ax.plot(runs["mse"], runs["method"], "|", color=GREY, alpha=0.6, label="one run")
        ax.plot(means, means.index, "o", color=BLUE, label="mean")
        if table.notna().any():
            ax.plot(
                published, means.index, "x", color=ORANGE, label="published (for auto, the best)"
            )
        ax.set(xscale="log", xlabel="mean squared error")
        ax.set_title(f"{study}, {rows:,} rows", fontsize="medium", loc="right")
        ax.invert_yaxis()
        _plain_log(ax.xaxis)
    return _with_legend(figure, axes[0])


def curves(records: pd.DataFrame) -> Figure:
    """Our curves and the unadjusted one, averaged over the runs, against the truth."""
    groups = records.groupby("study", sort=False)
    figure, axes = _panels(len(groups), 2.6)
    for ax, (study, runs) in zip(axes, groups, strict=True):
        at = runs["at"].iloc[0]
        for method, style in _CURVE_STYLES.items():
            mean = np.mean(runs.loc[runs["method"] == method, "curve"].tolist(), axis=0)
            ax.plot(at, mean, style, color=_COLOURS[method], linewidth=2, label=method)
        ax.plot(at, runs["truth"].iloc[0], "k", linewidth=1, label="truth, or its stand-in")
        ax.set(xlabel="dose", ylabel="mean outcome")
        ax.set_title(str(study), fontsize="medium")
    return _with_legend(figure, axes[0])


def against_rows(records: pd.DataFrame, measures: Sequence[str] = ("mse",)) -> Figure:
    """Measures against the number of rows, on logarithmic axes."""
    figure, axes = _panels(len(measures), 3.3)
    first = records[records["study"] == records["study"].iloc[0]]
    for ax, measure in zip(axes, measures, strict=True):
        # Broken lines and open markers keep series that coincide in sight.
        styles = cycle(["o-", "s--", "D:", "^-", "v--", "x:"])
        for (method, runs), style in zip(first.groupby("method", sort=False), styles, strict=False):
            means, colour = runs.groupby("rows")[measure].mean(), _COLOURS.get(str(method))
            size = 11 if style == "o-" else 6
            ax.loglog(means, style, color=colour, ms=size, lw=2, fillstyle="none", label=method)
        name = {"mse": "mean squared error", "peak_mb": "peak MB"}.get(measure, measure)
        ax.set(xlabel="rows", ylabel=name)
        _plain_log(ax.yaxis)
    return _with_legend(figure, axes[0])


def bandwidths(records: pd.DataFrame) -> Figure:
    means = records.groupby("method", sort=False)["mse"].mean()
    figure, (ax,) = _panels(1, 3.3)
    for role in "AWZ":
        errors = means[means.index.str.startswith(f"{role} x ")]
        ax.loglog(errors.index.str[4:].astype(float), errors, "o-", label=f"kernel of {role}")
    ax.axhline(means["unadjusted"], color=GREY, linestyle="--", label="unadjusted")
    ax.set(xlabel="length, as a multiple of the median heuristic's", ylabel="mean squared error")
    stretches = errors.index.str[4:]
    ax.set_xticks(stretches.astype(float), stretches)
    ax.xaxis.set_minor_locator(ticker.NullLocator())
    _plain_log(ax.yaxis)
    return _with_legend(figure, ax)


def bars(
    summarise: Callable[[pd.DataFrame], pd.DataFrame],
    measures: Sequence[str],
    records: pd.DataFrame,
) -> Figure:
    """One panel a measure, and one bar a row of the summary."""
    table = summarise(records)
    labels = table[[name for name in ("study", "question", "method") if name in table]].agg(
        ": ".join, axis=1
    )
    figure = new_figure(3.5 + 2.4 * len(measures), 1 + 0.3 * len(table))
    axes = figure.subplots(1, len(measures), sharey=True, squeeze=False)[0]
    for ax, measure in zip(axes, measures, strict=True):
        drawn = ax.barh(labels, table[measure], color=BLUE)
        ax.bar_label(
            drawn,
            fmt=lambda x: f"{x:,.0f}" if x >= 100 else f"{x:.3g}",
            padding=2,
            fontsize="small",
        )
        ax.set_xlabel(measure.replace("_", " "))
        ax.margins(x=0.2)
        ax.spines[["top", "right"]].set_visible(False)
    axes[0].invert_yaxis()
    return figure


def known_answers(
    summarise: Callable[[pd.DataFrame], pd.DataFrame], records: pd.DataFrame
) -> Figure:
    """Each method's interval against the study's known answer."""
    groups = summarise(records).groupby("study", sort=False)
    figure, axes = _panels(len(groups), 1.5)
    for ax, (study, table) in zip(axes, groups, strict=True):
        ax.axvline(table["truth"].iloc[0], color="k", linewidth=1, label="the known answer")
        for place, (_, row) in enumerate(table.iterrows()):
            colour, marker = ((ORANGE, "s"), (GREY, "D"), (BLUE, "o"))[place]
            label = "proxcausal" if row["method"] == "auto" else row["method"]
            ax.plot([row["lower"], row["upper"]], [-place, -place], color=colour, linewidth=2)
            ax.plot(row["estimate"], -place, marker, color=colour, label=label)
        ax.set(yticks=[], ylim=(0.5 - len(table), 0.5))
        ax.set_title(str(study), fontsize="medium")
        ax.locator_params(axis="x", nbins=5)
        ax.spines["left"].set_visible(False)
    return _with_legend(figure, axes[0])
