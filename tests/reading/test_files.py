import bz2
import gzip
import io
import lzma
import warnings
import zipfile

import numpy as np
import pandas as pd
import pyarrow as pa
import pyreadstat
import pytest
from support import fit_table

import proxcausal as pc
from proxcausal.reading import delimited

CLEAN = "dose,score,site\n0.5,1200,Malmö\n-1.25,7,None\n2,,Málaga\n"
EXPECTED = {
    "dose": [0.5, -1.25, 2.0],
    "score": [1200.0, 7.0, None],
    "site": ["Malmö", "None", "Málaga"],
}
SEMICOLONS = CLEAN.replace(",", ";").replace(".", ",")


def zipped(content):
    buffer = io.BytesIO()
    with zipfile.ZipFile(buffer, "w") as archive:
        archive.writestr("spreadsheet.csv", content)
    return buffer.getvalue()


VARIANTS = {
    "clean": CLEAN,
    **{
        name: CLEAN.encode(name)
        for name in ("utf-8-sig", "utf-16", "utf-16-be", "utf-32", "cp1252")
    },
    **{module.__name__: module.compress(CLEAN.encode()) for module in (gzip, bz2, lzma)},
    "zip": zipped(CLEAN),
    "zstd": pa.compress(CLEAN.encode(), "zstd", asbytes=True),
    "like parquet": CLEAN.replace("\n", ",\n").replace("dose", "PAR1\ndose"),
    "windows lines": CLEAN.replace("\n", "\r\n"),
    "mac lines": CLEAN.replace("\n", "\r"),
    "tabs": CLEAN.replace(",", "\t"),
    "spaces": CLEAN.replace(",,", ",NA,").replace(",", "   "),
    "decimal commas": SEMICOLONS,
    "grouped thousands": SEMICOLONS.replace("1200", "1.200"),
    "quoted thousands": CLEAN.replace("1200", '"1,200"'),
    "sep line": "sep=;\n" + SEMICOLONS,
    "title": "Trial export, March\n\n" + CLEAN,
    "comments": "# made by R\n" + CLEAN + "# the end\n",
    "blank rows": CLEAN.replace("\n", "\n\n,,\n"),
    "header style": CLEAN.replace("dose,score", " Dose , SCORE"),
    "trailing separators": CLEAN.replace("\n", ",\n"),
    "row names": 'dose score site\n"1" 0.5 1200 Malmö\n"2" -1.25 7 None\n"3" 2 NA Málaga\n',
    "full-width digits": CLEAN.replace("12", "\uff11\uff12"),
    "brackets": CLEAN.replace("-1.25", "(1.25)"),
    "trailing minus": CLEAN.replace("-1.25", "1.25-"),
    "unicode minus": CLEAN.replace("-", "\u2212"),
    **{
        f"missing {word}": CLEAN.replace(",,", f",{word},")
        for word in ("NA", "#N/A", ".", "null", "-")
    },
}


def read(tmp_path, content, columns=tuple(EXPECTED), **options):
    path = tmp_path / "table.csv"
    path.write_bytes(content if isinstance(content, bytes) else content.encode())
    return pc.read_table(path, columns, **options)


def values(table):
    return table.astype(object).where(table.notna(), None).to_dict("list")


@pytest.mark.parametrize("name", VARIANTS)
def test_a_file_as_people_save_it_reads_like_a_clean_one(name, tmp_path):
    assert values(read(tmp_path, VARIANTS[name])) == EXPECTED


@pytest.mark.parametrize("name", ["clean", "title", "comments", "decimal commas", "row names"])
def test_the_table_is_found_with_no_names_to_go_by(name, tmp_path):
    assert values(read(tmp_path, VARIANTS[name], None)) == EXPECTED


def test_typed_column_names_settle_the_code_page(tmp_path):
    table = read(tmp_path, "доза;город\n1;Омск\n".encode("cp1251"), ["доза", "город"])
    assert table["город"].tolist() == ["Омск"]


def test_an_ambiguous_number_asks_for_the_flag(tmp_path):
    content = "dose;score\n1,234;5\n2,500;6\n"
    with pytest.raises(pc.DataError, match=r"'1,234' in rows 1 \(line 2\).*--decimal"):
        read(tmp_path, content, None)
    assert read(tmp_path, content, None, decimal=",")["dose"].tolist() == [1.234, 2.5]
    assert read(tmp_path, content, None, decimal=".")["dose"].tolist() == [1234, 2500]


@pytest.mark.parametrize(
    ("content", "message"),
    [
        ("", "is empty"),
        ("dose,score,site\n", "no rows"),
        (CLEAN + "1,2,a,b\n", "Line 5 .* 4 cells where the header has 3"),
        (CLEAN + "1,2\n", "Line 5 .* 2 cells"),
        (CLEAN.replace("None", '"None'), "Line 3 .* quotes"),
        (gzip.compress(CLEAN.encode(), mtime=0)[:-12], "cannot be decompressed"),
        (CLEAN.encode() * 3 + b"\xe9", "not utf-8 text"),
        (bytes(range(256)), "is not text, nor a format"),
    ],
)
def test_broken_files_are_refused(content, message, tmp_path):
    with pytest.raises(pc.DataError, match=message):
        read(tmp_path, content)


