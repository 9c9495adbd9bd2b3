"""What must not change an answer."""

import pickle
import random

import numpy as np
import pandas as pd
import polars as pl
import pytest
from support import CONTINUOUS_METHODS, METHODS, binary_table, fit_table

import proxcausal as pc

AT = np.array([-0.5, 0.3, 1.0])
TABLE = pc.datasets.low_dimensional(160).data.assign(x=np.random.default_rng(9).normal(size=160))
WIDE = {"treatment_proxy": ["z1", "z2"], "outcome_proxy": ["w1", "w2"], "covariates": ["x"]}


@pytest.fixture(scope="module", params=CONTINUOUS_METHODS)
def case(request):
    return request.param, fit_table(TABLE, request.param, **WIDE).predict(AT)


def test_units(case):
    method, expected = case
    changed = TABLE.assign(
        a=TABLE["a"] * 1000 + 5, y=TABLE["y"] * -1e-3 + 7, z1=-TABLE["z1"], w2=TABLE["w2"] * 1e6
    )
    found = fit_table(changed, method, **WIDE).predict(AT * 1000 + 5)
    assert (found - 7) / -1e-3 == pytest.approx(expected, abs=1e-5)


def test_row_and_column_order(case):
    method, expected = case
    reversed_roles = {role: names[::-1] for role, names in WIDE.items()}
    shuffled = TABLE.sample(frac=1, random_state=0).iloc[:, ::-1]
    assert fit_table(shuffled, method, **reversed_roles).predict(AT) == pytest.approx(
        expected, abs=1e-5
    )


def test_constant_and_duplicated_columns(case):
    method, expected = case
    padded = TABLE.assign(one=1.0, same="a", z3=TABLE["z1"], w3=3 - 2 * TABLE["w2"], x2=TABLE["x"])
    roles = {
        "treatment_proxy": ["z1", "z2", "z3"],
        "outcome_proxy": ["one", "w1", "w2", "w3"],
        "covariates": ["x", "x2", "same"],
    }
    assert fit_table(padded, method, **roles).predict(AT) == pytest.approx(expected, abs=1e-5)


def test_equal_and_zero_weights(case):
    method, expected = case
    padded = pd.concat([TABLE.assign(weight=3.0), (TABLE.head(20) + 5).assign(weight=0.0)])
    found = fit_table(padded, method, **WIDE, weights="weight").predict(AT)
    assert found == pytest.approx(expected, abs=1e-5)


def test_inputs_and_global_random_state_are_untouched(case):
    method, expected = case
    table, states = TABLE.copy(), pickle.dumps((np.random.get_state(), random.getstate()))  # noqa: NPY002
    fit = fit_table(table, method, **WIDE)
    assert np.array_equal(fit.predict(AT), expected)
    pd.testing.assert_frame_equal(table, TABLE)
    table.loc[:, :] = 0.0
    assert (fit.curve(AT)["std_error"] > 0).all()
    assert pickle.dumps((np.random.get_state(), random.getstate())) == states  # noqa: NPY002


@pytest.mark.parametrize("method", METHODS)
def test_bool_number_and_text_treatments_agree(method):
    table = binary_table(300)
    expected = fit_table(table, method).predict([0, 1])
    for off, on in ((False, True), ("placebo", "drug")):
        fit = fit_table(table.assign(a=np.where(table["a"], on, off)), method)
        assert fit.predict([off, on]) == pytest.approx(expected, abs=1e-6)


def test_every_kind_of_table_agrees(fit, study, tmp_path):
    table = study.data
    table.to_parquet(tmp_path / "table.parquet")
    table.to_csv(tmp_path / "table.csv")
    sources = [pl.from_pandas(table), pl.from_pandas(table).lazy(), table.to_dict("list")]
    sources += [table.convert_dtypes(), tmp_path / "table.parquet", str(tmp_path / "table.csv")]
    for source in sources:
        assert fit_table(source).predict(AT) == pytest.approx(fit.predict(AT), abs=1e-9)
    arrays = pc.estimate(
        treatment=table["a"].to_numpy(),
        outcome=table["y"].tolist(),
        treatment_proxy=table[["z"]].to_numpy(),
        outcome_proxy=table["w"],
    )
    assert arrays.predict(AT) == pytest.approx(fit.predict(AT), abs=1e-9)


def test_the_seed_changes_the_split(study):
    one, other = (fit_table(study.data, "kpv", seed=seed).predict(AT) for seed in (0, 1))
    assert np.abs(one - other).max() > 1e-3


def test_identical_rows_fall_on_both_sides_of_the_split():
    table = binary_table(4000)
    fit = fit_table(table.assign(y=table["y"] > 1.5), "treatment-bridge")
    exact = fit_table(table.assign(y=table["y"] > 1.5), "discrete")
    assert fit.predict([0, 1]) == pytest.approx(exact.predict([0, 1]), abs=0.03)
