import hashlib
import threading
import zipfile
from functools import partial
from http.server import SimpleHTTPRequestHandler, ThreadingHTTPServer

import numpy as np
import pytest
from numpy.lib import format as npy
from support import fit_study

import proxcausal as pc
from proxcausal import datasets
from proxcausal.benchmark.catalogue import EXPERIMENTS
from proxcausal.benchmark.experiment import Settings
from proxcausal.benchmark.scoring import middle_half
from proxcausal.datasets import download, sprites


def test_the_low_dimensional_truth_is_the_mean_over_the_confounders():
    study = datasets.low_dimensional(200_000)
    u = (study.data["u1"] + study.data["u2"]).to_numpy()
    near = (study.data["a"] - 0.5).abs().to_numpy() < 0.1
    outcomes = 3 * np.cos(2 * (0.3 * u + 0.2) + 1.5 * study.at[::20, None])
    assert study.truth[::20] == pytest.approx(outcomes.mean(axis=1), abs=0.015)
    assert study.conditional_truth(0.5)[::20] == pytest.approx(
        outcomes[:, near].mean(axis=1), abs=0.04
    )


DESIGNS = {
    **{f"setting {number}": partial(datasets.setting, number) for number in range(1, 7)},
    "linear-Gaussian": datasets.linear_gaussian,
    "binary": datasets.binary_treatment,
    **{name: partial(datasets.stress_test, name) for name in ("binary outcome", "varying effect")},
}


@pytest.mark.parametrize("name", DESIGNS)
def test_an_oracle_finds_the_stated_truth(name):
    study = DESIGNS[name](rows=8000)
    found = fit_study(study, pc.Backdoor(rank=150), covariates="u").predict(study.at)
    assert np.median(np.abs(found - study.truth)) < 0.03 * study.data["y"].std()


def test_the_demand_truth_is_the_mean_over_units():
    study = datasets.demand(200_000)
    w, dose = study.data["w"].to_numpy(), study.at[:, None]
    sales = dose * np.minimum(np.exp((w - dose) / 10), 5) - 5 * (w - 45) / 7
    assert study.truth == pytest.approx(sales.mean(axis=1), rel=0.005)


def test_the_redrawn_hearts():
    study = datasets.dsprites(50)
    assert (study.name, study.at.shape) == ("dSprites, redrawn", (588, 4096))
    w = study.data[study.roles["outcome_proxy"]].to_numpy().reshape(50, 64, 64) > 0.5
    heights = w.sum(axis=2) @ np.arange(64) / w.sum(axis=(1, 2))
    assert np.ptp(heights - study.data["u"] * 32 / 31) < 0.5


def test_the_original_archive_is_read_without_unpickling(tmp_path, monkeypatch):
    monkeypatch.setattr(sprites, "_FACTORS", (2, 2, 2, 2))
    images = np.arange(48, dtype=np.uint8)[:, None, None] * np.ones((64, 64), np.uint8)
    with zipfile.ZipFile(tmp_path / "sprites.npz", "w", zipfile.ZIP_DEFLATED) as archive:
        archive.writestr("metadata.npy", b"would fail if it were loaded")
        with archive.open("imgs.npy", "w") as member:
            npy.write_array(member, images)
    found = sprites._read_hearts(
        tmp_path / "sprites.npz", np.array([[1, 0, 1, 1], [0, 0, 0, 0], [1, 0, 1, 1]])
    )
    assert found[:, 0].tolist() == [43, 32, 43]
    with pytest.raises(pc.DataError, match="dSprites archive"):
        sprites._read_hearts(tmp_path / "absent.npz", np.zeros((1, 4), int))


def test_public_data_has_its_published_shape_and_checksums(public_data):
    assert datasets.abortion(9, public_data).data.shape == (1500, 6)
    assert datasets.grade_retention("reading", 9, public_data / "deaner").data.shape == (3000, 9)
    for setting, widths in ((2, (65, 20)), (11, (65, 65))):
        study = datasets.job_corps(setting, folder=public_data)
        assert (len(study.data), len(study.confounders)) == (2913, 65)
        assert (len(study.roles["treatment_proxy"]), len(study.roles["outcome_proxy"])) == widths
    for name, digest in download.checksums().items():
        if not name.endswith((".RData", ".zip")):  # The folder holds extracts of those.
            assert hashlib.sha256((public_data / name).read_bytes()).hexdigest() == digest


@pytest.mark.parametrize(
    ("load", "rows", "answer"),
    [
        (partial(datasets.lalonde, "cps"), 16_177, 1794.34),
        (partial(datasets.lalonde, "psid"), 2675, 1794.34),
        (datasets.lottery, 496, 0),
        (datasets.light_tunnel, 2000, -17.736),
        (partial(datasets.star, 1), 1187, 2.2937),
    ],
)
def test_the_default_covers_the_answers_of_real_studies(load, rows, answer, public_data):
    study = load(folder=public_data)
    given, (low, high) = 1 if study.truth is None else None, middle_half(study)
    truth = study.conditional_truth(1) if given else study.truth
    assert (len(study.data), truth[high] - truth[low]) == pytest.approx((rows, answer), rel=1e-4)
    found, plain = (
        fit_study(study, method).effect(study.at[high], study.at[low], given)
        for method in ("auto", "unadjusted")
    )
    assert found.lower < answer < found.upper
    assert not plain.lower < answer < plain.upper


def test_a_real_study_refuses_what_it_does_not_have(public_data):
    with pytest.raises(pc.DataError, match='"cps" or "psid"'):
        datasets.lalonde("nsw", public_data)
    with pytest.raises(pc.DataError, match="only for the trainees"):
        datasets.lalonde("psid", public_data).conditional_truth(0)
    with pytest.raises(pc.DataError, match="rows must be from 1 to"):
        datasets.light_tunnel(9000, folder=public_data)


def test_a_download_happens_once_and_is_checked(tmp_path, monkeypatch):
    monkeypatch.setattr("pooch.os_cache", lambda name: tmp_path / "cache")
    monkeypatch.setenv("no_proxy", "127.0.0.1")
    (tmp_path / "served.csv").write_bytes(b"a,b")
    digest = hashlib.sha256(b"a,b").hexdigest()
    with ThreadingHTTPServer(
        ("127.0.0.1", 0), partial(SimpleHTTPRequestHandler, directory=tmp_path)
    ) as server:
        threading.Thread(target=server.serve_forever, daemon=True).start()
        url = f"http://127.0.0.1:{server.server_port}/served.csv"
        try:
            with pytest.raises(pc.DataError, match="checksum is wrong"):
                download.download(url, "0" * 64, "set/served.csv")
            assert download.download(url, digest, "set/served.csv").read_bytes() == b"a,b"
            (tmp_path / "served.csv").unlink()
            assert download.download(url, digest, "set/served.csv").read_bytes() == b"a,b"
            with pytest.raises(pc.DataError, match=r"put it at .*other\.csv"):
                download.download(url, digest, "set/other.csv")
        finally:
            server.shutdown()


@pytest.mark.parametrize("name", EXPERIMENTS)
def test_each_benchmark_task_has_a_key_of_its_own(name):
    quick, full = (
        [key for key, _ in EXPERIMENTS[name].tasks(Settings(mode))] for mode in (True, False)
    )
    assert len(set(full)) == len(full) >= len(quick) > 0
