"""Reading the outcome: its kind, which label marks an event, and any time at risk."""

from collections.abc import Mapping
from dataclasses import dataclass
from functools import partial
from typing import Any, Literal

import numpy as np
import pandas as pd

from proxcausal._errors import DataError, DataWarning, listing, warn
from proxcausal._labels import in_order, plain_label, spelling
from proxcausal._types import Array, Label, Mask
from proxcausal.reading.faults import Fault
from proxcausal.reading.tables import Table
from proxcausal.study.contents import Contents, as_number
from proxcausal.study.roles import Roles

# The key in a row's points for its time and event, or for its exposure, in the data's own units.
AT_RISK = "at risk"

Kind = Literal["number", "amount", "risk", "rate", "time"]

_YES, _NO = {"yes", "y", "true", "t", "1"}, {"no", "n", "false", "f", "0"}
_CENSORED = {"censored", "alive", "living", "survived"}
_MOST_KEPT = 20  # enough for a message
_FLAG = "event_label= (--event-label)"


@dataclass(frozen=True)
class Measure:
    """The curve is the mean of a number, or of an amount that is never negative; or a risk; or a
    count over its exposure; or the mean time up to a horizon.
    """

    kind: Kind = "number"
    labels: tuple[Label, ...] = ()  # of a risk or of a time's event column, the event last
    limit: float | None = None  # the horizon

    @staticmethod
    def of_times(event: str, labels: tuple[Label, ...], events: int) -> "Measure":
        if not events:
            raise DataError(
                f"There are no events: column {event!r} marks every time as censored. If it is "
                f"coded the other way round, say so with {_FLAG}."
            )
        return Measure("time", labels)

    @property
    def range(self) -> tuple[float, float]:
        if self.kind == "number":
            return -float("inf"), float("inf")
        return 0.0, 1.0 if self.kind == "risk" else self.limit or float("inf")

    @property
    def only_its_mean(self) -> bool:
        """Whether a row's value stands for the outcome on average only, and not in its ranks."""
        return self.kind in ("rate", "time")


@dataclass(frozen=True)
class EventCoding:
    """From a column's labels to 1 for the event and 0 for the other."""

    labels: tuple[Label, Label]  # the event last
    codes: dict[Label, float]  # "Yes" and "yes" are both here

    @staticmethod
    def of(table: Table, column: Contents, role: str, stated: Any) -> "EventCoding":
        """``stated`` is the event's label, if the user gave one. This reads the whole column."""
        name = column.name
        seen = {label for part in table.map(partial(_distinct, name)) for label in part}
        found = in_order(seen, column.order)
        groups: dict[object, list[Label]] = {}
        for label in found:
            answer = _answer(label)
            groups.setdefault(label if answer is None else answer, []).append(label)
        if len(groups) > 2:
            raise DataError(_too_many(name, role, found))
        spellings = list(groups.values())
        events = (
            _usual(name, role, spellings) if stated is None else _stated(name, spellings, stated)
        )
        others = [label for label in found if label not in events]
        labels = (others or ["no"])[0], (events or ["yes"])[0]
        if stated is None and role == "outcome" and labels == column.order:
            column.question_order(_FLAG)
        return EventCoding(labels, {label: float(label in events) for label in found})

    def __call__(self, column: "pd.Series[Any]") -> Array:
        """NaN for a missing cell."""
        places, labels = pd.factorize(column)
        codes = [self.codes.get(plain_label(label), np.nan) for label in labels]
        return np.array([*codes, np.nan])[places]


def _distinct(name: str, frame: pd.DataFrame, part: int) -> list[Label]:
    return [plain_label(label) for label in frame[name].dropna().unique()[:_MOST_KEPT]]


def _answer(label: Any) -> bool | None:
    word = spelling(label).strip().lower()
    return True if word in _YES else False if word in _NO else None


def _stated(name: str, spellings: list[list[Label]], stated: Any) -> list[Label]:
    """Labels also arrive as text, from the command line."""
    for variants in spellings:
        if stated in variants or spelling(stated) in map(spelling, variants):
            return variants
    for variants in spellings:
        if _answer(stated) is not None and _answer(stated) == _answer(variants[0]):
            return variants
    raise DataError(
        f"There are no events: column {name!r} holds {listing(each[0] for each in spellings)}, and "
        f"never {stated!r}. Check {_FLAG}."
    )


def _usual(name: str, role: str, spellings: list[list[Label]]) -> list[Label]:
    """A yes; or what is not a no, nor called censored; or else the last label."""
    answers = [_answer(variants[0]) for variants in spellings]
    # Beside another number, such as 2, a 1 is no yes.
    numbered = None in answers and not np.isnan(as_number(spellings[answers.index(None)][0]))
    if True in answers and not numbered:
        return spellings[answers.index(True)]
    others = _NO | _CENSORED if role == "event" else _NO
    plain = [
        variants for variants in spellings if spelling(variants[0]).strip().lower() not in others
    ]
    if len(plain) < len(spellings) or not spellings:
        return plain[0] if plain else []
    if role == "outcome":
        return spellings[-1]
    warn(
        f"In column {name!r}, {spellings[-1][0]!r} was taken for the event, and any other value "
        f"for a censored time. Say which is the event with {_FLAG}.",
        DataWarning,
    )
    return spellings[-1]


def _too_many(name: str, role: str, found: tuple[Label, ...]) -> str:
    if role == "outcome":
        return (
            f"The outcome {name!r} has more than two labels: {listing(found, 5)}. It must hold "
            "numbers, or two labels. Make a yes/no column for the label that matters; or to read "
            "value labels as their codes, use --codes (read_table's codes=)."
        )
    return (
        f"The event column {name!r} has more than two values: {listing(found, 5)}. It must say "
        "only whether each time ended in the event or was censored. Make a yes/no column for the "
        "event that matters."
    )


def event_codings(
    table: Table, roles: Roles, stated: Any, contents: Mapping[str, Contents]
) -> dict[str, EventCoding]:
    """``contents`` are those of any columns that are not stored as numbers."""
    (name,) = roles.event or roles.outcome
    column = contents.get(name, Contents(name))
    if roles.event:
        return {name: EventCoding.of(table, column, "event", stated)}
    # A category of numbers, as an outcome, is those numbers.
    if not (labelled := column.has_words()) and stated is None:
        return {}
    if roles.exposure and not labelled:
        raise DataError("event_label is for two labels, and with exposure the outcome is a count.")
    return {name: EventCoding.of(table, column, "outcome", stated)}


def read_at_risk(
    roles: Roles, frame: pd.DataFrame, numbers: Array, place: int, used: Mask
) -> Array:
    """The time and the event, or the exposure, or no columns. Those last lie at this ``place``."""
    if not (roles.event or roles.exposure):
        return numbers[:, :0]
    if (negative := used & (numbers[:, 0] < 0)).any():
        name, what = roles.outcome[0], "Times" if roles.event else "Counts"
        where = Fault.at(frame[name], negative)
        raise DataError(f"{what} in {name!r} are negative in {where}. Correct those cells.")
    if roles.event:
        return numbers[:, [0, place]]
    if (empty := used & (numbers[:, place] <= 0)).any():
        name = roles.exposure[0]
        raise DataError(
            f"The exposure {name!r} is zero or less in {Fault.at(frame[name], empty)}. A rate "
            "needs some time at risk: correct those cells, or leave those rows out."
        )
    return numbers[:, [place]]
