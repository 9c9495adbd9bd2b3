"""Bias, error and coverage, on plain studies and on random worlds that tuning never saw."""

from collections.abc import Callable, Iterator, Sequence
from dataclasses import asdict, replace
from functools import partial
from itertools import count, product

import numpy as np
import pandas as pd

from proxcausal import datasets
from proxcausal._fit import model_of
from proxcausal.benchmark import plain_designs
from proxcausal.benchmark.experiment import Record, Settings, Task
from proxcausal.benchmark.scoring import fit_study, middle_half
from proxcausal.benchmark.worlds import World

# The default was tuned on seeds under 3,000, and on worlds from 10,000 up.
_FIRST_SEED = 5000
_TRAITS = (
    "size treatment covariates confounders reliability proxies effect predictable bent_outcome"
)

_STUDIES: dict[str, tuple[Callable[..., datasets.Study], str, int]] = {
    "cui": (plain_designs.cui, "linear", 200),
    "zivich": (plain_designs.zivich, "linear", 200),
    "sites": (plain_designs.sites, "linear", 100),
    "many sites": (partial(plain_designs.sites, 2000, count=500), "linear", 100),
    "varying effect": (partial(datasets.stress_test, "varying effect"), "knc", 60),
    "low-dimensional": (datasets.low_dimensional, "knc", 100),
}


def bias_tasks(settings: Settings) -> Iterator[Task]:
    for name, (design, rival, runs) in _STUDIES.items():
        for seed in (_FIRST_SEED + run for run in settings.seeds(runs)):
            yield f"{name} {seed}", partial(_measure, partial(design, seed=seed), ("auto", rival))


def world_tasks(settings: Settings) -> Iterator[Task]:
    for world in map(World.draw, settings.seeds(200, 3)):
        yield str(world.number), partial(_in_world, world)


def large_tasks(settings: Settings) -> Iterator[Task]:
    """The next worlds that have 20,000 rows or more."""
    large = (world for world in map(World.draw, count(200)) if world.rows >= 20_000)
    for _, world in zip(settings.seeds(60), large, strict=False):
        yield str(world.number), partial(_labelled, "large worlds", world, ("auto",))


def correction_tasks(settings: Settings) -> Iterator[Task]:
    """What the correction costs, and gains, as the proxies weaken."""
    for reliability, number in product((0.05, 0.15, 0.4, 0.7), settings.seeds(40)):
        world = replace(World.draw(number), rows=2000, reliability=reliability)
        label, methods = f"reliability {reliability}", ("auto", "outcome-bridge")
        yield f"{reliability} {number}", partial(_labelled, label, world, methods)


def _labelled(study: str, world: World, methods: Sequence[str]) -> list[Record]:
    return [record | {"study": study} for record in _measure(world.study, methods)]


def few_unit_tasks(settings: Settings) -> Iterator[Task]:
    designs = {f"treated {k}": partial(plain_designs.treated_clusters, k) for k in (1, 2, 3, 5, 20)}
    designs |= {f"weight {k}": partial(plain_designs.one_heavy_row, k) for k in (30, 100, 10**6)}
    for (name, design), run in product(designs.items(), settings.seeds(100)):
        load = partial(design, _FIRST_SEED + run)
        yield f"{name} {run}", partial(_measure, load, ("outcome-bridge", "linear"), verdict=True)


def _in_world(world: World) -> list[Record]:
    traits = asdict(world) | {
        "size": "500 to 1,000" if world.rows <= 1000 else "2,000 to 5,000",
        "treatment": "binary" if world.curve == "binary" else "continuous",
        "covariates": {0: "0", 2: "2 to 5", 5: "2 to 5"}.get(world.covariates, world.covariates),
        "reliability": "under 0.5" if world.reliability < 0.5 else "0.5 or more",
    }
    traits |= {"size": "20,000 to 100,000"} if world.rows > 5000 else {}
    return [traits | record for record in _measure(world.study, ("auto", "linear", "knc"))]


def _measure(
    load: Callable[[], datasets.Study], methods: Sequence[str], *, verdict: bool = False
) -> list[Record]:
    """The curve's error, and that of the effect across the middle half of the scored doses."""
    study, records = load(), []
    truth = np.asarray(study.truth)
    low, high = middle_half(study)
    for method in methods:
        fit = fit_study(study, method)
        curve, effect = fit.curve(study.at), fit.effect(study.at[high], study.at[low])
        record = {
            "study": study.name,
            "rows": fit.rows,
            "method": method,
            "error": effect.estimate - float(truth[high] - truth[low]),
            "covers": bool(effect.lower <= truth[high] - truth[low] <= effect.upper),
            "mse": float(np.mean((curve["estimate"] - truth) ** 2)),
            "pointwise": float(np.mean((curve["lower"] <= truth) & (truth <= curve["upper"]))),
            "correction_weight": model_of(fit).correction_weight,
        }
        records.append(record | ({"low": fit.diagnostics.trust == "low"} if verdict else {}))
    return records


def bias_table(records: pd.DataFrame, by: Sequence[str] = ("study", "rows")) -> pd.DataFrame:
    """``bias``, ``rmse`` and ``covers`` are the effect's; ``mse`` and ``pointwise`` the curve's."""
    table = records.groupby([*by, "method"], sort=False).agg(
        runs=("error", "size"),
        bias=("error", "mean"),
        rmse=("error", lambda errors: np.sqrt(np.mean(errors**2))),
        covers=("covers", "mean"),
        mse=("mse", "mean"),
        pointwise=("pointwise", "mean"),
    )
    return table.reset_index()


def correction_table(records: pd.DataFrame) -> pd.DataFrame:
    weights = records.groupby(["study", "method"])["correction_weight"].mean()
    return bias_table(records).join(weights, on=["study", "method"])


def world_table(records: pd.DataFrame) -> pd.DataFrame:
    """By trait. ``behind`` is the curve's root error over the better of `linear`'s and `knc`'s.

    It is a geometric mean over the worlds, and ``worst`` is its largest value.
    """
    rivals = records["mse"].where(records["method"] != "auto")
    ratio = np.sqrt(records["mse"] / rivals.groupby(records["number"]).transform("min"))
    tables = []
    for trait in ("all", *_TRAITS.split()):
        values = records[trait].astype(str) if trait in records else "worlds"
        named = records.assign(study=f"{trait}: " + values, ratio=ratio).sort_values(
            "study", kind="stable"
        )
        ratios = named.groupby(["study", "method"], sort=False)["ratio"]
        behind = ratios.agg(behind=lambda each: np.exp(np.log(each).mean()), worst="max")
        tables.append(bias_table(named, ["study"]).join(behind, on=["study", "method"]))
    return pd.concat(tables, ignore_index=True)


def few_unit_table(records: pd.DataFrame) -> pd.DataFrame:
    """``safe`` is the share of runs that cover the effect or get the verdict "low"."""
    groups = records.assign(safe=records["covers"] | records["low"]).groupby(
        ["study", "rows", "method"], sort=False
    )
    return groups[["covers", "low", "safe"]].mean().assign(runs=groups.size()).reset_index()
