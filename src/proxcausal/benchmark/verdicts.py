"""Whether the verdict tells sound studies from broken ones, and sensitivity recovers the truth."""

from collections.abc import Iterator
from dataclasses import replace
from functools import partial

import numpy as np
import pandas as pd

from proxcausal.benchmark.experiment import Record, Settings, Task
from proxcausal.benchmark.faults import VARIANTS
from proxcausal.benchmark.scoring import fit_study, middle_half
from proxcausal.benchmark.worlds import World
from proxcausal.datasets import Study

_FIRST_WORLD = 1000  # The checks were tuned on worlds from 10,000 up.
_ARROW = 0.2  # in standard deviations of the target, for one of the source


def reliable_world(number: int, rows: int) -> World:
    """The world's reliability, 0.25 to 0.8, is moved into 0.6 to 0.8."""
    world = World.draw(number)
    return replace(
        world, rows=rows, reliability=float(np.interp(world.reliability, [0.25, 0.8], [0.6, 0.8]))
    )


def verdict_tasks(settings: Settings) -> Iterator[Task]:
    for name in VARIANTS:
        for run in settings.seeds(300 if name == "valid" else 50):
            yield f"{name} {run}", partial(_judge, name, _FIRST_WORLD + run)


def _judge(name: str, number: int) -> list[Record]:
    variant = VARIANTS[name]
    study = variant.study(reliable_world(number, 2000 if variant.check else 1000))
    fit, (doses, truth) = fit_study(study, variant.method), scored_effect(study)
    effect, checks = fit.effect(*doses), fit.diagnostics
    concerns = {each.check: each.message for each in checks.findings if each.concern}
    record = {
        "study": name,
        "rows": fit.rows,
        "method": variant.method,
        "world": number,
        "trust": checks.trust,
        "concerns": ", ".join(concerns),
        "covers": bool(effect.lower <= truth <= effect.upper),
        "named": variant.check in concerns if variant.check else None,
        "culprit": variant.culprit in concerns.get(variant.check, "") if variant.check else None,
    }
    return [record]


def verdict_table(records: pd.DataFrame) -> pd.DataFrame:
    """``named``: the right check has a concern. ``culprit``: it names the column, label or row."""
    ok = records["trust"] == "ok"
    shares = records[["covers", "named", "culprit"]].astype(float)
    shares = shares.assign(
        ok=ok, low=records["trust"] == "low", ok_covers=shares["covers"].where(ok)
    )
    groups = shares.groupby([records[key] for key in ("study", "rows", "method")], sort=False)
    return groups.mean().assign(runs=groups.size()).reset_index()


def sensitivity_tasks(settings: Settings) -> Iterator[Task]:
    for run in settings.seeds(80):
        yield str(run), partial(_recover, _FIRST_WORLD + run)


def _recover(number: int) -> list[Record]:
    study, records = reliable_world(number, 2000).study(), []
    table, (doses, truth) = study.data, scored_effect(study)
    z, w = study.roles["treatment_proxy"][0], study.roles["outcome_proxy"][0]
    for name, (source, target) in {
        "Z to Y": (z, "y"),
        "A to W": ("a", w),
        "Z to W": (z, w),
    }.items():
        size = _ARROW * table[target].std() / table[source].std()
        planted = table.assign(**{target: table[target] + size * table[source]})
        fit = fit_study(replace(study, data=planted), "auto")
        found = fit.sensitivity(*doses, arrow=(source, target), sizes=[0, size])
        for at, row in zip(("zero", "the true size"), found.to_dict("records"), strict=True):
            covers = bool(row["lower"] <= truth <= row["upper"])
            about = {
                "study": f"{name}, at {at}",
                "rows": fit.rows,
                "method": "auto",
                "world": number,
            }
            records.append(about | {"error": row["estimate"] - truth, "covers": covers})
    return records


def sensitivity_table(records: pd.DataFrame) -> pd.DataFrame:
    table = records.groupby(["study", "rows", "method"], sort=False).agg(
        runs=("error", "size"),
        bias=("error", "mean"),
        rmse=("error", lambda errors: np.sqrt(np.mean(errors**2))),
        covers=("covers", "mean"),
    )
    return table.reset_index()


def scored_effect(study: Study) -> tuple[tuple[float, float], float]:
    (low, high), truth = middle_half(study), np.asarray(study.truth)
    return (study.at[high], study.at[low]), float(truth[high] - truth[low])
