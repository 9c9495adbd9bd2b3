"""Stage 1: predicting the outcome proxy's features, and the treatment."""

from dataclasses import dataclass, replace
from functools import partial
from typing import NamedTuple

import numpy as np

from proxcausal._types import Array, Mask, Points
from proxcausal.features.design import Design, smooth_block
from proxcausal.features.dictionary import Block, Dictionary
from proxcausal.features.evidence import FLAT, Posterior, fit_blocks
from proxcausal.features.fixed_effects import LabelEffects, Regression
from proxcausal.features.kernels import KernelFunction
from proxcausal.features.lengths import median_length
from proxcausal.features.nystrom import Features
from proxcausal.methods.outcome_bridge.core import (
    FEW,
    MANY,
    SOME,
    fit_propensity,
    flat_variance,
    strong_directions,
    trusts_z,
)
from proxcausal.methods.outcome_bridge.link import Link
from proxcausal.methods.outcome_bridge.modifiers import ModifierFeatures
from proxcausal.passes.matrices import beside, times
from proxcausal.passes.precision import alike
from proxcausal.passes.rows import Rows
from proxcausal.passes.sharing import once
from proxcausal.passes.steps import Steps

_INDEX_STRETCH = 2.0
# What is shrunk out of ω̂ is confounding left in, while noise in it costs little.
_UNDERSMOOTHING = 3.0
_LABEL = "Predicting the outcome proxy"


class _Proxy(NamedTuple):
    """W's features ω are its linear components, and then its Gaussian ones and any link."""

    linear: Features
    smooth: Features

    def observed(self, link: Link, points: Points) -> tuple[Array, Array]:
        linear, smooth = (each.shared(points) for each in self)
        return linear, beside([smooth, link(points, linear)])


@dataclass(frozen=True)
class _Prediction:
    slopes: Array  # (inputs, targets)
    intercepts: LabelEffects

    @staticmethod
    def of(regression: Regression, slopes: Array) -> "_Prediction":
        return _Prediction(slopes, regression.intercepts(slopes, slice(slopes.shape[1])))

    def __call__(self, inputs: Array, points: Points) -> Array:
        return times(inputs, self.slopes) + self.intercepts(points)


class _Linear(NamedTuple):
    """What the regression of W's linear components, and of the treatment, gives."""

    prediction: _Prediction
    strong: Array  # from the linear components to the directions that Z predicts well
    propensity: Array  # from the covariate blocks to the treatment's leading components


@dataclass(frozen=True)
class _Extended:
    """The inputs, and beside them features of the linear components' predictions."""

    inputs: Dictionary  # of (Z, X, A)
    linear: _Prediction
    index: Features
    link: Link

    def predicted(self, points: Points) -> Array:
        """W's linear components."""
        return once(points, self.linear, lambda rows: self.linear(self.inputs(rows), rows))

    def __call__(self, points: Points) -> Array:
        values, predicted = self.inputs(points), self.predicted(points)
        leading = predicted[:, : self.index.landmarks["w"].shape[1]]
        curved = self.index(alike(points, {"w": leading})), self.link.predictors(points, predicted)
        return beside([values, leading, *curved])


@dataclass(frozen=True)
class FirstStage:
    proxy: _Proxy
    extended: _Extended
    linear: _Linear
    smooth: _Prediction

    def observed(self, points: Points) -> tuple[Array, Array]:
        return self.proxy.observed(self.extended.link, points)

    def predicted(self, points: Points) -> tuple[Array, Array]:
        return self.extended.predicted(points), self.smooth(self.extended(points), points)

    def left(self, points: Points) -> Array:
        """V: what the predictions leave of W's linear components."""
        return self.proxy.linear.shared(points) - self.extended.predicted(points)


class _Inputs(NamedTuple):
    """The blocks in X (the constant first), then those in A, then those that hold Z."""

    dictionary: Dictionary
    floors: Array  # one a block
    with_z: Mask  # one a block
    in_x: int  # how many blocks


def fit_first_stage(
    design: Design, covariates: Dictionary, modifiers: ModifierFeatures, rank: int
) -> Steps[FirstStage]:
    points = design.data.pilot.points
    proxy = _Proxy(design["w"].components(), design["w"].curves(MANY))
    inputs = _inputs(design, covariates, modifiers, rank)
    problem = partial(_linear_problem, inputs.dictionary, proxy, design["a"].components(FEW))
    linear = yield from _predict_linear(
        design, inputs, proxy, (yield from design.regression(problem, _LABEL))
    )
    # These shape the next pass's inputs. Taken from fewer rows, their noise would stay in them.
    means = linear.prediction(inputs.dictionary(points), points)
    index = _index_features(means[:, : SOME * trusts_z(design)])
    link = Link.of(design, proxy.linear(points), means, linear.strong)
    extended = _Extended(inputs.dictionary, linear.prediction, index, link)
    regression = yield from design.regression(partial(_smooth_problem, extended, proxy), _LABEL)
    smooth = yield from _predict_smooth(design, inputs, index, regression)
    return FirstStage(proxy, extended, linear, smooth)


