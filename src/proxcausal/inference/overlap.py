"""How many rows speak for each dose, once they are weighted to resemble the population."""

from dataclasses import dataclass
from functools import partial

import numpy as np

from proxcausal._types import Array, Mask
from proxcausal.data.dataset import Dataset
from proxcausal.data.rows import Rows
from proxcausal.kernels.binding import bind
from proxcausal.kernels.features import Features
from proxcausal.kernels.gram import Gram
from proxcausal.kernels.settings import Categorical
from proxcausal.regression.dictionary import Dictionary, linear_block, smooth_block, smooth_gram
from proxcausal.regression.evidence import fit_blocks

FEWEST_EFFECTIVE_ROWS = 10
_LEAST_RELATIVE_DENSITY = 0.05  # Below this the estimate of p(a | w, x) / p(a) is all noise.
_NARROW_SHARE = 0.2
_POOR_ABOVE = 0.25
_ANCHORS = 20


@dataclass(frozen=True)
class Overlap:
    """Rows near a dose, times the share of them that survives weighting by p(a) / p(a | w, x)."""

    nearby: Features
    window: Gram
    anchors: Array
    shares: Array
    narrow: float  # the share of rows at doses that only a narrow slice of units received

    @property
    def poor(self) -> bool:
        return self.narrow > _POOR_ABOVE

    def effective_rows(self, doses: Array) -> Array:
        closeness = self.window.stretched(2)({"a": doses}, {"a": self.anchors}) + 1e-300
        share = closeness @ self.shares / closeness.sum(axis=1)
        rows: Array = np.maximum(self.nearby({"a": doses})[:, 0], 0.0) * share
        return rows

    def supports(self, doses: Array) -> Mask:
        return self.effective_rows(doses) >= FEWEST_EFFECTIVE_ROWS


def measure_overlap(data: Dataset, roles: str) -> Overlap:
    """Overlap with respect to ``roles``, the letters of what the method adjusts for."""
    window, anchors = _window(data)
    spanning = Features.fit(window, {"a": data.distinct_doses}, 256, 1e-4)
    blocks = [Features.constant("a"), *(linear_block(data, role, 128) for role in roles)]
    joint = Gram.constant("a")
    for role in roles:
        joint *= smooth_gram(data, role)
    inputs = Dictionary.of(data, [*blocks, smooth_block(data, joint, 80)])
    (fit,) = fit_blocks(
        data,
        partial(_design, inputs, window, anchors),
        inputs.block_numbers,
        label="Overlap, pass 1 of 2",
    )
    near = np.maximum(fit.cross[0] / fit.rows, 1e-12)  # The first input is the constant.
    relative = fit.coefficients / near
    summand = partial(_weight_sums, inputs, relative, spanning)
    ratios, similarity = data.total(summand, "Overlap, pass 2 of 2")
    shares = np.minimum(data.rows / ratios, 1.0)
    counts = similarity @ spanning.whitener / fit.design_effect
    # Anchors of a graded treatment are quantiles, so each stands for the same number of rows.
    mass = near if data.few_doses else None
    narrow = float(np.average(shares < _NARROW_SHARE, weights=mass))
    return Overlap(spanning.then(counts[:, None]), window, anchors, shares, narrow)


def _window(data: Dataset) -> tuple[Gram, Array]:
    doses = data.pilot.points["a"]
    if data.few_doses:
        return bind(data, "a", Categorical()), data.distinct_doses
    window = smooth_gram(data, "a").stretched(min(0.25 * doses.shape[1] ** 0.5, 1.0))
    if doses.shape[1] > 1:
        return window, doses[:_ANCHORS]
    shares = (np.arange(_ANCHORS) + 0.5) / _ANCHORS
    return window, np.quantile(doses, shares, axis=0, method="nearest")


def _design(inputs: Dictionary, window: Gram, anchors: Array, rows: Rows) -> tuple[Array, Array]:
    return inputs(rows.points), window(rows.points, {"a": anchors})


def _weight_sums(
    inputs: Dictionary, relative: Array, spanning: Features, rows: Rows
) -> tuple[Array, Array]:
    ratios = 1 / np.maximum(inputs(rows.points) @ relative, _LEAST_RELATIVE_DENSITY)
    return rows.weight @ ratios, rows.weight @ spanning.similarity(rows.points)
