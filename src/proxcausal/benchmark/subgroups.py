"""Subgroups' errors and coverage, and the size and power of the tests."""

from collections.abc import Iterator
from functools import partial
from itertools import product
from typing import Any

import numpy as np
import pandas as pd

from proxcausal.benchmark import modified_designs
from proxcausal.benchmark.experiment import Record, Settings, Task
from proxcausal.benchmark.modified_designs import GROUPS, Modified
from proxcausal.benchmark.scoring import fit_study

FIRST_SEED = 5000  # Tuning used seeds under 3,000.
# The default's correction is the whole population's, and doubles the time of these many fits.
_METHOD = "outcome-bridge"
_AGES = (-1.5, -0.75, 0.0, 0.75, 1.5)
_WHERES: dict[str, list[dict[str, Any]]] = {
    "labels": [{"group": group} for group in GROUPS],
    "a number": [{"age": age} for age in _AGES],
    "both": [{"group": group, "age": age} for group, age in product(GROUPS, _AGES[1:4:2])],
}


def subgroup_tasks(settings: Settings) -> Iterator[Task]:
    for binary, run in product((True, False), settings.seeds(100)):
        design = Modified(FIRST_SEED + run, binary, "plateau", same=False, rows=2000)
        yield f"{binary} {run}", partial(cover_subgroups, design)
    for run in settings.seeds(30):
        yield f"bozkurt {run}", partial(score_bozkurt, FIRST_SEED + run)
        yield f"sverdrup {run}", partial(score_sverdrup_cui, FIRST_SEED + run)


def cover_subgroups(design: Modified) -> list[Record]:
    study, records = design.study(), []
    fit, treatment = fit_study(study, _METHOD), "binary" if design.binary else "continuous"
    for name, wheres in _WHERES.items():
        for where in wheres:
            truth = design.truth(study.at, where)
            for kind, table, true in (
                ("means", fit.curve(study.at, where=where), truth),
                ("effect", fit.effects(study.at[1], study.at[0], where=where), np.diff(truth)),
            ):
                about = {"study": f"{treatment}, {kind} by {name}", "rows": fit.rows}
                records.append(about | {"method": _METHOD} | _scores(table, true))
    return records


def score_bozkurt(seed: int) -> list[Record]:
    study = modified_designs.bozkurt(seed=seed)
    fit, truth = fit_study(study, "auto"), np.asarray(study.truth)
    tables = {
        "mean under treatment": pd.concat(fit.curve(1, where={"x": v}) for v in study.at),
        "effect": fit.effects(by={"x": study.at}),
    }
    about = {"rows": fit.rows, "method": "auto"}
    return [{"study": f"{study.name}, {k}"} | about | _scores(t, truth) for k, t in tables.items()]


def score_sverdrup_cui(seed: int) -> list[Record]:
    study, records = modified_designs.sverdrup_cui(seed=seed), []
    points = modified_designs.sverdrup_cui(100, seed + 1).data[["x1", "x2"]]
    for method in ("auto", "linear"):
        fit = fit_study(study, method)
        table = pd.concat(fit.effects(where=where) for where in points.to_dict("records"))
        scores = _scores(table, modified_designs.sverdrup_cui_effect(points))
        records.append({"study": study.name, "rows": fit.rows, "method": method} | scores)
    return records


def _scores(table: pd.DataFrame, truth: Any) -> Record:
    covers = (table["lower"] <= truth) & (truth <= table["upper"])
    return {"mse": float(np.mean((table["estimate"] - truth) ** 2)), "covers": float(covers.mean())}


def subgroup_table(records: pd.DataFrame) -> pd.DataFrame:
    return records.groupby(["study", "rows", "method"], sort=False).mean().reset_index()


# Whether the treatment is binary, its curve, whether all share one effect, and the runs.
_SCENARIOS = (
    (True, "none", True, 250),
    (False, "none", True, 250),
    (False, "line", True, 250),
    (True, "plateau", False, 50),
    (False, "plateau", False, 50),
)


def hypothesis_tasks(settings: Settings) -> Iterator[Task]:
    for place, (binary, curve, same, runs) in enumerate(_SCENARIOS):
        for run in settings.seeds(runs):
            design = Modified(FIRST_SEED + 1000 * place + run, binary, curve, same)
            yield str(design.number), partial(run_tests, design)


def run_tests(design: Modified) -> list[Record]:
    fit, records = fit_study(design.study(), _METHOD), []
    holds = {"no effect": design.curve == "none", "straight line": design.curve != "plateau"}
    for hypothesis, p_value in fit.tests().set_index("hypothesis")["p_value"].items():
        truth = "true" if holds.get(str(hypothesis), design.same) else "false"
        study = f"{hypothesis} ({truth}), {'binary' if design.binary else 'continuous'}"
        records.append({"study": study, "rows": fit.rows, "method": _METHOD, "p_value": p_value})
    return records


def hypothesis_table(records: pd.DataFrame) -> pd.DataFrame:
    groups = (records["p_value"] < 0.05).groupby([records[k] for k in ("study", "rows", "method")])
    return groups.agg(runs="size", rejects="mean").reset_index()
