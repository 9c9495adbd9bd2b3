import itertools

import numpy as np
import pandas as pd
import pytest
from literal import Standardised, leave_one_out, ridge
from support import binary_table, fit_study, fit_table, squared_error

import proxcausal as pc

STUDY = pc.datasets.with_covariates(120, seed=3)
DATA = Standardised(STUDY)
KA, KZ, KW, KX = (DATA.gram(letter) for letter in "azwx")
ZETA = 0.01


def population(given):
    """Each row's weight in the mean over everyone, or over those at a dose."""
    if given is None:
        return np.full(120, 1 / 120)
    theta = ridge(KA, ZETA, DATA.gram("a", given)[:, 0])
    return theta + (1 - theta.sum()) / 120


def assert_curve(method, given, coefficients, unit, rows=slice(None)):
    expected = (coefficients * (population(given) @ unit)) @ DATA.gram("a", STUDY.at)[rows]
    found = fit_study(STUDY, method).predict(STUDY.at, given)
    assert found == pytest.approx(DATA.unscale(expected), abs=1e-5)


@pytest.mark.parametrize("given", [None, 0.5])
class TestAgainstFullKernelMatrices:
    def test_backdoor(self, given):
        assert_curve(pc.Backdoor(lambda1=0.01, zeta=ZETA), given, ridge(KA * KX, 0.01, DATA.y), KX)

    def test_unadjusted(self, given):
        assert_curve(pc.Unadjusted(lambda1=0.01), given, ridge(KA, 0.01, DATA.y), np.ones_like(KA))

    def test_pmmr(self, given):
        tests, bridge = KA * KZ * KX, KA * KW * KX
        alpha = np.linalg.solve(tests @ bridge + 120**2 * 1e-4 * np.eye(120), tests @ DATA.y)
        assert_curve(pc.PMMR(lambda1=1e-4, zeta=ZETA), given, alpha, KW * KX)

    @pytest.mark.parametrize("split", [None, np.arange(120) % 3 > 0], ids=["knc", "kpv"])
    def test_two_stages(self, given, split):
        one, two = (np.arange(120),) * 2 if split is None else map(np.flatnonzero, (split, ~split))
        inputs = KA * KZ * KX
        B = ridge(inputs[np.ix_(one, one)], 0.01, inputs[np.ix_(one, two)])
        second = (B.T @ KW[np.ix_(one, one)] @ B) * (KA * KX)[np.ix_(two, two)]
        settings = {"lambda1": 0.01, "lambda2": 0.002, "zeta": ZETA}
        method = pc.KNC(**settings) if split is None else pc.KPV(**settings, split=split)
        alpha = ridge(second, 0.002, DATA.y[two])
        assert_curve(method, given, alpha, (KW[:, one] @ B) * KX[:, two], two)


def test_backdoor_is_tuned_by_leave_one_out():
    penalty = fit_study(STUDY, "backdoor").penalties["lambda1"]
    expected = [leave_one_out(KA * KX, np.outer(DATA.y, DATA.y), v) for v in penalty.grid[8:]]
    assert penalty.loss[8:] == pytest.approx(expected, rel=1e-5)


def test_pkipw_with_a_flat_bridge_is_an_epanechnikov_average(study):
    a, y = study.data["a"].to_numpy(), study.data["y"].to_numpy()
    width = 1.5 * a.std() * 300**-0.2
    weights = np.maximum(1 - ((study.at[:, None] - a) / width) ** 2, 0)
    found = fit_study(study, pc.PKIPW(lambda2=1e9)).predict(study.at)
    assert found == pytest.approx(weights @ y / weights.sum(axis=1), abs=0.01)


@pytest.mark.parametrize("method", ["kpv", "pmmr", "knc", "pkipw"])
@pytest.mark.parametrize("design", [pc.datasets.linear_gaussian, pc.datasets.binary_treatment])
def test_tuned_baselines_remove_most_confounding(method, design):
    study = design(1500)
    assert squared_error(study, method) < 0.35 * squared_error(study, "unadjusted")


