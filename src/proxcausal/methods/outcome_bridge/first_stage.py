"""Stage 1: predicting the outcome proxy's features, and the treatment."""

from dataclasses import dataclass, replace
from functools import partial
from typing import NamedTuple

import numpy as np

from proxcausal._types import Array, Mask, Points
from proxcausal.features.algebra import Beside, Composed, FeatureMap, Substitution
from proxcausal.features.design import Design, smooth_block
from proxcausal.features.evidence import FLAT, Posterior, fit_blocks
from proxcausal.features.fixed_effects import Regression
from proxcausal.features.kernels import KernelFunction
from proxcausal.features.lengths import median_length
from proxcausal.features.nystrom import Features
from proxcausal.methods.outcome_bridge.bend import Bend
from proxcausal.methods.outcome_bridge.core import (
    FEW,
    MANY,
    SOME,
    fit_propensity,
    flat_variance,
    strong_directions,
    trusts_z,
)
from proxcausal.methods.outcome_bridge.modifiers import ModifierFeatures
from proxcausal.passes.rows import Rows
from proxcausal.passes.steps import Steps

_INDEX_STRETCH = 2.0
# What is shrunk out of ω̂ is confounding left in, while noise in it costs little.
_UNDERSMOOTHING = 3.0
_LABEL = "Predicting the outcome proxy"


class ProxyFeatures(NamedTuple):
    """W's features ω, or their predictions."""

    linear: FeatureMap  # its linear components
    smooth: FeatureMap  # its Gaussian ones
    bend: FeatureMap  # that of `bend.py`, if any


class _Linear(NamedTuple):
    """What the regression of W's linear components, and of the treatment, gives."""

    predicted: FeatureMap
    strong: Array  # from the linear components to the directions that Z predicts well
    propensity: Array  # from the covariate blocks to the treatment's leading components


@dataclass(frozen=True)
class ProxyRegression:
    observed: ProxyFeatures
    predicted: ProxyFeatures
    strong: Array
    propensity: Array

    def residuals(self, points: Points) -> Array:
        """V: what the predictions leave of W's linear components."""
        return self.observed.linear.shared(points) - self.predicted.linear.shared(points)


class _Inputs(NamedTuple):
    """The blocks in X (the constant first), then those in A, then those that hold Z."""

    features: Beside
    floors: Array  # one a block
    with_z: Mask  # one a block
    in_x: int  # how many blocks


def fit_first_stage(
    design: Design, covariates: Beside, modifiers: ModifierFeatures, rank: int
) -> Steps[ProxyRegression]:
    lines, curves = design["w"].components(), design["w"].curves(MANY)
    inputs = _inputs(design, covariates, modifiers, rank)
    problem = partial(_problem, inputs.features, Beside((lines, design["a"].components(FEW))))
    regression = yield from design.regression(problem, _LABEL)
    predicted, strong, propensity = yield from _predict_linear(design, inputs, lines, regression)
    # These shape the next pass's inputs. Taken from fewer rows, their noise would stay in them.
    leading = predicted[: SOME * trusts_z(design)]
    index = _index_features(leading(design.data.pilot.points))
    bend = Bend.of(design, lines, predicted, strong)
    curved = Composed(index, Substitution({"w": leading}))
    extended = Beside((inputs.features, leading, curved, bend.predictors(predicted)))
    observed = ProxyFeatures(lines, curves, bend(lines))
    regression = yield from design.regression(
        partial(_problem, extended, Beside(observed[1:])), _LABEL
    )
    both = _prediction(
        extended, regression, (yield from _smooth_slopes(design, inputs, index, regression))
    )
    expected = ProxyFeatures(predicted, both[: curves.rank], both[curves.rank :])
    return ProxyRegression(observed, expected, strong, propensity)


def _prediction(inputs: FeatureMap, regression: Regression, slopes: Array) -> FeatureMap:
    return regression.intercepts(slopes, slice(slopes.shape[1])).added_to(inputs.then(slopes))


