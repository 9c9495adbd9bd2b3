"""The rows' influence on an effect, and the outcome bridge at each row."""

import numpy as np
import pandas as pd
import pytest
from support import confounded, fit_table, followed, surveyed

import proxcausal as pc

TABLE = surveyed().rename(index="person {}".format)
ROLES = {"covariates": "x", "modifiers": "sex", "weights": "weight"}


@pytest.mark.parametrize(
    "question", [{}, {"given": 1}, {"where": {"sex": "F"}}, {"scale": "ratio", "given": 0}]
)
def test_a_rows_influence_is_the_derivative_in_its_weight(question):
    table = TABLE.eval("y = y + 20")
    link = np.log if "scale" in question else float
    influence = fit_table(table, "linear", **ROLES).influence(1, 0, **question)
    assert influence.index.equals(table.index)
    pull = np.random.default_rng(0).normal(size=len(table))
    up, down = (
        fit_table(table.assign(weight=table["weight"] * (1 + step * pull)), "linear", **ROLES)
        .effect(1, 0, **question)
        .estimate
        for step in (1e-4, -1e-4)
    )
    assert np.mean(influence * pull) == pytest.approx((link(up) - link(down)) / 2e-4, rel=1e-5)


@pytest.mark.parametrize("method", ["linear", "log-linear", "auto"])
def test_its_totals_by_cluster_give_the_standard_error(method):
    table = TABLE.assign(y=TABLE["time"].clip(upper=30))
    fit = fit_table(table, method, covariates="x", cluster="firm", weights="weight")
    totals = fit.influence(1, 0).groupby(table["firm"]).sum() / len(table)
    share = np.sqrt(40 / 39) * np.linalg.norm(totals) / fit.effect(1, 0).std_error
    # A kernel method adds an allowance for smoothing.
    assert 0.85 < share < 1 + 1e-9 if method == "auto" else share == pytest.approx(1)


def test_it_keeps_to_the_rows_that_were_used_even_once_saved(tmp_path):
    table = TABLE.set_index(["stratum", TABLE.index]).sample(frac=1, random_state=0)
    table.iloc[::7, table.columns.get_loc("x")] = np.nan
    fit = fit_table(table, "linear", covariates="x", missing="drop")
    expected = fit_table(table.dropna().sort_index(), "linear", covariates="x").influence(1, 0)
    fit.save(tmp_path / "fit.pcz")
    for each in (fit, pc.load(tmp_path / "fit.pcz")):
        assert each.influence(1, 0).index.equals(table.dropna().index)
        pd.testing.assert_series_equal(each.influence(1, 0).sort_index(), expected)


def test_imputations_are_matched_by_index_or_else_by_position():
    noise = np.random.default_rng(0).normal(size=(2, len(TABLE)))
    first, second = (TABLE.assign(x=TABLE["x"] + k / 3) for k in noise)

    def pooled(other):
        return pc.pool(fit_table(k, "linear", **ROLES) for k in (first, other)).influence(1, 0)

    shuffled, expected = second.sample(frac=1, random_state=0), pooled(second)
    pd.testing.assert_series_equal(pooled(shuffled), expected)
    pd.testing.assert_series_equal(pooled(second.reset_index()), expected)
    with pytest.raises(pc.DataError, match="do not line up"):
        pooled(shuffled.reset_index())


def test_the_risk_by_a_time_has_its_own():
    fit = fit_table(TABLE, "linear", outcome="time", event="died", horizon=6, **ROLES)
    own = fit_table(TABLE.assign(y=TABLE["time"] <= 3), "linear", **ROLES)
    pd.testing.assert_series_equal(fit.influence(1, 0, time=3), own.influence(1, 0))
    pd.testing.assert_series_equal(fit.outcome_bridge(TABLE, time=3), own.outcome_bridge(TABLE))


@pytest.mark.parametrize("method", ["auto", "linear", "kpv", "pmmr", "backdoor"])
@pytest.mark.parametrize("binary", [True, False])
def test_the_outcome_bridge_averages_to_the_curve(method, binary):
    table = confounded(400, binary=binary).assign(site=[f"s{k % 110}" for k in range(400)])
    covariates = ["x", "site"] if method in ("auto", "linear") else "x"
    fit = fit_table(table, method, covariates=covariates)
    means = [fit.outcome_bridge(table.assign(a=dose)).mean() for dose in (0.0, 1.0)]
    assert means == pytest.approx(fit.predict([0, 1]), rel=1e-6, abs=1e-7)


def test_linears_outcome_bridge_is_two_stage_least_squares():
    x, z = (TABLE.assign(one=1)[["one", "a", "x", k]].to_numpy() for k in "wz")
    expected = pd.Series(x @ np.linalg.solve(z.T @ x, z.T @ TABLE["y"]), TABLE.index)
    found = fit_table(TABLE, "linear", covariates="x").outcome_bridge(TABLE[["w", "a", "x"]])
    pd.testing.assert_series_equal(found, expected, check_names=False)


@pytest.mark.parametrize("method", ["treatment-bridge", "pkipw"])
def test_a_method_that_has_neither_says_so(method):
    fit = fit_table(table := followed(200), method)
    with pytest.raises(pc.DataError, match=f"{method} keeps no influence"):
        fit.influence(1, 0)
    with pytest.raises(pc.DataError, match=f"{method} has no outcome bridge"):
        fit.outcome_bridge(table)


def test_rows_that_cannot_be_read_are_named():
    fit = fit_table(TABLE, "linear", **ROLES)
    spoilt = {"'w'": TABLE.drop(columns="w"), "'x'": TABLE.assign(x=np.nan)}
    for message, rows in (spoilt | {"'other'": TABLE.assign(sex="other")}).items():
        with pytest.raises(pc.DataError, match=message):
            fit.outcome_bridge(rows)
    with pytest.warns(pc.ExtrapolationWarning):
        fit.outcome_bridge(TABLE.assign(a=7.0))
