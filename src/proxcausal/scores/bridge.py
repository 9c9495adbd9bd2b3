"""What a method supplies to the score: an outcome bridge, and how its coefficients err."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cached_property, partial
from typing import ClassVar

import numpy as np

from proxcausal._types import Array, Points
from proxcausal.features.fixed_effects import NO_FIXED_EFFECTS, FixedEffects, LabelEffects
from proxcausal.features.nystrom import Features
from proxcausal.passes.matrices import beside, row_dots, times
from proxcausal.passes.precision import unchanged
from proxcausal.passes.rows import Rows
from proxcausal.passes.sharing import once
from proxcausal.scores.covariance import ErrorSource
from proxcausal.scores.curve import Terms


@dataclass(frozen=True)
class EstimatedBridge:
    """An outcome bridge h, whose coefficients have, to first order, the error

        δc = bread Σᵢ wᵢ instrumentsᵢ (Yᵢ − h(Wᵢ, Xᵢ, Aᵢ))

    The residual uses W itself and not its prediction. As in two-stage least squares, that is what
    brings in the first stage's error.
    """

    is_linear: ClassVar[bool] = True  # whether the same bread fits any other outcome

    terms: Terms
    adjusters: Callable[[Rows], Array]  # to (rows, adjusters)
    coefficients: Array
    instruments: Callable[[Rows], Array]  # to (rows, instruments)
    bread: Array  # (terms, instruments)
    bias_factor: Array  # R, (k, terms): RᵀR is the covariance of what the penalty shrinks away
    others: tuple[ErrorSource, ...] = ()
    overfit: float = 0.0  # the share of the residuals' variance that fitting took, as in HC1
    fixed: FixedEffects = NO_FIXED_EFFECTS  # the labels for which it has intercepts
    view: Callable[[Points], Points] = unchanged  # how its functions want their points
    dose: Callable[[Points], Array] | None = None  # the terms' dose features, for a pass

    def adjusters_at(self, rows: Rows) -> Array:
        return seen_once(self.adjusters, self.view, rows)

    def instruments_at(self, rows: Rows) -> Array:
        return seen_once(self.instruments, self.view, rows)

    def alpha(self, to_alpha: Array, rows: Rows) -> Array:
        """The weight on each row's residual in some estimates, of shape (rows, estimates).

        This is the treatment bridge that h's own equations imply. ``to_alpha`` is breadᵀ times
        each estimate's gradient in the coefficients.
        """
        return times(self.instruments_at(rows), to_alpha).astype(np.float64, copy=False)

    def residual(self, rows: Rows) -> Array:
        """Y − h(W, X, A) at each row."""
        return rows.y - once(rows.points, self, lambda _: self._fitted(rows))

    @cached_property
    def _factors(self) -> tuple[Array, Array] | None:
        return self.terms.factorised(self.coefficients)

    def _fitted(self, rows: Rows) -> Array:
        adjusters, points = self.adjusters_at(rows), self.view(rows.points)
        if self._factors is None:
            return self.terms(points, adjusters) @ self.coefficients
        left, right = self._factors
        dose = (self.dose or self.terms.dose_features)(points)
        return row_dots(times(dose, left), times(adjusters[:, : len(right)], right))

    def residual_scale(self, rows: Rows) -> Array:
        """What each row's residual is multiplied by, for what fitting took from it."""
        scale: Array = self.fixed.residual_scale(rows) / np.sqrt(1 - self.overfit)
        return scale

    def with_labels(
        self, fixed: FixedEffects, on_terms: LabelEffects, on_outcome: LabelEffects, adjusters: int
    ) -> "EstimatedBridge":
        """Add each absorbed label's intercept, Γ_y − Σₜ cₜ Γₜ, to a bridge of so many adjusters.

        Each Γₜ becomes an adjuster of its own, so that an error in cₜ moves the intercepts too.
        """
        if not len(on_terms.values):
            return self
        effects = LabelEffects(np.hstack([on_terms.values, on_outcome.values]))
        added, constant = effects.values.shape[1], sum(part.rank for part in self.terms.dose)
        terms = Terms(
            dose=(*self.terms.dose, Features.constant("a")),
            dose_index=np.append(self.terms.dose_index, np.full(added, constant)),
            adjuster_index=np.append(self.terms.adjuster_index, adjusters + np.arange(added)),
        )

        def extended(by_term: Array, last: float = 0.0) -> Array:
            return np.concatenate([by_term, -by_term, np.full_like(by_term[:1], last)])

        return replace(
            self,
            terms=terms,
            adjusters=partial(_beside, self.adjusters, effects),
            coefficients=extended(self.coefficients, 1.0),
            bread=extended(self.bread),
            bias_factor=extended(self.bias_factor.T).T,
            fixed=fixed,
            dose=None,
        )


def _beside(adjusters: Callable[[Rows], Array], effects: LabelEffects, rows: Rows) -> Array:
    return beside([adjusters(rows), effects(rows.points)])


def seen_once(
    function: Callable[[Rows], Array], view: Callable[[Points], Points], rows: Rows
) -> Array:
    return once(rows.points, function, lambda _: function(rows.seen_as(view)), "seen")
