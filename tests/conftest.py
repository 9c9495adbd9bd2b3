from pathlib import Path

import matplotlib
import pytest

import proxcausal as pc

matplotlib.use("agg")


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
