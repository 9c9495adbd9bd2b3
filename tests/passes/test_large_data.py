"""Streams, partitions and clusters give the answer of one table in memory."""

import os
import pickle
import signal
import tracemalloc

import dask.dataframe as dd
import numpy as np
import pandas as pd
import pytest
from distributed import Client, LocalCluster
from support import binary_table, fit_table
from threadpoolctl import threadpool_limits

import proxcausal as pc
from proxcausal.cli import main
from proxcausal.reading import delimited, files, tables

AT = [-1.0, 0.0, 1.0]
TABLE = pc.datasets.linear_gaussian(9000).data.assign(
    site=np.repeat(["north", "south", "east"], 3000), family=np.arange(9000) // 2
)
SMALL = pc.Auto(rank=80)


def assert_same(found, expected, at=AT):
    pd.testing.assert_frame_equal(found.curve(at, 1), expected.curve(at, 1), atol=1e-5)
    assert repr(found.diagnostics) == repr(expected.diagnostics)
    pd.testing.assert_frame_equal(found.sensitivity(1, 0), expected.sensitivity(1, 0), atol=1e-5)


@pytest.fixture
def streamed(tmp_path, monkeypatch):
    monkeypatch.setattr(files, "_STREAMED_ABOVE", 0)
    monkeypatch.setattr(tables, "CELLS_PER_PART", 24_000)
    return tmp_path / "table.parquet"


@pytest.fixture(scope="module")
def client():
    options = {"host": "127.0.0.1", "dashboard_address": None, "silence_logs": 50}
    with (
        LocalCluster(n_workers=2, threads_per_worker=1, **options) as cluster,
        Client(cluster) as it,
    ):
        yield it


@pytest.mark.parametrize(
    "method",
    [SMALL, pc.KPV(rank=80), pc.PMMR(rank=80), "linear"],
    ids=lambda m: getattr(m, "name", m),
)
def test_a_parquet_stream(method, streamed):
    TABLE.to_parquet(streamed)
    options = {"covariates": "site", "cluster": "family"}
    assert_same(fit_table(streamed, method, **options), fit_table(TABLE, method, **options))


def test_a_csv_stream(streamed, monkeypatch):
    monkeypatch.setattr(delimited, "BLOCK_BYTES", 2**18)
    path, options = streamed.with_suffix(".csv.gz"), {"covariates": "site", "cluster": "family"}
    TABLE.to_csv(path, compression={"method": "gzip", "compresslevel": 1})
    opened = files.open_table(files.DataFile(path), ["a"], files.Uses(), stream=True)
    assert opened.parts > 2
    assert_same(fit_table(path, "linear", **options), fit_table(TABLE, "linear", **options))
    TABLE.assign(w=TABLE["w"].mask(TABLE.index == 8123)).to_csv(path := path.with_suffix(""))
    with pytest.raises(pc.DataError, match="column 'w', row at line 8125"):
        fit_table(path, "linear")
    assert fit_table(path, "linear", weights=TABLE["a"] ** 2, missing="drop").rows == len(TABLE) - 1


def test_a_column_kept_in_folder_names(streamed):
    TABLE.to_parquet(streamed, partition_cols=["site"])
    assert_same(*(fit_table(source, "linear", covariates="site") for source in (streamed, TABLE)))


def test_a_discrete_stream(streamed):
    table = binary_table(6000)
    table.to_parquet(streamed)
    assert_same(fit_table(streamed, "discrete"), fit_table(table, "discrete"), [0, 1])


def test_rows_beyond_the_pilot_count():
    table = pc.datasets.linear_gaussian(100_000).data
    curve = fit_table(table, SMALL).curve(AT)
    pilot_sized = fit_table(table.head(4096), SMALL).curve(AT)
    assert (curve["std_error"] < pilot_sized["std_error"] / 2).all()
    assert curve["estimate"].to_numpy() == pytest.approx(np.sin(AT), abs=0.04)


def test_memory_does_not_grow_with_a_stream(streamed):
    peaks = []
    for rows in (34_000, 102_000):  # Both are large enough to be sampled.
        pc.datasets.linear_gaussian(rows).data.to_parquet(streamed)
        tracemalloc.start()
        fit_table(streamed, SMALL)
        peaks.append(tracemalloc.get_traced_memory()[1])
        tracemalloc.stop()
    assert peaks[1] < 1.1 * peaks[0]


