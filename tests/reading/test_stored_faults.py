"""What a way of storing can do to a table is read rightly, or named."""

import os
import warnings
import zipfile
from unittest.mock import Mock

import dask.dataframe as dd
import numpy as np
import openpyxl
import pandas as pd
import polars as pl
import pyarrow as pa
import pyarrow.parquet as pq
import pyreadstat
import pytest
from stores import STORES, on_dask
from support import ROLES, confounded, design_of, fit_table

import proxcausal as pc
from proxcausal import _limits
from proxcausal._decimals import as_typed, shortest_within
from proxcausal._labels import in_order, merged_order, spelling
from proxcausal.reading import files
from proxcausal.study.encoding import Encoding

TABLE = confounded(300, binary=True).round(4)
ARMS = TABLE.assign(a=np.where(TABLE["a"], "drug", "placebo")).sort_values("a", ascending=False)


def linear(data, **roles):
    return fit_table(data, "linear", **roles)


@pytest.fixture
def silently():
    with warnings.catch_warnings(action="error", category=pc.DataWarning):
        yield


def test_single_precision_gives_back_the_typed_decimal():
    random = np.random.default_rng(0)
    typed = np.array([float(f"{k}e{-e}") for k, e in random.integers(1, [10**6, 12], (5000, 2))])
    assert np.array_equal(as_typed(typed.astype(np.float32).astype(float)), typed)
    single = random.normal(size=(2000, 3)).astype(np.float32)
    assert np.array_equal(
        as_typed(np.asfortranarray(single, float)), single.astype(str).astype(float)
    )
    doubles = np.array([2459000.25, 2.0**34, 1 / 1024, 1 / 3, 1e300, np.inf, np.nan, 0.0])
    assert np.array_equal(as_typed(doubles), doubles, equal_nan=True)


def test_a_number_that_lost_its_last_bytes_is_the_typed_decimal():
    typed = np.array([0.1, -36.65, 0.003, 120.0])
    short = (typed.view(np.uint64) >> np.uint64(32) << np.uint64(32)).view(float)
    assert np.array_equal(shortest_within(short, 2.0**-20), typed)


def test_a_question_in_single_precision_finds_its_dose_and_time():
    table = TABLE.assign(a=TABLE["a"] / 10 + 0.1, y=(TABLE["y"].abs() / 5).round(1).clip(0.1, 0.3))
    table["a"], asked = table["a"].round(1), np.float32([0.1, 0.2, 0.3])
    fit = fit_table(
        table.assign(died=TABLE["x"] < 1), event="died", horizon=asked[2], categorical="a"
    )
    found, exact = (
        fit.survival(asked, asked[:2].tolist()),
        fit.survival([0.1, 0.2, 0.3], [0.1, 0.2]),
    )
    pd.testing.assert_frame_equal(found, exact, check_exact=True)


def test_labels_are_spelt_and_ordered_alike_however_stored():
    day = pd.Timestamp("2020-01-05")
    assert {spelling(k) for k in (day, day.date(), "2020-01-05T00:00:00.000")} == {"2020-01-05"}
    assert {spelling(k) for k in (7, 7.0, "7", "7.0", np.float32(7))} == {"7"}
    assert in_order(["b", "1,000", "10", "2", "0,5", "A"]) == ("0,5", "2", "10", "1,000", "A", "b")
    assert merged_order([("low",), ("mid", "high"), ("low", "mid")]) == ("low", "mid", "high")
    assert merged_order([("b", "a"), ("a", "b")]) == ("a", "b")


@pytest.mark.parametrize(
    "store",
    [
        lambda k, path: k,
        lambda k, path: k.to_parquet(path) or path,
        lambda k, path: k.to_feather(path) or path,
        lambda k, path: k.to_stata(path) or path,
        lambda k, path: pl.from_pandas(k).cast({"a": pl.Enum(["none", "placebo", "drug"])}),
        lambda k, path: on_dask([k[:9].assign(a=k["a"][:9].cat.remove_unused_categories()), k[9:]]),
    ],
)
def test_a_declared_order_counts_in_every_store(store, tmp_path, silently):
    table = ARMS.astype({"a": pd.CategoricalDtype(["none", "placebo", "drug"])})[::-1]
    fit = linear(store(table.reset_index(drop=True), tmp_path / "table"))
    assert fit.curve()["a"].tolist() == ["placebo", "drug"]


