"""Stage 1: predicting the outcome proxy's features, and the treatment."""

from dataclasses import dataclass, replace
from functools import partial

import numpy as np
from scipy import linalg

from proxcausal._types import Array, Indices, Mask, Points
from proxcausal.data.rows import Rows
from proxcausal.features.bank import FeatureBank, smooth_block
from proxcausal.features.dictionary import Block, Dictionary
from proxcausal.kernels.function import KernelFunction
from proxcausal.kernels.lengths import median_length
from proxcausal.kernels.nystrom import Features
from proxcausal.regression.evidence import UNCAPPED, Posterior, fit_blocks
from proxcausal.regression.fixed_effects import LabelEffects, Regression
from proxcausal.regression.ridge import RegressionSums, gram_sum

FLAT = 3.0  # As the prior variance of a standardised coefficient, this shrinks next to nothing.
_ROWS_PER_FLAT_COLUMN = 4

_PROXY_LINEAR, _PROXY_SMOOTH, _PREDICTED_DOSES = 64, 24, 3
_INDEX_COLUMNS, _INDEX_RANK, _INDEX_STRETCH = 8, 48, 2.0
_STRONG = 5.0  # the first-stage F above which a direction of W joins the core
# What is shrunk out of ω̂ is confounding left in, while noise in it costs little.
_UNDERSMOOTHING = 3.0
_TOLERANCE = 0.2


@dataclass(frozen=True)
class FirstStage:
    """W's features ω are its linear components, and then its Gaussian ones."""

    proxy: tuple[Features, Features]
    inputs: Dictionary  # of (Z, X, A)
    linear: "_Prediction"
    index: Features  # of the linear components' predictions, as further inputs for the rest
    smooth: "_Prediction"
    strong: Array  # from the linear components to the directions that Z predicts well
    propensity: Array  # from the covariate blocks to the treatment's leading components

    def observed(self, points: Points) -> tuple[Array, Array]:
        return self.proxy[0](points), self.proxy[1](points)

    def predicted(self, points: Points) -> tuple[Array, Array]:
        linear, extended = _extend(self.inputs, self.linear, self.index, points)
        return linear, self.smooth(extended, points)


@dataclass(frozen=True)
class _Prediction:
    slopes: Array  # (inputs, targets)
    intercepts: LabelEffects

    @staticmethod
    def of(regression: Regression, slopes: Array) -> "_Prediction":
        return _Prediction(slopes, regression.intercepts(slopes, slice(slopes.shape[1])))

    def __call__(self, inputs: Array, points: Points) -> Array:
        return inputs @ self.slopes + self.intercepts(points)


def flat_variance(bank: FeatureBank, role: str) -> float:
    """The least prior variance of the role's linear block: flat, if the rows can bear it."""
    columns = bank[role].width
    many = bank[role].is_wide and role == "a"
    affordable = _ROWS_PER_FLAT_COLUMN * columns <= bank.data.effective_rows
    return FLAT * columns if affordable and not many else 0.0


