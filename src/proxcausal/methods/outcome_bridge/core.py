"""The core: the terms whose prior is flat, so that no confounding is shrunk into the curve."""

import numpy as np
from scipy import linalg

from proxcausal._types import Array, Indices, Mask
from proxcausal.features.design import ROWS_PER_FREE_TERM, Design
from proxcausal.features.evidence import FLAT, Posterior, fit_sums
from proxcausal.features.fixed_effects import Regression
from proxcausal.features.ridge import RegressionSums
from proxcausal.passes.matrices import gram_sum
from proxcausal.passes.rows import Rows

_STRONG = 5.0  # the first-stage F above which a direction of W joins the core
# How many leading features enter a product of three things, a product of two, and a block alone.
FEW, SOME, MANY = 3, 8, 24


def flat_variance(design: Design, role: str) -> float:
    """The least prior variance of the role's linear block: flat, if the rows can bear it."""
    columns = design[role].width
    many = design[role].is_wide and role == "a"
    affordable = ROWS_PER_FREE_TERM * columns <= design.data.effective_rows
    return FLAT * columns if affordable and not many else 0.0


def trusts_z(design: Design) -> bool:
    """A very wide treatment reveals the confounder, so what Z seems to add is not to be trusted."""
    return not design["a"].is_wide


def fit_propensity(design: Design, regression: Regression, block: Indices, doses: int) -> Array:
    """Slopes of the last ``doses`` targets on the covariate blocks, which follow the constant.

    They predict the treatment from X. Adjusting freely for that prediction keeps shrinkage of the
    curved covariate blocks out of the effect (Hahn, Murray and Carvalho 2020).
    """
    sums, leading, data = regression.sums, slice(len(block)), design.data
    if len(block) == 1:
        return np.empty((0, 0))
    gram, cross = sums.gram[leading, leading], sums.cross[leading, -doses:]
    of_doses = RegressionSums(gram, cross, sums.squares[-doses:], sums.mass)
    rows = data.rows - regression.absorbed
    return fit_sums(of_doses, rows, data.rows / design.independent_rows, block).coefficients[1:]


def strong_directions(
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
