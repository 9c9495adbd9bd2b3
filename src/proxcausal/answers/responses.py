"""How one effect responds to one forbidden arrow. `checks/sensitivity.py` has the formulas."""

from dataclasses import dataclass
from functools import singledispatch

import numpy as np

from proxcausal._types import Array
from proxcausal.checks.arrows import End
from proxcausal.checks.refits import CHANGE
from proxcausal.inference.pooling import Estimates, Pooled
from proxcausal.inference.population import Population
from proxcausal.model.model import Model
from proxcausal.passes.matrices import row_dots


@dataclass(frozen=True)
class Response:
    """On the standardised scale."""

    levels: Array  # f_S − E[S] at the two doses
    slopes: Array | None  # β and β_S; None for an arrow to the outcome
    covariance: Array  # of f at the two doses, the levels, and any slopes
    has_levels: bool = True  # False if only their difference is known

    @property
    def effect(self) -> float:
        """θ_S."""
        return float(CHANGE @ self.levels)

    def equivalent(self, sizes: Array) -> Array:
        """γ, for arrows of these sizes."""
        if self.slopes is None:
            return sizes
        gamma: Array = -sizes * self.slopes[0] / (1 - sizes * self.slopes[1])
        return gamma

    def variances(self, sizes: Array, in_means: Array) -> Array:
        """By the delta method, given the effect's gradient in the two means at each size."""
        gamma = self.equivalent(sizes)[:, None]
        gradients = np.hstack([in_means, -gamma * in_means])
        if self.slopes is not None:
            pull = (sizes * (in_means @ self.levels) / (1 - sizes * self.slopes[1]))[:, None]
            gradients = np.hstack([gradients, pull, -gamma * pull])
        return row_dots(gradients @ self.covariance, gradients)

    @property
    def limit(self) -> float:
        """The size 1 / β_S, at which the arrow is the proxies' whole link and nothing is left."""
        return 1 / float(self.slopes[1]) if self.slopes is not None and self.slopes[1] else np.inf

    def erasing(self, effect: float) -> float:
        """The size at which the effect is zero; infinite if none short of the limit does that."""
        beta, beta_s = (-1.0, 0.0) if self.slopes is None else self.slopes
        rate = effect * beta_s - self.effect * beta
        return float(effect / rate) if rate and effect / rate * beta_s < 1 else np.inf


@singledispatch
def response_of(
    model: Model, source: End, target: End, doses: Array, population: Population
) -> Response:
    """Pooled over the imputations that analysed both columns."""
    each = [_of_one(k, model, source, target, *to(doses, population)) for k, to in model.parts]
    pooled = Pooled.of([one for one in each if one])
    slopes = pooled.values[4:] if target.role == "w" else None
    return Response(pooled.values[2:4], slopes, pooled.covariance)


def _of_one(
    model: Model, common: Model, source: End, target: End, doses: Array, population: Population
) -> Estimates | None:
    """In the standard deviations of the ``common`` model."""
    analysis = model.sensitivity()
    assert analysis is not None
    sources, targets = ([end.name for end in k] for k in (analysis.sources, analysis.targets))
    if source.name not in sources or target.name not in targets:
        return None
    table, covariance = analysis.responses(doses, population)
    i, j = sources.index(source.name), targets.index(target.name)
    y = model.schema.outcome.scale / common.schema.outcome.scale
    s, t = analysis.sources[i].scale / source.scale, analysis.targets[j].scale / target.scale
    entry = np.eye(table.size).reshape(*table.shape, -1)
    rows = [y * entry[:2, 0], s * (entry[:2, 1 + i] - entry[-1, 1 + i])]
    rows += [np.array([y * entry[1 + j, 0], s * entry[1 + j, 1 + i]]) / t] * bool(j)
    values = (jacobian := np.vstack(rows)) @ table.ravel()
    values[:2] += model.schema.outcome.centre / common.schema.outcome.scale
    return Estimates(values, covariance.mapped(jacobian).definite.total)
