"""What screening found, as frames and as sentences."""

from collections.abc import Iterator, Sequence

import numpy as np
import pandas as pd
from scipy import special

from proxcausal._errors import listing
from proxcausal._text import p_text
from proxcausal.answers.intervals import pointwise_multiplier
from proxcausal.screening.choices import Choice
from proxcausal.screening.eligibility import Eligibility
from proxcausal.screening.moments import CandidateMoments
from proxcausal.screening.tetrads import PASSES_ABOVE
from proxcausal.views.tables import captioned

_LINKED_BELOW = 0.01  # for any of a candidate's pairs
_ROLES = {"z": "treatment proxy", "w": "outcome proxy"}
_TARGETS = {"z": "outcome", "w": "treatment"}
_CAPTION = (
    "Each candidate's standing, its role in the chosen split, and its largest partial correlation "
    "with another candidate."
)


def column_table(
    candidates: Sequence[str],
    measured: CandidateMoments,
    eligibility: Eligibility | None,
    chosen: Choice | None,
) -> pd.DataFrame:
    """In the order given."""
    (correlations, linked), rows = _largest_correlations(measured), []
    for name in candidates:
        row = {"column": name, "standing": "unusable", "role": "left out", "correlation": 0.0}
        rest = {"same_side_as": (), "reason": "It is constant, or a copy of other columns."}
        if name in measured.names:
            place = measured.names.index(name)
            row["correlation"] = correlations[place]
            if eligibility and chosen:
                row["standing"], rest["reason"] = _standing(eligibility, place)
                row["role"] = _role(eligibility, chosen, place)
                together = np.flatnonzero(eligibility.groups == eligibility.groups[place])
                if mates := tuple(measured.names[k] for k in together if k != place):
                    shared = f" It shares an error with {listing(mates)}, so they take one side."
                    rest = {"same_side_as": mates, "reason": f"{rest['reason']}{shared}"}
            elif linked[place]:
                row["standing"] = "undecided"
                rest["reason"] = "It is linked with others, but no set passes the tests."
            else:
                row["standing"], rest["reason"] = "noise", "It is linked with no other candidate."
        rows.append(row | rest)
    return captioned(pd.DataFrame(rows), _CAPTION, 3, 10.0)


def _largest_correlations(measured: CandidateMoments) -> tuple[list[float], list[bool]]:
    moments, count = measured.given_x, len(measured.names)
    each, apart = np.eye(len(moments.columns))[:count], 1 - np.eye(count)
    correlations = np.abs(moments.covariance[:count, :count]) * apart
    tails = moments.p_values(correlations / moments.error(each[:, None], each))
    return correlations.max(axis=1).tolist(), (tails.min(axis=1) * count < _LINKED_BELOW).tolist()


def _standing(eligibility: Eligibility, place: int) -> tuple[str, str]:
    tails = {side: eligibility.p_values[side][place] for side in "zw"}
    failed = [side for side in "wz" if tails[side] <= PASSES_ABOVE]
    links = " and ".join(f"the {_TARGETS[side]} ({p_text(tails[side])})" for side in failed)
    fault = f"Beyond the confounder, it is linked with {links}."
    if eligibility.covariates[place]:
        if not eligibility.related[place]:
            return "covariate", f"It does not reflect the confounder, but is linked with {links}."
        if len(failed) < 2:
            return "covariate", "It shares an error with a column that needs the other side."
        return "covariate", f"{fault} Left out, it would confound them."
    if not eligibility.related[place]:
        return "noise", "It does not reflect the confounder that the others share."
    if eligibility.able["z"][place] and eligibility.able["w"][place]:
        return "either side", "It reflects the confounder, and passes the tests of both sides."
    side = "z" if eligibility.able["z"][place] else "w"
    return _ROLES[side], fault if failed else "No other candidate could test it on the other side."


def _role(eligibility: Eligibility, chosen: Choice, place: int) -> str:
    if eligibility.covariates[place]:
        return "covariate"
    return _ROLES["z"] if place in chosen.z else _ROLES["w"] if place in chosen.w else "left out"


def choice_table(
    choices: Sequence[Choice],
    measured: CandidateMoments,
    order: Sequence[str],
    level: float,
    freedom: int,
) -> pd.DataFrame:
    def named(places: Sequence[int]) -> tuple[str, ...]:
        return tuple(sorted((measured.names[k] for k in places), key=order.index))

    estimate, error, strength = (
        np.array([getattr(each, part) for each in choices])
        for part in ("estimate", "std_error", "strength")
    )
    margin = pointwise_multiplier(level, freedom) * error
    return pd.DataFrame(
        {
            "treatment_proxy": pd.Series([named(k.z.tolist()) for k in choices], dtype=object),
            "outcome_proxy": pd.Series([named(k.w.tolist()) for k in choices], dtype=object),
            "estimate": estimate,
            "std_error": error,
            "lower": estimate - margin,
            "upper": estimate + margin,
            "p_value": 2 * special.stdtr(freedom or np.inf, -np.abs(estimate / error)),
            "correlation": strength,
            "chosen": np.arange(len(choices)) == 0,
        }
    )


def blind_spots(
    measured: CandidateMoments, eligibility: Eligibility | None, a: str, y: str
) -> Iterator[str]:
    """What no test could tell."""
    if eligibility is None:
        return
    anchors = eligibility.anchors
    if not anchors.vouched["z"]:
        yield f"that {listing(measured.names[k] for k in anchors.z)} does not itself affect {y}"
    if not anchors.vouched["w"]:
        yield f"that {a} does not affect {listing(measured.names[k] for k in anchors.w)}"
    yield (
        f"that what the candidates share is a confounder, and not a result of {a}: no test tells "
        "a confounder from a mediator"
    )
    if added := [measured.names[k] for k in np.flatnonzero(eligibility.covariates)]:
        yield f"that {listing(added)} came before {a} and {y}, as a covariate must"
    for side in eligibility.thin:
        agreeing = listing(measured.names[k] for k in np.flatnonzero(eligibility.able[side]))
        yield f"that {agreeing}, which alone pass as the {_ROLES[side]}, do not agree by chance"
    yield "that the candidates which agree are the valid ones, and do not share one fault"
    yield "that no confounder escapes all the candidates"
