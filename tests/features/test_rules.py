"""Covariates and doses that are shaped like those of real tables."""

import builtins
import re

import numpy as np
import pandas as pd
import pytest
from support import ROLES, concerns, confounded, design_of, fit_table

import proxcausal as pc
from proxcausal.benchmark.rough_worlds import RoughWorld
from proxcausal.features.design import Design
from proxcausal.features.dose_table import tabulated

X = [f"x{k}" for k in range(6)]
METHOD = pc.Auto(rank=60)


def ruled(rows=2500, seed=0):
    """One rule of three covariates raises both the treatment and the outcome. The effect is 1."""
    random = np.random.default_rng([seed, 1])
    table = confounded(rows, seed).assign(
        **dict(zip(X, random.normal(size=(6, rows)), strict=True))
    )
    table["rule"] = table.eval("x0 > -0.3 & x1 < 0.5 & x2 > 0")
    table["a"] = 1.0 * (0.5 * table["u"] + 2 * table["rule"] + random.normal(size=rows) > 0.7)
    return table.assign(y=table.eval("a + u + 3 * rule") + random.normal(size=rows))


def rough_terms(table, **roles):
    data = design_of(table, **{"covariates": X} | roles).data
    return Design(data, rules=True).rough_terms, data.pilot


def test_a_rule_of_three_covariates_is_found_and_adjusted_for():
    table = ruled()
    terms, pilot = rough_terms(table)
    truth = table["rule"].to_numpy()[pilot.position]
    assert (
        max(abs(np.corrcoef(each, truth)[0, 1]) for each in terms.features(pilot.points).T) > 0.97
    )
    found = fit_table(table, METHOD, covariates=X).effect(1, 0)
    told = fit_table(table, "linear", covariates=[*X, "rule"]).effect(1, 0)
    assert found.estimate == pytest.approx(told.estimate, abs=told.std_error)
    assert fit_table(table, "linear", covariates=X).effect(1, 0).estimate - told.estimate > 0.5


