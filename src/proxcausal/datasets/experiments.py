"""Real data whose causal answer is known, from an experiment or by logic. The roles are ours.

docs/data-sets.md gives the sources. Files are found as in `observed.py`.
"""

import io
import zipfile
from dataclasses import replace
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
from scipy import special, stats

from proxcausal._errors import DataError
from proxcausal._types import Array, Mask
from proxcausal.datasets.download import Folder, data_file
from proxcausal.datasets.study import Study

_WSC_COVARIATES = "female white black asian hisp married logAge income collegeS collegeM collegeD"
_WSC_CANDIDATES = "vocabPre AMAS calc books big5O big5C big5E big5A big5N BDI GSES"
_STAR_COLUMNS = (
    "gender race gkfreelunch gksurban gkclasstype g1classtype g1schid g1tchid gktreadss "
    "gkwordskillss gktlistss gktmathss g1tmathss g1treadss"
)


def math_training(folder: Folder = None) -> Study:
    """Training in maths or in vocabulary, and a later maths score (Keller et al. 2025).

    Each of 2,200 people chose one training and was then assigned one at random. These are the 1,105
    who got what they chose. ``truth`` is the experiment's answer, from all 2,200: the mean score
    under each training, adjusted by least squares for everything in ``roles``. The columns that
    have no role are other measures from before the training, for `screen`.
    """
    table = pd.read_csv(data_file("wsc/df2200_cleaned.csv", folder))
    z, w, x = ["MCS", "mathLike"], ["mathPre"], _WSC_COVARIATES.split()
    arms = ["vocabulary", "maths"]
    table["training"] = pd.Categorical.from_codes(table["mathGrp"], pd.Index(arms), ordered=True)
    truth = _arm_means(table, "mathGrp", "mathPost", [*z, *w, *x])
    chose, roles = table.query("mathGrp == mathSel"), ("training", "mathPost", z, w, x)
    study = _study("maths training", chose, roles, at=np.array(arms), truth=truth)
    return replace(study, data=study.data.join(chose[_WSC_CANDIDATES.split()]))


def lalonde(controls: str = "cps", folder: Folder = None) -> Study:
    """Job training and earnings in 1978, with survey controls from "cps" or "psid".

    The trainees were randomised, so the answer is known for them alone: ``conditional_truth(1)``.
    """
    if controls not in ("cps", "psid"):
        raise DataError(f'controls must be "cps" or "psid", not {controls!r}.')
    names = "nsw_dw", f"{controls}_controls"
    trial, survey = (pd.read_stata(data_file(f"lalonde/{name}.dta", folder)) for name in names)
    table = pd.concat([trial.query("treat == 1"), survey]).select_dtypes("number").astype(float)
    x = ["age", "education", "nodegree", "married", "black", "hispanic"]
    return _study(
        f"LaLonde, {controls.upper()} controls",
        table.reset_index(drop=True),
        ("treat", "re78", ["re74"], ["re75"], x),
        conditional_truth=partial(_for_trainees, _arm_means(trial, "treat", "re78", [])),
    )


def _for_trainees(means: Array, given: float) -> Array:
    if given != 1:
        raise DataError("The experiment gives the answer only for the trainees: given=1.")
    return means


def lottery(folder: Folder = None) -> Study:
    """A placebo: winning a lottery cannot change the earnings of the year before."""
    path = data_file("lalonde/lottery.RData", folder, extract="lottery.csv")
    table = pd.read_csv(path) if path.suffix == ".csv" else _read_lottery(path)
    z, w = ["xearn.1", "xearn.2"], ["xearn.4", "xearn.5"]
    roles = "winner", "xearn.6", z, w, ["male", "tixbot", "yearw", "agew", "educ"]
    return _study("lottery placebo", table, roles, truth=np.full(2, table["xearn.6"].mean()))


def _read_lottery(path: Path) -> pd.DataFrame:
    try:
        import rdata
    except ImportError as error:
        raise DataError("The lottery is an R file. To read it, pip install rdata.") from error
    (table,) = rdata.read_rda(path).values()
    return pd.DataFrame(table.to_numpy(float), columns=list(map(str, table.columns)))


