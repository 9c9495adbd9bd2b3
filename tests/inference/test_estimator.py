"""Identities of the one estimator, in combinations of the features that it serves."""

import os
from itertools import compress, product

import numpy as np
import pandas as pd
import pytest
from support import ROLES, design_of

import proxcausal as pc
from proxcausal.censoring.pseudo_outcomes import Censoring, Survived, TimeLived
from proxcausal.features.subgroups import Cells

ROWS, HORIZON, TIMES = 660, 4, [1, 3]
FEATURES = ["weights", "clusters", "absorbed", "censored", "streamed"]
COMBINATIONS = [tuple(compress(FEATURES, on)) for on in product([False, True], repeat=5)]
if "PROXCAUSAL_STUDIES" not in os.environ:  # This quarter holds every setting of any two features.
    HALVES = {*FEATURES[:3]}, {*FEATURES[2:]}
    COMBINATIONS = [k for k in COMBINATIONS if all(len(half & {*k}) % 2 for half in HALVES)]
POPULATIONS = [{}, {"given": 1}, {"where": {"sex": "F"}}, {"given": 0, "where": {"sex": "M"}}]


def cohort():
    """The treated, the women and the heavy rows all differ from the rest. Times are whole."""
    random, row = np.random.default_rng(0), np.arange(ROWS)
    u, x, *noise = random.normal(size=(5, ROWS))
    site, weight = row % 110, random.uniform(0.3, 3, ROWS)
    female = random.random(ROWS) < np.where(site < 40, 0.9, 0.2)
    a = 1.0 * (u + female + site / 100 + 1.5 * noise[0] > 1)
    mean = a * (0.2 + 0.5 * female) + 0.4 * u + 0.2 * x + site / 200 + weight / 4
    time, end = np.ceil(random.exponential([np.exp(mean), 9 / weight]))
    columns = {"a": a, "z": u + noise[1] / 2, "w": u + noise[2] / 2, "x": x, "weight": weight}
    columns |= {"y": np.minimum(time, end), "died": time <= end, "family": row // 4}
    return pd.DataFrame(
        columns | {"sex": np.where(female, "F", "M"), "site": [f"s{k}" for k in site]}
    )


TABLE = cohort()


class Case:
    def __init__(self, features, folder):
        self.features, self.source = features, TABLE
        self.weight = TABLE["weight"].to_numpy() if "weights" in features else np.ones(ROWS)
        self.sites = ["site"] * ("absorbed" in features)
        options = {"weights": {"weights": "weight"}, "clusters": {"cluster": "family"}}
        options["censored"] = {"event": "died"}
        self.roles = {k: v for name in features for k, v in options.get(name, {}).items()}
        if "streamed" in features:
            self.source = folder
            for number, part in TABLE.sample(frac=1, random_state=0).groupby(["sex", "a"]):
                part.to_parquet(folder / f"{number[0]}{number[1]:.0f}.parquet")

    def fit(self, method, **roles):
        roles = ROLES | {"covariates": ["x", *self.sites], "modifiers": "sex"} | self.roles | roles
        horizon = HORIZON if "censored" in self.features else None
        with pytest.MonkeyPatch.context() as patch:
            patch.setattr("proxcausal.reading.files._STREAMED_ABOVE", 0)
            return pc.estimate(self.source, **roles, horizon=horizon, method=method)

    def outcomes(self):
        """Y or its pseudo-outcome; and if censored, those for being alive at `TIMES`."""
        if "censored" not in self.features:
            return TABLE["y"].to_numpy(), {}
        design = design_of(TABLE, covariates=["x", *self.sites], modifiers="sex", **self.roles)
        censoring, rows = Censoring.of(design, HORIZON), design.data.pilot
        order, grid = np.argsort(rows.position), censoring.grid.times[1:].tolist()
        alive = {time: Survived(censoring)(rows.points)[order, grid.index(time)] for time in TIMES}
        return TimeLived(censoring)(rows.points).sum(axis=1)[order], alive

    def covariance(self, influence):
        """From each row's part in the errors, its weight included."""
        if "clusters" not in self.features:
            return influence.T @ influence
        totals = pd.DataFrame(influence).groupby(TABLE["family"]).sum().to_numpy()
        return totals.T @ totals * len(totals) / (len(totals) - 1)


@pytest.fixture(scope="module", params=COMBINATIONS, ids=lambda each: "+".join(each) or "plain")
def case(request, tmp_path_factory):
    case = Case(request.param, tmp_path_factory.mktemp("parts"))
    case.linear, case.default = case.fit("linear"), case.fit(pc.Auto(rank=12))
    case.y, case.alive = case.outcomes()
    return case


def members(population):
    inside = np.ones(ROWS, dtype=bool)
    for name, value in (population.get("where", {}) | {"a": population.get("given")}).items():
        inside &= value is None or (TABLE[name] == value).to_numpy()
    return inside


def stacked_sandwich(case, y, population):
    """The means at doses 0 and 1 and their covariance, from all the equations at once.

    They are those of two-stage least squares, with an indicator for each site, and of the means.
    """
    a, x, z, w = TABLE[["a", "x", "z", "w"]].to_numpy().T
    female, weight, inside = (TABLE["sex"] == "F").to_numpy(), case.weight, members(population)
    sites = pd.get_dummies(TABLE["site"] if case.sites else np.ones(ROWS)).to_numpy(dtype=float)

    def design(dose, proxy):
        return np.column_stack([dose + 0 * x, dose * female, female, x, proxy, sites])

    def equations(parameters, scale=1.0):
        beta, means = parameters[:-2], parameters[-2:]
        residual = y - design(a, w) @ beta
        outcomes = np.column_stack([design(dose, w) @ beta for dose in (0, 1)])
        outcomes += residual[:, None] * ("given" in population)
        first = design(a, z) * (residual * scale)[:, None]
        return weight[:, None] * np.hstack([first, inside[:, None] * (outcomes - means)])

    size = design(a, w).shape[1] + 2
    start = equations(np.zeros(size)).sum(axis=0)
    slopes = np.column_stack([equations(each).sum(axis=0) - start for each in np.eye(size)])
    solution = np.linalg.solve(slopes, -start)
    leverage = weight / (sites @ (weight @ sites)) * bool(case.sites)
    influence = np.linalg.solve(slopes, equations(solution, (1 - leverage) ** -0.5).T).T
    return solution[-2:], case.covariance(influence[:, -2:])


def test_the_covariance_is_the_stacked_sandwich(case):
    for population in POPULATIONS:
        means, covariance = stacked_sandwich(case, case.y, population)
        assert case.linear.predict([0, 1], **population) == pytest.approx(means, rel=1e-7)
        assert case.linear.covariance([0, 1], **population) == pytest.approx(covariance, rel=1e-6)
        for time, alive in case.alive.items():
            means, covariance = stacked_sandwich(case, alive, population)
            found = case.linear.survival(time, **population)
            assert found["estimate"].to_numpy() == pytest.approx(means, rel=1e-6)
            assert found["std_error"].to_numpy() ** 2 == pytest.approx(np.diag(covariance), 1e-5)


def test_the_curve_at_a_given_a_is_that_arms_own_mean(case):
    def mean_and_error(y, population):
        share = case.weight * members(population) / (case.weight @ members(population))
        return share @ y, case.covariance((share * (y - share @ y))[:, None]).item() ** 0.5

    for fit, arm, where in product([case.linear, case.default], [0, 1], [{}, {"sex": "F"}]):
        population, numbers = {"given": arm, "where": where}, ["estimate", "std_error"]
        found = fit.curve(arm, **population)[numbers].to_numpy()[0]
        assert found == pytest.approx(mean_and_error(case.y, population), rel=1e-6)
        for time, alive in case.alive.items():
            found = fit.survival(time, arm, **population)[numbers].to_numpy()[0]
            assert found == pytest.approx(mean_and_error(alive, population), rel=1e-5)


def test_subgroups_average_to_the_whole(case):
    for fit, given in product([case.linear, case.default], [None, 1]):
        masses = {k: case.weight @ members({"given": given, "where": {"sex": k}}) for k in "FM"}
        parts = [fit.predict(given=given, where={"sex": k}) for k in masses]
        whole = np.average(parts, axis=0, weights=list(masses.values()))
        assert whole == pytest.approx(fit.predict(given=given), rel=1e-8)


def test_a_subgroup_that_holds_everyone_is_everyone(case, monkeypatch):
    monkeypatch.setattr(Cells, "_keys_at", lambda self, points: np.zeros(len(points["x"]), int))
    fit = case.fit(pc.Auto(rank=12))
    questions = [fit.curve, lambda **population: fit.sensitivity(1, 0, sizes=0.1, **population)]
    questions += [lambda **population: fit.survival(TIMES, **population)] * bool(case.alive)
    for ask, given in product(questions, [None, 1]):
        found, expected = (ask(given=given, where=where) for where in ({"sex": "F"}, None))
        for column in ("estimate", "std_error"):
            assert found[column].to_numpy() == pytest.approx(expected[column], rel=1e-5)


def test_an_unadjusted_fit_is_the_weighted_kaplan_meier_curve(case):
    """The errors are the infinitesimal jackknife's. Without censoring, it is the weighted mean."""
    time, censored = TABLE["y"].to_numpy(), "censored" in case.features
    died, days = TABLE["died"].to_numpy() | (not censored), np.arange(1, time.max() + 1)
    nothing = dict.fromkeys(["treatment_proxy", "outcome_proxy", "modifiers"])
    fit = case.fit("unadjusted", covariates=case.sites, **nothing)

    def summaries(weight):
        events = weight @ ((time[:, None] == days) & died[:, None])
        curve = np.cumprod(1 - events / (weight @ (time[:, None] >= days) + 1e-200), axis=-1)
        mean = 1 + curve[..., : HORIZON - 1 if censored else None].sum(axis=-1, keepdims=True)
        return np.concatenate([mean, curve[..., np.array(TIMES) - 1]], axis=-1)

    for arm in (0, 1):
        weight = case.weight * (TABLE["a"] == arm).to_numpy()
        influence = summaries(weight + 1e-20j * np.diag(weight)).imag / 1e-20
        expected = np.column_stack([summaries(weight), np.diag(case.covariance(influence)) ** 0.5])
        found = pd.concat([fit.curve(arm), *([fit.survival(TIMES, arm)] if censored else [])])
        found = found[["estimate", "std_error"]].to_numpy()
        assert found == pytest.approx(expected[: len(found)], rel=1e-5)


def test_one_hypothesis_has_one_p_value(case):
    for fit, population in product([case.linear, case.default], POPULATIONS):
        p_value = fit.effect(1, 0, **population).p_value
        assert fit.effects(**population)["p_value"].item() == p_value
        assert fit.tests(**population)["p_value"][0] == pytest.approx(p_value, rel=1e-6, abs=0)
