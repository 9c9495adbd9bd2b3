"""Stage 1: predicting the outcome proxy's features, and the treatment."""

from dataclasses import dataclass, replace
from functools import partial
from typing import NamedTuple

import numpy as np

from proxcausal._types import Array, Mask, Points
from proxcausal.data.matrices import Precision, beside, doubled, times
from proxcausal.data.passes import Steps
from proxcausal.data.rows import Rows
from proxcausal.data.sharing import once
from proxcausal.features.bank import FeatureBank, smooth_block
from proxcausal.features.dictionary import Block, Dictionary
from proxcausal.kernels.function import KernelFunction
from proxcausal.kernels.lengths import median_length
from proxcausal.kernels.nystrom import Features
from proxcausal.methods.outcome_bridge.core import (
    FLAT,
    fit_propensity,
    flat_variance,
    strong_directions,
)
from proxcausal.methods.outcome_bridge.link import Link
from proxcausal.methods.outcome_bridge.modifiers import ModifierFeatures
from proxcausal.regression.evidence import Posterior, fit_blocks
from proxcausal.regression.fixed_effects import LabelEffects, Regression

_PROXY_LINEAR, _PROXY_SMOOTH, _PREDICTED_DOSES = 64, 24, 3
_INDEX_COLUMNS, _INDEX_RANK, _INDEX_STRETCH = 8, 48, 2.0
# What is shrunk out of ω̂ is confounding left in, while noise in it costs little.
_UNDERSMOOTHING = 3.0
_LABEL = "Predicting the outcome proxy"


class _Proxy(NamedTuple):
    """W's features ω are its linear components, and then its Gaussian ones and any link."""

    linear: Features
    smooth: Features
    precision: Precision

    def observed(self, link: Link, points: Points) -> tuple[Array, Array]:
        linear, smooth = (each.shared(points, self.precision) for each in self[:2])
        return linear, beside([smooth, link(points, linear)], self.precision)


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
        return once(points, self.linear, lambda own: self.linear(self.inputs(own), own))

    def __call__(self, points: Points) -> Array:
        values, precision = self.inputs(points), self.inputs.precision
        predicted = self.predicted(points)
        leading = predicted[:, : self.index.landmarks["w"].shape[1]]
        curved = self.index({"w": leading}, precision), self.link.predictors(points, predicted)
        return beside([values, leading, *curved], precision)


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


class _Inputs(NamedTuple):
    """The blocks in X (the constant first), then those in A, then those that hold Z."""

    dictionary: Dictionary
    floors: Array  # one a block
    with_z: Mask  # one a block
    in_x: int  # how many blocks


def fit_first_stage(
    bank: FeatureBank, covariates: Dictionary, modifiers: ModifierFeatures, rank: int
) -> Steps[FirstStage]:
    data, points = bank.data, bank.data.pilot.points
    proxy = _Proxy(bank["w"].lines(_PROXY_LINEAR), bank["w"].curves(_PROXY_SMOOTH), data.precision)
    inputs = _inputs(bank, covariates, modifiers, rank)
    problem = partial(_linear_problem, inputs.dictionary, proxy, bank["a"].lines(_PREDICTED_DOSES))
    linear = yield from _predict_linear(
        bank, inputs, proxy, (yield from bank.regression(problem, _LABEL))
    )
    # These shape the next pass's inputs. A sample could give them sooner, but its noise would stay.
    means = doubled(linear.prediction(inputs.dictionary(points), points))
    index = _index_features(means[:, : _INDEX_COLUMNS * _trusts_z(bank)])
    link = Link.of(bank, proxy.linear(points), means, linear.strong)
    extended = _Extended(inputs.dictionary, linear.prediction, index, link)
    regression = yield from bank.regression(partial(_smooth_problem, extended, proxy), _LABEL)
    smooth = yield from _predict_smooth(bank, inputs, index, regression)
    return FirstStage(proxy, extended, linear, smooth)


def _trusts_z(bank: FeatureBank) -> bool:
    """A very wide treatment reveals the confounder, so what Z seems to add is not to be trusted."""
    return not bank["a"].is_wide