def light_tunnel(rows: int = 2000, seed: int = 0, folder: Folder = None) -> Study:
    """A polariser's angle and the light behind it, in a tunnel whose settings were randomised.

    Rows are kept according to the angle and the lamp's brightness, which is then hidden. The
    proxies are sensors in front of the polariser. ``truth`` is Malus's law, fitted to all rows.
    """
    table = pd.read_csv(data_file("chamber/uniform_reference.csv", folder))
    colours, at = table[["red", "green", "blue"]].to_numpy(float), np.linspace(-10, 20, 7)
    lamp = np.column_stack([np.ones(len(table)), colours])

    def terms(angle: Any) -> Array:
        turn = np.radians(2 * (angle - table["pol_2"].to_numpy()))[:, None]
        return np.hstack([lamp, lamp * np.cos(turn), lamp * np.sin(turn)])

    law = np.linalg.lstsq(terms(table["pol_1"].to_numpy()), table["ir_3"].to_numpy(float))[0]
    truth = np.array([terms(angle).mean(axis=0) @ law for angle in at])
    lean = 5 * _rank(table["pol_1"]) * _rank(colours @ [0.49, 0.31, 0.20])
    kept = table[_drawn(special.expit(lean), seed)]
    if not 0 < rows <= len(kept):
        raise DataError(f"rows must be from 1 to {len(kept):,} with this seed, not {rows!r}.")
    roles = "pol_1", "ir_3", ["ir_1", "vis_1"], ["ir_2", "vis_2"], ["pol_2"]
    return _study("light tunnel", kept.sample(rows, random_state=seed), roles, at=at, truth=truth)


def star(seed: int = 0, folder: Folder = None) -> Study:
    """A teacher's aide in grade 1 and maths scores, from the randomised Project STAR.

    Rows are kept according to the class and a listening score, which is then hidden. ``truth`` is
    from all rows, adjusted by least squares.
    """
    path = data_file("star/PROJECT STAR.zip", folder, extract="star_grade1.csv")
    table = pd.read_csv(path) if path.suffix == ".csv" else _read_star(path)
    table = table.assign(aide=1 * (table["g1classtype"] == 3), white=1 * (table["race"] == 1))
    x, aide = ["gender", "white", "gkfreelunch"], table["aide"].to_numpy()
    truth = _arm_means(table, "aide", "g1tmathss", [*x, "gktlistss", "gktmathss", "gktreadss"])
    # The larger arm is thinned, so that the same share of pupils stays at every score.
    share = np.bincount(aide)[aide]
    chance = special.expit(2.5 * (2 * aide - 1) * _rank(table["gktlistss"])) * share.min() / share
    roles = "aide", "g1tmathss", ["gktreadss", "gkwordskillss"], ["gktmathss"], x
    return _study("STAR", table[_drawn(chance, seed)], roles, truth=truth)


def _read_star(path: Path) -> pd.DataFrame:
    """Pupils with whole records, who were in classes of the regular size in both years."""
    import pyreadstat

    with zipfile.ZipFile(path) as zipped:
        stream: Any = io.BytesIO(zipped.read("STAR_Students.sav"))
    table, _ = pyreadstat.read_sav(stream, usecols=_STAR_COLUMNS.split())
    return pd.DataFrame(table.dropna().query("gkclasstype > 1 and g1classtype > 1"))


def _study(name: str, table: pd.DataFrame, roles: tuple[Any, ...], **facts: Any) -> Study:
    a, y, z, w, x = roles
    named = {"treatment": a, "outcome": y, "treatment_proxy": z, "outcome_proxy": w}
    return Study(
        name=name,
        data=table[[a, y, *z, *w, *x]],
        roles=named | {"covariates": x},
        confounders=[],
        at=facts.pop("at", np.array([0.0, 1.0])),
        **facts,
    )


def _arm_means(trial: pd.DataFrame, arm: str, outcome: str, baseline: list[str]) -> Array:
    centred = trial[baseline] - trial[baseline].mean()
    design = np.column_stack([1 - trial[arm], trial[arm], centred]).astype(float)
    return np.asarray(np.linalg.lstsq(design, trial[outcome].to_numpy(float))[0][:2])


def _rank(values: Any) -> Array:
    """From −1 to 1."""
    ranks: Array = stats.rankdata(values)
    return (2 * ranks - 1) / len(ranks) - 1


def _drawn(chance: Array, seed: int) -> Mask:
    return np.random.default_rng(seed).random(len(chance)) < chance
