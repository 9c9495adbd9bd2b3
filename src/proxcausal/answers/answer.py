"""An answer is estimates with their covariance, and the question that they answer."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import partial

import numpy as np
import pandas as pd
from scipy import sparse

from proxcausal._errors import DataError, ExtrapolationWarning, warn
from proxcausal._types import Array, Mask
from proxcausal.answers.intervals import (
    allowing_for_units,
    band_multiplier,
    p_values,
    pointwise_multiplier,
)
from proxcausal.answers.question import Question
from proxcausal.answers.scales import DIFFERENCE
from proxcausal.model.copies import spread
from proxcausal.model.doses import differs
from proxcausal.model.model import Model
from proxcausal.scores.concentration import FEWEST_UNITS
from proxcausal.scores.curve import Curve
from proxcausal.scores.population import Population

_DOSES_AT_ONCE = 4096
_SLOPE_STEP = 0.002  # as a share of the default doses' range

_Limits = Callable[[Array, Array], tuple[Array, Array]]  # from standard errors and multipliers


@dataclass(frozen=True)
class Effect:
    """The mean outcome at one dose against that at another, with its interval.

    For a ratio or an odds ratio, ``std_error`` is that of its logarithm.
    """

    estimate: float
    std_error: float
    lower: float
    upper: float
    level: float
    p_value: float
    scale: str


@dataclass(frozen=True)
class Answer:
    """One estimate a dose of the question."""

    question: Question
    linked: Array  # the estimates, on the link of the question's scale
    covariance: Array  # of those, (doses, doses)
    supported: Mask
    units: Array | None  # the effective rows or clusters behind each, where the model knows
    clusters: int
    seed: int
    held: _Limits | None  # if the limits are kept within bounds
    imputed: Array  # the share of each variance that imputing gaps adds

    @property
    def estimate(self) -> Array:
        return self.question.scale.inverse(self.linked)

    @property
    def std_error(self) -> Array:
        """On the scale's link."""
        errors: Array = np.sqrt(np.maximum(np.diag(self.covariance), 0.0))
        return errors

    def interval(self) -> tuple[Array, Array]:
        """Lower and upper limits that hold for one dose at a time."""
        return self._limits(pointwise_multiplier(self.question.level, self.clusters))

    def band(self) -> tuple[Array, Array]:
        """Lower and upper limits that hold for all the doses at once."""
        level = self.question.level
        return self._limits(band_multiplier(self.covariance, level, self.clusters, self.seed))

    @property
    def p_value(self) -> Array:
        """Of no effect."""
        ratios = self.linked / np.maximum(self.std_error, 1e-300)
        return p_values(ratios, self.clusters, self.units)

    def table(self, *, band: bool = True) -> pd.DataFrame:
        """Doses, estimates and intervals; an effect's p-value or a curve's band; and support."""
        columns: dict[str, Array | Mask] = {"estimate": self.estimate, "std_error": self.std_error}
        columns["lower"], columns["upper"] = self.interval()
        if self.question.reference:
            columns["p_value"] = self.p_value
        elif band:
            columns["band_lower"], columns["band_upper"] = self.band()
        return self.question.doses.beside(columns | {"supported": self.supported})

    def effect(self) -> Effect:
        """The answer to a question about one dose and a reference."""
        numbers = (self.estimate, self.std_error, *self.interval(), self.p_value)
        estimate, std_error, lower, upper, p_value = (each.item() for each in numbers)
        question = self.question
        return Effect(
            estimate, std_error, lower, upper, question.level, p_value, question.scale.name
        )

    def multipliers(self, multiplier: float) -> Array:
        """For each estimate, allowing for how few units it rests on."""
        if self.units is None:
            return np.full(len(self.linked), multiplier)
        return allowing_for_units(multiplier, self.clusters, self.units)

    def _limits(self, multiplier: float) -> tuple[Array, Array]:
        z, inverse = self.multipliers(multiplier), self.question.scale.inverse
        if self.held:
            lower, upper = self.held(self.std_error, z)
            return np.minimum(lower, self.linked), np.maximum(upper, self.linked)
        margin = z * self.std_error
        return inverse(self.linked - margin), inverse(self.linked + margin)


def answer(model: Model, question: Question) -> Answer:
    asked, reference, population = question.doses, question.reference, question.population
    linked, covariance, imputed = _estimates(model, question)
    supported = model.overlap.supports(asked.encoded, population) & asked.inside
    supported &= model.outcome.supports(asked.encoded)
    if reference:
        supported &= model.overlap.supports(reference.encoded, population) & reference.inside
        supported &= model.outcome.supports(reference.encoded)
        # A dose against itself has no error but rounding.
        moved = differs(asked.encoded, reference.encoded)
        linked, covariance = linked * moved, covariance * np.outer(moved, moved)
    units, provenance = effective_units(model, question), model.provenance
    if units is not None:
        supported &= units >= FEWEST_UNITS
    if model.copies:
        units = _allowing_for_copies(units, imputed, len(model.copies))
    clusters, seed, held = provenance.clusters, provenance.seed, _held(model, question, linked)
    return Answer(question, linked, covariance, supported, units, clusters, seed, held, imputed)


