"""The effect on the treated and within subgroups, where the treated differ from the rest."""

from collections.abc import Iterator
from dataclasses import dataclass
from functools import cache, partial
from itertools import product
from typing import Any

import numpy as np
import pandas as pd
from scipy import special

from proxcausal._api import estimate
from proxcausal.benchmark.experiment import Record, Settings, Task

FIRST_SEED = 7000  # Lower seeds were watched while the score was written.
_ROLES: dict[str, Any] = {
    "treatment": "a",
    "outcome": "y",
    "treatment_proxy": "z",
    "outcome_proxy": "w",
}
_IDLE = [f"x{k}" for k in range(20)]
_WOMEN = {"where": {"sex": "F"}}
_POPULATIONS: dict[str, dict[str, Any]] = {
    "the treated": {"given": 1},
    "a subgroup": _WOMEN,
    "the treated in it": _WOMEN | {"given": 1},
}
_ROWS, _SITES, _TRUTH_ROWS, _NEAR = 1500, 125, 4_000_000, 0.05


@dataclass(frozen=True)
class Varied:
    """The effect is 1 + v + sex, and those with high v, or a high confounder, are treated more."""

    name: str
    graded: bool = False
    surveyed: bool = False  # with weights, and sites that are absorbed and are the clusters
    hidden: bool = False  # The effect grows with the confounder too, and v is no modifier.

    def table(self, rows: int, seed: int) -> pd.DataFrame:
        random = np.random.default_rng([seed, 6])
        u, v, *noise = random.standard_normal((6, rows))
        female, site = random.random(rows) < 0.35, np.arange(rows) % _SITES
        push = 0.6 * u + 0.6 * v + 0.4 * female
        treated = random.random(rows) < special.expit(push - 1.5)
        a = 0.7 * push + noise[0] if self.graded else 1.0 * treated
        effect = 1 + v + female + 0.5 * u * self.hidden
        y = a * effect + u + 0.5 * v + noise[1] + self.surveyed * random.normal(size=_SITES)[site]
        columns = {"a": a, "y": y, "z": u + 0.6 * noise[2], "w": u + 0.6 * noise[3], "v": v}
        columns |= {"sex": np.where(female, "F", "M"), "site": site, "effect": effect}
        return pd.DataFrame(columns | {"weight": random.uniform(0.5, 2, rows)})

    @property
    def roles(self) -> dict[str, Any]:
        survey = {"weights": "weight", "cluster": "site", "categorical": "site"}
        return (
            _ROLES
            | {"covariates": [*_IDLE, "v", *["site"] * self.surveyed]}
            | {"modifiers": ["sex", *["v"] * (not self.hidden)]}
            | (survey if self.surveyed else {})
        )


DESIGNS = (
    Varied("yes/no"),
    Varied("graded", graded=True),
    Varied("weights and sites", surveyed=True),
    Varied("hidden variation", hidden=True),
)


@cache
def _truths(design: Varied) -> dict[str, float]:
    table = design.table(_TRUTH_ROWS, 0)
    treated, women = (table["a"] - 1).abs() < _NEAR, table["sex"] == "F"
    members = treated, women, treated & women
    return {k: table["effect"][m].mean() for k, m in zip(_POPULATIONS, members, strict=True)}


def population_tasks(settings: Settings) -> Iterator[Task]:
    for design, run in product(DESIGNS, settings.seeds(200)):
        yield f"{design.name} {run}", partial(score_populations, design, FIRST_SEED + run)


def score_populations(design: Varied, seed: int) -> list[Record]:
    idle = np.random.default_rng(seed).standard_normal((len(_IDLE), _ROWS))
    table, records = design.table(_ROWS, seed).assign(**dict(zip(_IDLE, idle, strict=True))), []
    for method in ("auto", "linear")[: 2 - design.hidden]:
        fit = estimate(table, **design.roles, method=method)
        for name, population in _POPULATIONS.items():
            found, truth = fit.effect(1, 0, **population), _truths(design)[name]
            record = {"study": f"{design.name}, {name}", "rows": _ROWS, "method": method}
            errors = {"error": found.estimate - truth, "std_error": found.std_error}
            records.append(record | errors | {"covers": bool(found.lower <= truth <= found.upper)})
    return records


def population_table(records: pd.DataFrame) -> pd.DataFrame:
    """The bias is in standard errors."""
    table = records.groupby(["study", "rows", "method"], sort=False).mean()
    return table.assign(bias=table.pop("error") / table["std_error"]).reset_index()


def region_tasks(settings: Settings) -> Iterator[Task]:
    layouts = [(*sizes, True) for sizes in ((10, 3), (2, 4), (3, 5), (10, 6), (4, 15))]
    for layout, run in product([*layouts, (10, 3, False)], settings.seeds(400)):
        yield f"{layout} {run}", partial(compare_regions, *layout, FIRST_SEED + 1000 + run)


def compare_regions(regions: int, schools: int, labelled: bool, seed: int) -> list[Record]:
    """The effect varies between schools at random, and not by region, which may be a number."""
    random, school = np.random.default_rng(seed), np.arange(regions * schools).repeat(20)
    u, *noise = random.standard_normal((5, len(school)))
    a, effects = 1.0 * (u + 1.5 * noise[0] > 0), random.normal(1, 1, regions * schools)
    columns = {"a": a, "z": u + noise[1] / 2, "w": u + noise[2] / 2, "school": school}
    columns |= {"y": a * effects[school] + u + noise[3], "region": school % regions}
    roles: dict[str, Any] = _ROLES | {
        "modifiers": "region",
        "cluster": "school",
        "categorical": ["region"] * labelled,
    }
    tests = estimate(pd.DataFrame(columns), **roles).tests().set_index("hypothesis")
    p_value = tests["p_value"].get("same effect across region", np.nan)
    name = f"{regions} {'' if labelled else 'numbered '}regions of {schools} schools"
    about = {"study": name, "rows": len(school), "method": "auto"}
    return [about | {"tested": bool(np.isfinite(p_value)), "rejects": bool(p_value < 0.05)}]
