import numpy as np
import pandas as pd
import pytest
from support import binary_table, fit_table

import proxcausal as pc

TABLE = pc.datasets.linear_gaussian(200).data


def spoilt(column, value, rows=(17,)):
    table = TABLE.astype({column: object} if isinstance(value, str) else {})
    table.loc[list(rows), column] = value
    return table


REFUSALS = [
    (spoilt("y", np.nan, (3, 17)), {}, r"column 'y', rows 3, 17.*missing=\"drop\""),
    (spoilt("w", np.inf), {}, "column 'w', row 17"),
    (spoilt("z", "high"), {}, "'z' should hold numbers, but has 'high' in row 17"),
    (spoilt("z", 1e200), {}, "'z' holds numbers too large"),
    (TABLE.rename(columns={"y": "recovery"}), {"outcome": "recovry"}, "Did you mean 'recovery'"),
    (TABLE, {"covariates": "z"}, "'z' is given as both treatment_proxy and covariates"),
    (TABLE, {"covariates": "Z"}, "'z' and 'Z' are the same column"),
    (TABLE.assign(x=2 * TABLE["a"]), {"covariates": "x"}, "'x' is a copy of the treatment"),
    (TABLE.set_axis(list("ayzww"), axis=1), {}, "2 columns are named 'w'"),
    (TABLE, {"outcome": ["y", "u"]}, "outcome takes one column"),
    (TABLE, {"outcome_proxy": None}, "needs outcome_proxy="),
    (TABLE, {"treatment": TABLE["a"]}, "takes a column name"),
    (TABLE.assign(a=1.0), {}, "treatment 'a' is constant"),
    (TABLE.assign(y=1.0), {}, "outcome 'y' is constant"),
    (TABLE.head(5), {}, "Too few rows: 5"),
    (TABLE.head(0), {}, "Too few rows: 0"),
    (TABLE.assign(y=np.nan), {"missing": "drop"}, "Too few rows: 0"),
    (TABLE.assign(x=[f"p{i}" for i in range(200)]), {"covariates": "x"}, "identifier"),
    (TABLE.assign(x=pd.date_range("2020", periods=200)), {"covariates": "x"}, "dates"),
    (TABLE.assign(x=["2020-01-31", "2020-02-29"] * 100), {"covariates": "x"}, "dates"),
    (TABLE.assign(a=[f"d{i % 60}" for i in range(200)]), {}, "60 labels, and the limit is 50"),
    (TABLE, {"weights": "u"}, "Weights 'u' are negative in rows"),
    (TABLE, {"weights": np.ones(7)}, "the table has 200 rows"),
    (TABLE.assign(c=[0, 1] * 100), {"cluster": "c"}, "2 clusters"),
    (TABLE, {"categorical": "u"}, "'u' cannot be read as categories"),
    (TABLE, {"method": "kvp"}, "Did you mean 'kpv'"),
    (TABLE, {"method": pc.KPV(split=[True, False])}, "split has 2 entries"),
    (TABLE, {"method": pc.KPV(split=0.001)}, "split more evenly"),
    (TABLE, {"method": "pkipw", "treatment": ["a", "u"]}, "one treatment column"),
    (TABLE, {"missing": "ignore"}, "missing must be"),
    (TABLE, {"seed": -1}, "seed must be"),
    (TABLE.to_numpy(), {}, "ndarray is not a table"),
]


@pytest.mark.parametrize(("table", "changes", "message"), REFUSALS, ids=[r[2] for r in REFUSALS])
def test_refusals_name_the_cause(table, changes, message):
    with pytest.raises(pc.DataError, match=message):
        fit_table(table, **changes)


def test_arrays_must_line_up():
    with pytest.raises(pc.DataError, match="treatment has 200, outcome has 199"):
        pc.estimate(treatment=TABLE["a"], outcome=TABLE["y"][1:], method="unadjusted")
    with pytest.raises(pc.DataError, match="do not line up"):
        pc.estimate(treatment=TABLE["a"], outcome=TABLE["y"][::-1], method="unadjusted")


@pytest.mark.parametrize("settings", [{"lambda1": -1}, {"zeta": "x"}, {"split": 1.5}, {"rank": 0}])
def test_bad_settings(settings):
    with pytest.raises(pc.DataError, match=next(iter(settings))):
        pc.TreatmentBridge(**settings)


def test_dropping_says_how_many_and_equals_leaving_them_out():
    with pytest.warns(pc.DroppedRowsWarning, match="Dropped 2 of 200 rows"):
        fit = fit_table(spoilt("w", np.nan, (3, 17)), "knc", missing="drop")
    assert fit.predict() == pytest.approx(fit_table(TABLE.drop([3, 17]), "knc").predict())


def test_a_gap_can_be_a_label():
    gaps, filled = (TABLE.assign(x=["p", "q", last, "p"] * 50) for last in (None, "r"))
    with pytest.raises(pc.DataError, match="missing_as_level"):
        fit_table(gaps, "linear", covariates="x")
    found = fit_table(gaps, "linear", covariates="x", missing_as_level="x").predict()
    assert found == pytest.approx(fit_table(filled, "linear", covariates="x").predict())


def test_a_numeric_identifier_is_questioned():
    with pytest.warns(pc.DataWarning, match="'patient' .* identifier"):
        fit_table(TABLE.assign(patient=np.arange(200)), "linear", covariates="patient")


@pytest.mark.parametrize(
    ("ask", "message"),
    [
        (lambda fit: fit.predict([0, np.nan]), "missing or infinite"),
        (lambda fit: fit.predict("high"), "must hold numbers"),
        (lambda fit: fit.predict(np.zeros((3, 2))), "shape"),
        (lambda fit: fit.predict([]), "0 doses"),
        (lambda fit: fit.predict(0, given=[0, 1]), "given takes exactly one"),
        (lambda fit: fit.curve(np.zeros(5000)), "from 1 to 2,000"),
        (lambda fit: fit.curve(level=95), "between 0 and 1"),
    ],
)
def test_bad_questions(fit, ask, message):
    with pytest.raises(pc.DataError, match=message):
        ask(fit)


def test_an_unseen_label():
    fit = fit_table(binary_table().replace({"a": {0: "placebo", 1: "drug"}}), "pkipw")
    with pytest.raises(pc.DataError, match="no label 'drugs'.*Did you mean 'drug'"):
        fit.predict("drugs")
    with pytest.raises(pc.DataError, match="no conditional curves"):
        fit.predict("drug", given="drug")


def test_doses_outside_the_data_warn_and_are_unsupported(fit):
    with pytest.warns(pc.ExtrapolationWarning, match="'a' runs from") as caught:
        curve = fit.curve([0, 40])
    assert caught[0].filename == __file__
    assert curve["supported"].tolist() == [True, False]
    assert curve["std_error"][1] > 3 * curve["std_error"][0]


def test_full_rank_on_many_rows_is_refused_with_the_size():
    table = pc.datasets.linear_gaussian(200_000).data
    with pytest.raises(pc.DataError, match=r"needs about [\d,.]+ GB.*Leave rank unset"):
        fit_table(table, pc.TreatmentBridge(rank="full"))
