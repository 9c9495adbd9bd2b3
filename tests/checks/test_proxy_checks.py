"""The proxies' directions, the tests of their assumptions, and linear's first stage."""

import numpy as np
import pandas as pd
import pytest
from scipy import optimize, stats
from support import concerns, confounded, fit_study, fit_table

import proxcausal as pc
from proxcausal.checks.assumptions import Link
from proxcausal.checks.strength import largest_root_tail

BOTH = {"treatment_proxy": ["z", "z2"], "outcome_proxy": ["w", "w2"]}


def checks_of(table, method="linear", **changes):
    return fit_table(table, method, **({"covariates": "x"} | BOTH | changes)).diagnostics


def net_of(values, controls, weight):
    root = np.sqrt(weight)[:, None]
    return values - controls @ np.linalg.lstsq(controls * root, values * root)[0]


@pytest.mark.parametrize(("m", "n"), [(1, 4), (2, 2), (3, 7), (12, 12)])
def test_the_largest_roots_tail_matches_simulation(m, n):
    random = np.random.default_rng(0)
    roots = np.linalg.svdvals(random.normal(size=(20_000, m, n)))[:, 0] ** 2
    squares = roots / (random.chisquare(30, len(roots)) / 30)
    for share in (0.2, 0.01):
        found = largest_root_tail(np.quantile(squares, 1 - share), m, n, 30)
        assert found == pytest.approx(share, rel=0.25)


@pytest.mark.parametrize("surveyed", [False, True])
def test_directions_and_tests_match_their_formulas(surveyed, monkeypatch):
    """Yes/no columns are their own normal scores, and a yes/no dose leaves nothing to smooth."""
    monkeypatch.setattr("proxcausal.checks.residuals._CURVED", 0)
    table = (confounded(3000, binary=True) > 0).astype(float)
    table["cluster"] = np.arange(3000) // (15 if surveyed else 1)
    table["weight"] = np.random.default_rng(1).uniform(0.5, 1.5, 3000) if surveyed else 1.0
    options = {"weights": "weight", "cluster": "cluster"} if surveyed else {}
    checks = checks_of(table, covariates=None, **options)

    weight, one = (table["weight"] / table["weight"].mean()).to_numpy(), np.ones((3000, 1))
    a, y, z, w = (table[names].to_numpy() for names in (["a"], ["y"], ["z", "z2"], ["w", "w2"]))
    z_a, w_a, y_a = (net_of(v, np.hstack([one, a]), weight) for v in (z, w, y))
    z_0, w_0, a_0 = (net_of(v, one, weight) for v in (z, w, a))
    whiten = [np.linalg.inv(np.linalg.cholesky(v.T * weight @ v)).T for v in (z_a, w_a)]
    left, correlations, right = np.linalg.svd(whiten[0].T @ (z_a.T * weight) @ w_a @ whiten[1])
    on_z, on_w = whiten[0] @ left, whiten[1] @ right.T

    def p_value(first, second):
        totals = np.bincount(table["cluster"], weight * first * second)
        variance = totals @ totals
        if surveyed:
            centred = totals - totals.sum() * np.bincount(table["cluster"], weight) / 3000
            variance = centred @ centred * 200 / 199
        return stats.f(1, len(totals) - 1).sf(totals.sum() ** 2 / variance * 2998 / 3000)

    def spare_test(own, other, target):
        b = (weight * own[:, 0] @ target) / (weight * own[:, 0] @ other[:, 0])
        return p_value(own[:, 1], target - b * other[:, 0])

    assert checks.directions["correlation"].tolist() == pytest.approx(correlations, abs=1e-4)
    assert checks.directions["shared"].tolist() == [True, False]
    second = p_value(z_a @ on_z[:, 1], w_a @ on_w[:, 1])
    assert checks.directions["p_value"][2] == pytest.approx(second, rel=5e-3)
    expected = [
        spare_test(z_a @ on_z, w_a @ on_w, y_a[:, 0]),
        spare_test(w_0 @ on_w, z_0 @ on_z, a_0[:, 0]),
    ]
    assert checks.proxy_tests["p_value"][:2].tolist() == pytest.approx(expected, rel=5e-3)
    covariance = np.cov(z_a[:, 1], w_a @ on_w[:, 0], aweights=weight)
    strength = abs(covariance[0, 1]) / np.sqrt(covariance[0, 0] * covariance[1, 1])
    assert checks.proxy_columns["z2"] == pytest.approx(strength, abs=1e-4)


