"""Stage 2: the block regression of Y on the terms, with ω̂ in them.

Stage 1 shrinks, so what it leaves of W's straight lines, V, is not orthogonal to the terms F̂, and
least squares would be biased. So the regression is an instrumental one. With S c the bridge's
slopes on those lines,

    c = (F̂ᵀF̂ + F̂ᵀVS + Λ)⁻¹ F̂ᵀy

Λ is chosen for y, and then again for y − VSc, whose noise is that of these equations.
"""

from collections.abc import Callable
from dataclasses import replace
from functools import partial
from typing import NamedTuple

import numpy as np

from proxcausal._types import Array, Points
from proxcausal.features.design import Design
from proxcausal.features.dictionary import Block, Dictionary
from proxcausal.features.evidence import FLAT, Posterior, fit_blocks
from proxcausal.features.recoding import Recoding
from proxcausal.features.ridge import RegressionSums
from proxcausal.methods.base import average_early
from proxcausal.methods.outcome_bridge.core import SOME
from proxcausal.methods.outcome_bridge.first_stage import FirstStage, fit_first_stage
from proxcausal.methods.outcome_bridge.layout import (
    GROWS_FROM,
    BridgeAdjusters,
    TermBlock,
    lay_out,
    multiply_out,
)
from proxcausal.methods.outcome_bridge.modifiers import ModifierFeatures
from proxcausal.methods.outcome_bridge.plain import PlainBridge
from proxcausal.passes.rows import Rows
from proxcausal.passes.shortcuts import of_dose
from proxcausal.passes.steps import Steps, done, together
from proxcausal.scores.bridge import EstimatedBridge, seen_once
from proxcausal.scores.covariance import NystromResidual
from proxcausal.scores.curve import Curve, SeparableCurve
from proxcausal.scores.score import Score

_MATERIAL_SHIFT = 0.1  # in standard deviations of the outcome


class Fitted(NamedTuple):
    score: Score
    uncorrected: SeparableCurve
    weight: float  # of the correction by `plain.py`
    cap_shift: Curve | None  # if the cap moved the curve, how far


def fit_outcome_bridge(design: Design, rank: int, cap: float, *, correct: bool) -> Steps[Fitted]:
    data, recoding = design.data, Recoding.of(design.data)
    view = partial(_viewed, recoding, data.quickly)
    recoded = design.on(data.viewed(recoding.rows) if recoding.changes else data, recoding.changes)
    return _fit(design, recoded.quick, view, rank, cap, correct)


def _viewed(recoding: Recoding, quickly: Callable[[Points], Points], points: Points) -> Points:
    return quickly(recoding.points(points))


