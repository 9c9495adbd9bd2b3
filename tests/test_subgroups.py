import numpy as np
import pandas as pd
import pytest
from scipy import stats
from support import METHODS, confounded, design_of, fit_study, fit_table

import proxcausal as pc
from proxcausal._fit import model_of
from proxcausal.answers.populations import read_population
from proxcausal.benchmark.modified_designs import GROUPS, Modified

DESIGN = Modified(1, binary=True, curve="plateau", same=False, rows=2000)
TABLE = confounded(900, binary=True).assign(
    sex=lambda rows: np.where(rows["u"] + confounded(900, 1)["x"] > 0, "F", "M"),
    y=lambda rows: rows["y"] + rows["a"] * (rows["sex"] == "F"),
    weight=np.linspace(1, 2, 900),
    family=np.arange(900) // 3,
)
ABLE = ["auto", "outcome-bridge", "kpv", "pmmr", "knc", "linear", "backdoor"]


@pytest.fixture(scope="module")
def modified():
    return fit_study(DESIGN.study())


@pytest.fixture(scope="module")
def linear():
    return fit_table(TABLE, "linear", modifiers=["sex", "x"])


@pytest.mark.parametrize("surveyed", [False, True])
def test_linear_with_a_label_matches_its_formulas(surveyed):
    options = {"weights": "weight", "cluster": "family"} if surveyed else {}
    fit = fit_table(TABLE, "linear", modifiers="sex", **options)
    weight = TABLE["weight"].to_numpy() if surveyed else np.ones(900)
    a, y, z, w = TABLE[["a", "y", "z", "w"]].to_numpy().T
    female = (TABLE["sex"] == "F").to_numpy()

    def design(dose, proxy):
        return np.column_stack([np.ones(900), dose * np.ones(900), female, dose * female, proxy])

    bread = np.linalg.inv(design(a, z).T * weight @ design(a, w))
    beta = bread @ (design(a, z).T * weight) @ y
    errors = (design(a, z) * (weight * (y - design(a, w) @ beta))[:, None]) @ bread.T

    def covariance(influence):
        if not surveyed:
            return influence.T @ influence
        totals = pd.DataFrame(influence).groupby(TABLE["family"]).sum().to_numpy()
        return totals.T @ totals * 300 / 299

    for label, member in (("F", female), ("M", ~female)):
        for given, share in ((None, weight * member), (1, weight * member * a)):
            share = share / share.sum()
            means = np.array([share @ design(dose, w) for dose in (0, 1)])
            rows = np.column_stack([design(dose, w) @ beta for dose in (0, 1)])
            influence = errors @ means.T + share[:, None] * (rows - means @ beta)
            asked = {"given": given, "where": {"sex": label}}
            assert fit.predict([0, 1], **asked) == pytest.approx(means @ beta, rel=1e-5)
            assert fit.covariance([0, 1], **asked) == pytest.approx(covariance(influence), rel=1e-4)
    wald = beta[3] ** 2 / covariance(errors)[3, 3]
    test = fit.tests().set_index("hypothesis").loc["same effect across sex"]
    assert test["statistic"] == pytest.approx(wald, rel=1e-4)
    assert stats.norm.isf(test["p_value"] / 2) == pytest.approx(np.sqrt(wald), rel=0.1)


def test_the_default_follows_the_truth_by_label_and_along_a_number(modified):
    wheres = [{"group": g} for g in GROUPS] + [{"age": v} for v in (-1.5, 0, 1.5)]
    for where in [*wheres, {"group": "q", "age": 1}]:
        truth, curve = DESIGN.truth([0, 1], where), modified.curve([0, 1], where=where)
        effect = modified.effect(1, 0, where=where)
        assert (np.abs(curve["estimate"] - truth) < 3 * curve["std_error"]).all()
        assert abs(effect.estimate - np.diff(truth).item()) < 3 * effect.std_error < 0.7
    assert (modified.tests()["p_value"] < 0.05).all()


