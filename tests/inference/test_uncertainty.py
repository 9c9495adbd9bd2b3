import numpy as np
import pandas as pd
import pytest
from support import METHODS, binary_table, fit_study, fit_table

import proxcausal as pc
from proxcausal.answers.intervals import band_multiplier
from proxcausal.features.ridge import leave_out_loss
from proxcausal.passes.rows import Rows


@pytest.mark.parametrize("method", METHODS)
def test_intervals_nest_around_the_estimate(method, study):
    table = binary_table() if method == "discrete" else study.data
    fit = fit_table(table, method)
    for given in (None,) if method == "pkipw" else (None, 1):
        curve = fit.curve([0, 1], given)
        order = curve[["band_lower", "lower", "estimate", "upper", "band_upper"]].to_numpy()
        assert (np.diff(order) >= 0).all()
        assert (curve["std_error"] > 0).all()
        assert np.array_equal(curve["estimate"], fit.predict([0, 1], given))
        effect = fit.effect(1, 0, given)
        assert effect.estimate == pytest.approx(np.diff(curve["estimate"])[0])
        assert 0 < effect.std_error <= curve["std_error"].sum()
    assert fit.effect(1, 1).std_error == pytest.approx(0, abs=1e-6)


def test_the_curve_has_the_promised_columns(fit):
    names = "a estimate std_error lower upper band_lower band_upper supported"
    assert list(fit.curve()) == names.split()
    half = fit.curve(level=0.5)
    # The normal quantile, widened a little where few of the 300 rows lie.
    assert ((half["upper"] - half["estimate"]) / half["std_error"]).between(0.67449, 0.7).all()


def test_the_default_covers_a_known_curve():
    covered = {None: [], 1: []}
    for seed in range(25):
        study = pc.datasets.linear_gaussian(400, seed)
        fit = fit_study(study)
        for given, truth in ((None, study.truth), (1, study.conditional_truth(1))):
            curve = fit.curve(study.at, given)
            covered[given].append(np.mean((curve["lower"] < truth) & (truth < curve["upper"])))
    for shares in covered.values():
        assert 0.85 < np.mean(shares) < 0.999


def test_the_bootstrap_agrees_with_the_sandwich_where_both_apply():
    table = binary_table(3000)
    bootstrap, sandwich = (fit_table(table, name).effect(1, 0) for name in ("discrete", "linear"))
    assert bootstrap.std_error == pytest.approx(sandwich.std_error, rel=0.15)


@pytest.mark.parametrize("method", ["auto", "treatment-bridge", "knc", "linear", "backdoor"])
def test_repeated_rows_in_clusters_add_no_precision(method, study):
    at = np.linspace(-1, 1, 5)
    repeated = pd.concat([study.data.assign(unit=np.arange(300))] * 5)
    once = fit_study(study, method).curve(at)["std_error"].mean()
    clustered = fit_table(repeated, method, cluster="unit").curve(at)["std_error"].mean()
    assert clustered == pytest.approx(once, rel=0.25)


def test_a_split_may_not_divide_a_cluster(study):
    table = study.data.assign(unit=np.arange(300) % 50)
    with pytest.raises(pc.DataError, match="divides a cluster"):
        fit_table(table, pc.KPV(split=np.arange(300) < 150), cluster="unit")


def test_leaving_out_clusters_equals_refitting_without_them():
    random = np.random.default_rng(0)
    unit = np.repeat(np.arange(8), [1, 1, 2, 2, 3, 4, 7, 10]).astype(np.uint64)
    features, y, weight = random.normal(size=(30, 5)), random.normal(size=30), random.random(30)
    rows = Rows({}, y, weight, np.arange(30), unit, unit, np.zeros(30, int))
    expected = 0
    for out in (unit == label for label in range(8)):
        weighted = features[~out].T * weight[~out]
        gram = weighted @ features[~out] + 0.1 * weight.sum() * np.eye(5)
        expected += (
            weight[out] @ (y[out] - features[out] @ np.linalg.solve(gram, weighted @ y[~out])) ** 2
        )
    assert leave_out_loss(features, y, rows, np.array([0.1])) == pytest.approx(
        expected / weight.sum()
    )


def test_weights_move_the_curve_to_the_weighted_population():
    table = pc.datasets.linear_gaussian(2000).data
    # Tilting a standard normal confounder by exp(u / 2) moves its mean to a half.
    fit = fit_table(table, weights=np.exp(table["u"] / 2))
    assert fit.predict([0, 1]) == pytest.approx(np.sin([0, 1]) + 1, abs=0.2)


def test_the_band_is_sidaks_for_independent_doses_and_pointwise_for_identical_ones():
    assert band_multiplier(np.eye(10), 0.95, 0, seed=0) == pytest.approx(2.80, abs=0.04)
    assert band_multiplier(np.ones((10, 10)), 0.95, 0, seed=0) == pytest.approx(1.96, abs=0.04)


def test_predicting_makes_no_pass_over_the_data(study, monkeypatch):
    fit = fit_study(study, "knc")
    monkeypatch.setattr("proxcausal.passes.dataset.Dataset.run", None)
    assert fit.predict([0, 1], given=0).shape == (2,)


def test_no_effect_does_not_mean_no_uncertainty():
    table = binary_table(1000)
    table["y"] -= table["a"]
    default, linear = (fit_table(table, method).effect(1, 0) for method in ("auto", "linear"))
    assert default.std_error == pytest.approx(linear.std_error, rel=0.25)
