"""The bridge's terms: which features of the dose multiply which adjusters, under what prior."""

from dataclasses import dataclass
from typing import Generic, NamedTuple, TypeVar

import numpy as np

from proxcausal._types import Array, Indices, Points
from proxcausal.features.design import GAUSSIAN_VARIANCE, NEGLIGIBLE, Design, principal
from proxcausal.features.dictionary import Dictionary
from proxcausal.features.evidence import UNCAPPED
from proxcausal.features.nystrom import Features
from proxcausal.methods.outcome_bridge.core import FLAT, flat_variance
from proxcausal.methods.outcome_bridge.first_stage import FirstStage
from proxcausal.methods.outcome_bridge.link import has_link
from proxcausal.methods.outcome_bridge.modifiers import ModifierFeatures
from proxcausal.passes.matrices import beside, columns_of, row_products, times
from proxcausal.passes.rows import Rows
from proxcausal.scores.curve import Terms

T = TypeVar("T")

PROXY_CAP = 0.3
# Without these floors a small effect would be shrunk to exactly zero, and its interval with it.
_LINE_FLOOR, _SMOOTH_FLOOR = 0.1, 0.003
_PROPENSITY_FLOOR = 0.03
# An effect on a risk, a rate or a time varies with its baseline.
_BASELINE_FLOOR = 0.03
# A declared modifier's straight-line effect is all but free, so that subgroups are not pooled.
_MODIFIER_FLOOR, _MODIFIER_CURVE_FLOOR, _MOST_SLOPES = 1.0, 0.001, 50
_FINE_PRIOR_FREEDOM = 4.0  # A fine scale fits noise easily, so it must show more evidence.
_LEAST_SCALE_RANK = 100  # enough for one column at the finest scale

# How many leading features enter products, which would otherwise outnumber all the rest.
_DOSE_PER_COLUMN, _DOSE_MOST, _DOSE_GROWS_FROM = 4, 32, 4000
_PROXY_BY_DOSE, _PRODUCTS_PER_BLOCK = 8, 200
_PROXY_BY_COVARIATE, _COVARIATE_BY_PROXY = 3, 6


class Parts(NamedTuple, Generic[T]):
    """The adjusters, kind by kind."""

    one: T
    covariates: T  # the covariate blocks
    summary: T  # X's leading linear and Gaussian components
    propensity: T
    strong: T  # the directions of W in the core
    link: T
    linear: T  # W's components
    smooth: T
    products: T  # of W's leading components and X's
    modifier_linear: T
    modifier_curves: T
    modified: T  # products of W's leading components and the modifiers'


@dataclass(frozen=True)
class BridgeAdjusters:
    """ψ(w, x). With ω̂ for ω, the same functions make the second stage's regressors."""

    covariates: Dictionary
    summary: Dictionary
    modifiers: ModifierFeatures
    first_stage: FirstStage

    def parts(self, points: Points, linear: Array, smooth: Array) -> Parts[Array]:
        covariates, summary = self.covariates(points), self.summary(points)
        smooth, link = np.hsplit(smooth, [self.first_stage.proxy.smooth.rank])
        leading = beside([each[:, :_PROXY_BY_COVARIATE] for each in (linear, smooth)])
        return Parts(
            one=np.ones((len(linear), 1)),
            covariates=covariates,
            summary=summary,
            propensity=times(covariates, self.first_stage.linear.propensity),
            strong=times(linear, self.first_stage.linear.strong),
            link=link,
            linear=linear,
            smooth=smooth,
            products=row_products(leading, summary[:, :_COVARIATE_BY_PROXY]),
            modifier_linear=self.modifiers.linear(points),
            modifier_curves=self.modifiers.curves(points),
            modified=row_products(linear[:, :_PROXY_BY_COVARIATE], self.modifiers.leading(points)),
        )

    def __call__(self, rows: Rows) -> Array:
        return beside(self.parts(rows.points, *self.first_stage.observed(rows.points)))

    def predicted(self, points: Points) -> Array:
        return beside(self.parts(points, *self.first_stage.predicted(points)))


@dataclass(frozen=True)
class TermBlock:
    """Some dose features times some adjusters, with one prior variance."""

    dose: Indices
    adjusters: Indices
    floor: float = 0.0
    cap: float = UNCAPPED
    prior_freedom: float = 0.0
    pooled: bool = False
    kernel_features: Features | None = None  # for a Gaussian block in A alone

    @property
    def size(self) -> int:
        return len(self.dose) * len(self.adjusters)


def multiply_out(blocks: list[TermBlock], dose: Array, adjusters: Array) -> Array:
    """What `Terms` gives, but a block at a time, so that no column is copied for each term."""
    ends = np.cumsum([block.size for block in blocks])
    terms = np.empty((ends[-1], len(dose)), adjusters.dtype)
    for block, out in zip(blocks, np.split(terms, ends[:-1]), strict=True):
        left, right = columns_of(adjusters, block.adjusters).T, columns_of(dose, block.dose).T
        np.multiply(left[:, None], right, out=out.reshape(len(left), len(right), len(dose)))
    return terms.T