def test_labels_average_to_the_whole(modified):
    shares = DESIGN.study().data["group"].value_counts(normalize=True)
    parts = sum(share * modified.predict(where={"group": g}) for g, share in shares.items())
    assert parts == pytest.approx(modified.predict(), abs=1e-5)


def test_by_gives_a_row_for_each_dose_and_subgroup(modified):
    table = modified.effects(by=["group", "age"], level=0.9)
    assert (list(table)[:4], len(table)) == (["group", "age", "a", "reference"], 15)
    row = table.iloc[7]
    effect = modified.effect(1, 0, level=0.9, where={"age": row["age"], "group": row["group"]})
    assert (row["estimate"], row["lower"]) == pytest.approx((effect.estimate, effect.lower))
    chosen = modified.effects(by={"age": [0.1, 0.2]}, where={"group": "r"})
    assert chosen[["group", "age"]].to_numpy().tolist() == [["r", 0.1], ["r", 0.2]]


def test_a_saved_fit_keeps_its_subgroups(modified, tmp_path):
    modified.save(tmp_path / "fit.pcz")
    asked = {"where": {"group": "q"}, "given": 1}
    assert pc.load(tmp_path / "fit.pcz").summary(**asked) == modified.summary(**asked)


def test_units_and_order_do_not_matter():
    table = TABLE.head(300)
    changed = table.assign(x=10 - 3 * table["x"], y=2 * table["y"]).iloc[::-1]
    one = fit_table(table, "outcome-bridge", modifiers=["sex", "x"]).effect(1, 0, where={"x": 1})
    two = fit_table(changed, "outcome-bridge", modifiers=["x", "sex"]).effect(1, 0, where={"x": 7})
    assert (two.estimate, two.std_error) == pytest.approx(
        (2 * one.estimate, 2 * one.std_error), 0.02
    )


@pytest.mark.parametrize("method", METHODS)
def test_a_method_has_subgroups_or_refuses(method):
    if method not in ABLE:
        with pytest.raises(pc.DataError, match=f"{method} has no subgroups"):
            fit_table(TABLE, method, modifiers="sex")
        return
    table = TABLE.head(400).eval("y = y + 3 * a * (sex == 'F')")
    effects = fit_table(table, method, modifiers="sex").effects(by="sex")
    assert -effects["estimate"].diff().iloc[1] == pytest.approx(4, abs=1.2)


def test_overlap_is_judged_within_the_subgroup():
    clinic = np.array(["north", "south", "east"])[np.arange(900) % 3]
    table = TABLE.assign(clinic=clinic, a=TABLE["a"].mask(clinic == "north", 1.0))
    fit = fit_table(table, "outcome-bridge", modifiers="clinic")
    assert fit.curve()["supported"].all()
    assert fit.curve(where={"clinic": "north"})["supported"].tolist() == [False, True]
    assert fit.effects(by="clinic")["supported"].tolist() == [True, False, True]
    with pytest.warns(pc.OverlapWarning, match="this subgroup"):
        fit.effect(1, 0, where={"clinic": "north"})
    with pytest.raises(pc.DataError, match="No rows"):
        fit.predict(given=0, where={"clinic": "north"})
    with pytest.warns(pc.DataWarning, match="Left out 1 of 3 subgroups"):
        assert fit.effects(by="clinic", given=0)["clinic"].tolist() == ["east", "south"]


def test_a_subgroup_of_few_clusters_gets_a_wider_multiplier():
    school = np.arange(900) // 30
    fit = fit_table(
        TABLE.assign(school=school, rural=school < 4), "linear", modifiers="rural", cluster="school"
    )
    rural = fit.effect(1, 0, where={"rural": True})
    expected = stats.t(3).ppf(0.975) * np.sqrt(4 / 3)
    assert (rural.upper - rural.estimate) / rural.std_error == pytest.approx(expected, rel=0.2)


