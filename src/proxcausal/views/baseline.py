"""The first table of a paper, and its balance plot."""

from itertools import pairwise
from typing import TYPE_CHECKING

import numpy as np
import pandas as pd

from proxcausal._errors import DataError, listing
from proxcausal._text import number, printable, relabelled
from proxcausal.answers.baseline import baseline_table, read_baseline
from proxcausal.answers.request import Request
from proxcausal.model.model import Model
from proxcausal.views import phrases
from proxcausal.views.tables import captioned

if TYPE_CHECKING:
    from matplotlib.axes import Axes

MOST_DRAWN = 40
_BALANCED_WITHIN = 0.1  # the usual rule


def baseline(request: Request) -> pd.DataFrame:
    model, population = request.model.checked, request.population
    if population.where:
        raise DataError("The baseline table is of all the rows. Leave out where.")
    found, groups = read_baseline(model), _groups(model)
    weights = "the weights that the estimate puts on the rows"
    if found.borrowed:
        weights = "another method's weights, since this one has none to show"
    largest = " is the largest between two groups, and" * (len(groups) > 2)
    caption = (
        f"Covariates and proxies by {'quartile of ' * (found.edges is not None)}"
        f"{phrases.treatment_name(model)}: the mean and standard deviation, or the share with a "
        f"label. The standardised mean difference (SMD){largest} is given before and after "
        f"applying {weights}, for the effect "
        f"{phrases.among(model, population)}."
    )
    caption += " They are not meant to balance the treatment proxy." * bool(model.strength)
    caption += " Means allow for the sampling weights." * bool(model.provenance.roles.weights)
    caption += " Rows are weighted by their exposure." * bool(model.provenance.roles.exposure)
    caption += " Gaps were imputed." * bool(model.imputations)
    if absorbed := model.schema.absorbed:
        caption += relabelled(
            model.labels, f" The many labels of {listing(absorbed)} are left out."
        )
    table = captioned(
        baseline_table(model, population, groups), caption, 3, None, None, model.labels
    )
    table.attrs["groups"] = dict(zip(groups, found.rows.astype(int).tolist(), strict=True))
    return table


def _groups(model: Model) -> list[str]:
    treatment, edges = model.schema["a"], read_baseline(model).edges
    if edges is None:
        return phrases.dose_labels(treatment.decode(model.doses.default))
    values = treatment.decode(edges[:, None]).iloc[:, 0].to_numpy()
    gap = np.diff(values).min(initial=treatment.columns[0].scale)
    tops = [f"{float(number(value, 10 * gap)):g}" for value in values]
    between = (f"{low} to {high}" for low, high in pairwise(tops))
    return [f"up to {tops[0]}", *between, f"over {tops[-1]}"]


def line_names(table: pd.DataFrame) -> list[str]:
    labels = table.attrs.get("labels", {})
    is_flag = (table["label"] == "1") & ~table["column"].duplicated(keep=False)
    pairs = zip(table["column"], table["label"].mask(is_flag, ""), strict=True)
    return [printable(labels.get(k, k) + f": {label}" * bool(label)) for k, label in pairs]


def draw_balance(ax: "Axes", request: Request) -> None:
    """The columns that differ most, before or after weighting."""
    from proxcausal.views.style import BLUE, GREY, ORANGE, VERBATIM

    table = baseline(request)
    sizes = table[["smd", "weighted_smd"]].abs()
    drawn = sizes.loc[sizes.max(axis=1).nlargest(MOST_DRAWN).index].sort_values("smd")
    names, y = np.array(line_names(table))[drawn.index], np.arange(len(drawn))
    marks = np.where(table["role"][drawn.index] == "treatment proxy", " (treatment proxy)", "")
    ax.axvline(0, color="black", linewidth=0.8)
    ax.axvline(_BALANCED_WITHIN, color=GREY, linestyle=":")
    ax.plot(drawn["smd"], y, "D", color=ORANGE, fillstyle="none", label="before weighting")
    ax.plot(drawn["weighted_smd"], y, "o", color=BLUE, label="after")
    ticks = [
        (name if len(name) < 32 else f"{name[:15]}…{name[-15:]}") + mark
        for name, mark in zip(names, marks, strict=True)
    ]
    ax.set_yticks(y, ticks, fontsize="small", **VERBATIM)
    ax.set_ylim(-0.7, len(y) - 0.3)
    which = f"\nthe largest {len(drawn)} of {len(table)}" * (len(drawn) < len(table))
    ax.set_xlabel(f"absolute standardised\nmean difference{which}")
    ax.legend(loc="lower right", bbox_to_anchor=(1, 1), ncols=2, frameon=False, fontsize="small")
    ax.tick_params(axis="y", length=0)
    ax.spines[["top", "right", "left"]].set_visible(False)