def _fit(
    plain: Design,
    design: Design,
    view: Callable[[Points], Points],
    rank: int,
    cap: float,
    correct: bool,
) -> Steps[Fitted]:
    """``design`` is the ``plain`` one as seen through the ``view``."""
    data = design.data
    modifiers = ModifierFeatures.of(design)
    in_x: list[Block] = [*design.covariate_blocks(rank), design.covariate_products]
    covariates = Dictionary.of(data, [*in_x, *modifiers.curves.blocks])
    leading = design["x"].components(SOME), design["x"].curves(SOME)
    summary = Dictionary.of(data, leading)
    first_stage = yield from fit_first_stage(design, covariates, modifiers, rank)
    lines = design["x"].components() if data.rows > GROWS_FROM else leading[0]
    adjusters = BridgeAdjusters(covariates, summary, lines, modifiers, first_stage)
    layout = lay_out(design, adjusters, rank, cap)
    terms, blocks, observed = layout.terms, layout.blocks, partial(seen_once, adjusters, view)
    dose = of_dose(data, terms.dose_features)
    problem = partial(_problem, blocks, dose, adjusters)
    with_v, known, balance = yield from together(
        design.regression(partial(_with_v, problem, first_stage), "Outcome bridge"),
        average_early(plain, observed),
        PlainBridge.of(plain, design, layout, dose, observed, view) if correct else done(None),
    )

    regression = with_v.leading(len(terms.dose_index), problem)
    caps = np.array([block.cap for block in blocks])
    first = yield from fit_blocks(
        data,
        regression,
        np.repeat(np.arange(len(blocks)), [block.size for block in blocks]),
        caps=caps,
        floors=np.array([block.floor for block in blocks]),
        prior_freedom=np.array([block.prior_freedom for block in blocks]),
    )
    alone = _net_of_v(first, with_v.sums, layout.proxy_slopes).optimised(caps)
    pooled = [block.pooled for block in blocks]
    posterior = alone.partly_pooled(pooled.index(True), caps) if any(pooled) else alone
    bread = _instrumental(posterior, with_v.sums, layout.proxy_slopes)
    priors = zip(blocks, np.minimum(posterior.variances, 1.0), strict=True)
    outcome = EstimatedBridge(
        terms=terms,
        adjusters=adjusters,
        coefficients=bread @ regression.sums.cross[:, 0],
        instruments=regression.features,
        bread=bread,
        bias_factor=posterior.bias_factor(bread),
        others=tuple(NystromResidual(b.kernel_features, v) for b, v in priors if b.kernel_features),
        overfit=posterior.freedom.sum() / (data.rows - regression.absorbed + 1),
        view=view,
        dose=dose,
    )
    noise = posterior.noise * posterior.design_effect
    bridge, weight = balance.corrected(outcome, noise) if balance else (outcome, 0.0)
    width = adjusters(data.pilot[:1]).shape[1]
    labels = design.fixed_effects, regression.on_features, regression.on_targets, width
    score = yield from Score.of(plain, bridge.with_labels(*labels), known=known)
    uncorrected = replace(score.curve, coefficients=outcome.with_labels(*labels).coefficients)
    curve = SeparableCurve(terms, score.curve.means, outcome.coefficients)
    shift = _cap_shift(curve, alone, caps, data.pilot.points["a"][:500])
    return Fitted(score, uncorrected, weight, shift)


def _problem(
    blocks: list[TermBlock], dose: Block, adjusters: BridgeAdjusters, rows: Rows, spare: int = 0
) -> tuple[Array, Array]:
    terms = multiply_out(blocks, dose(rows.points), adjusters.predicted(rows.points), spare)
    return terms, rows.y[:, None]


def _with_v(
    problem: Callable[[Rows, int], tuple[Array, Array]], first_stage: FirstStage, rows: Rows
) -> tuple[Array, Array]:
    v = first_stage.left(rows.points)
    terms, y = problem(rows, v.shape[1])
    terms[:, terms.shape[1] - v.shape[1] :] = v
    return terms, y


def _instrumental(posterior: Posterior, sums: RegressionSums, slopes: Array) -> Array:
    """(F̂ᵀF̂ + F̂ᵀVS + Λ)⁻¹, by Woodbury's identity. The ``sums`` are of (F̂, V)."""
    bread, terms = posterior.bread, slopes.shape[1]
    moved = bread @ sums.gram[:terms, terms:]
    return bread - moved @ np.linalg.solve(np.eye(len(slopes)) + slopes @ moved, slopes @ bread)


def _net_of_v(posterior: Posterior, sums: RegressionSums, slopes: Array) -> Posterior:
    """The same regression, of y − VSc."""
    terms, effect = slopes.shape[1], posterior.design_effect
    s = slopes @ _instrumental(posterior, sums, slopes) @ sums.cross[:terms]
    cross = sums.cross - sums.gram[:, terms:] @ s
    squares = sums.squares - np.sum((sums.cross + cross)[terms:] * s)
    return replace(posterior, cross=cross[:terms] / effect, squares=squares / effect)


def _cap_shift(
    curve: SeparableCurve, posterior: Posterior, caps: Array, doses: Array
) -> Curve | None:
    """How the curve would move if the variances held at their cap were given more room."""
    if (posterior.variances < caps)[caps < FLAT].all():
        return None
    freed = posterior.optimised(10 * caps)
    gap = replace(curve, coefficients=(freed.coefficients - posterior.coefficients)[:, 0])
    return gap if np.sqrt(np.mean(gap(doses) ** 2)) > _MATERIAL_SHIFT else None
