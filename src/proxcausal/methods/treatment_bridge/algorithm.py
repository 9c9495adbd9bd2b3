"""Algorithms 1 and 2, as two passes over the rows."""

from dataclasses import dataclass
from functools import partial
from typing import NamedTuple

import numpy as np

from proxcausal._types import Array, Mask
from proxcausal.data.dataset import Dataset
from proxcausal.data.rows import Rows
from proxcausal.kernels.nystrom import Features
from proxcausal.methods.treatment_bridge import first_stage, second_stage, third_stage, tuning
from proxcausal.methods.treatment_bridge.curve import BridgeCurve
from proxcausal.methods.treatment_bridge.pairs import PairSums
from proxcausal.methods.treatment_bridge.plan import Fold, Plan
from proxcausal.methods.treatment_bridge.tensors import TensorBasis
from proxcausal.regression.penalty import Penalty
from proxcausal.regression.ridge import row_dots


def solve(plan: Plan, data: Dataset) -> tuple[BridgeCurve, tuple[Penalty, ...]]:
    """The curve, and each fold's λ₂."""
    first_pass = data.total(partial(_first_pass, plan), "Treatment bridge, pass 1 of 2")
    folds = [
        _EmbeddedFold.of(plan, fold, sums, data.pilot)
        for fold, sums in zip(plan.folds, first_pass.folds, strict=True)
    ]
    second_pass = data.total(partial(_second_pass, plan, folds), "Treatment bridge, pass 2 of 2")
    stages, lambda2 = zip(
        *(fold.finish(plan, sums) for fold, sums in zip(folds, second_pass, strict=True)),
        strict=True,
    )
    with_outcome, with_one = third_stage.solve(plan, first_pass.third)
    values = tuple(penalty.value for penalty in lambda2)
    return BridgeCurve(plan.dose, plan.proxy, stages, values, with_outcome, with_one), lambda2


class _FoldSums(NamedTuple):
    embedding: first_stage.Sums
    first_rows: PairSums
    second_rows: PairSums


class _FirstPass(NamedTuple):
    folds: tuple[_FoldSums, ...]
    third: third_stage.Sums


class _SecondPass(NamedTuple):
    stage: second_stage.Sums
    held_out: tuning.Sums | None  # only if λ₂ is to be tuned


def _first_pass(plan: Plan, rows: Rows) -> _FirstPass:
    """All that does not depend on μ."""
    dose, k_z = plan.dose(rows.points), plan.proxy.similarity(rows.points)
    folds = tuple(_fold_sums(plan, fold, rows, dose, k_z) for fold in plan.folds)
    return _FirstPass(folds, third_stage.Sums.of(dose, k_z, rows))


def _fold_sums(plan: Plan, fold: Fold, rows: Rows, dose: Array, k_z: Array) -> _FoldSums:
    def kernels(which: Mask) -> tuple[Array, Array]:
        points, landmarks = rows[which].points, fold.inputs.landmarks
        return plan.dose.kernel(points, landmarks), plan.outcome_proxy_kernel(points, landmarks)

    first = fold.split.is_first(rows)
    k_a, k_w = kernels(first)
    inputs = (k_a * k_w) @ fold.inputs.loadings
    return _FoldSums(
        embedding=first_stage.Sums.of(inputs, k_z[first], rows.weight[first]),
        first_rows=PairSums.of(k_a, k_w, dose[first], rows.weight[first]),
        second_rows=PairSums.of(*kernels(~first), dose[~first], rows.weight[~first]),
    )


def _second_pass(plan: Plan, folds: list["_EmbeddedFold"], rows: Rows) -> tuple[_SecondPass, ...]:
    dose = plan.dose(rows.points)
    return tuple(fold.sums(rows, dose) for fold in folds)


@dataclass(frozen=True)
class _EmbeddedFold:
    """A fold between the passes: μ is known, and so is a basis for the second stage."""

    fold: Fold
    mu: Features
    basis: TensorBasis
    beyond_basis: float
    first_rows: PairSums
    second_rows: PairSums

    @staticmethod
    def of(plan: Plan, fold: Fold, sums: _FoldSums, pilot: Rows) -> "_EmbeddedFold":
        mu = first_stage.solve(plan, fold, sums.embedding)
        points = pilot[~fold.split.is_first(pilot)].points
        left, right = mu(points), plan.dose(points)
        basis = TensorBasis.fit(left, right, plan.rank)
        # The mean of ‖sᵢ‖², less the part of it that the basis holds.
        missed = row_dots(left, left) @ row_dots(right, right) - np.square(basis(left, right)).sum()
        beyond = max(float(missed) / len(left), 0.0)
        return _EmbeddedFold(fold, mu, basis, beyond, sums.first_rows, sums.second_rows)

    def sums(self, rows: Rows, dose: Array) -> _SecondPass:
        in_first = self.fold.split.is_first(rows)
        first, second = rows[in_first], rows[~in_first]
        coordinates = self.basis(self.mu(second.points), dose[~in_first])
        stage = second_stage.Sums.of(coordinates, dose[~in_first], second.weight)
        if self.fold.fixed_lambda2 is not None:
            return _SecondPass(stage, None)
        all_pairs = self.second_rows.over_all_pairs(self.mu.loadings)
        mu = self.mu(first.points)
        return _SecondPass(
            stage, tuning.Sums.of(mu, dose[in_first], first.weight, all_pairs, self.basis)
        )

    def finish(self, plan: Plan, sums: _SecondPass) -> tuple[second_stage.SecondStage, Penalty]:
        first, second, fixed = self.first_rows, self.second_rows, self.fold.fixed_lambda2
        stage, rotation = second_stage.diagonalise(
            self.basis,
            self.beyond_basis,
            self.mu.loadings,
            second,
            sums.stage,
            self.fold.zeta.value,
        )
        if fixed is not None:
            return stage, Penalty(fixed)
        assert sums.held_out is not None
        return stage, tuning.choose_lambda2(plan, stage, rotation, first, second, sums.held_out)