def _inputs(
    bank: FeatureBank, covariates: Dictionary, modifiers: ModifierFeatures, rank: int
) -> _Inputs:
    data, k_a, k_z = bank.data, bank["a"].smooth_kernel, bank["z"].smooth_kernel
    joint = k_a * k_z * bank["x"].smooth_kernel
    in_x: list[Block] = [Features.constant("a"), *covariates.blocks]
    in_a: list[Block] = [bank["a"].linear_block(rank // 3), bank["a"].smooth_block(min(rank, 50))]
    with_z: list[Block] = [
        bank["z"].linear_block(rank // 3),
        bank["z"].smooth_block(rank // 8),
        smooth_block(data, joint, rank // 3),
        smooth_block(data, joint.stretched(2.5), rank // 6),
    ]
    if data.roles.modifiers:  # The confounder may bear on W differently in each subgroup.
        in_a.append(modifiers.times(bank["a"].lines(_PREDICTED_DOSES)))
        with_z.append(modifiers.times(bank["z"].lines(_PREDICTED_DOSES)))
    dictionary = Dictionary.of(data, [*in_x, *in_a, *with_z], data.precision)
    floors = np.zeros(len(dictionary.widths))
    floors[:2] = FLAT, flat_variance(bank, "x")
    floors[len(in_x)] = flat_variance(bank, "a")
    return _Inputs(dictionary, floors, np.arange(len(floors)) >= len(in_x + in_a), len(in_x))


def _index_features(means: Array) -> Features:
    """If W is its mean plus noise, any feature's mean is a smooth function of that mean alone."""
    lengths = np.full(means.shape[1], _INDEX_STRETCH * median_length(means[:600]))
    kernel = KernelFunction.of("gaussian", "w", lengths)
    return Features.fit(kernel, {"w": means}, _INDEX_RANK, 1e-4)


def _predict_linear(
    bank: FeatureBank, inputs: _Inputs, proxy: _Proxy, regression: Regression
) -> Steps[_Linear]:
    data, block = bank.data, inputs.dictionary.block_numbers
    doses = len(regression.sums.squares) - proxy.linear.rank
    propensity = fit_propensity(bank, regression, block[block < inputs.in_x], doses)
    slopes, strong = np.empty((len(block), 0)), np.empty((proxy.linear.rank, 0))
    if proxy.linear.rank:
        own = slice(proxy.linear.rank)
        posterior = yield from fit_blocks(
            data, regression, block, floors=inputs.floors, targets=own
        )
        slopes = _undersmoothed(posterior, inputs.with_z)
        if _trusts_z(bank):
            strong = strong_directions(posterior, inputs.with_z[block], regression, data.pilot)
    return _Linear(_Prediction.of(regression, slopes), strong, propensity)


def _predict_smooth(
    bank: FeatureBank, inputs: _Inputs, index: Features, regression: Regression
) -> Steps[_Prediction]:
    if not regression.sums.cross.size:
        return _Prediction.of(regression, np.empty((len(regression.sums.gram), 0)))
    widths = [*inputs.dictionary.widths, index.landmarks["w"].shape[1], index.rank]
    floors = np.pad(inputs.floors, (0, 2))
    if powers := len(regression.sums.gram) - sum(widths):
        widths, floors = [*widths, powers], np.append(floors, FLAT)
    block, added = np.repeat(np.arange(len(widths)), widths), len(widths) - len(inputs.with_z)
    posterior = yield from fit_blocks(bank.data, regression, block, floors=floors)
    slopes = _undersmoothed(posterior, np.append(inputs.with_z, [True] * added))
    return _Prediction.of(regression, slopes)


def _undersmoothed(posterior: Posterior, with_z: Mask) -> Array:
    variances = posterior.variances * np.where(with_z, _UNDERSMOOTHING, 1.0)
    return replace(posterior, variances=variances).coefficients


def _linear_problem(
    inputs: Dictionary, proxy: _Proxy, doses: Features, rows: Rows
) -> tuple[Array, Array]:
    linear = proxy.linear.shared(rows.points, proxy.precision)
    return inputs(rows.points), beside([linear, doses(rows.points)], proxy.precision)


def _smooth_problem(extended: _Extended, proxy: _Proxy, rows: Rows) -> tuple[Array, Array]:
    return extended(rows.points), proxy.observed(extended.link, rows.points)[1]
