"""Workbooks, statistical files and Parquet folders, whose cells already have types."""

import datetime
import warnings

import numpy as np
import openpyxl
import pandas as pd
import pyreadstat
import pytest
from support import confounded, fit_table

import proxcausal as pc

TABLE = confounded(120)[["a", "y", "z", "w", "x"]]


def values(table):
    return table.astype(object).where(table.notna(), None).to_dict("list")


def effect(source, **roles):
    return fit_table(source, "linear", **roles).effect(1, 0).estimate


@pytest.fixture
def workbook(tmp_path):
    def write(**sheets):
        book = openpyxl.Workbook()
        book.remove(book.active)
        for title, rows in sheets.items():
            sheet = book.create_sheet(title)
            sheet.sheet_state = "veryHidden" if title == "Cache" else "visible"
            for row in rows:
                sheet.append(row)
        book.save(tmp_path / "book.xlsx")
        return tmp_path / "book.xlsx"

    return write


def test_stored_numbers_stay_as_they_are(workbook):
    path = workbook(S=[["dose", "y", "arm"], [0.1, "1,250", 0.1], [2.5, 3.5, 7]])
    with pytest.raises(pc.DataError, match=r"'1,250' in row 1 \(line 2\).*--decimal"):
        pc.read_table(path)
    found = pc.read_table(path, decimal=",", categorical="arm")
    assert values(found) == {"dose": [0.1, 2.5], "y": [1.25, 3.5], "arm": ["0.1", "7"]}


def test_a_row_of_errors_is_a_row_of_gaps(workbook):
    errors = ["#N/A", "#DIV/0!"]
    found = pc.read_table(workbook(S=[["a", "y"], [1, 2], errors, [], [3, 4], errors]))
    assert values(found) == {"a": [1, None, 3, None], "y": [2, None, 4, None]}
    assert found.index.tolist() == [2, 3, 5, 6]


def test_a_sheets_durations_are_not_labels(workbook):
    rows = [[*row, datetime.timedelta(hours=25 + i % 2)] for i, row in enumerate(TABLE.to_numpy())]
    with pytest.raises(pc.DataError, match="'stay' holds durations"):
        effect(workbook(S=[[*TABLE, "stay"], *rows]), covariates="stay")


def test_the_sheet_is_found_or_asked_for(workbook):
    sheets = {k: [["dose", k], [number, 0]] for number, k in enumerate(["S0", "S1", "Cache"])}
    path = workbook(About=[["About this study"], ["2020"]], **sheets)
    assert pc.read_table(path, ["dose", "S1"])["dose"].item() == 1
    assert pc.read_table(path, ["dose"], sheet="Cache")["dose"].item() == 2
    for columns, message in (
        (["dose"], "Sheets 'S0', 'S1' of .* --sheet"),
        (["dos"], "Did you mean 'dose'"),
        (["Cache"], "hidden sheet 'Cache'"),
    ):
        with pytest.raises(pc.DataError, match=message):
            pc.read_table(path, columns)


@pytest.fixture(params=["dta", "sav"])
def labelled(request, tmp_path):
    def write(table, **labels):
        path = tmp_path / f"table.{request.param}"
        getattr(pyreadstat, f"write_{request.param}")(table, path, variable_value_labels=labels)
        return path

    return write


def test_value_labels_become_categories_or_stay_codes(labelled):
    table = pd.DataFrame({"arm": [2, 1, 8, 9], "pain": [0, 3, 9, 10]})
    path = labelled(
        table, arm={9: "other", 8: "other", 1: "placebo", 2: "drug"}, pain={0: "none", 10: "worst"}
    )
    with warnings.catch_warnings(action="error"):
        found = pc.read_table(path)
    assert values(found) == {
        "arm": ["drug", "placebo", "other (8)", "other (9)"],
        "pain": [0, 3, 9, 10],
    }
    assert found["arm"].cat.categories.tolist() == ["placebo", "drug", "other (8)", "other (9)"]
    assert values(pc.read_table(path, codes="arm")) == values(table)
    with pytest.raises(pc.DataError, match="no column 'arms'. Did you mean 'arm'"):
        pc.read_table(path, codes="arms")


def test_a_labelled_outcome_is_its_codes_or_its_two_labels(labelled):
    scale = TABLE.assign(y=np.digitize(TABLE["y"], [-3, -1, 1, 3]) + 1)
    words = dict(enumerate(["awful", "poor", "fair", "good", "great"], 1))
    assert effect(labelled(scale, y=words)) == pytest.approx(effect(scale))
    two = TABLE.assign(y=1 * (TABLE["y"] > 0))
    fit = fit_table(labelled(two, y={0: "Well", 1: "Ill"}), "linear")
    assert fit.effect(1, 0).estimate == pytest.approx(effect(two))
    assert fit.curve().attrs["caption"].startswith("Risk of y = Ill")


@pytest.mark.parametrize(
    ("code", "label"), [(-99, "Refused"), (999, "keine Angabe"), (3, "Don't know")]
)
def test_a_code_for_no_answer_is_questioned_and_can_be_a_gap(code, label, labelled):
    table = TABLE.assign(y=(2 * TABLE["y"].round()).astype(int).mask(TABLE.index < 5, code))
    path = labelled(table, y={code: label})
    with pytest.warns(
        pc.DataWarning, match=f"{code} is labelled .{label}.*5 rows.*--missing-labels"
    ):
        effect(path)
    assert effect(pc.read_table(path, missing_labels=label), missing="drop") == pytest.approx(
        effect(table[5:])
    )
    with pytest.raises(pc.DataError, match="has the label 'Lost'"):
        pc.read_table(path, missing_labels="Lost")


