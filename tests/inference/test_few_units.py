"""Intervals and verdicts when an estimate rests on a few rows or clusters."""

import numpy as np
import pytest
from scipy import stats
from support import FIXTURES, METHODS, binary_table, fit_study, fit_table

import proxcausal as pc
from proxcausal.benchmark.plain_designs import one_heavy_row, treated_clusters


@pytest.mark.parametrize("cluster", [None, "site"])
def test_the_interval_follows_each_units_share_of_the_variance(cluster):
    table = pc.datasets.linear_gaussian(120).data
    table = table.assign(one=1, weight=1.0 + np.arange(120) % 7, site=np.arange(120) ** 2 // 400)
    table["a"] = table["a"] > 1
    X, Z = (table[["a", "one", name]].to_numpy(float) for name in "wz")
    weighted = Z.T * table["weight"].to_numpy()
    variances = np.linalg.solve(weighted @ X, weighted)[0] ** 2
    variances = np.bincount(table["site"], variances) if cluster else variances
    units = variances.sum() ** 2 / np.sum(variances**2)
    allowed = 1 - 1 / table["site"].nunique() if cluster else 1
    multiplier = stats.t(units - 1).ppf(0.95) * np.sqrt(allowed * units / (units - 1))

    fit = fit_table(table, "linear", weights="weight", cluster=cluster)
    effect = fit.effect(True, False, level=0.9)
    assert fit.diagnostics.effective_units == pytest.approx(units)
    assert effect.upper - effect.estimate == pytest.approx(multiplier * effect.std_error)
    assert effect.estimate - effect.lower == pytest.approx(multiplier * effect.std_error)


def test_one_arms_mean_gets_the_t_interval_of_its_cluster_means():
    study = treated_clusters(4)
    means = study.data.query("a == 1").groupby("school")["y"].mean()
    expected = stats.t(3, means.mean(), means.sem()).interval(0.95)
    curve = fit_study(study, pc.Unadjusted(lambda1=1e-9)).curve([0, 1])
    assert curve.loc[1, ["lower", "upper"]].to_numpy(float) == pytest.approx(expected, rel=1e-4)
    # The band for two independent arms is Šidák's, on each arm's own degrees of freedom.
    band = stats.t(3, means.mean(), means.sem()).interval(np.sqrt(0.95))
    assert curve.loc[1, "band_upper"] - means.mean() == pytest.approx(band[1] - means.mean(), 0.05)


@pytest.mark.parametrize("method", METHODS)
def test_one_treated_cluster_or_one_huge_weight_gets_the_verdict_low(method):
    table = binary_table(600).assign(school=np.arange(600) % 12, weight=1.0)
    assert "decides it" not in fit_table(table, method, cluster="school").diagnostics.verdict
    lone = table.assign(school=np.where(table["a"] == 1, 0, 1 + table["school"]))
    heavy = table.assign(weight=np.where(np.arange(600) == 0, 1e5, 1.0))
    for fit, unit in (
        (fit_table(lone, method, cluster="school"), "cluster"),
        (fit_table(heavy, method, weights="weight"), "row"),
    ):
        assert fit.diagnostics.trust == "low"
        assert f"one {unit} decides it" in fit.diagnostics.verdict
        assert not fit.curve(1)["supported"].item()


def test_three_treated_clusters_are_covered_and_not_called_low():
    fits = [fit_study(treated_clusters(3, seed), "linear") for seed in range(60)]
    effects = [fit.effect(1, 0) for fit in fits]
    assert sum(effect.lower < 1 < effect.upper for effect in effects) >= 53
    assert fits[0].diagnostics.trust != "low"
    assert "intervals are widened" in repr(fits[0].diagnostics)


def test_an_ordinary_weight_changes_no_verdict():
    checks = fit_study(one_heavy_row(3), "linear").diagnostics
    assert checks.effective_units > 500
    assert "Few units" not in repr(checks)


def test_a_fit_saved_without_effective_units_keeps_its_intervals():
    fit = pc.load(FIXTURES / "saved" / "v1" / "auto.pcz")
    effect = fit.effect(*fit.curve().iloc[[-1, 0], 0])
    assert (fit.diagnostics.effective_units, fit.diagnostics.correction_weight) == (None, None)
    assert "Fit it again to run them" in repr(fit.diagnostics)
    assert effect.upper - effect.estimate == pytest.approx(1.959964 * effect.std_error)