def test_valid_proxies_pass_and_single_columns_are_not_said_to():
    table = confounded()
    assert checks_of(table).proxy_tests["found"].tolist() == [False, False, True, True]
    text = repr(checks_of(table, outcome_proxy="w"))
    assert "Treatment proxy test: Passed" in text
    assert "Outcome proxy test: Not testable" in text
    alone = checks_of(table, treatment_proxy="z", outcome_proxy="w")
    assert (alone.trust, alone.left_out) == ("ok", None)
    assert alone.proxy_tests["testable"].tolist() == [False, False, True, True]
    assert "Passed" not in repr(alone)


def test_a_column_of_noise_does_not_vouch_for_the_other():
    table = confounded().assign(z2=np.random.default_rng(3).normal(size=1000))
    assert "Treatment proxy test: Not testable for 'z'" in repr(checks_of(table))


@pytest.mark.parametrize(
    ("fault", "check", "column"),
    [
        ("y = y + z3", "Treatment proxy test", "z3"),
        ("w3 = w3 + 0.5 * a", "Outcome proxy test", "w3"),
    ],
)
def test_the_faulty_one_of_three_columns_is_named_and_left_out(fault, check, column):
    table = confounded(2000)
    table[["z3", "w3"]] = table[["u"]].to_numpy() + np.random.default_rng(1).normal(
        0, 0.6, (2000, 2)
    )
    roles = {"treatment_proxy": ["z", "z2", "z3"], "outcome_proxy": ["w", "w2", "w3"]}
    table = table.eval(fault).assign(a=lambda rows: (2 * rows["a"]).round() / 2)
    checks = checks_of(table, **roles)
    assert f"The suspect is {column!r}." in concerns(checks)[check]
    assert checks.left_out["without"].tolist()[0] == column
    assert set(checks.left_out["without"]) == {"z", "z2", "z3", "w", "w2", "w3"}

    fewer = {role: [name for name in names if name != column] for role, names in roles.items()}
    low, high = table["a"].quantile([0.25, 0.75]).tolist()
    effect = fit_table(table, "linear", covariates="x", **fewer).effect(high, low)
    assert checks.left_out.iloc[0, 1:].tolist() == pytest.approx(
        [effect.estimate, effect.std_error]
    )


def test_a_fault_that_moves_the_effect_makes_the_verdict_low():
    checks = checks_of(confounded().eval("w2 = w2 + a"), "outcome-bridge", treatment_proxy="z")
    assert checks.trust == "low"
    assert "cannot tell which" in concerns(checks)["Outcome proxy test"]


def test_a_confounder_that_only_z_sees_is_found():
    table, (v, noise) = confounded(), np.random.default_rng(2).normal(size=(2, 1000))
    table = table.assign(a=table["a"] + v, y=table["y"] + 3 * v, z2=v + 0.6 * noise)
    assert checks_of(table).proxy_tests["suspects"]["treatment proxy"][0] == "z2"


def test_the_checks_see_only_ranks():
    table = confounded()
    skewed = table.assign(z=np.exp(2 * table["z"]), w2=-(table["w2"] ** 3))
    pd.testing.assert_frame_equal(
        checks_of(skewed).directions, checks_of(table).directions, atol=0.01
    )


def test_irrelevant_columns_do_not_hide_a_link():
    noise = pd.DataFrame(np.random.default_rng(1).normal(size=(1000, 40))).add_prefix("n")
    names = list(noise)
    roles = {"treatment_proxy": ["z", *names[:20]], "outcome_proxy": ["w", *names[20:]]}
    checks = checks_of(confounded().join(noise), "outcome-bridge", **roles)
    assert (checks.trust, checks.directions["shared"].sum()) == ("ok", 1)
    assert set(checks.proxy_columns.nlargest(2).index) == {"z", "w"}


def test_a_link_that_is_only_curved_counts():
    table = confounded().eval("w = u ** 2 + 0.5 * (w - u)\na = a - u")
    checks = checks_of(table, treatment_proxy="z", outcome_proxy="w")
    assert (checks.weak_proxies, checks.directions["shared"].sum()) == (False, 0)


