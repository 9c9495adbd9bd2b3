"""The same question, put to the fit's components and to simpler methods."""

from collections.abc import Mapping
from contextlib import suppress
from dataclasses import asdict, replace

import numpy as np
import pandas as pd

from proxcausal._catalogue import METHODS
from proxcausal._errors import DataError
from proxcausal._lazy import Lazy
from proxcausal.answers.answer import answer, bounded_means, means
from proxcausal.answers.question import Question
from proxcausal.methods.registry import as_method
from proxcausal.model.model import Model
from proxcausal.scores.curve import Curve


def compare(model: Model, question: Question) -> pd.DataFrame:
    """The means, one column a method."""
    curves = _able({**model.components, **model.comparisons()}, question)
    doses, curves = question.doses, {model.provenance.method: model.curve} | curves
    columns = {k: means(model, c, doses.encoded, question.population) for k, c in curves.items()}
    if bounds := model.bounds:
        columns |= {
            k: bounds(values) for k, values in columns.items() if as_method(k)._keeps_bounds
        }
    columns[model.provenance.method] = bounded_means(model, doses.encoded, question.population)
    return doses.beside(columns)


def compare_effects(model: Model, question: Question) -> pd.DataFrame:
    """One effect, one row a method. A fit saved without the others' covariances has no limits."""
    rows = {model.provenance.method: asdict(answer(model, question).effect())}
    covariances, scale = model.comparison_covariances(), question.scale
    others = {} if scale.estimates else _able(model.comparisons(), question)
    for name, curve in reversed(others.items()):
        with suppress(DataError):  # Its means may be out of the scale's reach.
            if name in covariances:
                covariance = Lazy.known(covariances[name])
                other = replace(model, curve=curve, covariance=covariance, bounds=None, copies=())
                rows[name] = asdict(answer(other, question).effect())
            else:
                scale.check(both := means(model, curve, question.span, question.population))
                rows[name] = {"estimate": scale.inverse(np.diff(scale.link(both))).item()}
    table = pd.DataFrame([{"method": name} | row for name, row in rows.items()])
    return table[["method", "estimate", "std_error", "lower", "upper"]]


def _able(curves: Mapping[str, Curve], question: Question) -> dict[str, Curve]:
    if question.population.where is None:
        return dict(curves)
    return {k: c for k, c in curves.items() if k in METHODS and "where" in as_method(k)._answers}
