"""Rubin's rules, against the published formulas."""

import numpy as np
import pytest
from scipy import stats
from support import confounded, fit_table

import proxcausal as pc
from proxcausal.inference.pooling import Estimates, Pooled


def imputations(count, rows, **roles):
    table, random = confounded(rows, binary=True), np.random.default_rng(1)
    table = table.assign(g=np.array(list("pqrs"))[np.arange(rows) % 4])
    table = table.assign(y=table.eval("y + 0.4 * a * (g == 'p')"))
    tables = [table.assign(y=table["y"] + random.normal(size=rows)) for _ in range(count)]
    return [fit_table(each, "linear", covariates="x", **roles) for each in tables]


@pytest.mark.parametrize("scale", ["difference", "ratio"])
def test_an_interval_is_barnard_and_rubins(scale):
    table, noise = confounded(4000, binary=True), np.random.default_rng(1).normal(size=(4, 4000))
    fits = [
        fit_table(table.assign(y=table["y"] + 20 + k[0] * table["a"] / 5), "linear") for k in noise
    ]
    link = np.log if scale == "ratio" else np.asarray
    each = [fit.effect(1, 0, scale=scale) for fit in fits]
    values = link([k.estimate for k in each])
    within = np.mean([k.std_error**2 for k in each])
    total = within + (1 + 1 / 4) * values.var(ddof=1)
    share = 1 - within / total
    freedom = 1 / (share**2 / 3 + 1 / (4000 * (1 - share)))
    found = pc.pool(fits).effect(1, 0, scale=scale)
    assert share > 0.3
    assert found.std_error == pytest.approx(total**0.5)
    half = stats.t.ppf(0.975, freedom) * total**0.5
    assert link(found.upper) - values.mean() == pytest.approx(half, rel=0.01)
    assert values.mean() - link(found.lower) == pytest.approx(half, rel=0.01)


def test_few_rows_limit_the_freedom():
    pooled = Pooled.of([Estimates(np.array([value]), np.eye(1)) for value in (0.0, 1.0, 2.0)])
    share = (4 / 3) / (1 + 4 / 3)
    expected = 1 / (share**2 / 2 + 1 / (11 / 13 * 10 * (1 - share)))
    assert pooled.freedom(np.array([10.0])) == pytest.approx([expected])


@pytest.mark.parametrize("count", [2, 6])
def test_a_joint_test_is_d1(count):
    """Li, Raghunathan and Rubin (1991), equations 1.15 to 1.17."""
    fits, k = imputations(count, 8000, modifiers="g"), 3
    effects = [fit.effects(by="g") for fit in fits]
    gaps = np.column_stack([-np.ones(k), np.eye(k)])
    q = np.array([each["estimate"] for each in effects]) @ gaps.T
    influence = [[fit.influence(1, 0, where={"g": g}) / 8000 for g in "pqrs"] for fit in fits]
    within = np.mean([gaps @ np.inner(each, each) @ gaps.T for each in influence], axis=0)
    r = (1 + 1 / count) * np.trace(np.linalg.solve(within, np.cov(q.T))) / k
    d1, t = q.mean(0) @ np.linalg.solve(within, q.mean(0)) / (k * (1 + r)), k * (count - 1)
    freedom = t * (1 + 1 / k) * (1 + 1 / r) ** 2 / 2
    freedom = 4 + (t - 4) * (1 + (1 - 2 / t) / r) ** 2 if t > 4 else freedom
    found = pc.pool(fits).tests().set_index("hypothesis").loc["same effect across g"]
    assert (found["statistic"], found["df"]) == (pytest.approx(k * d1), k)
    assert found["df_error"] == pytest.approx(freedom, rel=0.08)
    assert np.log(found["p_value"]) == pytest.approx(stats.f.logsf(d1, k, freedom), rel=0.03)
