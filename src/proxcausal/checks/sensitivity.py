"""How the effect would change had a forbidden arrow been there.

An arrow of size γ from a source S to the outcome is undone by taking γS from Y. So S is an
auxiliary outcome (`inference/estimator.py`). With f and f_S their curves, each mean becomes

    f − γ (f_S − E[S])

Write β and β_S for their bridges' mean slopes in a column of W. An arrow of size κ from S to that
column is undone by taking κS from it. A bridge of slope β − γβ_S thereby loses κ(β − γβ_S)S, so
this is an arrow to the outcome of size

    γ = −κβ / (1 − κβ_S)

That is exact for a bridge that is straight in the column, and otherwise holds to first order.
"""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from proxcausal._types import Array
from proxcausal.checks.arrows import End, Rival, arrow_ends, find_rivals, with_spreads
from proxcausal.features.algebra import Beside, Columns
from proxcausal.features.design import Design
from proxcausal.inference.bridge import EstimatedBridge
from proxcausal.inference.errors import Covariance
from proxcausal.inference.estimator import Auxiliary, BridgeEstimator
from proxcausal.inference.kept import KeptRows
from proxcausal.inference.population import Population, Slices
from proxcausal.inference.row_errors import RowErrors, question_key
from proxcausal.passes.matrices import dense, gram_sum
from proxcausal.passes.rows import Rows
from proxcausal.passes.steps import Steps, together

_STEP = 0.2  # of the central difference, in standard deviations
_SLOPE_ROWS = 1024  # enough for everyone's slope


@dataclass(frozen=True)
class Sensitivity:
    """On the standardised scale."""

    sources: tuple[End, ...]
    targets: tuple[End, ...]  # the outcome, and then the columns of W
    rivals: dict[str, Rival]  # by target

    def responses(self, doses: Array, population: Population) -> tuple[Array, Covariance]:
        """A table of estimates, and the covariance of its entries, row after row.

        Its columns are Y and each source. Its rows are the means at the two ``doses``, the slope in
        each column of W, and the column's own mean.
        """
        raise NotImplementedError

    def of_risk(self, weights: Array, scale: float) -> "Sensitivity | None":
        """For the risk by a time: 1 less these ``weights`` of survival, over that ``scale``."""
        raise NotImplementedError

    def _targets_of_risk(self, scale: float) -> tuple[tuple[End, ...], dict[str, Rival]]:
        outcome, *others = self.targets
        rivals = {name: each for name, each in self.rivals.items() if name != outcome.name}
        return (replace(outcome, scale=scale), *others), rivals


