"""The columns between which an arrow is forbidden, and the covariates to measure one against."""

from dataclasses import dataclass, replace

import numpy as np

from proxcausal._types import Array
from proxcausal.features.cross_products import CrossProducts
from proxcausal.features.design import Design
from proxcausal.study.encoding import Column, Schema

MOST_ENDS = 12  # of one role


@dataclass(frozen=True)
class End:
    """A column of numbers or of two labels."""

    name: str
    role: str  # "a", "z", "w" or "y"
    place: int  # in that role's encoded matrix
    scale: float  # its standard deviation; the second label counts as 1 and the first as 0
    spread: float  # the share of that left by the covariates and, for a proxy, the treatment


@dataclass(frozen=True)
class Rival:
    """The covariate that says most about a target, beyond the treatment and the rest."""

    name: str
    strength: float  # the root of the share of the target's variance that it alone explains


def arrow_ends(
    schema: Schema, strengths: dict[str, float]
) -> tuple[tuple[End, ...], tuple[End, ...]]:
    """The sources, and the targets with the outcome first. Of many columns, the strongest."""

    def ends(role: str) -> list[End]:
        encoding = schema[role]
        columns = [column for column in encoding.columns if column.width == 1]
        if len(columns) > MOST_ENDS:
            ranked = sorted(set(encoding.names) & set(strengths), key=strengths.__getitem__)
            columns = [column for column in columns if column.name in ranked[-MOST_ENDS:]]
        return [End(c.name, role, encoding.places[c.name].start, _scale(c), 1.0) for c in columns]

    outcome = End(schema.outcome.name, "y", 0, schema.outcome.scale, 1.0)
    return (*ends("z"), *ends("a")), (outcome, *ends("w"))


def with_spreads(products: CrossProducts | None, ends: tuple[End, ...]) -> tuple[End, ...]:
    if products is None:
        return ends
    spreads = {role: _spreads(products, role) for role in {end.role for end in ends} - {"y"}}
    return tuple(
        replace(end, spread=float(spreads[end.role][end.place])) if end.role in spreads else end
        for end in ends
    )


def find_rivals(design: Design, targets: tuple[End, ...]) -> dict[str, Rival]:
    """From the linear regression of each target on the treatment and covariates."""
    products, encoding = design.cross_products, design.data.schema["x"]
    if products is None or not encoding.width:
        return {}
    one, a, x, *_, w, y = products.columns
    # A label's first indicator is implied by the rest, and would make every one look redundant.
    places = {name: span[len(span) > 1 :] for name, span in encoding.places.items() if len(span)}
    kept = [place for span in places.values() for place in span]
    inputs = products.residual(x[:, kept], products.basis(one, a))
    outputs = np.hstack([y, w[:, [end.place for end in targets[1:]]]])
    inverse = np.linalg.inv(inputs.T @ products.moments @ inputs + 1e-9 * np.eye(len(kept)))
    slopes = inverse @ inputs.T @ products.moments @ outputs
    blocks = np.split(np.arange(len(kept)), np.cumsum([len(span) for span in places.values()]))[:-1]
    alone = np.array(
        [np.sum(slopes[b] * np.linalg.solve(inverse[np.ix_(b, b)], slopes[b]), 0) for b in blocks]
    )
    return {
        end.name: Rival(list(places)[shares.argmax()], float(np.sqrt(shares.max())))
        for end, shares in zip(targets, alone.T, strict=True)
        if shares.max() > 1e-8
    }


def _scale(column: Column) -> float:
    return float(np.sqrt(np.prod(column.shares))) if column.levels else column.scale


def _spreads(products: CrossProducts, role: str) -> Array:
    one, a, x, *_ = products.columns
    controls = products.basis(one, x) if role == "a" else products.basis(one, x, a)
    left = products.residual(getattr(products.columns, role), controls)
    spreads: Array = np.sqrt(np.maximum(np.sum(left * (products.moments @ left), axis=0), 0.0))
    return spreads