def test_an_order_that_may_be_only_the_rows_is_questioned(silently):
    columns = pl.from_pandas(ARMS).cast({"a": pl.Categorical})
    arrays = {role: columns[name] for role, name in ROLES.items()}
    assert pc.estimate(**arrays, method="linear").curve()["a"].tolist() == ["drug", "placebo"]
    met = ARMS.astype({"a": pd.CategoricalDtype(ARMS["a"].unique())})
    linear(met, reference="drug")
    with pytest.warns(pc.DataWarning, match="'a' .* only the order of the rows"):
        linear(met)


def test_numbers_keep_their_kind_in_parquet_and_in_a_dictionary(tmp_path):
    table = TABLE.assign(ward=np.arange(300) % 4)
    table.astype({"ward": "category"}).to_parquet(path := tmp_path / "table.parquet")
    assert pc.read_table(path)["ward"].dtype == "category"
    coded = pa.table(TABLE).append_column("ward", pa.array(table["ward"]).dictionary_encode())
    with pytest.warns(pc.DataWarning, match="'ward' .* read as numbers"):
        assert linear(coded, covariates="ward").effect(1, 0) == linear(
            table, covariates="ward"
        ).effect(1, 0)
    with pytest.warns(pc.DataWarning, match="'ward' .* read as labels"):
        linear(table.astype({"ward": np.int32}).astype({"ward": "category"}), covariates="ward")


def test_a_copy_is_found_whether_it_is_a_number_or_a_label():
    table = TABLE.assign(male=1 * (TABLE["x"] > 0), sex=np.where(TABLE["x"] > 0, "m", "f"))
    found = design_of(table, covariates=["male", "sex"], modifiers="sex").data.schema["x"]
    assert [each.used for each in found.columns] == [False, True]
    with pytest.raises(pc.DataError, match="'arm' is a copy of the treatment"):
        linear(table.assign(arm=ARMS["a"]), covariates="arm")


@pytest.mark.parametrize("style", ["{:.1f}%", "${:,.0f}", "{:.1f} mg/dL", "<{:.1f}", "EUR {:.1f}"])
def test_amounts_that_became_labels_are_named(style, silently):
    table = TABLE.assign(lab=(10 + 3 * TABLE["x"]).round().map(style.format))
    linear(table, covariates="lab", categorical="lab")
    with pytest.warns(pc.DataWarning, match="'lab' .* look like numbers"):
        linear(table, covariates="lab")


@pytest.mark.parametrize("style", ["site {}", "{}-{}", "s{}", "ward_{}"])
def test_labels_with_digits_are_not_amounts(style, silently):
    labels = [style.format(k % 9, k % 9 + 4) for k in range(300)]
    assert design_of(TABLE.assign(lab=labels), covariates="lab").data.schema["x"].width == 9


@pytest.mark.parametrize(
    ("name", "cluster"), [("school", "school"), ("site_id", None), ("zip", None)]
)
def test_codes_that_became_a_quantity_are_named(name, cluster, silently):
    table = TABLE.assign(**{name: np.arange(300) % 30})
    linear(table, covariates=name, cluster=cluster, categorical=name)
    with pytest.warns(pc.DataWarning, match=f"'{name}' .* fitted as a quantity"):
        linear(table, covariates=name, cluster=cluster)


