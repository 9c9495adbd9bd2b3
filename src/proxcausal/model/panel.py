"""Refusing a study in which fixed effects leave nothing to estimate from."""

from functools import partial

import numpy as np

from proxcausal._errors import DataError, listing
from proxcausal._labels import FEW_VALUES
from proxcausal._limits import MAX_LEVELS, MAX_TREATMENT_LEVELS
from proxcausal._types import Array, Indices
from proxcausal.features.cross_products import MOST_COLUMNS, NEGLIGIBLE, whitener
from proxcausal.features.design import Design
from proxcausal.features.nystrom import Features
from proxcausal.methods.base import Method
from proxcausal.passes.matrices import with_constant
from proxcausal.passes.rows import Rows

_NOTHING = 1e-9  # of a variance of 1


def check_panel(method: Method, design: Design) -> None:
    """The treatment, the outcome and each proxy must vary within a covariate of many labels."""
    data, schema = design.data, design.data.schema
    units = [each.name for each in schema["x"].labelled if len(each.levels) > FEW_VALUES]
    if not (method._adjusts_for and (names := listing([*schema.absorbed, *units]))):
        return
    if schema.absorbed and not method._absorbs:
        raise DataError(
            f"{method.name} takes covariates of at most {MAX_LEVELS} labels, and "
            f'{listing(schema.absorbed)} has more. Use method="auto", "outcome-bridge", "linear" '
            'or "backdoor", or merge labels.'
        )
    left, with_others = _variances_left(design)
    culprits = f"The labels of {names}" + ", with the other covariates," * with_others
    # With less than one row's worth of the treatment, a method that shrinks would give its prior.
    least = max(left["y"][0] / data.rows * (not method._one_slope), _NOTHING)
    if left["a"][0 if schema.absorbed else -1] < least:
        raise DataError(
            f"{culprits} determine the treatment, so its effect cannot be told from theirs. If it "
            "is a start plus the time since, as age is, leave out the time. If whole groups were "
            "treated, adjust for what is known of the groups instead, and name them in cluster= "
            "(--cluster), which widens intervals but adjusts for nothing."
        )
    for letter, role in (("y", "outcome"), ("z", "treatment_proxy"), ("w", "outcome_proxy")):
        needed = len(left[letter]) and (letter == "y" or method._uses_proxies)
        if needed and left[letter][-1] < _NOTHING:
            raise DataError(
                f"{culprits} determine the {role.replace('_', ' ')} "
                f"{listing(getattr(data.roles, role))}, so nothing of it is left to use. Choose "
                f"one that varies within those labels, or leave {names} out of the covariates."
            )


def _variances_left(design: Design) -> tuple[dict[str, Array], bool]:
    """By role, the share of each direction's variance that the covariates leave, the least first.

    With whether there are covariates beside those of many labels.
    """
    data, x = design.data, design.data.schema["x"]
    # As many columns as rows would explain anything.
    room = min(MOST_COLUMNS, (data.rows - design.fixed_effects.labels) // 2)
    blocks = [design["a"].components(MAX_TREATMENT_LEVELS), *(design[k].components() for k in "zw")]
    blocks = [each.then(np.diag(1 / each(data.pilot.points).std(axis=0))) for each in blocks]
    problem = partial(_problem, blocks, np.arange(x.width if x.width <= room else 0))
    gram = data.run(design.regression(problem, "Variation within labels")).sums.gram / data.rows
    gram = gram[1:, 1:] - np.outer(gram[0, 1:], gram[0, 1:])
    *roles, rest = np.split(np.arange(len(gram)), np.cumsum([1, *(k.rank for k in blocks)]))
    explained = gram[:, rest] @ whitener(gram[np.ix_(rest, rest)], NEGLIGIBLE)
    left = gram - explained @ explained.T
    shares = [np.asarray(np.linalg.eigvalsh(left[np.ix_(k, k)]), float) for k in roles]
    others = any(each.used and len(each.levels) <= FEW_VALUES for each in x.columns)
    return dict(zip("yazw", shares, strict=True)), others


def _problem(blocks: list[Features], covariates: Indices, rows: Rows) -> tuple[Array, Array]:
    columns = [rows.y[:, None], *(block(rows.points) for block in blocks)]
    return with_constant(np.hstack([*columns, rows.points["x"][:, covariates]])), rows.y[:, None]
