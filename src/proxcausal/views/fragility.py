"""How large each forbidden arrow must be to erase an effect, in words and as a table."""

from typing import Any

import numpy as np
import pandas as pd

from proxcausal._text import figures, printable
from proxcausal.answers.sensitivity import Arrow

_MOST_ROWS = 12


def sentence(arrow: Arrow) -> str:
    (source, target), size = map(repr, arrow.names), arrow.erasing
    if np.isinf(size):
        text = f"No effect of {source} on {target} can erase it and leave the proxies linked."
        if 0 < abs(arrow.unsettling) < np.inf:
            text += f" The interval would reach no effect at {figures(arrow.unsettling)}."
        return text
    cause, effect = f"One unit of {source}", target
    if labels := arrow.labels(arrow.source):
        cause = f"A change in {source} from {labels[0]!r} to {labels[1]!r}"
    if labels := arrow.labels(arrow.target):
        effect = f"the chance that {target} is {labels[1]!r}"
    text = (
        f"{cause} would have to {'raise' if size > 0 else 'lower'} {effect} directly "
        f"by {figures(abs(size))} (standardised: {figures(abs(size) / arrow.unit)})."
    )
    if rival := arrow.rival:
        name, times = rival[0], figures(abs(size) / rival[1])
        text += f" That is {times} times the strength of {name!r}, the best covariate for {target}."
    if arrow.unsettling:
        text += f" The interval would reach no effect at {_against(arrow.unsettling, size)}."
    return text


def _against(size: float, erasing: float) -> str:
    """A wider interval may reach no effect sooner, with an arrow of the other sign."""
    return figures(abs(size)) + " in the other direction" * (size * erasing < 0)


def preamble(arrows: list[Arrow]) -> str:
    return "" if arrows[0].unsettling else ", whose interval already reaches no effect"


def tipping_points(arrows: list[Arrow]) -> list[dict[str, Any]]:
    """None stands for no size at all."""
    return [
        {"source": each.source.name, "target": each.target.name}
        | {name: size if np.isfinite(size) else None for name, size in sizes.items()}
        for each in arrows
        for sizes in [{"estimate": each.erasing, "interval": each.unsettling}]
    ]


def table(arrows: list[Arrow]) -> pd.DataFrame:
    """As text, the weakest arrows first."""
    rows = []
    for arrow in sorted(arrows, key=lambda each: abs(each.erasing) / each.unit)[:_MOST_ROWS]:
        size = arrow.erasing
        row = dict(zip(("Effect of", "On"), map(printable, arrow.names), strict=True))
        for name, each in (("For the estimate", size), ("For the interval", arrow.unsettling)):
            row[name] = figures(each) if np.isfinite(each) else "none"
        if np.isfinite(size):
            row["Standardised"] = figures(size / arrow.unit)
            if rival := arrow.rival:
                row["Against a covariate"] = f"{figures(abs(size) / rival[1])} times {rival[0]!r}"
        rows.append(row)
    return pd.DataFrame(rows).fillna("")
