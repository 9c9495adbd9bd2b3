"""Which rows have gaps: by arm, and by whether they ended in the event."""

from collections import Counter
from dataclasses import dataclass

import numpy as np
import pandas as pd

from proxcausal._labels import in_order, plain_label
from proxcausal._text import series
from proxcausal._types import Label
from proxcausal.study.cells import CellReader, Cells

_MOST_ARMS, _GLANCED = 12, 100
_FEWEST_CENSORED = 5


@dataclass(frozen=True)
class Losses:
    """Counts of rows under (a label, whether they were lost)."""

    arms: Counter[tuple[Label, bool]] | None  # None for a treatment of many values
    ended: Counter[tuple[bool, bool]]  # Lost here means for want of a time or of its status.

    @staticmethod
    def of(reader: CellReader, frame: pd.DataFrame, cells: Cells) -> "Losses":
        roles, arms, ended = reader.roles, None, Counter[tuple[bool, bool]]()
        column, lost = frame[roles.treatment[0]], cells.lacking(cells.gaps)
        if len(roles.treatment) == 1 and column.iloc[:_GLANCED].nunique() <= _MOST_ARMS:
            codes, labels = pd.factorize(column)
            counts = np.bincount(2 * codes + lost + 2, minlength=2 * len(labels) + 2)[2:].tolist()
            arms = Counter[tuple[Label, bool]]()
            for place, label in enumerate(map(plain_label, labels.tolist()[: _MOST_ARMS + 1])):
                arms.update({(label, k): counts[2 * place + k] for k in (False, True)})
        for name in roles.event:
            events, untimed = (
                reader.events[name](frame[name]) > 0,
                cells.lacking([name, *roles.outcome]),
            )
            counts = np.bincount(2 * events + untimed, minlength=4).tolist()
            ended.update({(k > 1, k % 2 == 1): count for k, count in enumerate(counts)})
        return Losses(arms, ended)

    def __add__(self, other: "Losses") -> "Losses":
        arms = None if self.arms is None or other.arms is None else self.arms + other.arms
        return Losses(
            arms if len(arms or ()) <= 2 * _MOST_ARMS + 2 else None, self.ended + other.ended
        )

    def by_arm(self, treatment: str) -> str:
        """A sentence, or nothing."""
        arms = self.arms or Counter()
        labels = in_order({label for label, _ in arms})
        if len(labels) > _MOST_ARMS or not any(arms[label, True] for label in labels):
            return ""
        counts = [
            f"{arms[k, True]:,} of {arms[k, True] + arms[k, False]:,} with {treatment} = {k!r}"
            for k in labels
        ]
        return f" By arm, that is {series(counts)}."

    def censoring(self) -> str:
        """A sentence, if the rows that lack a time or a status are mostly the censored ones."""
        ended = self.ended
        others, events = (
            ended[k, True] / max(ended[k, True] + ended[k, False], 1) for k in (False, True)
        )
        if ended[False, True] < _FEWEST_CENSORED or others < 2 * events + 0.05:
            return ""
        return (
            f" They are the censored rows: {others:.0%} of those with no recorded event, against "
            f"{events:.0%} of those with one. Without them survival looks far too short. Give each "
            "the time at which follow-up ended, and mark it as censored."
        )
