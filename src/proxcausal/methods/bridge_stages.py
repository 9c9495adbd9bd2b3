"""The treatment bridge's three stages, as two passes of sums. `bridge_curve` has the notation."""

from dataclasses import dataclass, replace
from functools import partial
from itertools import chain
from typing import NamedTuple

import numpy as np

from proxcausal._types import Array
from proxcausal.data.dataset import Dataset
from proxcausal.data.rows import Rows
from proxcausal.kernels.features import Features
from proxcausal.kernels.gram import Gram
from proxcausal.methods.bridge_curve import Bridge, BridgeCurve
from proxcausal.regression.penalty import Penalty, best_penalty
from proxcausal.regression.products import ProductBasis
from proxcausal.regression.ridge import (
    cross_sum,
    gram_sum,
    ridge_inverse,
    ridge_solve,
    row_dots,
    spectrum,
    with_constant,
)
from proxcausal.regression.splits import Split


@dataclass(frozen=True)
class Direction:
    """One assignment of rows to the two stages."""

    split: Split
    inputs: Features
    lambda1: Penalty
    lambda2: Penalty | None  # None until tuned
    zeta: Penalty


@dataclass(frozen=True)
class BridgePlan:
    """All that is settled before the passes."""

    dose: Features
    proxy: Features
    outcome_gram: Gram
    directions: tuple[Direction, ...]
    lambda3: Penalty
    lambda2_grid: Array
    complexity: float
    normalize: bool
    rank: int


class _PairSums(NamedTuple):
    """What g needs of one stage's rows."""

    dose_gram: Array  # of (1, dose features), so its corner is the total weight
    squared_weight: Array
    dose_sums: Array
    proxy_sums: Array

    @property
    def mass(self) -> float:
        return float(self.dose_gram[0, 0])

    @property
    def pairs(self) -> float:
        return self.mass**2 - float(self.squared_weight)


def solve_bridge(plan: BridgePlan, data: Dataset) -> tuple[BridgePlan, BridgeCurve]:
    """Run the three stages. The plan comes back with λ₂ filled in."""
    sums = iter(data.total(partial(_first_pass, plan), "Treatment bridge, pass 1 of 2"))
    mass, dose_gram, with_outcome, plain = (next(sums) for _ in range(4))
    stages = []
    for direction in plan.directions:
        gram, cross = next(sums), next(sums)
        early, late = (_PairSums(*(next(sums) for _ in _PairSums._fields)) for _ in range(2))
        solved = ridge_solve(
            gram, cross @ plan.proxy.whitener, early.mass * direction.lambda1.value
        )
        stages.append(_SecondStage.begin(plan, direction, data, solved, early, late))

    sums = iter(data.total(partial(_second_pass, plan, stages), "Treatment bridge, pass 2 of 2"))
    finished = [stage.finish(plan, *(next(sums) for _ in range(4))) for stage in stages]

    third = ridge_inverse(dose_gram, float(mass) * plan.lambda3.value)
    curve = BridgeCurve(
        dose=plan.dose,
        proxy=plan.proxy,
        bridges=tuple(bridge for _, bridge in finished),
        outcome_embedding=third @ with_outcome.T @ plan.proxy.whitener,
        plain_embedding=third @ plain.T @ plan.proxy.whitener if plan.normalize else None,
    )
    return replace(plan, directions=tuple(direction for direction, _ in finished)), curve


def _first_pass(plan: BridgePlan, rows: Rows) -> tuple[Array, ...]:
    # These sums are linear in the proxy's features, so whitening can wait until the end.
    dose, proxy = plan.dose(rows.points), plan.proxy.similarity(rows.points)
    sums = [
        rows.weight.sum(),
        gram_sum(dose, rows.weight),
        cross_sum(proxy, dose, rows.weight * rows.y),
        cross_sum(proxy, dose, rows.weight),
    ]
    for direction in plan.directions:
        first, landmarks = direction.split.is_first(rows), direction.inputs.landmarks
        pairs = []
        for which in (first, ~first):
            part, extended = rows[which], with_constant(dose[which])
            by_dose = plan.dose.gram(part.points, landmarks)
            by_proxy = plan.outcome_gram(part.points, landmarks)
            pairs += [
                gram_sum(extended, part.weight),
                part.weight @ part.weight,
                cross_sum(by_dose, dose[which], part.weight),
                cross_sum(by_proxy, extended, part.weight),
            ]
            if which is first:
                inputs = (by_dose * by_proxy) @ direction.inputs.whitener
                sums += [
                    gram_sum(inputs, part.weight),
                    cross_sum(inputs, proxy[first], part.weight),
                ]
        sums += pairs
    return tuple(sums)