@pytest.mark.parametrize("stray", ["pending", "1.5"])
def test_a_stray_cell_names_its_row(stray, study, tmp_path):
    lines = study.data.to_csv(sep=";", decimal=",", index=False).splitlines()
    lines[41] = stray + lines[41][lines[41].index(";") :]
    (tmp_path / "table.csv").write_text("\n".join(lines))
    with pytest.raises(pc.DataError, match=rf"'a' .* '{stray}' in row 41 \(line 42\)"):
        fit_table(tmp_path / "table.csv")


@pytest.mark.parametrize(
    ("content", "options", "expected"),
    [
        ('a,note\n1,"Seen.\nCough, fever, rash, pain"\n2,ok\n', {"columns": ["a"]}, {"a": [1, 2]}),
        ("a,note\n1," + "x" * 200_000 + "\n\n2,ok\n", {"columns": ["a"]}, {"a": [1, 2]}),
        (",,a,y\np,7,1,2\nq,8,3,4\n", {}, {"a": [1, 3], "y": [2, 4]}),
        ("#,a\n1,2\n3,4\n", {}, {"#": [1, 3], "a": [2, 4]}),
        ("id,a\n#1,2\n#3,4\n", {"columns": ["a"]}, {"a": [2, 4]}),
        ("a,y\n1,2\n#N/A,4\n5,6\n", {}, {"a": [1, None, 5], "y": [2, 4, 6]}),
        ('a, b\n1, "x, y"\n2, "z"\n', {}, {"a": [1, 2], "b": ["x, y", "z"]}),
        ("a,b\n\u0661\u0662,\u0969\n3,4\n", {}, {"a": [12, 3], "b": [3, 4]}),
        ('a,b\n"1,23,456.5",1\n2,2\n', {}, {"a": [123456.5, 2], "b": [1, 2]}),
        ("test,a\n+,1\n-,2\nNA,3\n", {}, {"test": ["+", "-", None], "a": [1, 2, 3]}),
        (
            "k,n\nNA,1\n-,NA\nEU,2\n",
            {"categorical": ["k", "n"]},
            {"k": ["NA", "-", "EU"], "n": ["1", None, "2"]},
        ),
        (
            f"id,a\n{2**60},1\n{2**60 + 1},2\n,3\n",
            {},
            {"id": [2**60, 2**60 + 1, None], "a": [1, 2, 3]},
        ),
        ("a\n1.5\n\n2\n", {}, {"a": [1.5, 2]}),
        ("a\n1,5\n2,5\n", {}, {"a": [1.5, 2.5]}),
        ("town\nNew York\nOld Sarum\n", {}, {"town": ["New York", "Old Sarum"]}),
        ("# a b\n1 2\n3 4\n", {}, {"a": [1, 3], "b": [2, 4]}),
        ("# made today, by R\na,b\n1,2\n3,4\n", {}, {"a": [1, 3], "b": [2, 4]}),
    ],
    ids=range(17),
)
def test_valid_text_that_looks_odd(content, options, expected, tmp_path):
    with warnings.catch_warnings(action="error"):
        assert values(read(tmp_path, content, **{"columns": None} | options)) == expected


def test_a_row_that_is_commented_out_or_swallowed_is_reported(tmp_path):
    with pytest.warns(pc.DataWarning, match=r"commented out with # \(line 3\)"):
        assert values(read(tmp_path, "id,a\n1,1\n#2,99\n3,3\n", ["a"])) == {"a": [1, 3]}
    with pytest.warns(pc.DataWarning, match=r"look like several rows \(line 2\)"):
        read(tmp_path, 'a,size\n1,"big\n2,small\n3,5"\n4,big\n', ["a"])


@pytest.fixture
def small_blocks(monkeypatch):
    monkeypatch.setattr(delimited, "BLOCK_BYTES", 256)
    monkeypatch.setattr(delimited, "_BYTES_PER_COLUMN", 1)


def test_blocks_that_share_their_labels_or_only_how_many(tmp_path, small_blocks):
    rng, path = np.random.default_rng(0), tmp_path / "labels.csv"
    stretches = (["Leeds", "York", "NA"], ["Leeds", "York", "Hull"], ["Hull", "York"])
    sites = np.concatenate([rng.choice(labels, 400) for labels in stretches])
    pd.DataFrame({"n": range(len(sites)), "site": sites}).to_csv(path, index=False)
    assert pc.read_table(path)["site"].fillna("gap").tolist() == [
        site.replace("NA", "gap") for site in sites
    ]


@pytest.mark.parametrize(
    ("early", "late", "expected"),
    [
        ("Lund", "Malmö", ["Lund", "Malmö"]),
        ("", "text", [None, "text"]),
        ("07", "B7", ["07", "B7"]),
        ("1.200", "1.200,5", [1200, 1200.5]),
        ("1,200", "1,200.5", [1200, 1200.5]),
        ("true", "maybe", ["true", "maybe"]),
        ("1", str(2**60 + 1), [1, 2**60 + 1]),
    ],
)
def test_a_column_is_judged_by_the_whole_file(early, late, expected, tmp_path, small_blocks):
    content = "n;k\n" + f"1;{early}\n" * 300 + f"2;{late}\n" * 400
    found = values(read(tmp_path, content.encode("cp1252"), None))["k"]
    assert found == expected[:1] * 300 + expected[1:] * 400


