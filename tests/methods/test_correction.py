"""The treatment bridge on plain features: alone, and as the default's correction."""

import numpy as np
import pandas as pd
import pytest
from support import confounded, design_of, fit_study, fit_table

import proxcausal as pc
from proxcausal.benchmark.rough_worlds import RoughWorld
from proxcausal.features.recoding import recode_proxies
from proxcausal.methods.outcome_bridge import plain, second_stage
from proxcausal.methods.outcome_bridge.first_stage import ProxyRegression
from proxcausal.methods.outcome_bridge.method import OutcomeBridge

WITHOUT_W = pc.Auto(proxy_variance_cap=1e-14, rank=60)


@pytest.fixture
def no_ridge(monkeypatch):
    monkeypatch.setattr(plain, "PROXY_CAP", 1e9)


def lines(table, proxy, a=None):
    a = table["a"] if a is None else np.full(len(table), a)
    return np.column_stack([np.ones(len(table)), a, table[proxy], a * table[proxy], table["x"]])


@pytest.mark.usefixtures("no_ridge")
@pytest.mark.parametrize("weighted", [False, True])
def test_the_corrected_curve_is_the_doubly_robust_one(weighted):
    table = confounded(600, binary=True).eval("y = y + a * u + u**2")
    weight = np.random.default_rng(0).uniform(1 - weighted / 2, 1 + weighted / 2, 600)
    design = design_of(table.assign(v=weight), covariates="x", weights="v")
    rows, first = design.data.pilot, OutcomeBridge()._solve(design)
    table, weight = table.iloc[rows.position], rows.weight / rows.weight.sum()
    residual, doses = first.estimator.bridge.residual(rows), design.data.distinct_doses
    found = pc.Auto()._for_refits()._solve(design).curve(doses)
    for arm, (before, after) in enumerate(zip(first.curve(doses), found, strict=True)):
        # The weights that are straight in Z, and give the lines in W their means at this dose.
        moments = lines(table, "w").T * weight @ lines(table, "z")
        phi = lines(table, "z") @ np.linalg.solve(moments, weight @ lines(table, "w", arm))
        assert after - before == pytest.approx(weight @ (phi * residual), abs=1e-6)
        assert abs(after - before) > 1e-4


