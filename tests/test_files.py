import bz2
import gzip
import io
import lzma
import zipfile

import numpy as np
import pandas as pd
import pyreadstat
import pytest
from support import fit_table

import proxcausal as pc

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
        archive.writestr("table.csv", content)
    return buffer.getvalue()


VARIANTS = {
    "clean": CLEAN,
    **{
        name: CLEAN.encode(name)
        for name in ("utf-8-sig", "utf-16", "utf-16-be", "utf-32", "cp1252")
    },
    **{module.__name__: module.compress(CLEAN.encode()) for module in (gzip, bz2, lzma)},
    "zip": zipped(CLEAN),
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
        (gzip.compress(CLEAN.encode())[:-12], "cannot be decompressed"),
        (CLEAN.encode() * 3 + b"\xe9", "not utf-8 text"),
        (bytes(range(256)), "not utf-8 text"),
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


def test_a_file_over_the_limit_is_refused(tmp_path, monkeypatch):
    monkeypatch.setattr("proxcausal.reading.files.MAX_TEXT_BYTES", 1000)
    for content in (CLEAN * 100, gzip.compress(CLEAN.encode() * 100)):
        with pytest.raises(pc.DataError, match="Convert it to Parquet"):
            read(tmp_path, content)


WRITERS = {
    "xlsx": lambda table, path: table.to_excel(path, startrow=2, index=False),
    "parquet": pd.DataFrame.to_parquet,
    "dta": pyreadstat.write_dta,
    "sav": pyreadstat.write_sav,
    "xpt": pyreadstat.write_xport,
}


@pytest.mark.parametrize("suffix", WRITERS)
def test_other_formats(suffix, tmp_path):
    path = tmp_path / f"table.{suffix}"
    WRITERS[suffix](pd.DataFrame(EXPECTED), path)
    assert values(pc.read_table(path, list(EXPECTED))) == EXPECTED
    path.write_bytes(path.read_bytes()[:200])
    with pytest.raises(pc.DataError, match=f"table.{suffix}"):
        pc.read_table(path)


def test_value_labels_become_categories(tmp_path):
    labels = {"arm": {1: "placebo", 2: "drug"}, "pain": {0: "none"}}
    table = pd.DataFrame({"arm": [1, 2, 1], "pain": [0, 3, 9]})
    pyreadstat.write_sav(table, tmp_path / "table.sav", variable_value_labels=labels)
    found = pc.read_table(tmp_path / "table.sav")
    assert values(found) == {"arm": ["placebo", "drug", "placebo"], "pain": [0, 3, 9]}


def test_the_sheet_is_found_or_asked_for(tmp_path):
    path = tmp_path / "book.xlsx"
    with pd.ExcelWriter(path) as book:
        pd.DataFrame({"note": ["hello"], "by": ["lab"]}).to_excel(book, sheet_name="About")
        for number in (1, 2):
            pd.DataFrame({"dose": [number + 0.234], f"only{number}": [0]}).to_excel(
                book, sheet_name=f"S{number}"
            )
    assert pc.read_table(path, ["dose", "only2"])["dose"].item() == 2.234
    assert pc.read_table(path, ["dose"], sheet="S1")["dose"].item() == 1.234
    with pytest.raises(pc.DataError, match="--sheet"):
        pc.read_table(path, ["dose"])


def test_codes_can_be_declared_labels(study, tmp_path):
    table = study.data.assign(site=np.resize(["07", "7", "3"], 300))
    table.to_csv(tmp_path / "table.csv")
    found = fit_table(tmp_path / "table.csv", "linear", covariates="site", categorical="site")
    expected = fit_table(table.astype({"site": "category"}), "linear", covariates="site")
    assert found.predict() == pytest.approx(expected.predict())
