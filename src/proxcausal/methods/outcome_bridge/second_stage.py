"""Stage 2: the block regression of Y on the terms, with ω̂ in them."""

from collections.abc import Callable
from dataclasses import replace
from functools import partial

import numpy as np

from proxcausal._types import Array, Points
from proxcausal.features.design import Design
from proxcausal.features.dictionary import Block, Dictionary
from proxcausal.features.evidence import Posterior, fit_blocks
from proxcausal.features.recoding import Recoding
from proxcausal.methods.base import average_early
from proxcausal.methods.outcome_bridge.core import FLAT
from proxcausal.methods.outcome_bridge.first_stage import fit_first_stage
from proxcausal.methods.outcome_bridge.layout import (
    BridgeAdjusters,
    TermBlock,
    lay_out,
    multiply_out,
)
from proxcausal.methods.outcome_bridge.modifiers import ModifierFeatures
from proxcausal.passes.rows import Rows
from proxcausal.passes.shortcuts import of_dose
from proxcausal.passes.steps import Steps, together
from proxcausal.scores.bridge import EstimatedBridge, seen_once
from proxcausal.scores.covariance import NystromResidual
from proxcausal.scores.curve import Curve, SeparableCurve
from proxcausal.scores.score import Score

_COVARIATE_LINEAR, _COVARIATE_SMOOTH = 8, 12
_TOLERANCE = 0.03
# Marginal likelihood credits the dose's own blocks with chance wiggles in the confounder.
_DOSE_SHRINKAGE = 0.8
_MOST_OVERFIT = 0.75
_MATERIAL_SHIFT = 0.1  # in standard deviations of the outcome


def fit_outcome_bridge(design: Design, rank: int, cap: float) -> Steps[tuple[Score, Curve | None]]:
    """The bridge's score; and if ``cap`` moved its curve, how far."""
    data, recoding = design.data, Recoding.of(design.data)
    view = partial(_viewed, recoding, data.quickly)
    recoded = design.on(data.viewed(recoding.rows) if recoding.changes else data, recoding.changes)
    return _fit(design, recoded.quick, view, rank, cap)


def _viewed(recoding: Recoding, quickly: Callable[[Points], Points], points: Points) -> Points:
    return quickly(recoding.points(points))


def _fit(
    plain: Design, design: Design, view: Callable[[Points], Points], rank: int, cap: float
) -> Steps[tuple[Score, Curve | None]]:
    """``design`` is the ``plain`` one as seen through the ``view``."""
    data = design.data
    modifiers = ModifierFeatures.of(design)
    in_x: list[Block] = [*design.covariate_blocks(rank), design.covariate_products]
    covariates = Dictionary.of(data, [*in_x, *modifiers.curves.blocks])
    leading = design["x"].components(_COVARIATE_LINEAR), design["x"].curves(_COVARIATE_SMOOTH)
    summary = Dictionary.of(data, leading)
    first_stage = yield from fit_first_stage(design, covariates, modifiers, rank)
    adjusters = BridgeAdjusters(covariates, summary, modifiers, first_stage)
    terms, blocks = lay_out(design, adjusters, rank, cap)
    dose = of_dose(data, terms.dose_features)
    regression, known = yield from together(
        design.regression(partial(_problem, blocks, dose, adjusters), "Outcome bridge"),
        average_early(plain, partial(seen_once, adjusters, view)),
    )

    caps = np.array([block.cap for block in blocks])
    alone = yield from fit_blocks(
        data,
        regression,
        np.repeat(np.arange(len(blocks)), [block.size for block in blocks]),
        caps=caps,
        floors=np.array([block.floor for block in blocks]),
        prior_freedom=np.array([block.prior_freedom for block in blocks]),
        tolerance=_TOLERANCE,
    )
    posterior = _settled(alone, blocks, caps)
    priors = zip(blocks, np.minimum(posterior.variances, 1.0), strict=True)
    bridge = EstimatedBridge(
        terms=terms,
        adjusters=adjusters,
        coefficients=posterior.coefficients[:, 0],
        instruments=regression.features,
        bread=posterior.bread,
        bias_factor=posterior.bias_factor(),
        others=tuple(NystromResidual(b.kernel_features, v) for b, v in priors if b.kernel_features),
        overfit=min(posterior.freedom.sum() / (data.rows - regression.absorbed), _MOST_OVERFIT),
        view=view,
        dose=dose,
    )
    width = adjusters(data.pilot[:1]).shape[1]
    labels = design.fixed_effects, regression.on_features, regression.on_targets
    bridge = bridge.with_labels(*labels, width)
    score = yield from Score.of(plain, bridge, known=known)
    curve = SeparableCurve(terms, score.curve.means, posterior.coefficients[:, 0])
    return score, _cap_shift(curve, alone, caps, data.pilot.points["a"][:500])


def _problem(
    blocks: list[TermBlock], dose: Block, adjusters: BridgeAdjusters, rows: Rows
) -> tuple[Array, Array]:
    terms = multiply_out(blocks, dose(rows.points), adjusters.predicted(rows.points))
    return terms, rows.y[:, None]


def _settled(posterior: Posterior, blocks: list[TermBlock], caps: Array) -> Posterior:
    """From the variances that maximise the marginal likelihood to those that are used."""
    pooled = [block.pooled for block in blocks]
    if any(pooled):
        posterior = posterior.partly_pooled(pooled.index(True), caps, _TOLERANCE)
    factors = [_DOSE_SHRINKAGE if block.kernel_features else 1.0 for block in blocks]
    return replace(posterior, variances=posterior.variances * factors)


def _cap_shift(
    curve: SeparableCurve, posterior: Posterior, caps: Array, doses: Array
) -> Curve | None:
    """How the curve would move if the variances held at their cap were given more room."""
    if (posterior.variances < caps)[caps < FLAT].all():
        return None
    freed = posterior.optimised(10 * caps, 10 * _TOLERANCE)
    gap = replace(curve, coefficients=(freed.coefficients - posterior.coefficients)[:, 0])
    return gap if np.sqrt(np.mean(gap(doses) ** 2)) > _MATERIAL_SHIFT else None
