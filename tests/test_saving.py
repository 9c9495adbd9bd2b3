import json
import pickle
import zipfile
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from support import METHODS, binary_table, fit_table

import proxcausal as pc

KEPT = Path(__file__).parent / "fixtures" / "saved"


@pytest.mark.parametrize("method", METHODS)
def test_a_loaded_or_unpickled_fit_is_identical(method, tmp_path):
    continuous = pc.datasets.with_covariates(80).data
    fit = (
        fit_table(binary_table(), method)
        if method == "discrete"
        else fit_table(continuous, method, covariates="x1")
    )
    unpickled = pickle.loads(pickle.dumps(fit))
    fit.save(tmp_path / "fit.pcz")
    loaded, given = pc.load(tmp_path / "fit.pcz"), None if method == "pkipw" else 1
    pd.testing.assert_frame_equal(
        loaded.curve(given=given), fit.curve(given=given), check_exact=True
    )
    pd.testing.assert_frame_equal(unpickled.curve(), fit.curve())
    for name, each in (("before", fit), ("after", loaded)):
        each.report(tmp_path / name)
    assert (tmp_path / "before").read_bytes() == (tmp_path / "after").read_bytes()


@pytest.mark.parametrize("method", METHODS)
@pytest.mark.parametrize("version", ["v1"])
def test_fits_saved_by_earlier_releases_still_open(version, method, tmp_path):
    """These files are a promise. Add a folder for a new format; never write an old one again."""
    expected = json.loads((KEPT / version / "expected.json").read_text())[method]
    fit = pc.load(KEPT / version / f"{method}.pcz")
    for curve in expected["curves"]:
        found = fit.curve(curve["at"], curve["given"])
        for column in ("estimate", "std_error"):
            assert found[column].to_numpy() == pytest.approx(curve[column], rel=1e-5)
    assert fit.diagnostics.unadjusted_gap == pytest.approx(expected["unadjusted_gap"], abs=1e-6)
    fit.report(tmp_path / "report.html")
    assert method in (tmp_path / "report.html").read_text()


def rewrite(path, name, change):
    with zipfile.ZipFile(path) as archive:
        members = {member: archive.read(member) for member in archive.namelist()}
    with zipfile.ZipFile(path, "w") as archive:
        for member, content in members.items():
            archive.writestr(member, change(content) if member == name else content)


def flip(path):
    content = bytearray(path.read_bytes())
    content[len(content) // 2] ^= 0xFF
    path.write_bytes(content)


DAMAGE = {
    "cut short": (lambda path: path.write_bytes(path.read_bytes()[:5000]), "damaged"),
    "one byte": (flip, "damaged"),
    "a pickle": (
        lambda path: rewrite(path, "0.npy", lambda _: pickle.dumps(np.ones(1))),
        "damaged",
    ),
    "unknown record": (
        lambda path: rewrite(
            path, "fit.json", lambda text: text.replace(b'"gram", "f', b'"eval", "f')
        ),
        "damaged",
    ),
    "newer": (
        lambda path: rewrite(
            path, "fit.json", lambda text: text.replace(b'"version": 1', b'"version": 99')
        ),
        "version 99.*Upgrade",
    ),
    "absent": (Path.unlink, "Cannot read"),
}


@pytest.mark.parametrize("kind", DAMAGE)
def test_a_bad_file_gets_a_clear_error(kind, fit, tmp_path):
    spoil, message = DAMAGE[kind]
    fit.save(tmp_path / "fit.pcz")
    spoil(tmp_path / "fit.pcz")
    with pytest.raises(pc.DataError, match=message):
        pc.load(tmp_path / "fit.pcz")


@pytest.mark.parametrize("write", [pc.Fit.save, pc.Fit.report])
def test_an_interrupted_write_leaves_the_old_file(write, fit, tmp_path, monkeypatch):
    def interrupt(_):
        raise KeyboardInterrupt

    (tmp_path / "old").write_text("whole")
    monkeypatch.setattr("os.fsync", interrupt)
    with pytest.raises(KeyboardInterrupt):
        write(fit, tmp_path / "old")
    assert [path.read_text() for path in tmp_path.iterdir()] == ["whole"]