def test_what_the_features_miss_is_named_and_saved(monkeypatch, tmp_path):
    table = ruled()
    sound = fit_table(table, METHOD, covariates=X)
    assert "Misfit: A search of the covariates finds no" in repr(sound.diagnostics)
    assert "Misfit" not in repr(fit_table(table, METHOD).diagnostics)
    monkeypatch.setattr(pc.Auto, "_rules", False)
    for method in ("linear", METHOD):
        fit = fit_table(
            table.assign(site=np.arange(2500) // 2), method, covariates=X, cluster="site"
        )
        message, estimate = concerns(fit.diagnostics)["Misfit"], fit.effect(1, 0).estimate
        assert {name for name in X if name in message} == {"x0", "x1", "x2"}
        assert 0.9 < float(re.search(r"effect to ([\d.]+)", message)[1]) < estimate - 0.1
    fit.save(tmp_path / "fit")
    assert concerns(pc.load(tmp_path / "fit").diagnostics)["Misfit"] == message


def test_a_rule_that_bears_on_the_outcome_alone_is_no_misfit():
    table = confounded(2500).join(ruled()[[*X, "rule"]]).eval("y = y + 3 * rule")
    assert "Misfit" not in concerns(fit_table(table, "linear", covariates=X).diagnostics)


def test_the_headline_effect_starts_from_a_heap():
    fit = fit_table(confounded().eval("a = a * (a > 0)"), METHOD)
    table = fit.effects()
    assert len(table) == 2
    assert "from 0 to" in " ".join(fit.summary().split())


def test_the_overlap_check_names_a_region_that_covariates_define_together():
    table = ruled().assign(ward=np.resize(["east", "north", "west"], 2500), age=lambda t: 60 + t.x3)
    roles = {"covariates": [*X[:3], "ward", "age"]}
    assert fit_table(table, METHOD, **roles).diagnostics.regions.query("share > 0.3").empty
    inside = table.eval("ward == 'north' & age > 60")
    table["a"] = table["a"].mask(inside, 0.0)
    found = fit_table(table, METHOD, **roles).diagnostics
    named = found.regions[
        found.regions["where"].str.fullmatch("'age' is over (60|59.9).* and 'ward' is 'north'")
    ]
    assert named["share"].max() == pytest.approx(inside.mean(), abs=0.01)
    assert found.trust == "caution"
    assert not found.regions["where"].str.contains("x2").any()


def test_smooth_covariates_get_next_to_no_terms():
    terms, _ = rough_terms(ruled().eval("a = u + x0 + x3 + z2").eval("y = a + x1 + u + w2"))
    assert len(terms.rules) <= 2
    assert not terms.skewed.width


def test_the_noise_of_clusters_makes_no_rules():
    """The treatment and the covariates belong to the school, so a rule could be the treatment."""
    schools = ruled(60).drop(columns=["y", "z", "w"]).assign(a=np.arange(60) % 2, school=range(60))
    table = schools.loc[schools.index.repeat(30)].reset_index(drop=True)
    table[["y", "z", "w"]] = confounded(1800)[["y", "z", "w"]]
    assert len(rough_terms(table)[0].rules) > 3
    assert not rough_terms(table, cluster="school")[0].rules


@pytest.mark.parametrize("recorded", ["exp(2 * x)", "x + 999 * (x > 1.2)"])
def test_a_skewed_or_coded_covariate_is_adjusted_for_as_the_plain_one(recorded):
    table = confounded(2500).eval("a = a + x").eval("y = y + 2 * x")
    plain = fit_table(table, METHOD, covariates="x").effect(1, -1)
    found = fit_table(table.eval(f"x = {recorded}"), METHOD, covariates="x").effect(1, -1)
    assert found.estimate == pytest.approx(plain.estimate, abs=0.5 * plain.std_error)


def test_units_signs_order_and_storage_change_nothing(tmp_path, monkeypatch):
    table = ruled(5000).eval("x4 = floor(exp(x4))").eval("x5 = x0 > -0.3")
    before, expected = table.copy(), fit_table(table, METHOD, covariates=X).curve()
    other = table.eval("x0 = 7 - 100 * x0").eval("x2 = x2 / 1e6").eval("x4 = -x4").iloc[::-1]
    monkeypatch.setattr("proxcausal.reading.files._STREAMED_ABOVE", 0)
    other.to_parquet(tmp_path / "rows.parquet")
    sources = (
        other,
        tmp_path / "rows.parquet",
        pytest.importorskip("dask.dataframe").from_pandas(other, 3),
    )
    for source in sources:
        found = pc.estimate(source, **ROLES, covariates=X[::-1], method=METHOD).curve()
        pd.testing.assert_frame_equal(found, expected, rtol=1e-4)
    pd.testing.assert_frame_equal(table, before)


def test_a_missing_openmp_library_is_named(monkeypatch):
    def failing(name, *rest, load=builtins.__import__, **options):
        if name == "lightgbm":
            raise OSError("libgomp.so.1: cannot open shared object file")
        return load(name, *rest, **options)

    monkeypatch.setattr(builtins, "__import__", failing)
    with pytest.warns(pc.DataWarning, match="Install libgomp1"):
        assert not rough_terms(ruled())[0].rules
    assert fit_table(ruled(300), "linear", covariates=X).summary()


def heaped(rows, at):
    """Any dose but one adds 1, and each unit 0.1 more."""
    table = confounded(rows, binary=True)
    dose = np.where(table["a"], np.random.default_rng(1).uniform(0, 10, rows), at)
    return table.assign(y=table["y"] + 0.1 * dose, a=dose)


@pytest.mark.parametrize("at", [0, 3.3])
def test_the_curve_jumps_at_a_dose_on_which_rows_pile_up(at):
    found = fit_table(heaped(3000, at), METHOD, covariates="x").effect(at + 0.25, at)
    assert found.lower < 1.025 < found.upper < found.lower + 0.8


def test_whole_numbers_are_no_heaps_and_a_heap_is_never_interpolated():
    assert design_of(confounded(3000).eval("a = floor(3 * a)")).heaps is None
    design = design_of(heaped(36_000, 3.3))
    assert tabulated(design.data, design.heaps) is design.heaps


@pytest.mark.parametrize("number", range(6))
def test_a_rough_world_is_confounded_and_its_truth_is_the_mean_outcome(number):
    world = RoughWorld.draw(number, 20_000)
    study = world.study()
    rest = study.data["y"] - world._curve(study.data["a"].to_numpy())
    assert study.truth - world._curve(study.at) == pytest.approx([rest.mean()] * 2, abs=0.03)
    assert np.corrcoef(rest, study.data["a"])[0, 1] > 0.15
