import numpy as np
import pandas as pd
import pytest
from scipy import stats
from support import METHODS, confounded, design_of, fit_study, fit_table

import proxcausal as pc
from proxcausal._fit import model_of
from proxcausal.answers.populations import read_population
from proxcausal.benchmark.modified_designs import GROUPS, Modified
from proxcausal.benchmark.subgroups import run_tests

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
    where = read_population(model, where={"sex": True})
    expected = 1000 / np.mean([1 / 0.2, 1 / 0.8])
    assert model.overlap.effective_rows(model.doses.default, where) == pytest.approx(
        expected, rel=0.15
    )


@pytest.mark.parametrize("size", [0.0, 1e-17])
def test_a_target_of_next_to_nothing_can_be_smoothed(size):
    design = design_of(confounded(200), modifiers="x")
    x = (pilot := design.data.pilot).points["x"]
    features = design.slices["0"].tuned(size * x).smoother(pilot, 200)(pilot.points)
    assert features @ np.linalg.lstsq(features, x)[0] == pytest.approx(x, abs=0.01)


@pytest.mark.parametrize("method", ["linear", "outcome-bridge"])
@pytest.mark.parametrize("graded", [False, True])
def test_idle_covariates_do_not_pull_the_treated_towards_everyone(method, graded):
    random = np.random.default_rng(5)
    idle = {f"x{k}": random.normal(size=1500) for k in range(20)}
    table = confounded(1500).assign(**idle).eval("a = a + x")
    table["a"] = table["a"] if graded else 1.0 * (table["a"] > 2)
    table["y"] = table.eval("a * (1 + 2 * x) + u") + 0.3 * random.normal(size=1500)
    fit, given = fit_table(table, method, covariates=list(idle), modifiers="x"), 1 + graded
    x = np.polyval(np.polyfit(table["a"], table["x"], 1), given)
    assert fit.effect(1, 0, given=given).estimate == pytest.approx(1 + 2 * x, abs=0.12)


def test_linear_says_that_it_has_one_slope():
    fit = fit_table(TABLE, "linear")
    for ask in (lambda: fit.effect(1, 0, given=1), lambda: fit.effects(given=1)):
        with pytest.warns(pc.DataWarning, match="one slope for all units"):
            ask()
    assert "one slope" in fit.effects(given=1).attrs["caption"]
    assert "one slope" in " ".join(fit.summary(given=1).split())
    assert "one slope" not in " ".join(fit.summary().split())


def test_a_dose_between_two_arms_lies_between_their_populations():
    fit = fit_table(TABLE, "linear", modifiers="x")
    low, middle, high = (fit.effect(1, 0, given=given).estimate for given in (0, 0.25, 1))
    assert middle == pytest.approx(0.75 * low + 0.25 * high)


@pytest.mark.parametrize("rare", ["label", "number"])
def test_a_subgroup_that_the_pilot_missed_has_its_own_mean(rare):
    table = confounded(30_000, binary=True)
    for seed in range(20):  # The pilot depends on the rows' values.
        inside = np.arange(30_000) // 8 == seed
        table["kind"] = np.where(inside, "rare", "usual") if rare == "label" else 1.0 * inside
        if not inside[design_of(table, modifiers="kind").data.pilot.position].any():
            break
    else:
        pytest.fail("every pilot held some of the subgroup")
    fit, value = fit_table(table, "linear", modifiers="kind"), table["kind"][inside].iloc[0]
    treated = table["y"][inside & (table["a"] == 1)]
    assert fit.predict(1, given=1, where={"kind": value}).item() == pytest.approx(treated.mean())
    assert value in fit.effects(by="kind")["kind"].tolist()
    assert np.isfinite(fit.sensitivity(1, 0, where={"kind": value})["std_error"]).all()


