import numpy as np
import pytest
from literal import ridge
from scipy import special
from scipy.spatial.distance import cdist, pdist
from support import fit_study

import proxcausal as pc
from proxcausal.features.kernels import KernelFunction
from proxcausal.features.lengths import median_length
from proxcausal.features.nystrom import Features
from proxcausal.kernels import Categorical, ColumnwiseGaussian, Gaussian, Linear, Matern

RANDOM = np.random.default_rng(0)
DOSES = np.column_stack([RANDOM.normal(5, 3, 80), RANDOM.exponential(size=80), np.arange(80) % 3])
OUTCOME = np.sin(DOSES).sum(axis=1)
STANDARD = (DOSES - DOSES.mean(axis=0)) / DOSES.std(axis=0)


def median_gaussian(values):
    return np.exp(-cdist(values, values, "sqeuclidean") / np.median(pdist(values, "sqeuclidean")))


def matern(nu, length):
    scaled = np.maximum(np.sqrt(2 * nu) * cdist(DOSES, DOSES) / length, 1e-12)
    return 2 ** (1 - nu) / special.gamma(nu) * scaled**nu * special.kv(nu, scaled)


FIRST, SECOND = median_gaussian(STANDARD[:, :1]), median_gaussian(STANDARD[:, 1:2])
SAME = (DOSES[:, 2:] == DOSES[:, 2]).astype(float)
CASES = [
    (Gaussian(), median_gaussian(STANDARD)),
    (Gaussian(stretch=2), median_gaussian(STANDARD) ** 0.25),
    (Gaussian(length=2), np.exp(-cdist(DOSES, DOSES, "sqeuclidean") / 8)),
    (ColumnwiseGaussian(columns=[0, 1]), FIRST * SECOND),
    *[(Matern(length=2, nu=nu), matern(nu, 2)) for nu in (0.5, 1.5, 2.5)],
    (Linear(), 1 + STANDARD @ STANDARD.T / 3),
    (Categorical(columns=2), SAME),
    (
        (Gaussian(columns="treatment_0") + Gaussian(columns=1)) * Categorical(columns=[2]),
        (FIRST + SECOND) * SAME,
    ),
]


@pytest.mark.parametrize(("kernel", "gram"), CASES, ids=[repr(kernel)[:40] for kernel, _ in CASES])
def test_each_kernel_gives_its_textbook_regression(kernel, gram):
    method = pc.Unadjusted(lambda1=0.01, treatment_kernel=kernel)
    found = pc.estimate(treatment=DOSES, outcome=OUTCOME, method=method).predict(DOSES)
    expected = OUTCOME.mean() + gram @ ridge(gram, 0.01, OUTCOME - OUTCOME.mean())
    assert found == pytest.approx(expected, abs=1e-6)


@pytest.mark.parametrize("rows", [2, 7, 30, 1001])
def test_the_median_heuristic_is_the_exact_median(rows):
    values = np.random.default_rng(rows).exponential(size=(rows, 2))
    assert median_length(values) ** 2 == pytest.approx(np.median(pdist(values) ** 2) / 2, rel=1e-12)


def test_the_median_heuristic_survives_ties():
    mostly_zero = np.zeros((3000, 1))
    mostly_zero[-3:] = 4.0
    assert median_length(mostly_zero) == pytest.approx(4 / np.sqrt(2))
    assert median_length(mostly_zero[::-1]) == pytest.approx(4 / np.sqrt(2))
    assert median_length(np.zeros((10, 2))) == 1


def test_features_find_a_low_rank_and_respect_a_cap():
    points, gram = (
        {"a": np.random.default_rng(1).normal(size=(500, 1))},
        KernelFunction.of("gaussian", "a", np.ones(1)),
    )
    features = Features.fit(gram, points, 500)
    assert features.rank < 30
    assert features(points) @ features(points).T == pytest.approx(gram(points, points), abs=1e-9)
    assert Features.fit(gram, points, 5)(points) == pytest.approx(
        features.leading(5)(points), abs=1e-9
    )


def test_bad_kernels_are_refused(study):
    with pytest.raises(pc.DataError, match="positive"):
        Gaussian(length=0)
    with pytest.raises(pc.DataError, match="nu must be"):
        Matern(nu=2)
    with pytest.raises(pc.DataError, match="column 'y' is not in its role"):
        fit_study(study, pc.KNC(treatment_kernel=Gaussian(columns="y")))
