"""The covariance of a curve that has no influence function, by the Bayesian bootstrap."""

from collections.abc import Callable
from contextlib import closing
from dataclasses import dataclass
from functools import partial

import numpy as np

from proxcausal._progress import track
from proxcausal._types import Array
from proxcausal.features.design import Design
from proxcausal.inference.curve import Curve
from proxcausal.inference.errors import Errors
from proxcausal.inference.interpolation import Interpolation
from proxcausal.passes.dataset import Dataset
from proxcausal.passes.rows import Rows
from proxcausal.passes.steps import Steps
from proxcausal.passes.threads import in_threads
from proxcausal.study.hashing import uniform

_UNDERSMOOTHING = 0.25
_REPLICATE_SALT = 1000


@dataclass(frozen=True)
class Bootstrap:
    """Refit under exponential weights, one a row or cluster (Rubin 1981).

    With R replicates f_r on m of the table's n rows, the covariance is

        (m / n) (Σ_r (f_r − f̄)(f_r − f̄)ᵀ / (R − 1) + b bᵀ)

    where b, the curve's shift when its penalties are quartered, stands for its smoothing bias.
    """

    refit: Callable[[Dataset, float], Curve]  # with the tuning held, the penalties times a factor
    replicates: int = 80
    conditional: bool = True

    def __call__(self, design: Design) -> Steps[Errors]:
        data, interpolation = design.data, Interpolation.of(design)
        rough = data.roughest

        def table(rows: Dataset, factor: float = 1.0) -> Array:
            return interpolation.table(self.refit(rows, factor), self.conditional)

        def replicate(number: int) -> Array:
            return table(rough.viewed(partial(_reweighted, number)))

        with closing(in_threads(replicate, range(self.replicates))) as running:
            draws = np.array(list(track(running, "Bootstrap", self.replicates)))
        noise = (draws - draws.mean(axis=0)) / np.sqrt(len(draws) - 1)
        bias = table(rough, _UNDERSMOOTHING) - table(rough)
        errors = np.concatenate([noise, [bias]]) * np.sqrt(rough.rows / data.rows)
        return (yield from interpolation.covariance(design, errors))


def _reweighted(number: int, rows: Rows) -> Rows:
    return rows.reweighted(-np.log(uniform(rows.cluster, _REPLICATE_SALT + number)))
