"""What the fit's features miss of the covariates.

The effect is Σ wαY, where α is the weight that the bridge implies for each row: in effect, the
treatment's residual. Given X, both α and the outcome's residual r should have mean zero. So trees
are boosted on r in each half of the rows, and give predictions g for the other half. If g predicts
both r and α beyond chance, it is a confounder that the fit left out. Adjusting for it would lower
the effect by

    n E[αg] · E[rg] / E[g²]
"""

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np

from proxcausal._errors import listing
from proxcausal._text import figures
from proxcausal._types import Array
from proxcausal.checks.finding import Finding, Yardstick
from proxcausal.checks.refits import CHANGE
from proxcausal.features.trees import Trees, has_trees
from proxcausal.inference.estimator import BridgeEstimator
from proxcausal.passes.blocks import BLOCK_ROWS
from proxcausal.passes.dataset import SAMPLE_ROWS, Dataset
from proxcausal.passes.rows import Rows
from proxcausal.passes.threads import in_threads
from proxcausal.study.hashing import uniform

_HALF_SALT, _FEWEST_ROWS = 606, 100
_BEYOND_CHANCE = 2.5  # standard errors
_SEEN = 1 / 3  # about the share of a planted bias that the trees recover
_MOST_NAMED = 3
_LEARNT_FROM = 100  # a pattern's share of the variance times the rows, for the trees to find it


@dataclass(frozen=True)
class Misfit:
    shift: float  # of the standardised effect; zero if the trees found nothing beyond chance
    columns: tuple[str, ...] = ()


def measure_misfit(data: Dataset, estimator: BridgeEstimator, doses: Array) -> Misfit | None:
    """For the effect between two doses. None without covariates, or with too few rows."""
    rows, encoding = data.ample, data.schema["x"]
    first = uniform(rows.cluster, _HALF_SALT) < 0.5
    if not encoding.width or min(first.sum(), (~first).sum()) < _FEWEST_ROWS or not has_trees():
        return None
    to_alpha = estimator.to_alpha(doses) @ CHANGE[:, None] * data.rows

    def alpha_and_r(block: Rows) -> Array:
        return np.array(
            [estimator.bridge.alpha(to_alpha, block)[:, 0], estimator.bridge.residual(block)]
        )

    weight, trees = rows.weight / rows.weight.sum(), Trees(rows)
    both = np.hstack(list(in_threads(alpha_and_r, list(rows.blocks(BLOCK_ROWS)))))
    alpha, r = both - (both @ weight)[:, None]
    g, gains = trees.held_out(r, first)
    g, clusters = g - weight @ g, np.unique(rows.cluster, return_inverse=True)[1]
    totals = np.array([np.bincount(clusters, weight * g * each) for each in (r, alpha)])
    (with_r, with_alpha), errors = totals.sum(axis=1), np.linalg.norm(totals, axis=1)
    if with_r <= _BEYOND_CHANCE * errors[0] or abs(with_alpha) <= _BEYOND_CHANCE * errors[1]:
        return Misfit(0.0)
    by_name = {name: gains[list(places)].sum() for name, places in encoding.places.items()}
    ranked = sorted(by_name, key=by_name.__getitem__, reverse=True)[:_MOST_NAMED]
    named = tuple(k for k in ranked if by_name[k] >= _SEEN * by_name[ranked[0]])
    return Misfit(-float(with_alpha * with_r / (weight @ g**2)), named)


def judge_misfit(misfit: Misfit | None, rows: int, yardstick: Yardstick) -> Iterator[Finding]:
    if misfit is None:
        return
    if not misfit.columns:
        # A pattern that explains a share s of both α and r biases by s √n standard errors.
        share = min(_LEARNT_FROM / min(rows, SAMPLE_ROWS), 1.0)
        message = (
            "A search of the covariates finds no confounding that the fit missed. It would usually "
            f"see a simple pattern that explains {figures(100 * share, 1)}% of what is left of "
            "both the treatment and the outcome, which moves the effect by about "
            f"{yardstick.size(share * rows**0.5 * yardstick.std_error)}."
        )
        yield Finding("Misfit", False, message)
        return
    shift = misfit.shift * yardstick.scale
    message = (
        f"A pattern in {listing(misfit.columns)} predicts both the treatment and the outcome, and "
        f"the fit missed it. The part that was found would move the effect to "
        f"{yardstick.text(yardstick.estimate + shift)}, by {yardstick.errors(shift)}. The whole "
        "may be three times that."
    )
    concern = yardstick.matters(shift / _SEEN)
    remedy = " Plot the outcome against those columns, and add what you see as a covariate."
    yield Finding("Misfit", concern, message + remedy * concern)
