"""Each row's influence on an effect."""

from typing import Any

import numpy as np
import pandas as pd

from proxcausal._errors import DataError
from proxcausal._types import Array, Indices
from proxcausal.answers.answer import means
from proxcausal.answers.question import Question
from proxcausal.answers.scales import HAZARD_DIFFERENCE
from proxcausal.checks.refits import CHANGE
from proxcausal.inference.errors import RiskErrors
from proxcausal.inference.row_errors import RowErrors
from proxcausal.model.model import Model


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
    each = [_of_one(part, question.recoded(to)) for part, to in model.parts]
    positions, kept = each[0][0], row_errors(model).kept
    if any(not np.array_equal(own, positions) for own, _ in each):
        raise DataError("The pooled fits used different rows, so their influence does not line up.")
    index: pd.Index[Any] | None = kept.index
    index = kept.data.names.index() if index is None and kept.data else index
    values = np.mean([own for _, own in each], axis=0)
    return pd.Series(values, positions if index is None else index[positions], float, "influence")


def row_errors(model: Model) -> RowErrors:
    errors = model.errors()
    errors = errors.own if isinstance(errors, RiskErrors) else errors
    if not isinstance(errors, RowErrors):
        raise DataError("This fit was saved by an earlier release, without its rows. Fit it again.")
    return errors


def _of_one(model: Model, question: Question) -> tuple[Indices, Array]:
    doses, population = question.span, question.population
    if (found := row_errors(model).influence(doses, population)) is None:
        raise DataError(
            "This fit holds only a sample of its rows. For the influence of each, pass the table "
            "that it was fitted to: load(path, data=) (--data)."
        )
    f = means(model, doses, population)
    question.scale.check(f)
    gradient = CHANGE * question.scale.derivative(f) * model.schema.outcome.scale
    return found[0], found[1][:, :, 0] @ gradient * model.provenance.rows
