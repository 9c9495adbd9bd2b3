"""What screening found, as frames and as sentences."""

from collections.abc import Iterator, Sequence

import numpy as np
import pandas as pd
from scipy import special

from proxcausal._errors import listing
from proxcausal._text import p_text
from proxcausal.answers.intervals import pointwise_multiplier
from proxcausal.screening.choices import Choice
from proxcausal.screening.moments import CandidateMoments
from proxcausal.screening.standing import Standing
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
    survey: CandidateMoments,
    standing: Standing | None,
    chosen: Choice | None,
) -> pd.DataFrame:
    """In the order given."""
    (correlations, linked), rows = _largest_correlations(survey), []
    for name in candidates:
        row = {"column": name, "standing": "unusable", "role": "left out", "correlation": 0.0}
        rest = {"same_side_as": (), "reason": "It is constant, or a copy of other columns."}
        if name in survey.names:
            place = survey.names.index(name)
            row["correlation"] = correlations[place]
            if standing and chosen:
                row["standing"], rest["reason"] = _standing(standing, place)
                row["role"] = _role(standing, chosen, place)
                together = np.flatnonzero(standing.groups == standing.groups[place])
                if mates := tuple(survey.names[k] for k in together if k != place):
                    shared = f" It shares an error with {listing(mates)}, so they take one side."
                    rest = {"same_side_as": mates, "reason": f"{rest['reason']}{shared}"}
            elif linked[place]:
                row["standing"] = "undecided"
                rest["reason"] = "It is linked with others, but no set passes the tests."
            else:
                row["standing"], rest["reason"] = "noise", "It is linked with no other candidate."
        rows.append(row | rest)
    return captioned(pd.DataFrame(rows), _CAPTION, 3, 10.0)


def _largest_correlations(survey: CandidateMoments) -> tuple[list[float], list[bool]]:
    moments, count = survey.given_x, len(survey.names)
    each, apart = np.eye(len(moments.columns))[:count], 1 - np.eye(count)
    correlations = np.abs(moments.covariance[:count, :count]) * apart
    tails = moments.p_values(correlations / moments.error(each[:, None], each))
    return correlations.max(axis=1).tolist(), (tails.min(axis=1) * count < _LINKED_BELOW).tolist()


def _standing(standing: Standing, place: int) -> tuple[str, str]:
    tails = {side: standing.p_values[side][place] for side in "zw"}
    failed = [side for side in "wz" if tails[side] <= PASSES_ABOVE]
    links = " and ".join(f"the {_TARGETS[side]} ({p_text(tails[side])})" for side in failed)
    fault = f"Beyond the confounder, it is linked with {links}."
    if standing.covariates[place]:
        if not standing.related[place]:
            return "covariate", f"It does not reflect the confounder, but is linked with {links}."
        if len(failed) < 2:
            return "covariate", "It shares an error with a column that needs the other side."
        return "covariate", f"{fault} Left out, it would confound them."
    if not standing.related[place]:
        return "noise", "It does not reflect the confounder that the others share."
    if standing.able["z"][place] and standing.able["w"][place]:
        return "either side", "It reflects the confounder, and passes the tests of both sides."
    side = "z" if standing.able["z"][place] else "w"
    return _ROLES[side], fault if failed else "No other candidate could test it on the other side."


def _role(standing: Standing, chosen: Choice, place: int) -> str:
    if standing.covariates[place]:
        return "covariate"
    return _ROLES["z"] if place in chosen.z else _ROLES["w"] if place in chosen.w else "left out"


def choice_table(
    choices: Sequence[Choice],
    survey: CandidateMoments,
    order: Sequence[str],
    level: float,
    freedom: int,
) -> pd.DataFrame:
    def named(places: Sequence[int]) -> tuple[str, ...]:
        return tuple(sorted((survey.names[k] for k in places), key=order.index))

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
    survey: CandidateMoments, standing: Standing | None, a: str, y: str
) -> Iterator[str]:
    """What no test could tell."""
    if standing is None:
        return
    anchors = standing.anchors
    if not anchors.vouched["z"]:
        yield f"that {listing(survey.names[k] for k in anchors.z)} does not itself affect {y}"
    if not anchors.vouched["w"]:
        yield f"that {a} does not affect {listing(survey.names[k] for k in anchors.w)}"
    yield (
        f"that what the candidates share is a confounder, and not a result of {a}: no test tells "
        "a confounder from a mediator"
    )
    if added := [survey.names[k] for k in np.flatnonzero(standing.covariates)]:
        yield f"that {listing(added)} came before {a} and {y}, as a covariate must"
    for side in standing.thin:
        agreeing = listing(survey.names[k] for k in np.flatnonzero(standing.able[side]))
        yield f"that {agreeing}, which alone pass as the {_ROLES[side]}, do not agree by chance"
    yield "that the candidates which agree are the valid ones, and do not share one fault"
    yield "that no confounder escapes all the candidates"