def test_rows_within_a_quoted_cell_are_not_rows(tmp_path, small_blocks):
    content = "a,note\n" + "1,ok\n" * 40 + '2,"first\n' + "9,inner\n" * 100 + 'last"\n3,ok\n'
    for extra in range(12):  # so that a block ends just after the quote opens
        found = read(tmp_path, content.replace("1,ok\n", "1,ok\n" * (extra + 1), 1), ["a"])
        assert found["a"].tolist() == [1] * (40 + extra) + [2, 3]


def test_cells_of_several_lines_keep_the_line_numbers(tmp_path, small_blocks):
    table = read(tmp_path, "a,note\n" + '1,"two\n""lines"""\r\n2,one\r\n' * 40, None)
    assert table.index.tolist() == [2 + 3 * k + step for k in range(40) for step in (0, 2)]
    assert values(table) == {"a": [1, 2] * 40, "note": ['two\n"lines"', "one"] * 40}


def test_a_late_number_that_reads_either_way_asks_for_the_flag(tmp_path):
    with pytest.raises(pc.DataError, match=r"'1.200' in row 301 .*--decimal"):
        read(tmp_path, "n;k\n" + "1;2\n" * 300 + "1;1.200\n", None)


def test_long_identifiers_may_begin_late(tmp_path):
    content = "id,a\n" + "1,0.5\n" * 300 + f"{2**60},1\n{2**60 + 1},1\n"
    assert read(tmp_path, content, None)["id"].nunique() == 3


@pytest.mark.parametrize("end", ["\n", "\r\n", "\r"])
def test_blocks_may_end_anywhere(end, tmp_path, small_blocks):
    random = np.random.default_rng(0)
    notes = random.choice(
        ["ok", 'a "b", c', "é" * 150, "x\ny,z\n" * 50], 150, p=[0.85, *[0.05] * 3]
    )
    table = pd.DataFrame({"a": random.normal(size=150), "note": notes, "b": 1.0 * np.arange(150)})
    rows = [table[i : i + 1].to_csv(header=False, index=False)[:-1] for i in range(150)]
    content = end.join(["a,note,b", *rows[:70], "", ",,", "# a note", *rows[70:]])
    found = read(tmp_path, content, None)
    assert values(found) == values(table.assign(note=table["note"].str.strip()))
    assert found.index[-1] == len(content.splitlines()) - notes[-1].count("\n")


@pytest.mark.parametrize(
    ("content", "message"),
    [
        (b'[{"a": 1}]', "is a JSON file"),
        (b"\x89HDF\r\n", "is an HDF5 file"),
        (gzip.compress(b"RDX3\nX\n", mtime=0), "is an R data file"),
        (b"<html><table>", "is a web page"),
    ],
    ids=range(4),
)
def test_another_format_is_named(content, message, tmp_path):
    with pytest.raises(pc.DataError, match=message):
        read(tmp_path, content)


def test_what_unpacks_past_the_limit_is_refused(tmp_path, monkeypatch):
    monkeypatch.setattr("proxcausal.reading.sources.MAX_UNPACKED_BYTES", 1000)
    assert len(read(tmp_path, gzip.compress((CLEAN + "1,2,a\n" * 500).encode()))) == 503
    with pytest.raises(pc.DataError, match="unpacks to over"):
        read(tmp_path, gzip.compress(pd.DataFrame(EXPECTED).to_parquet()))


WRITERS = {
    "xlsx": lambda table, path: table.to_excel(path, startrow=2, index=False),
    "parquet": pd.DataFrame.to_parquet,
    "feather": pd.DataFrame.to_feather,
    "dta": pyreadstat.write_dta,
    "sav": pyreadstat.write_sav,
    "xpt": pyreadstat.write_xport,
}


@pytest.mark.parametrize("suffix", WRITERS)
def test_other_formats(suffix, tmp_path):
    path = tmp_path / f"table.{suffix}"
    WRITERS[suffix](pd.DataFrame(EXPECTED), path)
    assert values(pc.read_table(path, list(EXPECTED))) == EXPECTED
    packed = read(tmp_path, gzip.compress(path.read_bytes()))
    assert values(packed) == EXPECTED
    path.write_bytes(path.read_bytes()[:200])
    with pytest.raises(pc.DataError, match=f"table.{suffix}"):
        pc.read_table(path)


def test_codes_can_be_declared_labels(study, tmp_path):
    table = study.data.assign(site=np.resize(["07", "7", "3"], 300))
    table.to_csv(tmp_path / "table.csv")
    found = fit_table(tmp_path / "table.csv", "linear", covariates="site", categorical="site")
    expected = fit_table(table.astype({"site": "category"}), "linear", covariates="site")
    assert found.predict() == pytest.approx(expected.predict())
