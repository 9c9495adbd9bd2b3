"""Control outcomes and sensitivity analyses whose errors were kept in ratio to the outcome's."""

from dataclasses import dataclass, field, replace

import numpy as np

from proxcausal._types import Array
from proxcausal.answers.responses import Response, response_of
from proxcausal.censoring.grid import interpolation
from proxcausal.checks.arrows import End
from proxcausal.checks.controls import Controls
from proxcausal.checks.refits import CHANGE
from proxcausal.checks.sensitivity import Sensitivity
from proxcausal.features.subgroups import interpolation_weights
from proxcausal.inference.curve import SeparableCurve
from proxcausal.inference.errors import Covariance, Errors, Estimated
from proxcausal.inference.population import Means, Population
from proxcausal.passes.matrices import row_dots
from proxcausal.storage.earlier.errors import TabulatedErrors, look_up
from proxcausal.storage.earlier.model import EarlierModel, PooledMeans

_KNOTS = 8  # the times that had a sensitivity analysis of their own


@dataclass(frozen=True)
class ControlErrors(Errors):
    """Each outcome has a table Tₖ of its covariances at a few doses. Outcome 0 is Y, and

    Cov = Tₖ × (Y's variance for this effect) / (T₀'s variance for it)
    """

    curve: SeparableCurve
    doses: Array
    tables: dict[str, Array]  # by slice, (cells, outcomes, doses, doses)
    of_outcome: TabulatedErrors
    outcome: int = 0

    def covariance(self, doses: Array, population: Population) -> Covariance:
        _, name, cell = look_up(self.tables, self.curve.means, population)
        tables = self.tables[name][cell, [0, self.outcome]]
        near = interpolation_weights(self.doses, doses)
        exact = self.of_outcome.covariance(doses, population).total
        theirs, own = near @ tables @ near.T
        if (tabled := CHANGE @ theirs @ CHANGE) > 1e-9 * np.trace(theirs):
            return Covariance(own * (CHANGE @ exact @ CHANGE) / tabled, 0 * own)
        return Covariance(exact * np.trace(own) / max(np.trace(theirs), 1e-300), 0 * own)

    def units(self, doses: Array, reference: Array | None, population: Population) -> Array | None:
        return self.of_outcome.units(doses, reference, population)


class TabulatedControls(Controls):
    def one(self, place: int, adjusted: bool) -> Estimated:
        _, errors = self.adjusted if adjusted else self.unadjusted
        assert isinstance(errors, ControlErrors)
        every, k = errors.curve, 1 + place
        levels = {name: each[:, k] for name, each in every.levels.items()}
        curve = replace(every, coefficients=every.coefficients[:, k], levels=levels)
        return Estimated(curve, replace(errors, outcome=k))


@dataclass(frozen=True)
class _HeadlineResponse(Response):
    """The headline effect's change in variance stood for that of any other effect."""

    headline: float = 0.0  # its θ_S. The covariance is of its θ and θ_S, and of any slopes.
    of_means: Array = field(default_factory=lambda: np.empty(0))  # this effect's own covariance

    def variances(self, sizes: Array, in_means: Array) -> Array:
        gradients = np.column_stack([np.ones(len(sizes)), -self.equivalent(sizes)])
        if self.slopes is not None:
            pull = sizes * self.headline / (1 - sizes * self.slopes[1])
            gradients = np.hstack([gradients, pull[:, None] * gradients])
        ratio = row_dots(gradients @ self.covariance, gradients) / max(
            self.covariance[0, 0], 1e-300
        )
        return np.asarray(ratio * row_dots(in_means @ self.of_means, in_means))


@dataclass(frozen=True)
class TabulatedSensitivity(Sensitivity):
    """The outcomes are Y and then each source."""

    curve: SeparableCurve  # with one column of coefficients a source
    slopes: Means  # flattened from (columns of W, outcomes)
    effects: dict[str, Array]  # by slice: the headline's, (cells, outcomes)
    covariances: dict[str, Array]  # of those and the slopes
    source_means: Means | None
    by_time: tuple["TabulatedSensitivity", ...] = ()  # of the risks by a few times
    times: Array | None = None  # the whole grid

    def response(
        self, source: int, target: int, doses: Array, population: Population
    ) -> _HeadlineResponse:
        outcomes, pair = 1 + len(self.sources), np.array([0, 1 + source])
        _, name, cell = look_up(self.covariances, self.curve.means, population)
        places, slopes = pair, None
        if target:
            slopes = self.slopes(replace(population, given=None))[0, (target - 1) * outcomes + pair]
            places = np.append(pair, target * outcomes + pair)
        curve, means = self.curve(doses, population)[:, source], self.source_means
        levels = curve - (means(population)[0, source] if means else curve[0]) * bool(
            population.slice
        )
        covariance = self.covariances[name][cell, 0][np.ix_(places, places)]
        has_levels = bool(means or not population.slice)
        headline = self.effects[name][cell, 1 + source]
        return _HeadlineResponse(levels, slopes, covariance, has_levels, float(headline))

    def of_risk(self, weights: Array, scale: float) -> "TabulatedSensitivity | None":
        if not (parts := self.by_time) or (times := self.times) is None:
            return None
        knots = np.unique(np.linspace(1, len(times) - 1, _KNOTS).round().astype(np.intp))
        shares = interpolation(times[np.append(0, knots)], weights[None] @ times[1:])[1:, 0]
        first, total = parts[0], shares.sum()
        of_outcomes = np.append(total / scale, np.ones(len(first.sources)))
        stretch = np.tile(of_outcomes, len(first.targets))

        def mean(each: list[Array]) -> Array:
            return np.tensordot(shares / total, each, 1)

        slopes = {
            name: replace(
                own,
                coefficients=mean([k.slopes.slices[name].coefficients for k in parts])
                * stretch[len(of_outcomes) :],
            )
            for name, own in first.slopes.slices.items()
        }
        targets, rivals = first._targets_of_risk(scale)
        return replace(
            first,
            targets=targets,
            rivals=rivals,
            slopes=Means(slopes),
            effects={k: mean([p.effects[k] for p in parts]) * of_outcomes for k in first.effects},
            covariances={
                k: mean([p.covariances[k] for p in parts]) * np.outer(stretch, stretch)
                for k in first.covariances
            },
        )


@response_of.register
def _response(
    model: EarlierModel, source: End, target: End, doses: Array, population: Population
) -> Response:
    """The imputations' mean. How an arrow changes the variance is the first one's."""
    found = []
    for part, to in model.parts:
        own = part.sensitivity()
        assert isinstance(own, TabulatedSensitivity)
        sources, targets = ([end.name for end in side] for side in (own.sources, own.targets))
        if source.name in sources and target.name in targets:
            i, j = sources.index(source.name), targets.index(target.name)
            one = own.response(i, j, *to(doses, population))
            y = part.schema.outcome.scale / model.schema.outcome.scale
            s, t = own.sources[i].scale / source.scale, own.targets[j].scale / target.scale
            slopes = None if one.slopes is None else one.slopes * [y / t, s / t]
            found.append(replace(one, levels=one.levels * s, slopes=slopes))
    return replace(
        found[0],
        levels=np.mean([each.levels for each in found], axis=0),
        slopes=np.mean([k.slopes for k in found if k.slopes is not None], axis=0)
        if target.role == "w"
        else None,
        of_means=PooledMeans(model).covariance(doses, population).total,
    )
