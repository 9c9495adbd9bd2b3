"""The headline effect again, from less of the data."""

import warnings
from collections.abc import Iterable
from dataclasses import asdict, dataclass

import numpy as np
import pandas as pd

from proxcausal._errors import DataError, ProxcausalWarning
from proxcausal.features.design import Design
from proxcausal.methods.base import Method
from proxcausal.passes.dataset import Dataset
from proxcausal.scores.population import EVERYONE

CHANGE = np.array([-1.0, 1.0])  # the contrast of an effect, from the first dose to the second


@dataclass(frozen=True)
class Refit:
    """In the outcome's own units."""

    without: str
    estimate: float
    std_error: float


def refit(method: Method, data: Dataset, doses: pd.DataFrame, without: str) -> Refit | None:
    """The effect from the first dose to the second, or None if these data cannot give one."""
    design, scale = Design(data, rules=method._rules), data.schema.outcome.scale
    encoded = data.schema["a"].read(doses, "doses")[1]
    try:
        with warnings.catch_warnings(action="ignore", category=ProxcausalWarning):
            solution = method._for_refits()._solve(design)
        estimate = CHANGE @ solution.curve(encoded)
        variance = CHANGE @ data.run(solution.covariance(design))(encoded, EVERYONE) @ CHANGE
    except DataError:
        return None
    return Refit(without, float(estimate * scale), float(np.sqrt(max(variance, 0.0)) * scale))


def refit_table(refits: Iterable[Refit]) -> pd.DataFrame:
    return pd.DataFrame(map(asdict, refits), columns=["without", "estimate", "std_error"])
