"""Control outcomes: those that the treatment cannot affect, so that any effect on one is bias.

They are companions of Y (`scores/companions.py`), with its proxies, covariates and tuning. Each
has a table Tₖ, the covariance of its means at a few anchor doses. It is used in ratio to Y's own
table T₀, which carries over Y's allowances for smoothing and for narrow populations:

    Cov = Tₖ × (Y's variance for this effect) / (T₀'s variance for it)
"""

from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, replace
from functools import partial

import numpy as np
from scipy import special, stats

from proxcausal._errors import listing
from proxcausal._text import p_text
from proxcausal._types import Array
from proxcausal.checks.finding import POWER, Finding, Yardstick
from proxcausal.features.design import Design
from proxcausal.features.subgroups import anchor_weights
from proxcausal.methods.backdoor import Unadjusted
from proxcausal.passes.rows import Rows
from proxcausal.passes.shortcuts import Thinning
from proxcausal.passes.steps import Steps, done, together
from proxcausal.scores.companions import Companions, ScoreTerms, look_up, tabulate
from proxcausal.scores.concentration import few_anchors
from proxcausal.scores.covariance import CurveCovariance
from proxcausal.scores.curve import SeparableCurve
from proxcausal.scores.population import Population
from proxcausal.scores.score import Score
from proxcausal.study.outcome import CONTROLS

_CONCERN_BELOW, _FATAL_BELOW = 0.05, 1e-3
# Y's own penalty would flatten a control's plain curve wherever Y's is flat.
_GRADED_PENALTY = 1e-5


@dataclass(frozen=True)
class ControlCurves:
    """On their standardised scales. Outcome 0 is Y, and the control outcomes follow."""

    curve: SeparableCurve
    anchors: Array
    tables: dict[str, Array]  # by slice, (cells, outcomes, anchors, anchors)
    covariance: CurveCovariance  # Y's

    def curve_of(self, outcome: int) -> SeparableCurve:
        levels = {name: each[:, outcome] for name, each in self.curve.levels.items()}
        return replace(self.curve, coefficients=self.curve.coefficients[:, outcome], levels=levels)

    def covariance_of(self, outcome: int, doses: Array, population: Population) -> Array:
        """Of the means at a reference dose and at one other."""
        _, name, cell = look_up(self.tables, self.curve.means, population)
        tables, near = self.tables[name][cell, [0, outcome]], anchor_weights(self.anchors, doses)
        exact, (theirs, own) = self.covariance(doses, population), near @ tables @ near.T
        contrast = np.array([-1.0, 1.0])
        if (tabled := contrast @ theirs @ contrast) > 1e-9 * np.trace(theirs):
            return np.asarray(own * (contrast @ exact @ contrast) / tabled)
        # Both doses fall on one anchor.
        return np.asarray(exact * np.trace(own) / max(np.trace(theirs), 1e-300))


@dataclass(frozen=True)
class Controls:
    adjusted: ControlCurves
    unadjusted: ControlCurves


def fit_controls(design: Design, score: Score, known: CurveCovariance | None) -> Steps[Controls]:
    """``known`` is the score's covariance, if that has been worked out."""
    return Controls(*(yield from together(_curves(design, score, known), _unadjusted(design))))


def _unadjusted(design: Design) -> Steps[ControlCurves]:
    method = Unadjusted() if design.data.few_doses else Unadjusted(lambda1=_GRADED_PENALTY)
    score = (yield from method._steps(design)).score
    assert score is not None
    return (yield from _curves(design, score, None))


def _curves(design: Design, score: Score, known: CurveCovariance | None) -> Steps[ControlCurves]:
    data, anchors = design.data, few_anchors(design.data)
    found, covariance = yield from together(
        Companions.of(data, score, _outcomes, "Control outcomes"),
        done(known) if known else score(design),
    )
    terms = partial(_by_outcome, found.terms(anchors, np.eye(len(anchors))))
    tables = yield from tabulate(data, score.slices, terms, len(found.centre), Thinning())
    return ControlCurves(found.curve, anchors, tables, covariance)


def _outcomes(rows: Rows) -> Array:
    return np.column_stack([rows.y, rows.points[CONTROLS]])


def _by_outcome(terms: Callable[[str, Rows], ScoreTerms], name: str, rows: Rows) -> ScoreTerms:
    values, estimates, corrections = terms(name, rows)
    return ScoreTerms(values.mT, estimates.mT, (each.mT for each in corrections))


def judge_controls(
    names: Sequence[str], p_values: Array, yardstick: Yardstick
) -> Iterator[Finding]:
    """They are tested together (Simes 1986), so that many raise no more false alarms than one."""
    if not names:
        return
    adjusted, order = stats.false_discovery_control(p_values), np.argsort(p_values, kind="stable")
    together_p, count = float(adjusted.min()), len(names)
    which = f"{count} control outcome{'s' * (count > 1)}"
    if together_p >= _CONCERN_BELOW:
        errors = special.ndtri(POWER) - special.ndtri(_CONCERN_BELOW / 2 / count)
        message = (
            f"The treatment shows no effect on the {which} ({p_text(together_p)}). A confounder "
            "that acted on one of them as it does on the outcome would usually be seen if it moved "
            f"the effect by {yardstick.size(errors * yardstick.std_error)}."
        )
        yield Finding("Control outcomes", False, message)
        return
    flagged = [names[k] for k in order if adjusted[k] < _CONCERN_BELOW]
    bias = -special.ndtri(max(p_values.min(), 1e-300) / 2) * yardstick.std_error
    message = (
        f"The treatment seems to affect {listing(flagged, 6)}, which it cannot ({len(flagged)} of "
        f"{which}; {p_text(together_p)}). So some confounding remains. If it acts as strongly on "
        f"the outcome, it moves the effect by about {yardstick.size(bias)}. Look for a proxy or a "
        "covariate that reflects it."
    )
    fatal = together_p < _FATAL_BELOW and yardstick.matters(bias)
    yield Finding("Control outcomes", True, message, "a control outcome shows bias" * bool(fatal))
