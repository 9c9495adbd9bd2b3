"""A model: all that is needed to answer questions. Its curves are on the standardised scale."""

from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import TYPE_CHECKING, Any

from proxcausal._catalogue import METHODS
from proxcausal._errors import DataError, DataWarning, warn
from proxcausal._lazy import Lazy
from proxcausal._types import Array
from proxcausal.checks.baseline import Baseline
from proxcausal.checks.controls import Controls
from proxcausal.checks.examination import Checks, Influence
from proxcausal.checks.overlap import Overlap
from proxcausal.checks.sensitivity import Sensitivity
from proxcausal.checks.strength import Strength
from proxcausal.features.penalty import Penalty
from proxcausal.methods.base import Method
from proxcausal.methods.registry import as_method
from proxcausal.methods.treatment_bridge.curve import BridgeCurve
from proxcausal.model.bounds import Bounds
from proxcausal.model.copies import Copy
from proxcausal.model.doses import DoseSummary
from proxcausal.scores.covariance import CurveCovariance
from proxcausal.scores.curve import Curve, means_of
from proxcausal.scores.population import Means
from proxcausal.study.encoding import Schema
from proxcausal.study.roles import Roles

if TYPE_CHECKING:
    from proxcausal.outcomes.number import Outcome

OUTDATED = {
    "given": "answers given a dose were pulled towards everyone's, with wrong standard errors",
    "where": "a subgroup's standard errors left out the noise of its absorbed labels",
    "slopes": "sensitivity within a subgroup used everyone's slope in the outcome proxy",
    "tests": "tests were too bold with few clusters a subgroup, or with an arm of no events",
}
# The kinds of question that not every model can answer.
_SUBJECTS = {"given": "conditional curves", "where": "subgroups"}


@dataclass(frozen=True)
class Provenance:
    """What it takes to reproduce a fit."""

    method: str
    settings: str
    options: str
    seed: int
    roles: Roles
    rows: int
    dropped: int
    clusters: int
    versions: dict[str, str]
    checksum: str  # of the columns that were read; empty in an earlier release's fit


@dataclass(frozen=True)
class Model:
    """The lazy parts are those that `predict` does not need."""

    provenance: Provenance
    schema: Schema
    doses: DoseSummary
    modifiers: dict[str, Array]  # the values of each to report on
    answers: frozenset[str]  # the kinds of question that it has the numbers for
    curve: Curve
    covariance: Lazy[CurveCovariance]
    components: dict[str, Curve]
    comparisons: Lazy[Mapping[str, Curve]]  # simpler methods on the same data
    comparison_covariances: Lazy[dict[str, CurveCovariance]]
    bridge: BridgeCurve | None
    penalties: dict[str, Penalty]
    capped: bool
    correction_weight: float | None
    strength: Strength | None
    overlap: Overlap
    balance: Lazy[float | None]
    checks: Lazy[Checks | None]  # None in a fit that was saved without them
    sensitivity: Lazy[Sensitivity | None]
    influence_within: Lazy[tuple[Influence, ...]]
    controls: Lazy[Controls | None]
    baseline: Lazy[Baseline | None]
    counts: Lazy[Means | None]  # the rows and events in each subgroup of labels
    bounds: Bounds | None  # of the method's own means, if it keeps them within any
    outcome: "Outcome"
    labels: dict[str, str] = field(default_factory=dict)  # what to call columns, in words
    outdated: tuple[str, ...] = ()  # the kinds of answer that its release got wrong
    copies: tuple[Copy, ...] = ()  # what a pooled model was pooled from
    gaps: dict[str, int] = field(default_factory=dict)  # that we filled in those, by column

    @property
    def means(self) -> Means | None:
        return means_of((self.copies[0].model if self.copies else self).curve)

    @property
    def pending(self) -> tuple[Lazy[Any], ...]:
        """The parts that the checks do not need, and that may still need the rows."""
        of_checks = self.sensitivity, self.comparison_covariances, self.influence_within
        return *of_checks, self.controls, self.baseline, self.counts, *self.outcome.pending

    @property
    def method(self) -> Method | None:
        """With its default settings. None for one that this release does not know by name."""
        return as_method(name) if (name := self.provenance.method) in METHODS else None

    def label(self, name: str) -> str:
        return self.labels.get(name, name)

    def warn_if_outdated(self, kind: str) -> None:
        if kind in self.outdated:
            warn(
                f"This fit was saved by an earlier release, in which {OUTDATED[kind]}. These are "
                "the numbers that it gave. Fit it again to correct them.",
                DataWarning,
            )

    def require(self, kind: str) -> None:
        """Refuse a kind of question that this model lacks the numbers for, and say why."""
        if kind in self.answers:
            return
        method, subject = self.provenance.method, _SUBJECTS[kind]
        if self.method and kind in self.method._answers:
            if kind == "where":
                raise DataError(
                    "This fit has no modifiers. Fit it again, and name the covariates by which the "
                    "effect may differ in modifiers= (--modifiers)."
                )
            raise DataError(f"This fit was saved without what {subject} need. Fit it again.")
        raise DataError(f'{method} has no {subject}. Use method="auto".')
