"""log-linear and additive-hazards, against their equations written out and against pci2s."""

import pickle

import numpy as np
import pandas as pd
import pytest
from scipy import optimize
from support import fit_table, followed

import proxcausal as pc
from proxcausal.methods.regressions import additive_hazards

TABLE = followed(150)
COUNTS = {"outcome": "count", "exposure": "years", "covariates": "x"}
TIMES = {"event": "died", "covariates": "x"}
GROUPED = {"weights": "weight", "cluster": "family"}


def designs(table, gamma):
    a, x, z = (table[name].to_numpy() for name in "axz")
    first = np.column_stack([a**0, a, x, z, a * x, a * z])
    return first, np.column_stack([a, x, first @ gamma])


def poisson_scores(table, s, beta):
    s = np.column_stack([s, np.ones(len(s))])
    return s * (table["count"] - table["years"] * np.exp(s @ beta)).to_numpy()[:, None]


def lin_ying_scores(table, s, beta):
    """∫ (S − S̄) dM, interval by interval."""
    time, died, weight = (table[name].to_numpy() for name in ("y", "died", "weight"))
    scores, before = np.zeros_like(s), 0.0
    for now in np.unique(time):
        risk = time >= now
        jump = (died & (time == now)) - risk * (s @ beta) * (now - before)
        jump = jump - risk * (weight @ jump) / (weight @ risk)
        scores += (s - (weight * risk) @ s / (weight @ risk)) * jump[:, None]
        before = now
    return scores


def stacked(table, scores, width):
    """The treatment's coefficient and how each family moves it, by a numerical Jacobian."""

    def by_row(both):
        first, s = designs(table, both[:6])
        own = first * (table["w"].to_numpy() - first @ both[:6])[:, None]
        return np.hstack([own, scores(table, s, both[6:])]) * table[["weight"]].to_numpy()

    def total(both):
        return by_row(both).sum(axis=0)

    both = optimize.root(total, np.r_[np.full(6, 0.3), np.zeros(width)], tol=1e-12).x
    steps = 1e-5 * np.eye(len(both))
    jacobian = np.column_stack([total(both + h) - total(both - h) for h in steps]) / 2e-5
    totals = pd.DataFrame(by_row(both)).groupby(table["family"].to_numpy()).sum().to_numpy()
    return both[6], -np.linalg.solve(jacobian, totals.T)[6]


def clustered(beta, moves):
    return beta, np.sqrt(moves @ moves * len(moves) / (len(moves) - 1))


def test_log_linear_solves_the_stacked_equations():
    fit = fit_table(TABLE, "log-linear", **COUNTS, **GROUPED)
    beta, error = clustered(*stacked(TABLE, poisson_scores, 4))
    for given in (None, 1):
        effect = fit.effect(1, 0, given, scale="ratio")
        assert (np.log(effect.estimate), effect.std_error) == pytest.approx((beta, error), 1e-6)
    moved = TABLE["weight"] * TABLE["count"] * np.exp(beta * (0.5 - TABLE["a"]))
    rate = moved.sum() / (TABLE["weight"] @ TABLE["years"])
    assert fit.predict(0.5) == pytest.approx(rate, 1e-8)


@pytest.mark.parametrize("whole", [False, True])
def test_additive_hazards_solves_the_stacked_equations(whole):
    table = followed(60, whole=whole)
    effect = fit_table(table, "additive-hazards", **TIMES, **GROUPED).effect(
        1, 0, scale="hazard-difference"
    )
    assert (effect.estimate, effect.std_error) == pytest.approx(
        clustered(*stacked(table, lin_ying_scores, 3)), 1e-6
    )


def test_both_match_the_reference_figures_on_rhc(public_data):
    study, raw = pc.datasets.rhc(public_data), pd.read_csv(public_data / "rhc" / "rhc_raw.csv")
    years = (raw["dthdte"].fillna(raw["lstctdte"]) - raw["sadmdte"]) / 365.25
    table = study.data.assign(dth30=raw["dth30"], death=raw["death"], years=years)
    fit = pc.estimate(table, **study.roles | {"outcome": "dth30"}, method="log-linear")
    ratio = fit.effect("RHC", "No RHC", scale="ratio")
    found = np.log(ratio.estimate), ratio.std_error
    assert found == pytest.approx((0.19708009, 0.03850039), abs=1e-8)
    roles = study.roles | {"outcome": "years", "event": "death"}
    fit = pc.estimate(table, **roles, method="additive-hazards")
    hazard = fit.effect("RHC", "No RHC", scale="hazard-difference")
    assert (hazard.estimate, hazard.std_error) == pytest.approx((0.16114209, 0.06921823), abs=1e-8)


