"""Each control outcome as a model of its own, to which the fit's question can be put."""

from dataclasses import dataclass, replace

import numpy as np

from proxcausal._errors import DataError, listing
from proxcausal._lazy import Lazy
from proxcausal._types import Array
from proxcausal.answers.answer import Answer, answer
from proxcausal.answers.question import Question
from proxcausal.answers.scales import ODDS_RATIO, OF_MEANS, Scale
from proxcausal.checks.controls import ControlCurves
from proxcausal.checks.overlap import Overlap
from proxcausal.model.bounds import Bounds
from proxcausal.model.model import Model
from proxcausal.model.pooling import pooled
from proxcausal.scores.covariance import CurveCovariance
from proxcausal.scores.population import Population
from proxcausal.study.encoding import Control


def control_answers(model: Model, question: Question, *, adjusted: bool = True) -> list[Answer]:
    """For a question about one dose and a reference."""
    model = model.outcome.checked(model)
    _check_scale(model, question.scale)
    places = range(len(model.schema.controls))
    return [answer(_control_model(model, place, adjusted), question) for place in places]


def read_control_scale(name: object) -> Scale:
    """Whatever the outcome itself allows."""
    if not isinstance(name, str) or name not in OF_MEANS:
        raise DataError(
            f"The scale of control outcomes is one of {listing(OF_MEANS)}, not {name!r}."
        )
    return OF_MEANS[name]


def _check_scale(model: Model, scale: Scale) -> None:
    if not (controls := model.schema.controls):
        raise DataError(
            "This fit has no control outcomes. Fit it again, and name some outcomes that the "
            "treatment cannot affect in control_outcomes= (--control-outcomes)."
        )
    read_control_scale(scale.name)
    allowed = ("risk",) if scale is ODDS_RATIO else ("risk", "amount")
    odd = [each.column.name for each in controls if each.measure.kind not in allowed]
    if odd and scale.is_ratio:
        needs = "yes/no" if scale is ODDS_RATIO else "never negative"
        raise DataError(
            f'scale="{scale.name}" needs control outcomes that are {needs}, unlike {listing(odd)}.'
        )


def _control_model(model: Model, place: int, adjusted: bool) -> Model:
    if model.copies:
        return pooled([_control_model(k.model, place, adjusted) for k in model.copies], model.gaps)
    found, control = model.controls(), model.schema.controls[place]
    assert found is not None
    curves = found.adjusted if adjusted else found.unadjusted
    schema = replace(model.schema, outcome=control.column, measure=control.measure)
    rows = float(np.median(model.overlap.effective_rows(model.doses.default)))
    error = _ControlError(curves, 1 + place, control, model.overlap)
    return replace(
        model,
        schema=schema,
        curve=curves.curve_of(1 + place),
        covariance=Lazy.known(CurveCovariance((error,), curves.covariance.concentration)),
        components={},
        bounds=Bounds.of(schema, rows),
    )


@dataclass(frozen=True)
class _ControlError:
    """A risk errs by no less than what one event would add, even in an arm that has none."""

    curves: ControlCurves
    outcome: int
    control: Control
    overlap: Overlap
    sampling = None

    def __call__(self, doses: Array, population: Population) -> Array:
        covariance = self.curves.covariance_of(self.outcome, doses, population)
        if self.control.measure.kind != "risk":
            return covariance
        rows = np.maximum(self.overlap.effective_rows(doses, population), 1.0)
        one_event = 1 / (rows * self.control.column.scale)
        return np.asarray(covariance + np.diag(np.maximum(one_event**2 - np.diag(covariance), 0.0)))