@pytest.mark.parametrize("copy", ["1.8 * w + 32", "exp(w)"])
def test_one_measurement_is_not_two_proxies(copy):
    with pytest.warns(pc.DataWarning, match="same measurement"):
        checks = checks_of(confounded(400).eval(f"z = {copy}"))
    assert "one measurement" in checks.verdict


@pytest.mark.parametrize("absent", ["treatment_proxy", "outcome_proxy"])
def test_backdoor_uses_a_lone_negative_control(absent):
    table, roles = confounded(500), {absent: None}
    found = fit_table(table, "backdoor", covariates="x", **roles).diagnostics
    assert (found.trust, list(concerns(found))) == ("low", ["Hidden confounding"])
    clear = fit_table(table, "backdoor", covariates=["x", "u"], **roles).diagnostics
    assert (clear.trust, concerns(clear)) == ("unchecked", {})
    assert "rules out only" in repr(clear)


@pytest.mark.parametrize("noise", [0, 12])
def test_the_first_stage_matches_its_formulas(noise):
    table = confounded(500, binary=True)
    table["z"] += noise * np.random.default_rng(1).normal(size=500)
    table["z2"] += noise * np.random.default_rng(2).normal(size=500)
    fit = fit_table(table, "linear", covariates="x", treatment_proxy=["z", "z2"])
    checks, ones = fit.diagnostics, np.ones(500)
    controls = np.column_stack([ones, table["x"]])
    y, a, w, *z = net_of(table[["y", "a", "w", "z", "z2"]].to_numpy(), controls, ones).T
    instruments = np.column_stack([a, *z])

    def left(values, inputs=instruments):
        return np.square(net_of(values[:, None], inputs, ones)).sum()

    assert checks.first_stage_f == pytest.approx((left(w, a[:, None]) / left(w) - 1) * 495 / 2)
    regressors = np.column_stack([a, w])
    projected = regressors - net_of(regressors, instruments, ones)
    residual = y - regressors @ np.linalg.lstsq(projected, y)[0]
    classical = np.linalg.inv(projected.T @ projected)[0, 0] * (residual @ residual) / 495
    critical = 2 * stats.f(2, 495).ppf(0.95) * max(fit.effect(1, 0).std_error ** 2 / classical, 1)

    def statistic(effect):
        def ratio(angle):
            e = np.cos(angle) * (y - effect * a) - np.sin(angle) * w
            return (e @ e / left(e) - 1) * 495

        start = min(np.linspace(-1.6, 1.6, 200), key=ratio)
        return optimize.minimize_scalar(ratio, bounds=(start - 0.02, start + 0.02)).fun

    if noise:
        assert checks.robust_interval == (-np.inf, np.inf)
        assert max(map(statistic, (-1e4, 1e4))) < critical
        assert "has no limits" in concerns(checks)["First stage"]
    else:
        assert list(map(statistic, checks.robust_interval)) == pytest.approx([critical] * 2, 1e-4)
        assert "First stage" not in concerns(checks)


def test_rhc_has_the_published_first_stage(public_data, monkeypatch):
    # The published set assumes equal variances.
    monkeypatch.setattr("proxcausal.checks.first_stage._classical_variance", lambda *_: np.inf)
    checks = fit_study(pc.datasets.rhc(public_data), "linear").diagnostics
    assert checks.first_stage_f == pytest.approx(2.7, abs=0.05)
    assert checks.robust_interval == pytest.approx((-4.26, -1.09), abs=0.02)
    assert "correlation is only 0.03" in concerns(checks)["First stage"]


def test_a_faint_link_is_no_alarm_however_many_the_rows():
    assert [Link(size, 1e-9).found for size in (0.03, 0.05)] == [False, True]


def test_two_chances_of_a_link_double_its_p_value():
    checks = checks_of(confounded(100), treatment_proxy="z", outcome_proxy="w")
    assert checks.proxy_p_value == pytest.approx(
        2 * checks.directions["p_value"][1], abs=0, rel=1e-9
    )


def test_repeated_rows_in_clusters_do_not_strengthen_the_first_stage():
    table = confounded(300).assign(family=np.arange(300))
    once, repeated = checks_of(table), checks_of(pd.concat([table] * 4), cluster="family")
    assert repeated.first_stage_f == pytest.approx(once.first_stage_f, rel=0.05)