@pytest.mark.parametrize("clustered", [False, True])
def test_linear_is_textbook_two_stage_least_squares(clustered):
    table = STUDY.data.assign(site=np.arange(120) % 40, weight=1 + np.arange(120) % 3)
    root = np.sqrt(table[["weight"]].to_numpy())
    X, Z = (root * table.assign(one=1)[["a", "one", "x1", "x2", k]].to_numpy() for k in "wz")
    y, bread = root[:, 0] * table["y"].to_numpy(), np.linalg.inv(Z.T @ X)
    beta = bread @ Z.T @ y
    scores = (Z * (y - X @ beta)[:, None]) @ bread[0]
    if clustered:
        scores = np.bincount(table["site"], scores) * np.sqrt(40 / 39)
    cluster = "site" if clustered else None
    fit = fit_table(table, "linear", covariates=["x1", "x2"], weights="weight", cluster=cluster)
    assert fit.effect(1, 0).estimate == pytest.approx(beta[0], rel=1e-8)
    assert fit.effect(1, 0).std_error == pytest.approx(np.linalg.norm(scores), rel=1e-6)


def test_linear_on_the_rhc_study(public_data):
    effect = fit_study(pc.datasets.rhc(public_data), "linear").effect("RHC", "No RHC")
    assert (effect.estimate, effect.std_error) == pytest.approx((-1.7984, 0.4355), abs=5e-5)


def test_linear_says_when_the_instruments_run_short():
    study = pc.datasets.low_dimensional(200)
    with pytest.warns(pc.DataWarning, match="only 1 of the outcome proxy's 2"):
        fit_study(study, "linear", treatment_proxy="z1")
    with pytest.raises(pc.DataError, match="no instrument"):
        fit_table(binary_table().assign(z=1), "linear")


def exact_table(u_levels, z_levels, w_levels):
    """Every cell of a discrete design with a covariate, weighted by its probability."""
    random = np.random.default_rng(0)

    def chances(*shape):
        return random.dirichlet(np.ones(shape[-1]), shape[:-1])

    p_xu = chances(2 * u_levels).reshape(2, u_levels)
    p_z, p_w = chances(2, u_levels, z_levels), chances(2, u_levels, w_levels)
    p_a, mean = chances(2, u_levels, z_levels, 3), random.normal(size=(2, u_levels, 3))
    rows = [
        (x, u, z, w, a, mean[x, u, a], p_xu[x, u] * p_z[x, u, z] * p_w[x, u, w] * p_a[x, u, z, a])
        for x, u, z, w, a in itertools.product(*map(range, (2, u_levels, z_levels, w_levels, 3)))
    ]
    return pd.DataFrame(rows, columns=["x", "u", "z", "w", "a", "y", "p"]), mean


@pytest.mark.parametrize("levels", [(2, 2, 2), (2, 4, 2), (2, 2, 3), (3, 3, 5), (2, 3, 4)])
def test_discrete_is_exact_on_probability_tables(levels):
    table, mean = exact_table(*levels)
    fit = fit_table(table, "discrete", covariates="x", weights="p")
    for given, among in ((None, table), (1, table[table["a"] == 1])):
        truth = np.average(mean[among["x"], among["u"]], axis=0, weights=among["p"])
        assert fit.predict([0, 1, 2], given) == pytest.approx(truth, abs=1e-8)


def test_discrete_explains_what_it_cannot_identify(study):
    table = binary_table()
    with pytest.raises(pc.DataError, match="Empty cell: no row has a = 1.0 and w = 0.0"):
        fit_table(table.query("not (a == 1 and w == 0)"), "discrete")
    with pytest.raises(pc.DataError, match="rank 1 where a = 1.0"):
        fit_table(table.assign(z=table["z"] * (1 - table["a"])), "discrete")
    with pytest.raises(pc.DataError, match="needs categories"):
        fit_study(study, "discrete")
    with pytest.raises(pc.DataError, match="only at the treatment values"):
        fit_table(table, "discrete").predict(0.5)