def test_modifiers_may_be_arrays_or_names_beside_arrays():
    roles = {"treatment": "a", "outcome": "y", "treatment_proxy": "z", "outcome_proxy": "w"}
    arrays = {role: TABLE[name] for role, name in roles.items()} | {"method": "linear"}
    expected = fit_table(TABLE, "linear", modifiers="sex").effects(by="sex")
    for more in ({"modifiers": TABLE["sex"]}, {"covariates": TABLE[["sex"]], "modifiers": "sex"}):
        pd.testing.assert_frame_equal(pc.estimate(**arrays, **more).effects(by="sex"), expected)


@pytest.mark.parametrize(
    ("asked", "message"),
    [
        ({"where": {"sex": "f"}}, "no label 'f'"),
        ({"where": {"Sex": "F"}}, "Did you mean 'sex'"),
        ({"where": {"x": [0, 1]}}, "one value for each"),
        ({"where": {"x": None}}, "missing or infinite"),
        ({"where": "F"}, "takes a value for each modifier"),
        ({"where": {"sex": "F"}, "by": "sex"}, "both where and by"),
        ({"by": 3.5}, "takes a modifier's name"),
        ({"by": {"x": np.linspace(0, 1, 6000)}}, "limit is 5,000"),
    ],
)
def test_a_bad_subgroup_is_refused(linear, asked, message):
    with pytest.raises(pc.DataError, match=message):
        linear.effects(**asked)


def test_a_number_beyond_the_data_warns(linear):
    with pytest.warns(pc.ExtrapolationWarning, match="'x' runs from"):
        assert not linear.curve(where={"x": 50})["supported"].any()


def test_only_a_usable_modifier_makes_subgroups():
    with pytest.raises(pc.DataError, match="has no modifiers"):
        fit_table(TABLE, "linear", covariates="sex").predict(where={"sex": "F"})
    with pytest.raises(pc.DataError, match="with it in modifiers="):
        fit_table(TABLE, "linear", covariates="x", modifiers="sex").predict(where={"x": 0})
    with pytest.raises(pc.DataError, match="treatment_proxy and a modifier"):
        fit_table(TABLE, "linear", modifiers="z")
    with pytest.raises(pc.DataError, match="is constant"):
        fit_table(TABLE.assign(k=1), "linear", modifiers="k")
    with pytest.raises(pc.DataError, match="300 labels"):
        fit_table(TABLE, "linear", modifiers="family", categorical="family")
    with pytest.raises(pc.DataError, match="the limit is 8"):
        fit_table(TABLE, "linear", modifiers=list("bcdefghij"))


def test_labels_are_not_pooled_even_if_they_seem_alike():
    table = confounded(900, binary=True).assign(
        ward=np.array(list("abcdefghijkl"))[np.arange(900) % 12]
    )
    flexible, straight = (
        fit_table(table, method, modifiers="ward", covariates="x")
        .effects(by="ward")["std_error"]
        .mean()
        for method in ("outcome-bridge", "linear")
    )
    assert flexible == pytest.approx(straight, rel=0.15)


def test_a_subgroups_effective_rows_match_the_propensity_formula():
    random, flag = np.random.default_rng(0), np.arange(4000) % 2
    sex = np.arange(4000) % 8 < 2
    table = confounded(4000).assign(flag=flag, sex=sex, a=random.random(4000) < 0.2 + 0.6 * flag)
    model = model_of(fit_table(table, "backdoor", covariates="flag", modifiers="sex"))
    where = read_population(model, where={"sex": True}).where
    expected = 1000 / np.mean([1 / 0.2, 1 / 0.8])
    assert model.overlap.effective_rows(model.doses.default, where) == pytest.approx(
        expected, rel=0.15
    )


@pytest.mark.parametrize("size", [0.0, 1e-17])
def test_a_target_of_next_to_nothing_can_be_smoothed(size):
    design = design_of(confounded(200), modifiers="x")
    x = design.data.pilot.points["x"]
    features = design.slices["0"].smoother(size * x)(design.data.pilot.points)
    assert features @ np.linalg.lstsq(features, x)[0] == pytest.approx(x, abs=0.01)