@dataclass(frozen=True)
class RowSensitivity(Sensitivity):
    estimator: BridgeEstimator  # for Y and then each source
    source_means: Slices
    kept: KeptRows
    survival: Auxiliary | None  # the same bridge's fit to survival, if the outcome is a time

    def responses(self, doses: Array, population: Population) -> tuple[Array, Covariance]:
        if (key := question_key(doses, population)) not in self._answers:
            self._answers[key] = self._responses(doses, population)
        return self._answers[key]

    def _responses(self, doses: Array, population: Population) -> tuple[Array, Covariance]:
        estimator, errors = self.estimator, self._errors
        assert estimator.auxiliary is not None
        # The other dose's slope matters as much as that of the dose received.
        gradients = self._slope_gradients(replace(population, given=None))
        # Y's own mean is never read.
        means = np.pad(
            self.source_means[estimator.means.slice_for(population)].coefficients, ((0, 0), (1, 0))
        )
        to_alpha, centre = (gradients @ estimator.bridge.bread).T, estimator.auxiliary.centre
        estimand = estimator.estimand(doses, population).extended(to_alpha, means)
        table = [
            estimator(doses, population) - centre,
            gradients @ estimator.auxiliary.coefficients,
            estimand.at @ means,
        ]
        shrunk = estimator.shrunk(estimand.to_alpha)
        others = Covariance.of(estimator.bridge.others, doses, population)
        sampling, bias = (np.pad(each, (0, len(shrunk) - len(doses))) for each in others[:2])
        allowance = Covariance(sampling, bias + shrunk)
        return np.vstack(table), errors.allowing(errors.sampled(estimand), allowance)

    def _slope_gradients(self, population: Population) -> Array:
        """Each term's mean slope in each column of W, (columns, terms), over the pilot's rows.

        A cell that the pilot missed gets everyone's.
        """
        estimator, pilot = self.estimator, self.kept.pilot
        rows = self.kept.sample[: pilot if len(estimator.slices) > 2 else min(pilot, _SLOPE_ROWS)]
        smoother = estimator.slices[estimator.means.slice_for(population)].smoother
        e, at = smoother(rows.points), estimator.means.features(population)
        shares = rows.weight * dense(e @ (at @ smoother.inverse(gram_sum(e, rows.weight))).T)[:, 0]
        shares += (
            (at[0, : smoother.cells.size].sum() - shares.sum()) * rows.weight / rows.weight.sum()
        )
        slopes = [shares @ _slopes(estimator.bridge, rows, end) for end in self.targets[1:]]
        return np.reshape(slopes, (len(slopes), len(estimator.bridge.bread)))

    def of_risk(self, weights: Array, scale: float) -> "RowSensitivity":
        own, (targets, rivals) = self.estimator.auxiliary, self._targets_of_risk(scale)
        assert own is not None
        assert self.survival is not None
        # Any curves of no event at all follow those of the event of interest.
        weights = np.pad(weights, (0, len(self.survival.centre) - len(weights)))
        risk = self.survival.then(-weights[:, None] / scale)
        both = risk.beside(own.then(np.eye(1 + len(self.sources))[:, 1:]))
        estimator = replace(self.estimator, auxiliary=both)
        return replace(self, targets=targets, rivals=rivals, estimator=estimator)

    @cached_property
    def _errors(self) -> RowErrors:
        """It keeps the residuals' moments, which every question needs."""
        return RowErrors(self.estimator, self.kept)

    @cached_property
    def _answers(self) -> dict[object, tuple[Array, Covariance]]:
        return {}


@dataclass(frozen=True)
class SourceFits:
    sources: tuple[End, ...]
    targets: tuple[End, ...]
    estimator: BridgeEstimator
    means: Slices

    @staticmethod
    def of(
        design: Design, estimator: BridgeEstimator, strengths: dict[str, float]
    ) -> Steps["SourceFits"]:
        """``strengths`` rank the proxies' columns."""
        data, (sources, targets) = design.data, arrow_ends(design.data.schema, strengths)
        columns = Beside(tuple(Columns(k.role, design[k.role].width)[[k.place]] for k in sources))
        fitted, means = yield from together(
            estimator.fitted_to(data, Beside((Columns("y", 1), columns)), "Sensitivity"),
            estimator.slices.averaging(data, columns),
        )
        return SourceFits(sources, targets, fitted, means)

    def analysis(self, design: Design, kept: KeptRows, survival: Auxiliary | None) -> Sensitivity:
        sources, targets = (
            with_spreads(design.cross_products, k) for k in (self.sources, self.targets)
        )
        rivals = find_rivals(design, self.targets)
        return RowSensitivity(sources, targets, rivals, self.estimator, self.means, kept, survival)


def _slopes(bridge: EstimatedBridge, rows: Rows, end: End) -> Array:
    """Of each term in one column of W: between its values, if it has only two."""
    w = rows.points["w"]
    column, distinct = w[:, end.place], np.unique(w[:, end.place])
    low, high = w.copy(), w.copy()
    ends = distinct if len(distinct) == 2 else (column - _STEP, column + _STEP)
    low[:, end.place], high[:, end.place] = ends
    below, above = (
        bridge.basis(replace(rows, points=rows.points | {"w": each}).points) for each in (low, high)
    )
    slopes = (above - below) / (high - low)[:, end.place, None]
    return bridge.terms(bridge.terms.dose_features(rows.points), slopes)