def _inputs(
    design: Design, covariates: Dictionary, modifiers: ModifierFeatures, rank: int
) -> _Inputs:
    data, k_a, k_z = design.data, design["a"].smooth_kernel, design["z"].smooth_kernel
    joint = k_a * k_z * design["x"].smooth_kernel
    in_x: list[Block] = [Features.constant("a"), *covariates.blocks]
    in_a: list[Block] = [
        design["a"].linear_block(rank // 3),
        design["a"].smooth_block(min(rank, 50)),
    ]
    with_z: list[Block] = [
        design["z"].linear_block(rank // 3),
        design["z"].smooth_block(rank // 8),
        smooth_block(data, joint, rank // 3),
        smooth_block(data, joint.stretched(2.5), rank // 6),
    ]
    in_a += [design.heaps] if design.heaps else []
    if data.roles.modifiers:  # The confounder may bear on W differently in each subgroup.
        in_a.append(modifiers.times(design["a"].components(FEW)))
        with_z.append(modifiers.times(design["z"].components(FEW)))
    dictionary = Dictionary.of(data, [*in_x, *in_a, *with_z])
    floors = np.zeros(len(dictionary.widths))
    floors[:2] = FLAT, flat_variance(design, "x")
    floors[len(in_x)] = flat_variance(design, "a")
    return _Inputs(dictionary, floors, np.arange(len(floors)) >= len(in_x + in_a), len(in_x))


def _index_features(means: Array) -> Features:
    """If W is its mean plus noise, any feature's mean is a smooth function of that mean alone."""
    lengths = np.full(means.shape[1], _INDEX_STRETCH * median_length(means[:600]))
    kernel = KernelFunction.of("gaussian", "w", lengths)
    return Features.fit(kernel, {"w": means}, MANY, 1e-4)


def _predict_linear(
    design: Design, inputs: _Inputs, proxy: _Proxy, regression: Regression
) -> Steps[_Linear]:
    data, block = design.data, inputs.dictionary.block_numbers
    doses = len(regression.sums.squares) - proxy.linear.rank
    propensity = fit_propensity(design, regression, block[block < inputs.in_x], doses)
    slopes, strong = np.empty((len(block), 0)), np.empty((proxy.linear.rank, 0))
    if proxy.linear.rank:
        targets = slice(proxy.linear.rank)
        posterior = yield from fit_blocks(
            data, regression, block, floors=inputs.floors, targets=targets
        )
        slopes = _undersmoothed(posterior, inputs.with_z)
        if trusts_z(design):
            strong = strong_directions(posterior, inputs.with_z[block], regression, data.pilot)
    return _Linear(_Prediction.of(regression, slopes), strong, propensity)


def _predict_smooth(
    design: Design, inputs: _Inputs, index: Features, regression: Regression
) -> Steps[_Prediction]:
    if not regression.sums.cross.size:
        return _Prediction.of(regression, np.empty((len(regression.sums.gram), 0)))
    widths = [*inputs.dictionary.widths, index.landmarks["w"].shape[1], index.rank]
    floors = np.pad(inputs.floors, (0, 2))
    if powers := len(regression.sums.gram) - sum(widths):
        widths, floors = [*widths, powers], np.append(floors, FLAT)
    block, added = np.repeat(np.arange(len(widths)), widths), len(widths) - len(inputs.with_z)
    posterior = yield from fit_blocks(design.data, regression, block, floors=floors)
    slopes = _undersmoothed(posterior, np.append(inputs.with_z, [True] * added))
    return _Prediction.of(regression, slopes)


def _undersmoothed(posterior: Posterior, with_z: Mask) -> Array:
    variances = posterior.variances * np.where(with_z, _UNDERSMOOTHING, 1.0)
    return replace(posterior, variances=variances).coefficients


def _linear_problem(
    inputs: Dictionary, proxy: _Proxy, doses: Features, rows: Rows
) -> tuple[Array, Array]:
    linear = proxy.linear.shared(rows.points)
    return inputs(rows.points), beside([linear, doses(rows.points)])


def _smooth_problem(extended: _Extended, proxy: _Proxy, rows: Rows) -> tuple[Array, Array]:
    return extended(rows.points), proxy.observed(extended.link, rows.points)[1]