def fit_first_stage(bank: FeatureBank, covariates: Dictionary, rank: int) -> FirstStage:
    data, proxy = bank.data, bank["w"].components(_PROXY_LINEAR, _PROXY_SMOOTH)
    k_a, k_z = bank["a"].smooth_kernel, bank["z"].smooth_kernel
    joint = k_a * k_z * bank["x"].smooth_kernel
    of_x: list[Block] = [Features.constant("a"), *covariates.blocks]
    of_a: list[Block] = [bank["a"].linear_block(rank // 3), smooth_block(data, k_a, min(rank, 50))]
    with_z: list[Block] = [
        bank["z"].linear_block(rank // 3),
        smooth_block(data, k_z, rank // 8),
        smooth_block(data, joint, rank // 3),
        smooth_block(data, joint.stretched(2.5), rank // 6),
    ]
    inputs = Dictionary.of(data, [*of_x, *of_a, *with_z])
    block, order = inputs.block_numbers, np.arange(len(inputs.widths))
    floors = FLAT * (order == 0) + flat_variance(bank, "a") * (order == len(of_x))
    floors += flat_variance(bank, "x") * (order == 1)
    instruments = order >= len(of_x) + len(of_a)

    doses, _ = bank["a"].components(_PREDICTED_DOSES, 0)
    problem = partial(_linear_problem, inputs, proxy[0], doses)
    regression = bank.regression(problem, "Predicting the outcome proxy, pass 1 of 2")
    propensity = _propensity(bank, regression, block[block < len(of_x)], doses.rank)
    slopes, strong = np.empty((len(block), 0)), np.empty((0, 0))
    if proxy[0].rank:
        (posterior,) = fit_blocks(
            data, regression, block, floors=floors, targets=[slice(proxy[0].rank)]
        )
        slopes = _undersmoothed(posterior, instruments)
        strong = _strong_directions(posterior, instruments[block], regression, data.pilot)
    linear = _Prediction.of(regression, slopes)
    # A very wide treatment reveals the confounder, so what Z seems to add is not to be trusted.
    trusted = not bank["a"].is_wide

    # If W is its mean plus noise, any feature's mean is a function of that mean alone.
    means = linear(inputs(data.pilot.points), data.pilot.points)[:, : _INDEX_COLUMNS * trusted]
    lengths = np.full(means.shape[1], _INDEX_STRETCH * median_length(means[:600]))
    index = Features.fit(
        KernelFunction.of("gaussian", "w", lengths), {"w": means}, _INDEX_RANK, 1e-4
    )
    problem = partial(_smooth_problem, inputs, linear, index, proxy[1])
    regression = bank.regression(problem, "Predicting the outcome proxy, pass 2 of 2")
    slopes = np.empty((len(regression.sums.gram), 0))
    if proxy[1].rank:
        block = np.append(block, len(order) + np.repeat([0, 1], [means.shape[1], index.rank]))
        (posterior,) = fit_blocks(data, regression, block, floors=np.pad(floors, (0, 2)))
        slopes = _undersmoothed(posterior, np.append(instruments, [True, True]))
    smooth = _Prediction.of(regression, slopes)
    return FirstStage(
        proxy, inputs, linear, index, smooth, strong if trusted else strong[:, :0], propensity
    )


def _undersmoothed(posterior: Posterior, instruments: Mask) -> Array:
    variances = posterior.variances * np.where(instruments, _UNDERSMOOTHING, 1.0)
    return replace(posterior, variances=variances).coefficients


def _propensity(bank: FeatureBank, regression: Regression, block: Indices, doses: int) -> Array:
    """Slopes of the last ``doses`` targets on the covariate blocks, which follow the constant."""
    sums, leading, data = regression.sums, slice(len(block)), bank.data
    if len(block) == 1:
        return np.empty((0, 0))
    own = RegressionSums(sums.gram[leading, leading], sums.cross[leading], sums.squares, sums.mass)
    rows = data.rows - regression.absorbed
    start = Posterior.start(own, slice(-doses, None), rows, block, 0.0, UNCAPPED)
    posterior = start.discounted(data.rows / bank.independent_rows).optimised(UNCAPPED, _TOLERANCE)
    return posterior.coefficients[1:]


def _strong_directions(
    posterior: Posterior, instrument: Mask, regression: Regression, pilot: Rows
) -> Array:
    """Directions v of the linear components with vᵀSv / vᵀNv > _STRONG (d + 2), of variance 1.

    S is the predictions' sum of squares beyond what the inputs without Z can explain, N is the
    residuals' covariance, and d is the degrees of freedom spent on inputs with Z.
    """
    beta, gram, others = posterior.coefficients, posterior.gram, ~instrument
    shared = gram[others] @ beta
    penalised = gram[np.ix_(others, others)] + np.diag(posterior.penalties[others])
    signal = beta.T @ gram @ beta - shared.T @ np.linalg.solve(penalised, shared)
    inputs, targets = regression(pilot)
    targets, weight = targets[:, : beta.shape[1]], pilot.weight / pilot.weight.sum()
    noise = gram_sum(targets - inputs @ beta, weight) + 1e-9 * np.eye(len(signal))
    ratios, directions = linalg.eigh(signal, noise)
    strong = directions[:, ratios > _STRONG * (posterior.freedom[instrument].sum() + 2)]
    scaled: Array = strong / np.sqrt(np.maximum(weight @ np.square(targets @ strong), 1e-12))
    return scaled


def _extend(
    inputs: Dictionary, linear: _Prediction, index: Features, points: Points
) -> tuple[Array, Array]:
    """The linear components' predictions, and the inputs with features of those beside them."""
    values = inputs(points)
    predicted = linear(values, points)
    leading = predicted[:, : index.landmarks["w"].shape[1]]
    return predicted, np.hstack([values, leading, index({"w": leading})])


def _linear_problem(
    inputs: Dictionary, proxy: Features, doses: Features, rows: Rows
) -> tuple[Array, Array]:
    return inputs(rows.points), np.hstack([proxy(rows.points), doses(rows.points)])


def _smooth_problem(
    inputs: Dictionary, linear: _Prediction, index: Features, proxy: Features, rows: Rows
) -> tuple[Array, Array]:
    return _extend(inputs, linear, index, rows.points)[1], proxy(rows.points)
