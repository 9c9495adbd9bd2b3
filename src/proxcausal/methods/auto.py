"""The default: the outcome bridge, corrected by the treatment bridge as far as noise allows."""

from dataclasses import dataclass, field, replace
from functools import partial
from typing import ClassVar

import numpy as np

from proxcausal._errors import DataError
from proxcausal._types import Array
from proxcausal.data.dataset import Dataset
from proxcausal.data.rows import Rows
from proxcausal.kernels.features import Features
from proxcausal.methods.base import Estimate, LowRankMethod
from proxcausal.methods.bridge_curve import BridgeCurve
from proxcausal.methods.outcome_bridge import fit_outcome_bridge
from proxcausal.methods.treatment_bridge import TreatmentBridge, named_penalties
from proxcausal.regression.ridge import cross_sum, gram_sum, ridge_inverse
from proxcausal.regression.spread import (
    Influence,
    Wobble,
    score_covariance,
    score_sums,
    square_root,
)
from proxcausal.regression.surface import Population, Surface, Terms

_GIVEN_ANCHORS = 12
_NOISE_MARGIN = 2.0  # A correction counts once its mean square is this many times its noise's.


@dataclass(frozen=True)
class Corrected:
    """A curve plus its correction."""

    curve: Surface
    correction: Surface

    def __call__(self, doses: Array, given: Array | None = None) -> Array:
        return self.curve(doses, given) + self.correction(doses, given)


@dataclass(frozen=True, kw_only=True)
class Auto(LowRankMethod):
    """The doubly robust default. It needs no settings.

    Parameters
    ----------
    proxy_variance_cap : float
        The most prior variance of the outcome bridge's coefficients on W, with the outcome
        standardised. The cap keeps a weak proxy from magnifying noise.
    treatment_bridge : TreatmentBridge
        The bridge behind the correction.
    rank : int or "full", optional
        The budget of features for both bridges. By default it is chosen from the data.
    """

    name: ClassVar[str] = "auto"

    proxy_variance_cap: float = 0.3
    treatment_bridge: TreatmentBridge = field(default_factory=TreatmentBridge)

    def __post_init__(self) -> None:
        super().__post_init__()
        if not self.proxy_variance_cap > 0:
            raise DataError(
                f"proxy_variance_cap must be positive, not {self.proxy_variance_cap!r}."
            )

    def _pilot_rows(self, rows: int) -> int:
        return max(super()._pilot_rows(rows), self.treatment_bridge._pilot_rows(rows))

    def _fit(self, data: Dataset) -> Estimate:
        outcome, capped = fit_outcome_bridge(data, self._rank(data.rows), self.proxy_variance_cap)
        method = replace(self.treatment_bridge, rank=self.treatment_bridge.rank or self.rank)
        plan, treatment = method._fit_bridge(data)
        wobble = _correction(data, outcome, treatment, plan.lambda3.value)
        return Estimate(
            curve=Corrected(outcome.surface, wobble.surface),
            errors=replace(outcome, others=(*outcome.others, wobble)),
            penalties=named_penalties(plan),
            components={"outcome-bridge": outcome.surface, "treatment-bridge": treatment},
            capped=capped,
        )


def _correction(
    data: Dataset, outcome: Influence, treatment: BridgeCurve, lambda3: float
) -> Wobble:
    """E[φ(Z, a)(Y − h(W, a)) | A = a], shrunk by its noise, with the noise that is left."""
    given = outcome.surface.population.given.leading(_GIVEN_ANCHORS)
    populations = [None, *given.landmarks["a"][:, None]]
    bridges = np.hstack([treatment.coefficients(population) for population in populations])
    summand = partial(
        _correction_sums, outcome, treatment.dose, treatment.proxy.then(bridges), data.groups
    )
    gram, cross, squares, scores = data.total(summand, "Correction")

    smoother = ridge_inverse(gram, data.rows * lambda3)
    raw = smoother @ cross
    covariance = smoother @ score_covariance(scores, data.groups) @ smoother
    noise = np.sum(covariance * gram) * squares / max(squares[0], 1e-300)
    signal = np.maximum(np.sum(raw * (gram @ raw), axis=0), 1e-300)
    strength = np.maximum(1 - _NOISE_MARGIN * noise / signal, 0.0)

    table = (raw * strength).T
    means = np.vstack([table[:1], given.whitener.T @ (table[1:] - table[:1])])
    index = np.arange(treatment.dose.rank)
    population = Population(given, means, np.zeros((len(means), len(means))))
    surface = Surface(Terms((treatment.dose,), index, index), population, np.ones(len(index)))
    errors = strength[0] * square_root(covariance)
    return Wobble(surface, np.zeros_like(errors), errors)


def _correction_sums(
    outcome: Influence, dose_features: Features, bridges: Features, groups: int, rows: Rows
) -> tuple[Array, Array, Array, Array]:
    dose = dose_features(rows.points)
    by_population = bridges(rows.points).reshape(len(rows), -1, dose.shape[1])
    weighted = (by_population @ dose[:, :, None])[..., 0]
    weighted *= outcome.residual(rows, outcome.unit(rows.points))[:, None]
    return (
        gram_sum(dose, rows.weight),
        cross_sum(dose, weighted, rows.weight),
        rows.weight @ np.square(weighted),
        score_sums(dose * weighted[:, :1], rows, groups),
    )
