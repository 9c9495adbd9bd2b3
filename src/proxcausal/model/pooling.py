"""One model from those of several imputations. Their answers are pooled in `answers`."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import fields, replace
from operator import attrgetter
from typing import Any

from proxcausal._errors import DataError
from proxcausal.model.model import Model
from proxcausal.study.roles import Roles

_SHARED: dict[str, Callable[[Model], Any]] = {
    "method": attrgetter("provenance.settings"),
    **{role.name: attrgetter(f"provenance.roles.{role.name}") for role in fields(Roles)},
    "number of rows": attrgetter("provenance.rows"),
    "number of clusters": attrgetter("provenance.clusters"),
    "kind of outcome": lambda model: model.schema.measure.kind.replace("amount", "number"),
    "event": attrgetter("schema.measure.labels", "schema.measure.competing"),
    "control outcomes' events": lambda model: [k.measure.labels for k in model.schema.controls],
    "horizon": attrgetter("schema.measure.limit"),
    "labels of the treatment": lambda model: [each.levels for each in model.schema["a"].columns],
    "labels of the modifiers": lambda model: [
        each.levels for each in model.schema["x"].columns if each.name in model.modifiers
    ],
}


def check_alike(models: Sequence[Model]) -> None:
    for number, model in enumerate(models, 1):
        if model.imputations:
            raise DataError(f"Fit {number} is already pooled. Pool the fits to all the copies.")
        if (type(model), model.has_rows) != (type(models[0]), models[0].has_rows):
            raise DataError(
                f"Fits 1 and {number} cannot be pooled, since only one of them was saved by an "
                "earlier release or without its rows. Fit that one again."
            )
        for what, read in _SHARED.items():
            if read(model) != read(models[0]):
                raise DataError(
                    f"Fits 1 and {number} differ in their {what}: {read(models[0])} and "
                    f"{read(model)}. Pool only one analysis of copies of one table"
                    f"{', with one horizon=' * (what == 'horizon')}."
                )


def pooled(models: Sequence[Model], missing: Mapping[str, int]) -> Model:
    """The doses to report on, the overlap and the tuning are those of the first."""
    return replace(
        models[0],
        answers=frozenset.intersection(*(model.answers for model in models)),
        imputations=tuple(models),
        missing=dict(missing),
    )