def _inputs(design: Design, covariates: Beside, modifiers: ModifierFeatures, rank: int) -> _Inputs:
    data, k_a, k_z = design.data, design["a"].smooth_kernel, design["z"].smooth_kernel
    joint = k_a * k_z * design["x"].smooth_kernel
    in_x: list[FeatureMap] = [Features.constant("a"), *covariates.parts]
    in_a: list[FeatureMap] = [
        design["a"].linear_block(rank // 3),
        design["a"].smooth_block(min(rank, 50)),
    ]
    with_z: list[FeatureMap] = [
        design["z"].linear_block(rank // 3),
        design["z"].smooth_block(rank // 8),
        smooth_block(data, joint, rank // 3),
        smooth_block(data, joint.stretched(2.5), rank // 6),
    ]
    in_a += [design.heaps] if design.heaps else []
    if data.roles.modifiers:  # The confounder may bear on W differently in each subgroup.
        in_a.append(modifiers.times(design["a"].components(FEW)))
        with_z.append(modifiers.times(design["z"].components(FEW)))
    features = Beside.of([*in_x, *in_a, *with_z])
    floors = np.zeros(len(features.widths))
    floors[:2] = FLAT, flat_variance(design, "x")
    floors[len(in_x)] = flat_variance(design, "a")
    return _Inputs(features, floors, np.arange(len(floors)) >= len(in_x + in_a), len(in_x))


def _index_features(means: Array) -> Features:
    """If W is its mean plus noise, any feature's mean is a smooth function of that mean alone."""
    lengths = np.full(means.shape[1], _INDEX_STRETCH * median_length(means[:600]))
    kernel = KernelFunction.of("gaussian", "w", lengths)
    return Features.fit(kernel, {"w": means}, MANY, 1e-4)


def _predict_linear(
    design: Design, inputs: _Inputs, lines: Features, regression: Regression
) -> Steps[_Linear]:
    data, block = design.data, inputs.features.block_numbers
    doses = len(regression.sums.squares) - lines.rank
    propensity = fit_propensity(design, regression, block[block < inputs.in_x], doses)
    slopes, strong = np.empty((len(block), 0)), np.empty((lines.rank, 0))
    if lines.rank:
        targets = slice(lines.rank)
        posterior = yield from fit_blocks(
            data, regression, block, floors=inputs.floors, targets=targets
        )
        slopes = _undersmoothed(posterior, inputs.with_z)
        if trusts_z(design):
            strong = strong_directions(posterior, inputs.with_z[block], regression, data.pilot)
    return _Linear(_prediction(inputs.features, regression, slopes), strong, propensity)


def _smooth_slopes(
    design: Design, inputs: _Inputs, index: Features, regression: Regression
) -> Steps[Array]:
    if not regression.sums.cross.size:
        return np.empty((len(regression.sums.gram), 0))
    widths = [*inputs.features.widths, index.landmarks["w"].shape[1], index.rank]
    floors = np.pad(inputs.floors, (0, 2))
    if powers := len(regression.sums.gram) - sum(widths):
        widths, floors = [*widths, powers], np.append(floors, FLAT)
    block, added = np.repeat(np.arange(len(widths)), widths), len(widths) - len(inputs.with_z)
    posterior = yield from fit_blocks(design.data, regression, block, floors=floors)
    return _undersmoothed(posterior, np.append(inputs.with_z, [True] * added))


def _undersmoothed(posterior: Posterior, with_z: Mask) -> Array:
    variances = posterior.variances * np.where(with_z, _UNDERSMOOTHING, 1.0)
    return replace(posterior, variances=variances).coefficients


def _problem(inputs: FeatureMap, targets: FeatureMap, rows: Rows) -> tuple[Array, Array]:
    return inputs(rows.points), targets(rows.points)
