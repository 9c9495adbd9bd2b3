"""The sandwich covariance of a curve whose coefficients solve linear estimating equations."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import partial

import numpy as np

from proxcausal._types import Array
from proxcausal.curves.averaging import Adjusters
from proxcausal.curves.covariance import CurveCovariance, ErrorSource, ParameterError
from proxcausal.curves.curve import EVERYONE
from proxcausal.curves.separable import SeparableCurve
from proxcausal.data.rows import Rows
from proxcausal.features.bank import FeatureBank
from proxcausal.regression.sandwich import score_covariance, score_sums, square_root


@dataclass(frozen=True)
class Influence:
    """To first order, the errors of the coefficients and of the adjusters' means are

        δc = bread Σᵢ wᵢ instrumentsᵢ (Yᵢ − h(Wᵢ, Xᵢ, Aᵢ))        δψ̄ = Σᵢ wᵢ (ψᵢ − ψ̄) / n

    The residual uses W itself and not its prediction. As in two-stage least squares, that is what
    brings in the first stage's error.
    """

    curve: SeparableCurve
    adjusters: Adjusters
    instruments: Callable[[Rows], Array]  # to (rows, instruments)
    bread: Array  # (terms, instruments)
    bias_factor: Array  # R, (k, terms): RᵀR is the covariance of what the penalty shrinks away
    others: tuple[ErrorSource, ...] = ()

    def __call__(self, bank: FeatureBank) -> CurveCovariance:
        data, instruments = bank.data, self.bread.shape[1]
        sums = data.total(partial(self._score_sums, data.groups), "Standard errors")
        factor = square_root(score_covariance(sums, data.groups))
        error = ParameterError(
            self.curve,
            coefficient_factor=np.vstack(
                [factor[:, :instruments] @ self.bread.T, self.bias_factor]
            ),
            mean_factor=factor[:, instruments:] / data.rows,
        )
        return CurveCovariance((error, *self.others))

    def residual(self, rows: Rows, adjusters: Array) -> Array:
        """Y − h(W, X, A) at each row."""
        return rows.y - self.curve.terms(rows.points, adjusters) @ self.curve.coefficients

    def _score_sums(self, groups: int, rows: Rows) -> Array:
        adjusters = self.adjusters(rows.points)
        of_coefficients = self.instruments(rows) * self.residual(rows, adjusters)[:, None]
        of_means = adjusters - self.curve.means(EVERYONE)
        return score_sums(np.hstack([of_coefficients, of_means]), rows, groups)
