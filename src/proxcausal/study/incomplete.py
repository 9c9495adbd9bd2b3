"""Which rows are incomplete: by arm, and by whether they ended in the event."""

from collections import Counter
from dataclasses import dataclass
from itertools import product

import numpy as np
import pandas as pd

from proxcausal._labels import FEW_VALUES, in_order, plain_label
from proxcausal._text import series
from proxcausal._types import Label
from proxcausal.study.cells import CellReader, Cells

_GLANCED = 100
_FEWEST_CENSORED = 5
_STATUSES = "censored", "event", "blank"


@dataclass(frozen=True)
class Losses:
    """Counts of rows under (a label, whether they were lost)."""

    arms: Counter[tuple[Label, bool]] | None  # None for a treatment of many values
    ended: Counter[tuple[str, bool]]  # by status. Lost here means for want of a time.

    @staticmethod
    def of(reader: CellReader, frame: pd.DataFrame, cells: Cells) -> "Losses":
        roles, arms, ended = reader.roles, None, Counter[tuple[str, bool]]()
        column, lost = frame[roles.treatment[0]], cells.lacking(cells.missing)
        if len(roles.treatment) == 1 and column.iloc[:_GLANCED].nunique() <= FEW_VALUES:
            codes, labels = pd.factorize(column)
            counts = np.bincount(2 * codes + lost + 2, minlength=2 * len(labels) + 2)[2:].tolist()
            arms = Counter[tuple[Label, bool]]()
            for place, label in enumerate(map(plain_label, labels.tolist()[: FEW_VALUES + 1])):
                arms.update({(label, k): counts[2 * place + k] for k in (False, True)})
        for name in roles.event:
            status = np.nan_to_num(reader.events[name](frame[name]).clip(max=1), nan=2).astype(int)
            counts = np.bincount(2 * status + cells.lacking(roles.outcome), minlength=6).tolist()
            ended.update(dict(zip(product(_STATUSES, (False, True)), counts, strict=True)))
        return Losses(arms, ended)

    def __add__(self, other: "Losses") -> "Losses":
        arms = None if self.arms is None or other.arms is None else self.arms + other.arms
        few = len(arms or ()) <= 2 * FEW_VALUES + 2
        return Losses(arms if few else None, self.ended + other.ended)

    def by_arm(self, treatment: str) -> str:
        """A sentence, or nothing."""
        arms = self.arms or Counter()
        labels = in_order({label for label, _ in arms})
        if len(labels) > FEW_VALUES or not any(arms[label, True] for label in labels):
            return ""
        counts = [
            f"{arms[k, True]:,} of {arms[k, True] + arms[k, False]:,} with {treatment} = {k!r}"
            for k in labels
        ]
        return f" By arm, that is {series(counts)}."

    def censoring(self) -> str:
        """A sentence, if the rows that lack a time or a status are mostly the censored ones."""
        rows = {k: self.ended[k, False] + self.ended[k, True] for k in _STATUSES}
        lost = {k: self.ended[k, True] / max(rows[k], 1) for k in _STATUSES}
        if rows["blank"] >= _FEWEST_CENSORED and not rows["censored"]:
            sign = "every row whose status is not blank ended in an event"
        elif (
            self.ended["censored", True] >= _FEWEST_CENSORED
            and lost["censored"] > 2 * lost["event"] + 0.05
        ):
            sign = (
                f"{lost['censored']:.0%} of them have no time, and {lost['event']:.0%} of the rest"
            )
        else:
            return ""
        return (
            f" The gaps are in the censored rows: {sign}. Without those rows survival looks too "
            "short. Give each the time at which follow-up ended, and mark it as censored."
        )
