"""What a method supplies: an outcome bridge, and the equations that its coefficients solve."""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from proxcausal._types import Array
from proxcausal.features.algebra import Beside, Composed, Constant, FeatureMap, Substitution
from proxcausal.features.fixed_effects import NO_FIXED_EFFECTS, FixedEffects, LabelEffects
from proxcausal.features.nystrom import Features
from proxcausal.features.splits import Split
from proxcausal.inference.curve import Terms
from proxcausal.inference.errors import ErrorSource
from proxcausal.passes.matrices import by_row, row_dots, times
from proxcausal.passes.rows import Rows
from proxcausal.passes.sharing import once


@dataclass(frozen=True)
class EstimatedBridge:
    """An outcome bridge h, whose coefficients have, to first order, the error

        δc = bread Σᵢ wᵢ instrumentsᵢ (Yᵢ − h(Wᵢ, Xᵢ, Aᵢ))

    The residual uses W itself and not its prediction. As in two-stage least squares, that is what
    brings in the first stage's error. A penalty adds the bias −bread Λ c.
    """

    terms: Terms
    basis: FeatureMap  # ψ
    coefficients: Array
    instruments: FeatureMap
    bread: Array  # (terms, instruments)
    shrinkage: Array  # the prior standard deviation of each entry of Λc, (instruments,)
    others: tuple[ErrorSource, ...] = ()
    overfit: float = 0.0  # the share of the residuals' variance that fitting took, as in HC1
    fixed: FixedEffects = NO_FIXED_EFFECTS  # the labels for which it has intercepts
    dose: FeatureMap | None = None  # the terms' dose features, if a pass has a quicker form
    split: Split | None = None  # if so, the first stage's rows have no part in the equations

    def instruments_at(self, rows: Rows) -> Array:
        values = self.instruments.shared(rows.points)
        return (
            by_row(values, np.where(self.split.is_first(rows), 0.0, 1.0)) if self.split else values
        )

    def dose_at(self, rows: Rows) -> Array:
        return (self.dose or self.terms.dose_features).shared(rows.points)

    def alpha(self, to_alpha: Array, rows: Rows) -> Array:
        """The weight on each row's residual in some estimates, of shape (rows, estimates).

        This is the treatment bridge that h's own equations imply. ``to_alpha`` is breadᵀ times
        each estimate's gradient in the coefficients.
        """
        return times(self.instruments_at(rows), to_alpha).astype(np.float64, copy=False)

    def residual(self, rows: Rows) -> Array:
        """Y − h(W, X, A) at each row."""

        def fitted(_: object) -> Array:
            return self.fitted(self.dose_at(rows), self.basis.shared(rows.points))

        return rows.y - once(rows.points, self, fitted)

    def fitted(self, dose: Array, basis: Array) -> Array:
        """h, from the dose's features and ψ."""
        if len(set(self.terms.dose_index)) == len(self.coefficients):  # Factors would be no fewer.
            return self.terms(dose, basis) @ self.coefficients
        left, right = self._factors
        return row_dots(times(dose, left), times(basis, right))

    @cached_property
    def _factors(self) -> tuple[Array, Array]:
        return self.terms.factorised(self.coefficients, self.basis.width)

    def residual_scale(self, rows: Rows) -> Array:
        """What each row's residual is multiplied by, for what fitting took from it."""
        scale: Array = self.fixed.residual_scale(rows) / np.sqrt(1 - self.overfit)
        return scale

    def through(self, view: Substitution) -> "EstimatedBridge":
        """For a bridge that was fitted to points so viewed."""
        maps = self.basis, self.instruments, self.dose or self.terms.dose_features
        basis, instruments, dose = (Composed(each, view) for each in maps)
        return replace(self, basis=basis, instruments=instruments, dose=dose)

    def with_labels(
        self, fixed: FixedEffects, on_terms: LabelEffects, on_outcome: LabelEffects
    ) -> "EstimatedBridge":
        """Add each absorbed label's intercept, Γ_y − Σₜ cₜ Γₜ.

        Each Γₜ becomes a basis function, so that an error in cₜ moves the intercepts too.
        """
        if not len(on_terms.values):
            return self
        effects = LabelEffects(np.hstack([on_terms.values, on_outcome.values]))
        added, constant = np.arange(effects.width), self.terms.dose_features.width
        terms = Terms(
            dose=(*self.terms.dose, Features.constant("a")),
            dose_index=np.append(self.terms.dose_index, np.full_like(added, constant)),
            basis_index=np.append(self.terms.basis_index, self.basis.width + added),
        )

        def extended(by_term: Array, last: float = 0.0) -> Array:
            return np.concatenate([by_term, -by_term, np.full_like(by_term[:1], last)])

        return replace(
            self,
            terms=terms,
            basis=Beside((self.basis, effects)),
            coefficients=extended(self.coefficients, 1.0),
            bread=extended(self.bread),
            fixed=fixed,
            dose=self.dose and Beside((self.dose, Constant())),
        )
