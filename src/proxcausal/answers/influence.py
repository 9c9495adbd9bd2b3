"""Each row's influence on an effect."""

import numpy as np
import pandas as pd

from proxcausal._errors import DataError
from proxcausal._types import Array
from proxcausal.answers.answer import means
from proxcausal.answers.question import Question
from proxcausal.answers.scales import HAZARD_DIFFERENCE
from proxcausal.checks.refits import CHANGE
from proxcausal.inference.errors import RiskErrors
from proxcausal.inference.row_errors import RowErrors
from proxcausal.model.model import Model

_LEAST_CORRELATION = 0.3  # between two imputations' influence; other people's would have none


def influence(model: Model, question: Question) -> "pd.Series[float]":
    """For one dose and a reference, on the scale's link; with imputations, their mean."""
    model.require_rows()
    if not (model.method and model.method._has_influence):
        raise DataError(
            f"{model.provenance.method} keeps no influence of each row: its standard errors are "
            'worked out in another way. Use method="auto".'
        )
    if question.scale is HAZARD_DIFFERENCE:
        raise DataError(
            "There is no influence on a hazard difference. Use time= (--time) for the risk by a "
            "time, or leave out scale for the mean time."
        )
    first, *others = (_of_one(part, question.recoded(to)) for part, to in model.parts)
    values = np.mean([first.to_numpy(), *(_aligned(each, first) for each in others)], axis=0)
    return pd.Series(values, first.index, float, "influence")


def _aligned(other: "pd.Series[float]", first: "pd.Series[float]") -> Array:
    """By label if two imputations have the same labels, and otherwise by position."""
    if other.index.is_unique and first.index.is_unique and first.index.isin(other.index).all():
        other = other.reindex(first.index)
    values, reference = other.to_numpy(float), first.to_numpy(float)
    if values @ reference < _LEAST_CORRELATION * np.linalg.norm(values) * np.linalg.norm(reference):
        raise DataError(
            "The pooled fits' rows do not line up, so their influence cannot be averaged. Give "
            "every imputed table the same index, or ask each fit for its own."
        )
    return np.asarray(values, np.float64)


def row_errors(model: Model) -> RowErrors:
    errors = model.errors()
    errors = errors.own if isinstance(errors, RiskErrors) else errors
    if not isinstance(errors, RowErrors):
        raise DataError("This fit was saved by an earlier release, without its rows. Fit it again.")
    return errors


def _of_one(model: Model, question: Question) -> "pd.Series[float]":
    doses, population, errors = question.span, question.population, row_errors(model)
    if (found := errors.influence(doses, population)) is None:
        raise DataError(
            "This fit holds only a sample of its rows. For the influence of each, pass the table "
            "that it was fitted to: load(path, data=) (--data)."
        )
    f = means(model, doses, population)
    question.scale.check(f)
    gradient = CHANGE * question.scale.derivative(f) * model.schema.outcome.scale
    (positions, weighted), kept = found, errors.kept
    index = kept.data.names.index() if kept.index is None and kept.data else kept.index
    values = weighted[:, :, 0] @ gradient * model.provenance.rows
    return pd.Series(values, positions if index is None else index[positions], float)
