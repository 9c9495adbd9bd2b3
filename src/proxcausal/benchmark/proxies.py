"""Whether control outcomes, calibration and screening do what they claim, and at what cost."""

from collections.abc import Iterator
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np
import pandas as pd

from proxcausal._api import estimate
from proxcausal._screen import screen
from proxcausal._types import Array
from proxcausal.answers.calibration import calibrate
from proxcausal.benchmark.candidates import LISTS, mixed
from proxcausal.benchmark.cost import whole_job
from proxcausal.benchmark.experiment import Record, Settings, Task
from proxcausal.benchmark.meters import best_time
from proxcausal.benchmark.scoring import fit_study
from proxcausal.benchmark.verdicts import reliable_world, scored_effect
from proxcausal.datasets import Study

FIRST_SEED = 1000  # These were tuned on seeds from 10,000 up.
_SEVERAL = 3.0  # standard errors
_DRAWS = 100  # in one task


def with_controls(study: Study, unseen: Array, count: int, seed: int) -> Study:
    """Each follows the confounders, a covariate and ``unseen``. Every other one is yes/no."""
    random, table, controls = np.random.default_rng([seed, 5]), study.data, {}
    hidden = table[study.confounders].to_numpy()
    x = table["x1"].to_numpy() if "x1" in table else 0.0
    for place in range(count):
        own = hidden @ random.uniform(0.3, 1, hidden.shape[1]) + random.normal(0, 0.5) * x
        own += random.uniform(0.5, 1.5) * unseen + random.standard_normal(len(table))
        controls[f"c{place + 1}"] = own > random.uniform(0, 2) if place % 2 else own
    roles = study.roles | {"control_outcomes": list(controls)}
    return replace(study, data=table.assign(**controls), roles=roles)


def control_tasks(settings: Settings) -> Iterator[Task]:
    for rows, count, runs in ((2000, 1, 100), (2000, 5, 100), (2000, 20, 60), (40_000, 5, 30)):
        for run in settings.seeds(runs, rows < 10_000):
            for size in (0.0, 0.6)[: 1 + (rows < 10_000)]:
                task = partial(_controlled, FIRST_SEED + run, rows, count, size)
                yield f"{rows} {count} {size} {run}", task


def _controlled(number: int, rows: int, count: int, size: float) -> list[Record]:
    unseen = size * np.random.default_rng([number, 6]).standard_normal(rows)
    study = with_controls(reliable_world(number, rows).study(unseen), unseen, count, number)
    fit, (doses, truth) = fit_study(study, "auto"), scored_effect(study)
    effect, table = fit.effect(*doses), fit.controls()
    kind = "a confounder that both proxies miss" if size else "sound"
    kind += ", bias under 3 errors" * bool(
        size and effect.estimate - truth < _SEVERAL * effect.std_error
    )
    flagged = any(k.concern for k in fit.diagnostics.findings if k.check == "Control outcomes")
    zero = float(np.mean((table["lower"] <= 0) & (table["upper"] >= 0)))
    about = {"study": f"{kind}; {count} control{'s' * (count > 1)}", "rows": rows, "method": "auto"}
    return [about | {"flagged": flagged, "covers_zero": zero}]


def calibration_tasks(settings: Settings) -> Iterator[Task]:
    for bias, spread in ((0.0, 0.1), (0.25, 0.25), (0.25, 0.0)):
        for count in (3, 5, 10, 50):
            for run in settings.seeds(20):
                task = partial(_calibrated, bias, spread, count, FIRST_SEED + run)
                yield f"{bias} {spread} {count} {run}", task


def _calibrated(bias: float, spread: float, count: int, seed: int) -> list[Record]:
    """Schuemie and others' simulation. The last estimate is the question, and its truth is 0."""
    random, records = np.random.default_rng([seed, count]), []
    for _ in range(_DRAWS):
        errors = random.uniform(0.01, 0.2, count + 1)
        estimates = random.normal(random.normal(bias, spread, count + 1), errors)
        found = calibrate(estimates[-1], errors[-1], estimates[:-1], errors[:-1])
        usual = abs(found.estimate) <= 1.96 * np.hypot(found.spread, errors[-1])
        about = {"study": f"bias {bias}, spread {spread}", "rows": count, "method": "calibrate"}
        records.append(about | {"covers": found.lower <= 0 <= found.upper, "usual": bool(usual)})
    return records


def screening_tasks(settings: Settings) -> Iterator[Task]:
    for name in LISTS:
        for run in settings.seeds(100 if name == "ten candidates" else 40):
            yield f"{name} {run}", partial(screened, name, FIRST_SEED + run)


def screened(name: str, seed: int) -> list[Record]:
    """``right``: every standing and every shared error is the true one."""
    study = LISTS[name](seed)
    found = screen(study.table, treatment="a", outcome="y", **study.options)
    record = {"study": name, "rows": len(study.table), "method": "screen"}
    record["finds"] = not found.choices.empty
    if study.standings is None or found.choices.empty:
        return [record | {"right": study.standings is None and found.choices.empty}]
    columns = found.columns.set_index("column")
    groups = {frozenset((k, *mates)) for k, mates in columns["same_side_as"].items() if mates}
    right = columns["standing"].to_dict() == study.standings
    record["right"] = right and groups == set(map(frozenset, study.groups))
    doses = (1, 0) if study.table["a"].nunique() == 2 else (0.5, -0.5)
    effect = estimate(study.table, **found.roles).effect(*doses)
    error = effect.estimate - study.effect
    covers = effect.lower <= study.effect <= effect.upper
    return [record | {"bias": error, "mean_error": abs(error), "covers": covers}]


def mean_table(records: pd.DataFrame) -> pd.DataFrame:
    keys = ["study", "rows", "method"]
    groups = (
        records.drop(columns=keys).astype(float).groupby([records[k] for k in keys], sort=False)
    )
    return groups.mean().assign(runs=groups.size()).reset_index()


def calibration_table(records: pd.DataFrame) -> pd.DataFrame:
    table = mean_table(records)
    return table.assign(controls=table["rows"])


def cost_tasks(settings: Settings) -> Iterator[Task]:
    for rows in settings.sizes(2000, 100_000):
        yield f"controls {rows}", partial(_control_cost, rows)
    yield "screening", partial(_screening_cost, 1000 if settings.quick else 10_000)


def _control_cost(rows: int) -> list[Record]:
    records = []
    for curve in ("binary", "plateau"):
        plain = replace(reliable_world(FIRST_SEED, rows), curve=curve, covariates=5).study()
        studies = with_controls(plain, np.zeros(rows), 20, 0), plain
        own, usual = (best_time(partial(whole_job, k.data, k.roles, "auto")) for k in studies)
        name = f"20 controls, {'two arms' if curve == 'binary' else 'a graded dose'}"
        records.append({"study": name, "rows": rows, "seconds": own, "over_plain": own / usual})
    return records


def _screening_cost(rows: int) -> list[Record]:
    study = mixed(FIRST_SEED, rows, clean=24)
    roles: dict[str, Any] = {"treatment": "a", "outcome": "y"}
    own = best_time(lambda: screen(study.table, **roles, **study.options))
    pair = roles | {"treatment_proxy": "c1", "outcome_proxy": "c2"}
    usual = best_time(partial(whole_job, study.table, pair, "auto"))
    return [{"study": "30 candidates", "rows": rows, "seconds": own, "over_plain": own / usual}]