def lay_out(
    design: Design, adjusters: BridgeAdjusters, rank: int, cap: float
) -> tuple[Terms, list[TermBlock]]:
    """The terms, block after block. The pooled blocks, which adjust through W, come last."""
    dose, blocks = _dose_blocks(design, rank)
    constant, line, *_, leading = _ranges([features.rank for features in dose])
    if heaps := design.heaps:  # The curve may jump there, and by more in some units than others.
        jumps = leading[-1] + 1 + np.arange(heaps.rank)
        dose, leading = (*dose, heaps), np.append(leading, jumps)
        blocks.append(TermBlock(jumps, constant, FLAT))
    first = design.data.pilot[:1].points
    values = adjusters.parts(first, *adjusters.first_stage.observed(first))
    psi = Parts(*_ranges([part.shape[1] for part in values]))

    for number, part in enumerate(_ranges(adjusters.covariates.widths)):
        floor = flat_variance(design, "x") if number == 0 else 0.0
        blocks.append(TermBlock(constant, psi.covariates[part], floor))
    baseline = _BASELINE_FLOOR * has_link(design)
    for number, part in enumerate(_ranges(adjusters.summary.widths)):
        blocks.append(TermBlock(leading, psi.summary[part], baseline * (number == 0)))
    # With few levels the line holds every contrast. Otherwise the curve's shape may differ too.
    slope = line if len(line) <= _MOST_SLOPES else leading
    blocks.append(TermBlock(slope, psi.modifier_linear, _MODIFIER_FLOOR))
    for part in _ranges(adjusters.modifiers.curves.widths):
        blocks.append(TermBlock(slope, psi.modifier_curves[part], _MODIFIER_CURVE_FLOOR))
    if len(leading) > len(slope):
        blocks.append(TermBlock(leading, psi.modifier_linear, _MODIFIER_CURVE_FLOOR))
    blocks += [TermBlock(each, psi.modified, cap=cap) for each in (constant, slope)]
    # A cap below the default is a wish to hold W back, so it binds the core too.
    core = FLAT if cap >= PROXY_CAP else cap
    varying = np.append(psi.strong[: None if baseline else 0], psi.link)
    smooth_by_dose = max(_PRODUCTS_PER_BLOCK // max(len(leading), 1), _PROXY_BY_DOSE)
    blocks += [
        TermBlock(constant, psi.propensity, FLAT),
        TermBlock(leading, psi.propensity, _PROPENSITY_FLOOR),
        TermBlock(constant, psi.strong, core, core),
        TermBlock(constant, psi.link, core, core),
        TermBlock(leading, varying, min(baseline, cap), cap),
        TermBlock(constant, psi.linear, cap=cap, pooled=True),
        TermBlock(leading, psi.linear[:_PROXY_BY_DOSE], cap=cap, pooled=True),
        TermBlock(constant, psi.smooth, cap=cap, pooled=True),
        TermBlock(leading, psi.smooth[:smooth_by_dose], cap=cap, pooled=True),
        TermBlock(constant, psi.products, cap=cap, pooled=True),
    ]
    blocks = [block for block in blocks if block.size]
    dose_index = np.concatenate([np.tile(b.dose, len(b.adjusters)) for b in blocks])
    adjuster_index = np.concatenate([np.repeat(b.adjusters, len(b.dose)) for b in blocks])
    return Terms(dose, dose_index, adjuster_index), blocks


def _dose_blocks(design: Design, rank: int) -> tuple[tuple[Features, ...], list[TermBlock]]:
    """The dose's features, from the constant to those that enter products; and its own blocks."""
    treatment, each = design["a"], max(rank // 4, _LEAST_SCALE_RANK)

    def scale(stretch: float) -> Features:
        return design.dose_features(treatment.smooth_kernel.stretched(stretch), each, NEGLIGIBLE)

    # One more feature for each fourfold of rows, so that what they miss falls with the noise.
    extra = max(int(np.log(design.independent_rows / _DOSE_GROWS_FROM) / np.log(4) + 0.5), 0)
    count = min((_DOSE_PER_COLUMN + extra) * treatment.width, _DOSE_MOST)
    median = scale(1.0)
    leading = principal(median, design.data, count, 1e-3 / 4**extra, GAUSSIAN_VARIANCE)
    if treatment.is_wide:
        # So wide a treatment reveals the confounder. Given more features than the products have,
        # its own blocks would absorb the confounder's effect.
        line = treatment.components(count)
        scales, priors = [leading], [(_SMOOTH_FLOOR, 0.0, median)]
    else:
        line = treatment.linear_block(rank // 2)
        finest, fine, coarse = scale(0.25), scale(0.5), scale(2.0)
        scales = [finest, fine, median, coarse]
        priors = [(0.0, _FINE_PRIOR_FREEDOM, finest), (0.0, _FINE_PRIOR_FREEDOM, fine)]
        priors += [(_SMOOTH_FLOOR, 0.0, median), (0.0, 0.0, coarse)]
    dose = Features.constant("a"), line, *scales, leading
    one, straight, *curved, _ = _ranges([features.rank for features in dose])
    blocks = [TermBlock(one, one, FLAT), TermBlock(straight, one, _LINE_FLOOR)]
    blocks += [
        TermBlock(columns, one, floor, prior_freedom=prior_freedom, kernel_features=features)
        for columns, (floor, prior_freedom, features) in zip(curved, priors, strict=True)
    ]
    return dose, blocks


def _ranges(widths: list[int] | tuple[int, ...]) -> list[Indices]:
    return np.split(np.arange(sum(widths)), np.cumsum(widths, dtype=np.intp))[:-1]