def _estimates(model: Model, question: Question) -> tuple[Array, Array, Array]:
    """On the scale's link, with their covariance and the share of each variance that gaps add."""
    if not model.copies:
        linked, covariance = (question.scale.estimates or _of_means)(model, question)
        return linked, covariance, np.zeros(len(linked))
    each, covariance = [], np.zeros((1, 1))
    for copy in model.copies:
        linked, within, _ = _estimates(copy.model, question.of_copy(copy))
        each.append(linked)
        covariance = covariance + within / len(model.copies)
    between = spread(np.array(each))
    covariance += between.T @ between
    imputed = np.square(between).sum(axis=0) / np.maximum(np.diag(covariance), 1e-300)
    return np.mean(each, axis=0), covariance, imputed


def _allowing_for_copies(units: Array | None, imputed: Array, copies: int) -> Array:
    """The spread of m copies has m − 1 degrees of freedom (Barnard and Rubin 1999)."""
    own = 1e12 if units is None else np.maximum(units - 1, 1.0)
    return np.asarray(
        1 + 1 / (imputed**2 / (copies - 1) + 1 / (own * np.maximum(1 - imputed, 1 / own)))
    )


def _of_means(model: Model, question: Question) -> tuple[Array, Array]:
    """With f the means, V their covariance and g the link, the estimates are C g(f).

    C is the identity, or subtracts the reference, or takes central differences. By the delta method
    their covariance is J V Jᵀ, with J = C diag(g′(f)).
    """
    (doses, contrast), scale = _contrast(model, question), question.scale
    f = bounded_means(model, doses, question.population)
    scale.check(f)
    slope = scale.derivative(f) * model.schema.outcome.scale
    covariance = model.covariance()(doses, question.population) * np.outer(slope, slope)
    return contrast @ scale.link(f), contrast @ (contrast @ covariance).T


def _held(model: Model, question: Question, linked: Array) -> _Limits | None:
    bounds, doses, population = model.bounds, question.doses.encoded, question.population
    if bounds is None or question.slope or question.scale is not DIFFERENCE:
        return None
    if question.reference:
        return partial(bounds.difference_limits, linked)
    rows = model.overlap.effective_rows(doses, population)
    return partial(bounds.limits, means(model, model.curve, doses, population), rows=rows)


def _contrast(model: Model, question: Question) -> tuple[Array, sparse.csr_array]:
    """The doses at which f is needed, and C."""
    doses, treatment = question.doses.encoded, model.schema["a"]
    each = sparse.eye_array(len(doses))
    if question.reference:
        first = sparse.csr_array(np.full((len(doses), 1), -1.0))
        return question.span, sparse.csr_array(sparse.hstack([first, each]))
    if not question.slope:
        return doses, sparse.csr_array(each)
    if len(treatment.columns) > 1 or treatment.labelled or len(model.doses.default) < 3:
        raise DataError("A slope needs one graded treatment column. Use effects() for this one.")
    step = _SLOPE_STEP * float(np.ptp(model.doses.default))
    differences = sparse.hstack([-each, each]) / (2 * step * treatment.columns[0].scale)
    return np.vstack([doses - step, doses + step]), sparse.csr_array(differences)


def effective_units(model: Model, question: Question) -> Array | None:
    concentration, reference = model.covariance().concentration, question.reference
    if concentration is None:
        return None
    concentration = concentration.given(question.population.given)
    units = concentration.units(question.doses.encoded, reference.encoded if reference else None)
    return units * model.overlap.unit_share(question.population.where)


def check_range(model: Model, values: Array) -> None:
    """Warn of means, or their limits, that the outcome cannot have."""
    (low, high), method = model.schema.measure.range, model.provenance.method
    slack = 1e-9 * model.schema.outcome.scale
    if len(outside := values[(values < low - slack) | (values > high + slack)]):
        allowed = "be negative" if np.isinf(high) else f"lie outside 0 to {high:g}"
        worst = outside[np.abs(outside - model.schema.outcome.centre).argmax()]
        warn(
            f"A {model.outcome.noun} cannot {allowed}, but an estimate or limit of {method} is "
            f'{worst:.3g}. method="auto" stays within the range.',
            ExtrapolationWarning,
        )


def bounded_means(model: Model, doses: Array, population: Population) -> Array:
    """The model's own curve, held within any bounds."""
    if model.copies:
        each = (
            bounded_means(k.model, k.doses(doses), k.population(population)) for k in model.copies
        )
        return np.asarray(sum(each) / len(model.copies))
    values = means(model, model.curve, doses, population)
    return model.bounds(values) if model.bounds else values


def means(model: Model, curve: Curve, doses: Array, population: Population) -> Array:
    """One of the model's curves, in the outcome's own units. This needs no pass over the data."""
    starts, outcome = range(0, len(doses), _DOSES_AT_ONCE), model.schema.outcome
    values = np.concatenate([curve(doses[i : i + _DOSES_AT_ONCE], population) for i in starts])
    return values * outcome.scale + outcome.centre
