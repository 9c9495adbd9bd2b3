"""What a fit keeps. These records hold no data, and are what a saved file contains."""

from dataclasses import dataclass

from proxcausal._types import Array
from proxcausal.data.encoding import Schema
from proxcausal.data.roles import Roles
from proxcausal.inference.overlap import Overlap
from proxcausal.inference.strength import Strength
from proxcausal.methods.base import Curve
from proxcausal.regression.penalty import Penalty
from proxcausal.regression.spread import Spread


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


@dataclass(frozen=True)
class Doses:
    """Where the treatment lies. All values are encoded."""

    default: Array
    landmarks: Array  # the reference dose first, then those compared with it
    contrast: Array  # the two doses of the headline effect, lower first
    discrete: bool
    histogram_edges: Array
    histogram: Array


@dataclass(frozen=True)
class Fitted:
    """All that `estimate` computes at once."""

    provenance: Provenance
    schema: Schema
    doses: Doses
    curve: Curve
    conditional: bool
    components: dict[str, Curve]
    penalties: dict[str, Penalty]
    capped: bool
    strength: Strength | None
    overlap: Overlap


@dataclass(frozen=True)
class Comparison:
    """Simpler methods on the same data, and the bridge's balance."""

    curves: dict[str, Curve]
    balance: float | None


@dataclass(frozen=True)
class Complete:
    """A fit with nothing left to compute."""

    fitted: Fitted
    spread: Spread
    comparison: Comparison
