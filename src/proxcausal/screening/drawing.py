"""The effect under every sound choice, above a chart of which column took which side."""

import numpy as np
import pandas as pd
from matplotlib.axes import Axes
from matplotlib.colors import ListedColormap

from proxcausal._text import printable
from proxcausal.views.style import BLUE, GREY, ORANGE, VERBATIM, fitted

_PALE = "#d5d9df"


def draw_choices(ax: Axes, choices: pd.DataFrame, labels: dict[str, str]) -> None:
    table, x = choices.sort_values("estimate", kind="stable"), np.arange(len(choices))
    chosen, width = table["chosen"].to_numpy(), min(2.0, 150 / len(x))
    ax.axhline(0, color="black", linewidth=0.8)
    ax.vlines(x, table["lower"], table["upper"], colors=GREY, linewidth=width)
    ax.plot(x, table["estimate"], "o", color=BLUE, markersize=1 + 2 * width)
    ax.vlines(x[chosen], table["lower"][chosen], table["upper"][chosen], colors=ORANGE, linewidth=2)
    ax.plot(x[chosen], table["estimate"][chosen], "o", color=ORANGE, label="the chosen split")
    ax.set(xlim=(-0.5, len(x) - 0.5), xticks=[])
    ax.legend(loc="lower center", bbox_to_anchor=(0.5, 1), frameon=False)
    ax.spines[["top", "right"]].set_visible(False)

    names = [*choices["treatment_proxy"].iloc[0], *choices["outcome_proxy"].iloc[0]]
    # The chart takes the foot of the axes, and the effects keep to the rest.
    height, (low, high) = min(0.035 * len(names), 0.6), ax.get_ylim()
    ax.set_yticks([tick for tick in ax.get_yticks() if low <= tick <= high])
    ax.set_ylim(high - (high - low) / (1 - height), high)
    inches = (1 - height) * ax.bbox.height / ax.figure.dpi
    ax.set_ylabel(
        fitted(choices.attrs["subject"], inches), y=(1 + height) / 2, labelpad=18, **VERBATIM
    )
    ax.set_xlabel("each sound split: treatment proxy dark, outcome proxy pale")
    chart = ax.inset_axes((0, 0, 1, height))
    on_z = [[name in side for side in table["treatment_proxy"]] for name in names]
    colours = ListedColormap([_PALE, BLUE])
    chart.imshow(on_z, colours, vmin=0, vmax=1, aspect="auto", interpolation="nearest")
    size = "small" if len(names) < 16 else "xx-small"
    shown = [printable(labels.get(name, name)) for name in names]
    chart.set_yticks(range(len(names)), shown, fontsize=size, **VERBATIM)
    chart.set_xticks([])