def test_a_file_that_changes_is_noticed_but_a_pickle_needs_no_file(streamed):
    TABLE.to_parquet(streamed)
    waiting, packed = fit_table(streamed, "linear"), pickle.dumps(fit_table(streamed, "linear"))
    TABLE.head(5000).to_parquet(streamed)
    with pytest.raises(pc.DataError, match="has changed"):
        waiting.curve()
    assert_same(pickle.loads(packed), fit_table(TABLE, "linear"))


def test_after_the_diagnostics_a_report_needs_no_file(streamed, tmp_path, unrendered):
    TABLE.to_parquet(streamed)
    fit = fit_table(streamed, "linear")
    assert fit.diagnostics.trust == "ok"
    streamed.unlink()
    fit.report(tmp_path / "report.html")
    assert "<h2>Sensitivity" in (tmp_path / "report.html").read_text()


def test_a_gap_deep_in_a_stream_names_its_row(streamed):
    TABLE.assign(w=TABLE["w"].mask(TABLE.index == 8123)).to_parquet(streamed)
    with pytest.raises(pc.DataError, match="'w', row 8123"):
        fit_table(streamed)


def test_a_dask_cluster_whatever_the_partitions(client):
    expected = fit_table(TABLE, SMALL, covariates="site")
    rows = [TABLE.assign(y=1e6), TABLE.sample(frac=1, random_state=0)]
    frame = dd.from_pandas(pd.concat(rows, ignore_index=True), npartitions=3)
    assert_same(fit_table(frame[frame["y"] < 1e6], SMALL, covariates="site"), expected)


def test_faults_are_named_alike_in_memory_in_a_stream_and_on_dask(client, streamed):
    random = np.random.default_rng(7)
    table = TABLE.assign(
        z2=TABLE["u"] + random.normal(size=9000), weight=random.gamma(9, size=9000)
    )
    table = table.assign(
        y=table["y"] + table["z2"],
        a=table["a"].mask(table["site"] == "east", table["a"].abs() + 1),
        w=table["w"].mask(table.index == 8123, 9999),
    )
    table.to_parquet(streamed)
    roles = {"treatment_proxy": ["z", "z2"], "modifiers": "site"}
    options = roles | {"weights": "weight", "cluster": "family"}
    expected = fit_table(table, "linear", **options)
    for words in ("'z2'", "'site' is 'east'", "row 8123, where 'w' is 9999"):
        assert any(words in each.message for each in expected.diagnostics.findings if each.concern)
    for source in (streamed, dd.from_pandas(table, npartitions=2)):
        found = fit_table(source, "linear", **options)
        assert_same(found, expected)
        pd.testing.assert_frame_equal(found.effects(by="site"), expected.effects(by="site"))


def test_threads_do_not_change_the_answer():
    with threadpool_limits(2):
        threaded = fit_table(TABLE, "linear").curve(AT)
    with threadpool_limits(1):
        pd.testing.assert_frame_equal(fit_table(TABLE, "linear").curve(AT), threaded, rtol=1e-12)


def test_a_fit_survives_the_loss_of_a_worker(client, tmp_path):
    reads = tmp_path / "reads"

    def die_once(part):
        with reads.open("a") as log:
            log.write(".")
        if reads.stat().st_size > 14:
            try:
                (tmp_path / "died").touch(exist_ok=False)
            except FileExistsError:
                return part
            os.kill(os.getpid(), signal.SIGTERM)
        return part

    frame = dd.from_pandas(TABLE, npartitions=4)
    found = fit_table(frame.map_partitions(die_once, meta=frame._meta), SMALL)
    assert (tmp_path / "died").exists()
    assert found.predict(AT) == pytest.approx(fit_table(TABLE, SMALL).predict(AT), abs=1e-6)


def test_the_scheduler_flag(client, tmp_path, monkeypatch):
    dd.from_pandas(TABLE, npartitions=3).to_parquet(tmp_path / "parts")
    line = (
        f"proxcausal estimate {tmp_path}/parts --treatment a --outcome y --treatment-proxy z "
        f"--outcome-proxy w --method linear --scheduler {client.scheduler.address} --at=-1,0,1 "
        f"--out {tmp_path}/curve.csv"
    )
    monkeypatch.setattr("sys.argv", line.split())
    with pytest.raises(SystemExit, match="0"):
        main()
    pd.testing.assert_frame_equal(
        pd.read_csv(tmp_path / "curve.csv"), fit_table(TABLE, "linear").curve(AT)
    )
