import gc
from pathlib import Path

import matplotlib
import pytest
from threadpoolctl import threadpool_limits

import proxcausal as pc
import proxcausal.features.nystrom  # SciPy's BLAS must be loaded before it can be limited.
from proxcausal.cli import main

matplotlib.use("agg")


def pytest_collection_finish():
    gc.freeze()  # The collector would otherwise walk every imported library again and again.


@pytest.fixture(scope="session", autouse=True)
def _one_core_a_worker(worker_id):
    """Parallel workers would otherwise fight over the cores."""
    with threadpool_limits(None if worker_id == "master" else 1):
        yield


@pytest.fixture(scope="session")
def public_data():
    folder = Path(__file__).parents[2] / "shared" / "data"
    if not folder.is_dir():
        pytest.skip("the public data sets are not in ../shared/data")
    return folder


@pytest.fixture(scope="session")
def study():
    return pc.datasets.linear_gaussian(300)


@pytest.fixture(scope="session")
def fit(study):
    return pc.estimate(study.data, **study.roles)


@pytest.fixture
def unrendered(monkeypatch):
    """Reports still make their plots, but skip the slow step of turning them into pictures."""
    monkeypatch.setattr("proxcausal.views.html.image", lambda figure, kind: b"")


@pytest.fixture
def command(monkeypatch, capsys):
    """Runs a command line that must succeed, and gives what it printed."""

    def run(words):
        monkeypatch.setattr("sys.argv", ["proxcausal", *words.split()])
        with pytest.raises(SystemExit) as ended:
            main()
        printed = capsys.readouterr()
        assert not ended.value.code, printed.err
        return printed.out

    return run