@pytest.mark.parametrize("options", [{}, {"cluster": "family"}, {"covariates": "site"}])
def test_hundreds_of_subgroups_each_get_their_own_answer(options, tmp_path):
    row = np.arange(4000)
    table = confounded(4000, binary=True).assign(g=row % 20, h=row // 20 % 20, family=row // 7)
    table = table.assign(site=(row % 131).astype(str)).query("g > 0 or h > 0")
    roles = {"modifiers": ["g", "h"], "categorical": ["g", "h"]} | options
    fit = fit_table(table.assign(site="s" + table["site"]), "linear", **roles)
    fit.save(tmp_path / "fit.pcz")
    loaded = pc.load(tmp_path / "fit.pcz")
    if not options:  # The whole table is slow.
        with pytest.warns(pc.DataWarning, match="Left out 1 of 400"):
            assert len(loaded.effects(by=["g", "h"])) == 399
    asked, y = {"given": 1, "where": {"g": 19, "h": 18}}, table.query("g == 19 & h == 18 & a")["y"]
    found = loaded.curve(1, **asked).iloc[0]
    assert (found["estimate"], found["std_error"]) == pytest.approx((y.mean(), y.sem(ddof=0)), 1e-3)


def test_too_many_subgroups_are_refused_by_name(monkeypatch):
    monkeypatch.setattr("proxcausal.features.subgroups.MAX_SMOOTHED_SUBGROUPS", 1)
    fit = fit_table(TABLE, "linear", modifiers=["sex", "x"])
    assert len(fit.effects(by="sex")) == 2
    with pytest.raises(pc.DataError, match="'sex', 'x' make too many subgroups"):
        fit.effect(1, 0, where={"sex": "F", "x": 0})


def schools(regions, each):
    """Every school has the same doses, so that all of them count in full."""
    school = np.arange(regions * each).repeat(40)
    table = confounded(len(school)).assign(school=school, region=(school % regions).astype(str))
    table["a"] = 1.0 * (np.arange(len(school)) % 2)
    table["y"] = table["u"] / 4 + table["a"] * np.random.default_rng(1).normal(size=999)[school]
    options = {"modifiers": "region", "cluster": "school", "categorical": "region"}
    return fit_table(table, "linear", **options), table


def test_two_subgroups_of_few_clusters_are_compared_as_by_welch():
    fit, table = schools(2, 5)
    effects = table.groupby(["region", "school", "a"])["y"].mean().unstack().diff(axis=1)[1.0]
    expected = stats.ttest_ind(effects["0"], effects["1"], equal_var=False).pvalue
    assert fit.tests()["p_value"].iloc[-1] == pytest.approx(expected, rel=0.1)


def test_subgroups_with_too_few_clusters_are_not_compared():
    tests = schools(10, 3)[0].tests()
    assert tests["hypothesis"].tolist() == ["no effect"]
    assert "subgroups of 'region' have too few clusters" in tests.attrs["caption"]


def test_the_test_of_several_subgroups_counts_each_ones_units():
    """A region's share of the three contrasts' variance is 1 less its share of the precision."""
    fit, _ = schools(4, 8)
    _, wald, p_value, *freedom = fit.tests().iloc[-1]
    precision = fit.effects(by="region")["std_error"].to_numpy() ** -2
    eta = 3 * 4 * 7 / (2 * np.square(1 - precision / precision.sum()).sum())
    ratio = wald * (7 / 8) / (31 / 32) * (eta - 2) / (3 * eta)
    assert freedom == pytest.approx([3, eta - 2], rel=0.03)
    assert p_value == pytest.approx(stats.f(3, eta - 2).sf(ratio), rel=0.03)


def test_the_smoothing_of_a_graded_dose_follows_the_covariates_too():
    """The outcome does not go with the dose, but the effect does, through x."""
    table = confounded(1500).eval("a = x + 0.3 * (z - z2)").eval("y = a * x - a**2 + u")
    fit = fit_table(table.eval("y = y + 20 * (w2 - u)"), "linear", modifiers="x")
    at_one = fit.effect(1, 0, where={"x": np.polyval(np.polyfit(table["a"], table["x"], 1), 1)})
    overall = fit.effect(1, 0).estimate
    moved = (fit.effect(1, 0, given=1).estimate - overall) / (at_one.estimate - overall)
    assert moved == pytest.approx(1, abs=0.05)


def test_the_benchmark_of_the_tests_records_each_p_value_with_its_truth():
    records = pd.DataFrame(run_tests(DESIGN))
    expected = fit_study(DESIGN.study(), "outcome-bridge").tests()
    assert list(records["study"]) == [f"{k} (false), binary" for k in expected["hypothesis"]]
    assert records["p_value"].to_numpy() == pytest.approx(expected["p_value"].to_numpy())