@dataclass(frozen=True)
class _SecondStage:
    """One direction between the passes."""

    direction: Direction
    embedding: Features  # (w, a) to μ
    basis: ProductBasis
    unexplained: float
    early: _PairSums
    late: _PairSums

    @staticmethod
    def begin(
        plan: BridgePlan,
        direction: Direction,
        data: Dataset,
        first_stage: Array,
        early: _PairSums,
        late: _PairSums,
    ) -> "_SecondStage":
        embedding = direction.inputs.then(first_stage)
        points = data.pilot[~direction.split.is_first(data.pilot)].points
        mean, dose = embedding(points), plan.dose(points)
        basis = ProductBasis.fit(mean, dose, plan.rank)
        missed = row_dots(mean, mean) @ row_dots(dose, dose) - np.square(basis(mean, dose)).sum()
        return _SecondStage(direction, embedding, basis, max(missed / len(mean), 0), early, late)

    def every_pair(self, sums: _PairSums) -> Array:
        return self.embedding.whitener.T @ (sums.dose_sums * sums.proxy_sums[:, :1])

    def sums(self, rows: Rows, dose: Array) -> tuple[Array, ...]:
        first = self.direction.split.is_first(rows)
        late = rows[~first]
        features = self.basis(self.embedding(late.points), dose[~first])
        own = cross_sum(features, with_constant(dose[~first]), late.weight**2)
        if self.direction.lambda2 is not None:
            return gram_sum(features, late.weight), own, np.zeros(0), np.zeros(0)
        # Every candidate Φ is a multiple of every_pair plus something in the basis.
        early, dose = rows[first], dose[first]
        mean = self.embedding(early.points)
        along = row_dots(mean @ self.every_pair(self.late), dose)
        held_out = gram_sum(np.column_stack([along, self.basis(mean, dose)]), early.weight)
        return (
            gram_sum(features, late.weight),
            own,
            held_out,
            cross_sum(mean, dose, early.weight**2),
        )

    def finish(
        self, plan: BridgePlan, gram: Array, own: Array, held_out: Array, held_out_own: Array
    ) -> tuple[Direction, Bridge]:
        late = self.late
        eigenvalues, rotation = spectrum(gram / late.mass)
        conditioning = ridge_inverse(late.dose_gram[1:, 1:], late.mass * self.direction.zeta.value)
        bridge = Bridge(
            embedding=self.embedding.whitener,
            dose_sums=late.dose_sums,
            proxy_sums=late.proxy_sums,
            own_sums=rotation.T @ own,
            population=np.eye(len(late.dose_gram))[0] / late.pairs,
            conditioning=np.pad(conditioning, ((1, 0), (0, 0))) / late.mass,
            basis=self.basis.rotated(rotation),
            eigenvalues=eigenvalues,
            lambda2=np.nan,
            unexplained=self.unexplained,
        )
        penalty = self.direction.lambda2 or self._tune(
            plan, bridge, rotation, held_out, held_out_own
        )
        return replace(self.direction, lambda2=penalty), replace(bridge, lambda2=penalty.value)

    def _tune(
        self, plan: BridgePlan, bridge: Bridge, rotation: Array, gram: Array, own: Array
    ) -> Penalty:
        """The second stage's loss on the first stage's rows, plus a penalty for complexity."""
        held_out = (self.every_pair(self.early) - own) / self.early.pairs
        along = np.sum(self.every_pair(self.late) * held_out)
        linear = np.append(along, self.basis.project(held_out))
        projected = bridge.basis.project(bridge.target(bridge.population))
        own_pairs = bridge.own_sums @ bridge.population

        def loss(lambda2: float) -> float:
            outside, inside = bridge.gains(lambda2)
            within = rotation @ (inside * projected - outside * own_pairs)
            solution = np.append(outside / self.late.pairs, within)
            freedom = np.sum(bridge.eigenvalues / (bridge.eigenvalues + lambda2))
            fit = solution @ gram @ solution / self.early.mass - 2 * linear @ solution
            return float(fit + 2 * plan.complexity * freedom / self.late.mass)

        return best_penalty(plan.lambda2_grid, np.array([loss(v) for v in plan.lambda2_grid]))


def _second_pass(plan: BridgePlan, stages: list[_SecondStage], rows: Rows) -> tuple[Array, ...]:
    dose = plan.dose(rows.points)
    return tuple(chain.from_iterable(stage.sums(rows, dose) for stage in stages))
