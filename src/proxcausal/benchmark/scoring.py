"""Scoring methods against a study's true curve."""

from collections.abc import Callable, Mapping, Sequence
from typing import Any

import numpy as np
import pandas as pd

from proxcausal._api import estimate
from proxcausal._fit import Fit
from proxcausal.benchmark.experiment import Record
from proxcausal.benchmark.published_errors import published_error
from proxcausal.datasets import Study
from proxcausal.methods.base import Method

Methods = Mapping[str, Method | str | Callable[[Study], Method]]


def by_name(names: str) -> dict[str, Method | str]:
    return {name: name for name in names.split()}


def fit_study(study: Study, method: Method | str, seed: int = 0) -> Fit:
    """Fit a method, or "oracle": the backdoor method with the confounders in sight."""
    if method != "oracle":
        return estimate(study.data, **study.roles, method=method, seed=seed)
    roles: dict[str, Any] = study.roles | {
        "covariates": [*study.roles["covariates"], *study.confounders]
    }
    return estimate(study.data, **roles, method="backdoor", seed=seed)


def middle_half(study: Study) -> tuple[int, int]:
    """The places, among the scored doses, of the two between which effects are scored."""
    return len(study.at) // 4, len(study.at) - 1 - len(study.at) // 4


def score(
    load: Callable[[], Study], methods: Methods, seed: int, givens: Sequence[float | None] = (None,)
) -> list[Record]:
    """One record a method and curve. The unadjusted curve is always among them."""
    study, records = load(), []
    for name, method in {**methods, "unadjusted": "unadjusted"}.items():
        fit = fit_study(study, method(study) if callable(method) else method, seed)
        for given in givens:
            label, truth = study.name, np.asarray(study.truth)
            if given is not None and study.conditional_truth:
                label, truth = f"{label}, given {given:g}", study.conditional_truth(given)
            curve = fit.predict(study.at, given)
            records.append(
                {
                    "study": label,
                    "rows": fit.rows,
                    "method": name,
                    "seed": seed,
                    "mse": float(np.mean((curve - truth) ** 2)),
                    "at": study.at.tolist() if study.at.ndim == 1 else None,
                    "curve": curve.tolist(),
                    "truth": truth.tolist(),
                }
            )
    return records


def error_table(records: pd.DataFrame) -> pd.DataFrame:
    """Each method's mean and worst error, beside the unadjusted and the published one."""
    errors = records.groupby(["study", "rows", "method"], sort=False)["mse"]
    table = errors.agg(runs="count", mse="mean", worst="max").reset_index()
    plain = table["method"] == "unadjusted"
    unadjusted = table[plain][["study", "rows", "mse"]].rename(columns={"mse": "unadjusted"})
    table = table[~plain].merge(unadjusted, on=["study", "rows"])
    published = map(published_error, table["study"], table["rows"], table["method"])
    return table.assign(published=np.array(list(published), dtype=float))
