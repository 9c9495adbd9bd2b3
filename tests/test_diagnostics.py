import warnings

import numpy as np
import pytest
from support import fit_study, fit_table

import proxcausal as pc


@pytest.mark.parametrize("proxy", ["z", "w"])
def test_a_useless_proxy_is_called_out(proxy):
    table = pc.datasets.linear_gaussian(600).data
    with pytest.warns(pc.WeakProxyWarning, match="leaves out confounding"):
        fit = fit_table(table.assign(**{proxy: np.random.default_rng(5).normal(size=600)}))
    assert fit.diagnostics.trust == "low"
    assert "Do not read this curve as causal" in fit.summary()


def test_a_constant_proxy_is_called_out(study):
    with pytest.warns(pc.WeakProxyWarning):
        fit = fit_table(study.data.assign(w=1.0))
    assert fit.diagnostics.unadjusted_gap < 0.1


def test_a_link_that_a_covariate_explains_is_no_strength():
    table = pc.datasets.linear_gaussian(1000).data
    assert fit_table(table, "linear", covariates="u").diagnostics.weak_proxies


def test_good_data_raises_no_warning():
    study = pc.datasets.linear_gaussian(2000)
    with warnings.catch_warnings(action="error"):
        checks = fit_study(study).diagnostics
    # Var(U | A) = 1 / 1.64, and each proxy adds noise of variance 0.49.
    assert checks.proxy_correlation == pytest.approx(1 / (1 + 0.49 * 1.64), abs=0.05)
    assert checks.trust == "ok"
    assert checks.balance > 0.6
    assert checks.bridge_gap < checks.unadjusted_gap


def test_poor_overlap_is_called_out():
    with pytest.warns(pc.OverlapWarning):
        fit = fit_study(pc.datasets.demand(1000))
    assert fit.diagnostics.trust == "caution"


def test_effective_rows_of_a_binary_treatment_match_the_propensity_formula():
    table = pc.datasets.binary_treatment(4000).data
    table["a"] = np.random.default_rng(1).random(4000) < np.where(table["u"] > 0, 0.8, 0.2)
    fit = fit_table(table.assign(x=table["u"] > 0), "backdoor", covariates="x")
    expected = 4000 / np.mean([1 / 0.8, 1 / 0.2])
    assert fit.diagnostics.overlap["effective_rows"].to_numpy() == pytest.approx(expected, rel=0.1)
    assert fit.diagnostics.trust == "unchecked"
    assert not fit_table(table.astype(float), "linear").curve(0.5)["supported"].item()


def test_a_cap_that_matters_is_reported(study):
    checks = fit_study(study, pc.Auto(proxy_variance_cap=0.002)).diagnostics
    assert checks.capped
    assert "capped" in repr(checks)


def test_a_penalty_at_the_edge_is_reported(study):
    coarse = fit_study(study, pc.TreatmentBridge(grid_points=2, lambda3=0.01)).diagnostics
    assert "lambda1" in coarse.penalties_at_edge
    assert "lambda3" not in coarse.penalties_at_edge
