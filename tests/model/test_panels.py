"""A panel is answered if its fixed effects leave the effect identified, and otherwise refused."""

import numpy as np
import pandas as pd
import pytest
from support import fit_table

import proxcausal as pc

FIXED = {"covariates": ["unit", "year"], "categorical": ["unit", "year"]}


def panel(units, years=4):
    """Each unit has a level that confounds. One more unit of A adds 1 to Y."""
    random, unit = np.random.default_rng(0), np.arange(units).repeat(years)
    level, (u, *noise) = random.normal(size=units)[unit], random.normal(size=(5, len(unit)))
    a = u + level + noise[0]
    table = {"unit": unit, "year": np.arange(len(unit)) % years, "level": level, "a": a}
    table |= {"z": u + noise[1] / 2, "w": u + noise[2] / 2, "y": a + u + 2 * level + noise[3]}
    return pd.DataFrame(table)


@pytest.mark.parametrize("units", [40, 150])
@pytest.mark.parametrize(
    ("name", "words"),
    [
        ("a", "treatment"),
        ("y", "outcome 'y'"),
        ("z", "treatment proxy 'z'"),
        ("w", "outcome proxy"),
    ],
)
def test_a_column_that_units_and_years_determine_is_refused(name, words, units):
    table = panel(units)
    with pytest.raises(pc.DataError, match=f"labels of 'unit'.* determine the {words}"):
        fit_table(table.assign(**{name: table["level"] + table["year"]}), **FIXED)


def test_a_dose_that_is_all_but_determined_is_left_to_the_method_with_no_prior():
    table = panel(150)
    table["a"] = 10 * table["level"] + table["year"] + table["a"] / 1000
    with pytest.raises(pc.DataError, match="determine the treatment"):
        fit_table(table, **FIXED)
    assert fit_table(table, "linear", **FIXED).effect(1, 0).std_error > 10


@pytest.mark.parametrize("role", ["treatment_proxy", "outcome_proxy"])
def test_a_proxy_may_have_a_column_of_which_nothing_is_left(role):
    columns = {role: ["level", "z" if role == "treatment_proxy" else "w"]}
    fit = fit_table(panel(150), **FIXED, **columns)
    assert fit.effect(1, -1).lower < 2 < fit.effect(1, -1).upper
    assert fit_table(panel(150), "backdoor", **FIXED, **columns).diagnostics.trust != "ok"


def test_units_seen_once_change_nothing():
    table = panel(700, 3).query("unit < 150 or year == 0")
    with pytest.warns(pc.DataWarning, match="single row"):
        found = fit_table(table, "linear", **FIXED).effect(1, 0)
    expected = fit_table(table.query("unit < 150"), "linear", **FIXED).effect(1, 0)
    assert found.estimate == pytest.approx(expected.estimate)
    assert found.std_error == pytest.approx(expected.std_error, rel=0.01)
    with pytest.raises(pc.DataError, match="single row .* identifier"):
        fit_table(table.query("unit > 140"), **FIXED)
