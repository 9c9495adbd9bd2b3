"""Stage 2: the block regression of Y on the terms, with ω̂ in them.

Stage 1 shrinks, so what it leaves of W's straight lines, V, is not orthogonal to the terms F̂, and
least squares would be biased. So the regression is an instrumental one. With S c the bridge's
slopes on those lines,

    c = (F̂ᵀF̂ + F̂ᵀVS + Λ)⁻¹ F̂ᵀy

Λ is chosen for y, and then again for y − VSc, whose noise is that of these equations.
"""

from dataclasses import replace
from functools import partial
from typing import NamedTuple

import numpy as np

from proxcausal._types import Array
from proxcausal.features.algebra import Beside, Composed, Products, Substitution
from proxcausal.features.design import Design
from proxcausal.features.dose_table import tabulated
from proxcausal.features.evidence import FLAT, Posterior, fit_blocks
from proxcausal.features.fixed_effects import outcome_on
from proxcausal.features.recoding import recode_proxies
from proxcausal.features.ridge import RegressionSums
from proxcausal.inference.bridge import EstimatedBridge
from proxcausal.inference.curve import Curve, SeparableCurve
from proxcausal.inference.errors import NystromResidual
from proxcausal.inference.estimator import BridgeEstimator
from proxcausal.methods.base import average_early
from proxcausal.methods.outcome_bridge.core import SOME
from proxcausal.methods.outcome_bridge.first_stage import ProxyRegression, fit_first_stage
from proxcausal.methods.outcome_bridge.layout import (
    GROWS_FROM,
    BridgeBasis,
    lay_out,
)
from proxcausal.methods.outcome_bridge.modifiers import ModifierFeatures
from proxcausal.methods.outcome_bridge.plain import PlainBridge
from proxcausal.passes.precision import shortened
from proxcausal.passes.rows import Rows
from proxcausal.passes.steps import Steps, done, together

_MATERIAL_SHIFT = 0.1  # in standard deviations of the outcome


class Fitted(NamedTuple):
    estimator: BridgeEstimator
    uncorrected: Curve
    weight: float  # of the correction by `plain.py`
    cap_shift: Curve | None  # if the cap moved the curve, how far


def fit_outcome_bridge(design: Design, rank: int, cap: float, *, correct: bool) -> Steps[Fitted]:
    data, recoded = design.data, recode_proxies(design.data)
    viewed = data.viewed(partial(_recoded, Substitution(recoded))) if recoded else data
    view = Substitution(recoded, single=data.is_large)
    return _fit(design, design.on(viewed, recoded).quick, view, rank, cap, correct)


def _recoded(view: Substitution, rows: Rows) -> Rows:
    return rows.seen_as(view)


def _fit(
    plain: Design, design: Design, view: Substitution, rank: int, cap: float, correct: bool
) -> Steps[Fitted]:
    """``design`` is the ``plain`` one as seen through the ``view``."""
    data = design.data
    modifiers = ModifierFeatures.of(design)
    in_x = *design.covariate_blocks(rank), design.covariate_products.features
    covariates = Beside.of([*in_x, *modifiers.curves.parts])
    leading = design["x"].components(SOME), design["x"].curves(SOME)
    first_stage = yield from fit_first_stage(design, covariates, modifiers, rank)
    lines = design["x"].components() if data.rows > GROWS_FROM else leading[0]
    basis = BridgeBasis(covariates, Beside.of(leading), lines, modifiers, first_stage)
    layout = lay_out(design, basis, rank, cap)
    terms, blocks, dose = layout.terms, layout.blocks, tabulated(data, layout.terms.dose_features)
    regressors, observed = (layout.products(k, dose) for k in (basis.predicted, basis.observed))
    with_v, known, balance = yield from together(
        design.regression(partial(_with_v, regressors, first_stage), "Outcome bridge"),
        average_early(plain, Composed(basis.observed, view)),
        PlainBridge.of(plain, design, layout, observed, view) if correct else done(None),
    )
    regression = with_v.leading(regressors.width, partial(outcome_on, regressors))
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
        basis=basis.observed,
        coefficients=bread @ regression.sums.cross[:, 0],
        instruments=regression.on_features.taken_from(regressors),
        bread=bread,
        shrinkage=posterior.shrinkage,
        others=tuple(NystromResidual(b.kernel_features, v) for b, v in priors if b.kernel_features),
        overfit=posterior.freedom.sum() / (data.rows - regression.absorbed + 1),
        dose=dose,
    )
    noise = posterior.noise * posterior.design_effect
    bridge, weight = balance.corrected(outcome, noise) if balance else (outcome, 0.0)
    bridge = replace(bridge, bread=shortened(bridge.bread))
    labels = design.fixed_effects, regression.on_features, regression.on_targets
    estimator = yield from BridgeEstimator.of(
        plain, bridge.with_labels(*labels).through(view), known=known
    )
    own = replace(estimator.bridge, coefficients=outcome.with_labels(*labels).coefficients)
    uncorrected = replace(estimator, bridge=own)
    curve = SeparableCurve(terms, estimator.means, outcome.coefficients)
    shift = _cap_shift(curve, alone, caps, data.pilot.points["a"][:500])
    return Fitted(estimator, uncorrected, weight, shift)


def _with_v(regressors: Products, first_stage: ProxyRegression, rows: Rows) -> tuple[Array, Array]:
    v = first_stage.residuals(rows.points)
    terms = regressors(rows.points, spare=v.shape[1])
    terms[:, regressors.width :] = v
    return terms, rows.y[:, None]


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