def test_a_ledgers_negative_needs_a_plain_number_anywhere_in_its_column(tmp_path):
    (path := tmp_path / "table.csv").write_text("y,grade,note\n2.5,2+,(1)\n4,2,(1)\n(0.5),2-,(2)")
    assert pc.read_table(path).iloc[-1].tolist() == [-0.5, "2-", "(2)"]
    cells = {"y": [2.5, 4, "(0.5)"], "id": [1, "9007199254740993", "9007199254740992"]}
    pd.DataFrame(cells).to_excel(path := tmp_path / "table.xlsx", index=False)
    assert pc.read_table(path).to_dict("list") == {"y": [2.5, 4, -0.5], "id": [1, 2**53 + 1, 2**53]}


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ('a,note,y\n1,fed,10\n2,",20\n3,",30\n4,fed,40\n', "several rows .line 3"),
        ('a,note,y\n1,fed,10\n2,",20\n\n# again\n3,",30\n4,fed,40\n', "several rows .line 3"),
        ("a,y\n1,0.5,7\n2,0.6,8\n3,0.7,9\n", "one cell more than the header"),
        ("a,y\n1,0.125\n2,0.375\n3,0.625\n4,0.8", "cut short"),
        ("a,y\n1,female\n2,male\n3,female\n4,fema", "cut short"),
        ("a,y\n1,12\n2,13\n3,14\n4,", "cut short"),
    ],
)
def test_text_that_may_have_lost_or_shifted_cells_is_questioned(text, message, tmp_path):
    (path := tmp_path / "table.csv").write_text(text)
    with pytest.warns(pc.DataWarning, match=message):
        pc.read_table(path, ["a", "y"])


def test_row_names_are_not_amounts_and_need_no_warning_if_quoted(tmp_path, silently):
    (path := tmp_path / "table.csv").write_text('"a","y"\n"1",0.5,7\n"2",0.6,8\n"3",0.7,9')
    assert pc.read_table(path)["y"].tolist() == [7, 8, 9]
    path.write_text("a,y\n0.1254,0.5,7\n-2,0.6,8\n")
    with pytest.raises(pc.DataError, match="3 cells where the header has 2"):
        pc.read_table(path, ["a", "y"])


def test_a_name_that_two_code_pages_spell_settles_neither(tmp_path):
    text = "dochód;miasto\n" + "1,5;Łódź\n2,5;Gdańsk\n3,5;Wrocław\n" * 20
    (path := tmp_path / "table.csv").write_bytes(text.encode("cp1250"))
    with pytest.warns(pc.DataWarning, match="not UTF-8"):
        pc.read_table(path, ["dochód", "miasto"])


