"""The doubly robust correction to an outcome bridge h, from a treatment bridge φ.

By the paper's Theorem 3.4, with r = Y − h(W, X, A) in Y's place, the curve that h gives is off by

    E[φ(Z, X, a) r | A = a]

That is estimated by ridge regression on the dose's p features D: γ = (DᵀD + nλ₃)⁻¹ Dᵀ(φ r). It is
then multiplied by s = max(0, 1 − 2 noise / signal), where signal = γᵀDᵀDγ, and noise =
tr(DᵀD Var γ) is what the signal would be on average if h were right.
"""

from functools import partial
from typing import NamedTuple

import numpy as np

from proxcausal._types import Array
from proxcausal.curves.averaging import AdjusterMeans
from proxcausal.curves.covariance import ParameterError
from proxcausal.curves.curve import EVERYONE, Population
from proxcausal.curves.influence import Influence
from proxcausal.curves.separable import SeparableCurve, Terms
from proxcausal.data.dataset import Dataset
from proxcausal.data.rows import Rows
from proxcausal.kernels.nystrom import Features
from proxcausal.methods.treatment_bridge.curve import BridgeCurve
from proxcausal.regression.ridge import RegressionSums, ridge_inverse
from proxcausal.regression.sandwich import score_covariance, score_sums, square_root

_GIVEN_ANCHORS = 12
_NOISE_MARGIN = 2.0  # A correction counts once its mean square is this many times its noise's.


class _Sums(NamedTuple):
    regression: RegressionSums  # of φ r on the dose, with one target a population
    scores: Array  # for everyone


def correct(
    data: Dataset, outcome: Influence, treatment: BridgeCurve, lambda3: float
) -> tuple[ParameterError, float]:
    """The correction sγ as a curve, with its covariance s² Var γ; and everyone's s.

    It is worked out for everyone and for those at a few doses, and interpolated between them.
    """
    received = outcome.curve.means.received.leading(_GIVEN_ANCHORS)
    populations = [EVERYONE, *(Population(dose[None]) for dose in received.landmarks["a"])]
    bridges = np.hstack([treatment.coefficients(population) for population in populations])
    summand = partial(_sums, outcome, treatment.dose, treatment.proxy.then(bridges), data.groups)
    sums = data.total(summand, "Correction")
    gram, squares = sums.regression.gram, sums.regression.squares

    smoother = ridge_inverse(gram, data.rows * lambda3)
    gamma = smoother @ sums.regression.cross  # (p, populations)
    covariance = smoother @ score_covariance(sums.scores, data.groups) @ smoother
    # The other populations' noise is everyone's, scaled by the size of their φ r.
    noise = np.sum(covariance * gram) * squares / max(squares[0], 1e-300)
    signal = np.maximum(np.sum(gamma * (gram @ gamma), axis=0), 1e-300)
    s = np.maximum(1 - _NOISE_MARGIN * noise / signal, 0.0)

    # sγ takes the place of the adjusters' means, so that it varies with the population.
    table = (gamma * s).T
    means = np.vstack([table[:1], received.loadings.T @ (table[1:] - table[:1])])
    index = np.arange(treatment.dose.rank)
    terms = Terms((treatment.dose,), index, index)
    curve = SeparableCurve(terms, AdjusterMeans.known(received, means), np.ones(len(index)))
    factor = s[0] * square_root(covariance)
    return ParameterError(curve, np.zeros_like(factor), factor), float(s[0])


def _sums(
    outcome: Influence, dose_features: Features, bridges: Features, groups: int, rows: Rows
) -> _Sums:
    dose = dose_features(rows.points)
    by_population = bridges(rows.points).reshape(len(rows), -1, dose.shape[1])
    weighted = (by_population @ dose[:, :, None])[..., 0]
    weighted *= outcome.bridge.residual(rows, outcome.bridge.adjusters(rows.points))[:, None]
    scores = score_sums(dose * weighted[:, :1], rows, groups)
    return _Sums(RegressionSums.of(dose, weighted, rows.weight), scores)
