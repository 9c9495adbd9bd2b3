"""The questions that summaries and reports ask when the user names no doses."""

import math

import pandas as pd

from proxcausal._types import Array
from proxcausal.answers.question import Question, read_doses
from proxcausal.model.model import Model


def headline_effect(model: Model) -> Question:
    """From the lower quartile to the upper, or from the first level to the last."""
    doses = _readable(model, model.doses.headline)
    return Question(read_doses(model, doses[1:]), reference=read_doses(model, doses[:1]))


def key_curve(model: Model) -> Question:
    """The curve at a few doses that span the data, in order."""
    doses = _readable(model, model.doses.key)
    ordered = doses if model.doses.discrete else doses.sort_values(doses.columns[0])
    return Question(read_doses(model, ordered))


def key_effects(model: Model) -> Question:
    """From the reference to each key dose. The reference is the first of them."""
    doses = _readable(model, model.doses.key)
    return Question(read_doses(model, doses), reference=read_doses(model, doses[:1]))


def _readable(model: Model, doses: Array) -> pd.DataFrame:
    """Doses in their own units. Quantiles are rounded to a hundredth of the headline's span."""
    treatment = model.schema["a"]
    table = treatment.decode(doses)
    if model.doses.discrete:
        return table
    (column,) = treatment.columns
    low, high = model.doses.headline[:, 0]
    decimals = 2 - math.floor(math.log10((high - low) * column.scale))
    # As in tables, very large or small doses keep four figures.
    style = f".{max(decimals, 0)}f" if -9 < decimals < 9 else ".4g"
    return table.map(lambda dose: float(format(dose, style)) + 0.0).clip(column.low, column.high)