@pytest.mark.parametrize(
    "store",
    ["European CSV", "workbook", "Parquet", "Feather", "Stata", "SPSS", "SPSS portable", "SAS"],
)
def test_a_file_that_is_cut_short_is_refused(store, tmp_path):
    path = STORES[store](ARMS[["a", "y", "z"]].reset_index(drop=True), None, tmp_path)
    whole = path.read_bytes()
    for size in (len(whole) // 2 + 1, len(whole) - 161, len(whole) // 240 * 160 + 80):
        path.write_bytes(whole[:size])
        with pytest.raises(pc.DataError):
            pc.read_table(path)


def test_an_arrow_stream_is_copied_and_must_have_its_end(tmp_path):
    def write(table):
        with pa.ipc.new_stream(path, table.schema) as stream:
            stream.write_table(table)

    path = tmp_path / "table.arrows"
    write(pa.table({"arm": ["drug", "none"] * 500}))
    frame = pc.read_table(path)
    write(pa.table({"arm": ["none", "drug"] * 500}))
    assert frame["arm"].tolist()[:2] == ["drug", "none"]
    path.write_bytes(path.read_bytes()[:-8])
    with pytest.warns(pc.DataWarning, match="cut short"):
        pc.read_table(path)


@pytest.mark.parametrize("version", [5, 8])
def test_a_transport_file_of_two_data_sets_is_refused(version, tmp_path):
    pyreadstat.write_xport(TABLE, str(path := tmp_path / "table.xpt"), file_format_version=version)
    path.write_bytes(path.read_bytes() + path.read_bytes()[240:])
    with pytest.raises(pc.DataError, match="several data sets"):
        pc.read_table(path)


def test_a_far_cell_spoils_only_its_own_sheet(tmp_path):
    book = openpyxl.Workbook()
    for row in (["a", "y"], [1, 2]):
        book.active.append(row)
    book.create_sheet("notes")["A1"], book["notes"]["B2"] = "Notes", "stray"
    book.save(tmp_path / "near.xlsx")
    with (
        zipfile.ZipFile(tmp_path / "near.xlsx") as near,
        zipfile.ZipFile(path := tmp_path / "far.xlsx", "w") as far,
    ):
        for name in near.namelist():
            moved = near.read(name).replace(b'"B2"', b'"XFD1048576"')
            far.writestr(name, moved if "sheet2" in name else near.read(name))
    with pytest.warns(pc.DataWarning, match="Sheet 'notes'"):
        assert pc.read_table(path, ["a", "y"]).to_numpy().tolist() == [[1, 2]]
    with pytest.raises(pc.DataError, match=r"Sheet 'notes' .* stray cell"):
        pc.read_table(path, sheet="notes")


def test_rows_are_counted_from_the_tables_start_on_dask(tmp_path):
    table, path = TABLE.assign(y=TABLE["y"].where(TABLE.index != 277)), tmp_path / "table.parquet"
    pq.write_table(pa.table(table).replace_schema_metadata(), path, row_group_size=50)
    for data in (files.DataFile(path, on_dask=True), dd.read_parquet(path, split_row_groups=True)):
        with pytest.raises(pc.DataError, match="'y', row 277"):
            linear(data)


def test_a_table_that_outgrows_memory_is_refused_before_it_is_encoded(monkeypatch):
    monkeypatch.setattr(Encoding, "encode", Mock(side_effect=MemoryError("Unable to allocate")))
    with pytest.raises(pc.DataError, match="not enough memory .Unable"):
        linear(TABLE)
    wide = TABLE.assign(**{f"g{k}": (np.arange(300) // (k + 1) % 99).astype(str) for k in range(3)})
    monkeypatch.setattr(_limits, "_free_memory", lambda: 1e6)
    with pytest.raises(pc.DataError, match="with its labels expanded, needs about"):
        linear(wide, covariates=["g0", "g1", "g2"], categorical=["g0", "g1", "g2"])


def test_a_warning_points_to_the_callers_line():
    with pytest.warns(pc.DroppedRowsWarning) as caught:
        pc.estimate(TABLE.shift(), **ROLES, missing="drop", method="linear")
    assert caught[0].filename == __file__


@pytest.mark.parametrize("allowed", [True, False])
def test_saving_again_admits_no_new_reader(allowed, tmp_path, monkeypatch):
    groups = {*os.getgroups(), *[4242] * (os.geteuid() == 0)} - {os.getegid()}
    if not groups:
        pytest.skip("This user has no second group.")
    fit, path, group = linear(TABLE), tmp_path / "fit.zip", groups.pop()
    fit.save(path)
    os.chown(path, -1, group)
    path.chmod(0o640)
    if not allowed:
        monkeypatch.setattr(os, "chown", Mock(side_effect=PermissionError))
    fit.save(path)
    found = path.stat().st_gid == group, path.stat().st_mode & 0o777
    assert found == ((True, 0o640) if allowed else (False, 0o600))


def test_saving_again_keeps_the_files_own_access_list(tmp_path):
    def readers(user):
        """The owner, this user, no group, a mask of reading, and no others."""
        entries = [(1, 6, -1), (2, 4, user), (4, 0, -1), (16, 4, -1), (32, 0, -1)]
        return b"\2\0\0\0" + np.array(entries, "<u2,<u2,<i4").tobytes()

    fit, plain, listed = linear(TABLE), tmp_path / "plain.zip", tmp_path / "listed.zip"
    for path in (plain, listed):
        fit.save(path)
    try:
        os.setxattr(listed, "system.posix_acl_access", readers(4242))
        os.setxattr(tmp_path, "system.posix_acl_default", readers(4343))
    except (AttributeError, OSError):
        pytest.skip("This file system has no access lists.")
    for path in (plain, listed):
        fit.save(path)
    assert "system.posix_acl_access" not in os.listxattr(plain)
    assert os.getxattr(listed, "system.posix_acl_access") == readers(4242)