def test_the_treated_keep_their_own_mean_and_its_error():
    row = fit_table(TABLE, "log-linear", outcome="count").curve(1, given=1).iloc[0]
    own = TABLE.query("a == 1")["count"]
    expected = own.mean(), own.std(ddof=0) / np.sqrt(len(own))
    assert (row["estimate"], row["std_error"]) == pytest.approx(expected, 1e-4)


def test_additive_hazards_moves_each_rows_own_survival():
    table = followed(80).assign(y=lambda t: t["time"], died=True, weight=1.0, family=range(80))
    found = fit_table(table, "additive-hazards", **TIMES, horizon=1).survival(1)
    beta, moves = stacked(table, lin_ying_scores, 3)
    for dose, row in found.iterrows():
        moved = (table["y"] > 1) * np.exp(-beta * (dose - table["a"]))
        errors = (moved - moved.mean()) / 80 - moves * np.mean(moved * (dose - table["a"]))
        expected = moved.mean(), np.linalg.norm(errors)
        assert (row["estimate"], row["std_error"]) == pytest.approx(expected, 5e-3)


def test_a_graded_dose_has_one_ratio_for_each_step_and_subgroup():
    table = TABLE.assign(a=TABLE["a"] + TABLE["x"])
    fit = fit_table(table, "log-linear", outcome="count", modifiers="sex")
    logs = {k: np.diff(np.log(fit.predict([0, 1, 2], where={"sex": k}))) for k in "FM"}
    assert logs["F"][0] == pytest.approx(logs["F"][1], 1e-4)
    assert abs(logs["F"][0] - logs["M"][0]) > 0.01
    mixed = sum(fit.predict(2, where={"sex": k}) * (table["sex"] == k).mean() for k in "FM")
    assert fit.predict(2) == pytest.approx(mixed, 1e-4)


def test_units_and_row_order_change_nothing():
    other = TABLE.sample(frac=1, random_state=0).eval("x = 1e8 * x + 5").eval("w = w / 1e7")
    other = other.eval("y = y * 1e6").eval("years = years * 1e6").eval("count = count * 1e-3")
    for method, roles, scale, factor in (
        ("log-linear", COUNTS, "difference", 1e-9),
        ("additive-hazards", TIMES, "hazard-difference", 1e-6),
    ):
        one, two = (fit_table(t, method, **roles).effect(1, 0, scale=scale) for t in (TABLE, other))
        expected = factor * one.estimate, factor * one.upper
        assert (two.estimate, two.upper) == pytest.approx(expected, rel=1e-7, abs=0)


@pytest.mark.parametrize(("method", "roles"), [("log-linear", COUNTS), ("additive-hazards", TIMES)])
def test_parts_and_pickles_give_the_same_summary(method, roles):
    parts = pytest.importorskip("dask.dataframe").from_pandas(TABLE, 2)
    found, expected = (fit_table(table, method, **roles) for table in (parts, TABLE))
    assert found.summary() == pickle.loads(pickle.dumps(expected)).summary()


def test_only_the_treatments_coefficient_must_be_finite():
    spared = TABLE.assign(count=TABLE["count"] * (TABLE["sex"] == "F"))
    fit = fit_table(spared, "log-linear", outcome="count", covariates="sex")
    assert 0.5 < fit.effect(1, 0, scale="ratio").estimate < 4
    with pytest.raises(pc.DataError, match="did not converge: the outcome is always zero at some"):
        fit_table(TABLE.eval("count = count * a"), "log-linear", outcome="count")


@pytest.mark.parametrize(
    ("method", "roles", "message"),
    [
        ("log-linear", {"outcome": "z", "treatment_proxy": "x"}, "never negative, but 'z'"),
        ("log-linear", TIMES, "takes no censored times"),
        ("additive-hazards", {}, "needs a time as the outcome, and event="),
        ("log-linear", {"covariates": ["x", "rest"]}, "covariates determine the treatment"),
    ],
)
def test_the_wrong_outcome_is_refused(method, roles, message):
    with pytest.raises(pc.DataError, match=message):
        fit_table(TABLE.eval("rest = a - x"), method, **roles)


def test_additive_hazards_states_its_limit(monkeypatch):
    monkeypatch.setattr(additive_hazards, "MAX_HELD_CELLS", 400)
    with pytest.raises(pc.DataError, match="at most 400 rows times columns: here are 150 and 3"):
        fit_table(TABLE, "additive-hazards", **TIMES)