@pytest.mark.usefixtures("no_ridge")
@pytest.mark.parametrize("cluster", [None, "site"])
def test_with_no_outcome_bridge_it_has_the_error_of_two_stage_least_squares(cluster):
    table = confounded(2000, binary=True).assign(site=np.arange(2000) // 4)
    t, i = lines(table, "w")[:, :4], lines(table, "z")[:, :4]
    beta = np.linalg.solve(i.T @ t, i.T @ table["y"])
    toward = np.array([0, 1, 0, table["w"].mean()])
    scores = i @ np.linalg.solve(t.T @ i, toward) * (table["y"] - t @ beta)
    scores += beta[3] * (table["w"] - table["w"].mean()) / 2000
    totals = scores.groupby(table["site"]).sum() if cluster else scores
    found = fit_table(table, WITHOUT_W._for_refits(), cluster=cluster).effect(1, 0)
    assert found.estimate == pytest.approx(toward @ beta, abs=1e-4)
    assert found.std_error == pytest.approx(np.linalg.norm(totals), rel=3e-3)


def blind(features):
    return features.then(np.zeros((features.width,) * 2))


@pytest.mark.parametrize("binary", [True, False])
def test_either_bridges_features_may_be_spoilt_but_not_both(binary, monkeypatch):
    table = confounded(3000, binary=binary)

    def errors(method):
        found = fit_table(table, method, covariates="x").effect(1, 0)
        return abs(found.estimate - 1) / found.std_error

    assert errors(OutcomeBridge(proxy_variance_cap=1e-14, rank=60)) > 10
    assert errors(WITHOUT_W) < 2.5
    problem = plain._problem
    monkeypatch.setattr(plain, "_problem", lambda s, t, in_z, *k: problem(s, t, blind(in_z), *k))
    assert errors(pc.Auto(rank=60)) < 2.5
    assert errors(WITHOUT_W) > 10


def test_subgroups_and_absorbed_labels_inherit_the_correction():
    table = confounded(3000, binary=True).assign(site=np.arange(3000) % 150, sex=["f", "m"] * 1500)
    table = table.assign(y=table.eval("y + site % 3"), site=table["site"].astype(str) + "s")
    fit = fit_table(table, WITHOUT_W, covariates=["x", "site", "sex"], modifiers="sex")
    for question in ({}, {"given": 1}, {"where": {"sex": "f"}}):
        found = fit.effect(1, 0, **question)
        assert found.estimate == pytest.approx(1, abs=2.5 * found.std_error)
        assert found.std_error < 0.2
    assert "Correction" in fit.diagnostics.verdict.title()


def test_the_weight_falls_as_the_proxies_weaken():
    table, noise = confounded(), np.random.default_rng(1).normal(size=1000)
    strong, weak = (
        fit_table(table.assign(z=z), pc.Auto(rank=40)).diagnostics.correction_weight
        for z in (table["z"], noise)
    )
    assert weak < 0.6 < 0.98 < strong < 1


def test_stage_two_solves_its_instrumental_equations(monkeypatch):
    calls, solve = [], second_stage._instrumental
    monkeypatch.setattr(second_stage, "_instrumental", lambda *a: calls.append(a) or solve(*a))
    stages, residuals = [], ProxyRegression.residuals
    monkeypatch.setattr(ProxyRegression, "residuals", lambda *a: stages.append(a) or residuals(*a))
    design = design_of(confounded(400), covariates="x", outcome_proxy=["w", "w2"])
    bridge, rows = OutcomeBridge(rank=40)._solve(design).estimator.bridge, design.data.pilot
    (posterior, _, slopes), c = calls[-1], bridge.coefficients
    terms, v = bridge.instruments(rows.points), residuals(stages[0][0], rows.points)
    equations = terms.T @ (terms + v @ slopes) + np.diag(posterior.penalties)
    assert terms @ c == pytest.approx(
        terms @ np.linalg.solve(equations, terms.T @ rows.y), abs=1e-5
    )
    assert np.abs(terms @ (c - posterior.bread @ terms.T @ rows.y)).max() > 1e-3


def test_an_assay_stays_as_it_is_beside_covariates():
    study = RoughWorld(3, 3000, "yes/no", "assay", 10, 1).study()
    assert recode_proxies(design_of(study.data, **study.roles).data) == {}


def test_the_treatment_bridge_balances_ten_covariates():
    table, x = confounded(3000, binary=True), np.random.default_rng(1).normal(size=(3000, 9))
    a = 1.0 * (table.eval("u + z2") + x.sum(axis=1) / 2 + x[:, 0] * x[:, 1] > 0)
    table = table.assign(y=table.eval("y - a") + a + x.sum(axis=1) + x[:, 0] * x[:, 1], a=a)
    names = [f"x{k}" for k in range(9)]
    table[names] = x
    found, reference, product = (
        fit_table(table, method, covariates=["x", *names]).effect(1, 0)
        for method in (
            "treatment-bridge",
            "outcome-bridge",
            pc.TreatmentBridge(lambda1=1e-3, rank=99),
        )
    )
    assert found.estimate == pytest.approx(1, abs=2 * found.std_error)
    assert found.std_error < 1.5 * reference.std_error
    assert product.estimate > 1.5


def test_the_treatment_bridge_finds_the_training_studys_answer(public_data):
    study = pc.datasets.math_training(public_data)
    found = fit_study(study, "treatment-bridge").effect("maths", "vocabulary")
    assert found.estimate == pytest.approx(0.78, abs=0.4)
    assert found.std_error < 0.4


def test_a_long_table_gives_the_bridge_room_to_bend(monkeypatch):
    random = np.random.default_rng(0)
    u, *x = random.normal(size=(13, 20_000))
    a, z, w, noise = random.normal(size=(4, 20_000))
    total, names = np.sum(x, axis=0) / 12**0.5, [f"x{k}" for k in range(12)]
    a = 1.0 * (u + u * total + a > 0)
    columns = {"a": a, "y": a + u + u * total + noise / 2, "z": u + z / 2, "w": u + w / 2}
    table = pd.DataFrame(columns | dict(zip(names, x, strict=True)))
    roomy = fit_table(table, covariates=names).effect(1, 0)
    monkeypatch.setattr(second_stage, "GROWS_FROM", np.inf)
    assert roomy.estimate == pytest.approx(1, abs=0.05)
    assert fit_table(table, covariates=names).effect(1, 0).estimate > 1.1