def test_durations_pass_a_day_and_a_wild_date_is_read(tmp_path):
    table = pd.DataFrame({"stay": [3600.0, 90_000], "day": [86_400.0, 1e13], "n": [1.0, 2]})
    formats = {"stay": "DTIME11", "day": "DATE11"}
    pyreadstat.write_sav(table, tmp_path / "t.sav", variable_format=formats)
    found = pc.read_table(tmp_path / "t.sav")
    assert found["stay"].tolist() == [pd.Timedelta(hours=1), pd.Timedelta(hours=25)]
    assert found["day"].to_numpy()[0] == np.datetime64("1582-10-15")
    assert values(pc.read_table(tmp_path / "t.sav", ["n"])) == {"n": [1, 2]}


def test_a_column_that_is_not_used_is_not_read(labelled):
    path = labelled(pd.DataFrame({"n": [1.0, 2.0], "note": ["fine", "SPOILT"]}))
    path.write_bytes(path.read_bytes().replace(b"SPOILT", b"\xff\xfe" * 3))
    assert values(pc.read_table(path, ["n"])) == {"n": [1, 2]}


def test_a_portable_file_takes_no_encoding(tmp_path):
    pyreadstat.write_por(pd.DataFrame({"A": [1.0, 2.0]}), tmp_path / "t.por")
    assert values(pc.read_table(tmp_path / "t.por")) == {"A": [1, 2]}
    with pytest.raises(pc.DataError, match="Set no encoding"):
        pc.read_table(tmp_path / "t.por", encoding="cp1252")


@pytest.mark.parametrize(
    "keys",
    [
        [5, 10, -20],
        [0.5, 1.5, 2.0],
        ["07", "7", "007"],
        [True, False],
        ["a/b", "c d"],
        [2**60, 2**60 + 1],
    ],
)
def test_folder_names_keep_their_type(keys, tmp_path):
    table = pd.DataFrame({"n": range(len(keys)), "key": keys})
    table.to_parquet(tmp_path / "f", partition_cols=["key"])
    assert values(pc.read_table(tmp_path / "f").sort_values("n")) == values(table)


@pytest.mark.parametrize("step", [1, 0.5])
def test_dask_reads_a_dose_in_folder_names_as_a_number(step, tmp_path):
    dask = pytest.importorskip("dask.dataframe")
    table = TABLE.assign(a=TABLE["a"].clip(-2, 2).round().astype(int) * step)
    table.to_parquet(tmp_path / "f", partition_cols=["a"])
    with pytest.warns(pc.DataWarning, match="'a' is a category of numbers"):
        found = fit_table(dask.read_parquet(tmp_path / "f"), "linear").predict(0.25)
    assert found == pytest.approx(fit_table(table, "linear").predict(0.25))


def test_later_files_may_add_columns_gaps_and_fractions(tmp_path):
    pd.DataFrame({"n": [1, 2], "site": [None, None], "id": [2**60, 2**60 + 1]}).to_parquet(
        tmp_path / "0.parquet"
    )
    later = {"n": [0.5], "site": ["Hull"], "id": pd.array([None], "Int64"), "new": [7]}
    pd.DataFrame(later).to_parquet(tmp_path / "1.parquet")
    assert values(pc.read_table(tmp_path)) == {
        "n": [1, 2, 0.5],
        "site": [None, None, "Hull"],
        "id": [2**60, 2**60 + 1, None],
        "new": [None, None, 7],
    }
    pd.DataFrame({"n": ["many"]}).to_parquet(tmp_path / "2.parquet")
    with pytest.raises(pc.DataError, match="'n' has different types in the files"):
        pc.read_table(tmp_path)


def test_a_category_keeps_its_order_across_files(tmp_path):
    for number, labels in enumerate([["low", "high"], ["low", "high", "extreme"]]):
        pd.DataFrame({"arm": pd.Categorical(labels, labels)}).to_parquet(tmp_path / f"{number}.pq")
    assert pc.read_table(tmp_path)["arm"].cat.categories.tolist() == ["low", "high", "extreme"]


def test_labels_that_begin_in_a_later_part_are_labels():
    dask = pytest.importorskip("dask.dataframe")
    table = TABLE.assign(site=["7"] * 30 + [None] * 10 + ["Hull", "York"] * 40)
    roles = {"covariates": "site", "missing": "drop"}
    assert effect(dask.from_pandas(table, 4), **roles) == pytest.approx(effect(table, **roles))


def test_dasks_own_guess_from_the_start_is_explained(tmp_path):
    dask = pytest.importorskip("dask.dataframe")
    TABLE.assign(x=["1"] * 119 + ["0.5"]).to_csv(tmp_path / "t.csv")
    with pytest.raises(pc.DataError, match="Dask typed the columns by the start"):
        effect(dask.read_csv(tmp_path / "t.csv"), covariates="x")


@pytest.mark.parametrize("inside", ["", "k=1"])
def test_a_table_with_a_log_is_refused(inside, tmp_path):
    TABLE.assign(k=1).to_parquet(tmp_path / "f", partition_cols=["k"])
    (tmp_path / "f" / "_delta_log").mkdir()
    with pytest.raises(pc.DataError, match="Delta Lake"):
        pc.read_table(tmp_path / "f" / inside)
