"""A data set together with its roles and its true curve."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from proxcausal._types import Array


@dataclass(frozen=True, kw_only=True)
class Study:
    """Data, ready for ``estimate(study.data, **study.roles)``.

    Attributes
    ----------
    data : DataFrame
    roles : dict
        The role arguments of `estimate`.
    confounders : list of str
        Columns of ``data`` that an analyst would not have. Only an oracle may use them.
    at : ndarray, shape (doses,) or (doses, columns)
        The doses on which curves are scored.
    truth : ndarray, shape (doses,), or None
        The true curve at those doses, where it is known.
    conditional_truth : callable or None
        Takes ``given`` and returns the true conditional curve at those doses.
    """

    name: str
    data: pd.DataFrame
    roles: dict[str, Any]
    at: Array
    confounders: list[str]
    truth: Array | None = None
    conditional_truth: Callable[[float], Array] | None = None


def assemble(name: str, parts: Mapping[str, Any], **facts: Any) -> Study:
    """Build a study from arrays under the letters a, y, z, w, x and u."""
    frames = {letter: _named(letter, values) for letter, values in parts.items()}
    names = {letter: list(frame.columns) for letter, frame in frames.items()}
    roles = {
        "treatment": names["a"] if len(names["a"]) > 1 else "a",
        "outcome": "y",
        "treatment_proxy": names["z"],
        "outcome_proxy": names["w"],
        "covariates": names.get("x", []),
    }
    data = pd.concat(frames.values(), axis=1)
    return Study(name=name, data=data, roles=roles, confounders=names.get("u", []), **facts)


def _named(letter: str, values: Any) -> pd.DataFrame:
    matrix = np.column_stack(values if isinstance(values, list) else [values])
    width = matrix.shape[1]
    names = [letter] if width == 1 else [f"{letter}{i + 1}" for i in range(width)]
    return pd.DataFrame(matrix, columns=names, copy=False)
