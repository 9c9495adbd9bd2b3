"""The same rows give the same answer, however they were stored, sorted and cut.

PROXCAUSAL_STUDIES=40 tries so many random studies, each in every store.
"""

import os
from functools import cache

import dask
import numpy as np
import pandas as pd
import pytest
from stores import STORES
from support import fit_table

import proxcausal as pc
from proxcausal.reading import delimited, files, tables

STUDIES = int(os.environ.get("PROXCAUSAL_STUDIES", 0))
ROWS = 330
NUMBERS = "estimate|std_error|lower|upper|bridge|linear|backdoor|unadjusted"
KINDS = ("words", "graded", "codes", "coarse")


def random_study(seed):
    """A table of typed decimals, labels and timestamps, with its roles and a question."""
    random, kind = np.random.default_rng(seed), KINDS[seed % len(KINDS)]
    u, x, *noise = random.normal(size=(6, ROWS))
    sex, smoker = random.choice(["F", "M"], ROWS), random.choice(["no", "past", "yes"], ROWS)
    dose = u + (smoker == "yes") + 1.5 * noise[0]
    y = (dose > 0) + u + (smoker == "yes") + x / 2 + noise[1]
    table = pd.DataFrame({"z": u + noise[2] / 2, "w": u + noise[3] / 2, "x": x, "y": y}).round(3)
    table = table.assign(sex=sex, smoker=smoker, female=sex == "F", land="here")
    table["weight"] = random.choice([0.7, 1.1, 1.3], ROWS)
    # Most are midnights, which a block of nothing else would spell as dates.
    hours = 24 * random.integers(0, 60, ROWS) + 9 * (random.random(ROWS) < 0.1)
    table["visit"] = pd.Timestamp("2020-01-01") + pd.to_timedelta(hours, "h")
    roles = {"covariates": ["x", "sex", "smoker", "female", "land"], "missing": "drop"}
    asked = {}
    if kind == "words":
        table["a"] = np.where(dose > 0, "treated", "control")
        table["y"] = np.where(y > 1, "worse", "better")
        table.loc[random.integers(0, ROWS, 3), ["y", "x"]] = None
        roles |= {"cluster": "visit", "modifiers": "sex"}
    elif kind == "graded":
        table["a"] = (dose / 2).round(1)
        table["site"] = [f"s{k}" for k in random.permutation(ROWS) // 3]
        roles |= {"covariates": [*roles["covariates"], "site"], "weights": "weight"}
        asked = {"at": [-0.3, 0.1, 0.7], "given": 0.1}
    elif kind == "codes":
        table["a"] = np.array([0.1, 2, 10])[np.digitize(dose, [-0.5, 1])]
        table["y"] = np.ceil(3 * random.exponential(np.exp(y / 3))).clip(1, 9) / 10
        table["status"] = np.where(random.random(ROWS) < 0.7, 2, 1)
        roles |= {"categorical": "a", "event": "status", "horizon": 0.9}
        asked = {"given": 0.1}
    else:  # Many rows are identical.
        table = table.assign(a=dose > 0, y=1 * (y > 1), z=1 * (table.z > 0), w=1 * (table.w > 0))
        roles["covariates"] = ["sex", "smoker"]
    return table, roles, asked


def answers(data, roles, asked):
    fit = fit_table(data, pc.Auto(rank=24), **roles)
    found = [fit.curve(**asked), fit.effects(), fit.compare()]
    found += [fit.survival([0.1, 0.3, 0.7])] if "event" in roles else []
    found += [fit.effects(by="sex")] if "modifiers" in roles else []
    return fit.diagnostics.trust, [each.filter(regex=NUMBERS).to_numpy(float) for each in found]


@cache
def expected(seed):
    return answers(*random_study(seed))


def cases():
    """Unless more are asked for, each store has one study, and they take turns."""
    for place, store in enumerate(STORES):
        for seed in range(STUDIES) if STUDIES else [place % len(KINDS)]:
            yield store, seed


@pytest.mark.parametrize(("store", "seed"), list(cases()))
def test_every_store_gives_the_same_answers(store, seed, tmp_path, monkeypatch):
    table, roles, asked = random_study(seed)
    random = np.random.default_rng([seed, *store.encode()])
    named = [*"ayzw", *roles["covariates"], *(roles[k] for k in ("cluster", "event") if k in roles)]
    table = table.sort_values(str(random.choice(named)), ascending=bool(random.integers(2)))
    table = table.reset_index(drop=True)[random.permutation(table.columns)]
    monkeypatch.setattr(files, "_STREAMED_ABOVE", random.choice([0, np.inf]))
    monkeypatch.setattr(tables, "CELLS_PER_PART", 0)
    monkeypatch.setattr(delimited, "BLOCK_BYTES", int(random.integers(4000, 9000)))
    monkeypatch.setattr(delimited, "_BYTES_PER_COLUMN", 0)
    with dask.config.set(scheduler="synchronous"):
        trust, found = answers(STORES[store](table, random, tmp_path), roles, asked)
    assert trust == expected(seed)[0]
    for one, other in zip(found, expected(seed)[1], strict=True):
        assert one == pytest.approx(other, rel=1e-6, abs=1e-7, nan_ok=True)
