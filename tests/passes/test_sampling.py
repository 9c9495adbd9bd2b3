"""Strata and two-way clusters, against other programs and against their formulas."""

import warnings

import numpy as np
import pandas as pd
import pytest
from scipy import stats
from support import fit_table, surveyed

import proxcausal as pc

TABLE = surveyed()
LONE = TABLE.query("not (stratum == 11 and psu == 2)")
SURVEY = {"cluster": "psu", "strata": "stratum", "weights": "weight"}
TWO_WAY = {"cluster": ["firm", "year"]}


@pytest.mark.parametrize(
    ("table", "cluster", "effect", "errors"),
    [
        (TABLE, "psu", [1.43167445601, 0.242435691438], [0.35925470239, 0.293604053931]),
        (TABLE, None, [1.43167445601, 0.228741881574], [0.173316960197, 0.176799093517]),
        (LONE, "psu", [1.44288843812, 0.253631173325], [0.383986237594, 0.313408653428]),
    ],
    ids=["units", "rows", "a lone unit"],
)
def test_strata_match_the_survey_package(table, cluster, effect, errors):
    """survey 4.1.1, with nest=TRUE and survey.lonely.psu="adjust".

    The effect is that of svyivreg(y ~ a + x + w | a + x + z), with the error from its cov.unscaled.
    The means' errors are those of svyby(~y, ~a, svymean).
    """
    design = SURVEY | {"cluster": cluster}
    found = fit_table(table, "linear", covariates="x", **design).effect(1, 0)
    assert [found.estimate, found.std_error] == pytest.approx(effect, rel=1e-8)
    means = fit_table(table, "unadjusted", **design).curve()
    assert means["std_error"].tolist() == pytest.approx(errors, rel=1e-6)


@pytest.mark.parametrize("cluster", [["firm", "year"], ["year", "firm"]])
@pytest.mark.parametrize(
    ("weights", "effect"),
    [(None, [1.5099210320966, 0.3206876930647]), ("weight", [1.4316744560066, 0.3528122247504])],
)
def test_two_way_clusters_match_pyfixest(cluster, weights, effect):
    """pyfixest 0.60: feols("y ~ a + x | w ~ z", vcov={"CRV1": "firm+year"}), with k_adj=False."""
    found = fit_table(TABLE, "linear", covariates="x", cluster=cluster, weights=weights).effect(
        1, 0
    )
    assert [found.estimate, found.std_error] == pytest.approx(effect, rel=1e-8)


@pytest.mark.parametrize(("design", "freedom"), [(SURVEY, 27 - 12), (TWO_WAY, 15 - 1)])
def test_an_interval_has_at_most_the_designs_freedom(design, freedom):
    found = fit_table(TABLE, "linear", covariates="x", **design).effect(1, 0)
    multiplier = (found.upper - found.estimate) / found.std_error
    assert 1 <= multiplier / stats.t.ppf(0.975, freedom) < 1.03
    level = fit_table(TABLE, "linear", covariates="x", **design).effect(
        1, 0, level=1 - found.p_value
    )
    assert level.lower == pytest.approx(0, abs=1e-6)


def test_units_may_be_numbered_within_strata_or_throughout():
    apart = TABLE.assign(psu=10 * TABLE["stratum"] + TABLE["psu"])
    found, expected = (fit_table(each, "linear", **SURVEY).effects() for each in (TABLE, apart))
    pd.testing.assert_frame_equal(found, expected)
    with pytest.raises(pc.DataError, match="strata="):
        fit_table(TABLE, "linear", cluster="psu")


def test_a_lone_unit_is_named_with_its_rule():
    with pytest.warns(pc.DataWarning, match="overall mean"):
        fit_table(LONE, "linear", **SURVEY)


def test_a_two_way_variance_below_zero_gives_way_to_the_sum_of_both_ways():
    """On a chessboard, every firm's errors cancel, and so do every year's."""
    firm, year, a = np.indices((8, 8, 2)).reshape(3, -1)
    noise = np.random.default_rng(0).normal(size=128) / 100
    table = pd.DataFrame({"firm": firm, "year": year, "a": a, "y": (firm + year) % 2 + noise})
    roles = {"treatment_proxy": None, "outcome_proxy": None}
    both, *each = (
        fit_table(table, "unadjusted", cluster=k, **roles).curve()["std_error"].to_numpy()
        for k in (["firm", "year"], "firm", "year")
    )
    assert both == pytest.approx(np.hypot(*each), rel=1e-4)


def test_a_two_way_variance_far_below_both_ways_is_flagged():
    firm, year, a = np.indices((8, 8, 2)).reshape(3, -1)
    table = pd.DataFrame({"firm": firm, "year": year, "a": a})
    table["y"] = (firm + year) % 2 + 0.27 * (firm % 2 + year % 2)
    roles = {"treatment_proxy": None, "outcome_proxy": None}
    with pytest.warns(pc.DataWarning, match="under half the average"):
        fit_table(table, "unadjusted", **roles, **TWO_WAY).curve()
    fit = fit_table(TABLE, "linear", covariates="x", **TWO_WAY)
    with warnings.catch_warnings(action="error"):
        fit.effects([0, 1])


@pytest.mark.parametrize("method", ["auto", "treatment-bridge", "pmmr", "log-linear"])
def test_one_stratum_or_a_nested_second_way_leaves_plain_clusters(method):
    table = TABLE.head(240).assign(one=1, y=TABLE["time"].clip(upper=20), own=range(240))
    expected = fit_table(table, method, cluster="year").curve()
    for design in ({"cluster": "year", "strata": "one"}, {"cluster": ["own", "year"]}):
        found = fit_table(table, method, **design).curve()
        # Other keys draw another pilot, so a kernel method's tuning differs a little.
        assert found["std_error"].to_numpy() == pytest.approx(expected["std_error"], rel=0.15)


@pytest.mark.parametrize("design", [SURVEY, TWO_WAY], ids=["strata", "two ways"])
def test_a_design_is_saved_and_a_bootstrap_refuses_it(design, tmp_path):
    fit = fit_table(TABLE, pc.Auto(rank=20), modifiers="sex", **design)
    fit.save(tmp_path / "fit.pcz")
    assert pc.load(tmp_path / "fit.pcz").summary() == fit.summary()
    with pytest.raises(pc.DataError, match="pkipw resamples"):
        fit_table(TABLE, "pkipw", **design)


def test_strata_and_two_ways_together_are_refused():
    with pytest.raises(pc.DataError, match="strata"):
        fit_table(TABLE, "linear", strata="stratum", **TWO_WAY)
