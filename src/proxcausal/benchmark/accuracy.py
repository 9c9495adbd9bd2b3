"""The tasks of the experiments that measure error against a true curve."""

from collections.abc import Callable, Iterator, Sequence
from functools import partial
from itertools import product
from typing import Any

import numpy as np
from scipy.spatial.distance import pdist

from proxcausal import datasets
from proxcausal.benchmark.experiment import Settings, Task
from proxcausal.benchmark.scoring import Methods, by_name, score
from proxcausal.datasets.designs import STRESS_TESTS
from proxcausal.kernels import ColumnwiseGaussian, Gaussian
from proxcausal.methods.auto import Auto
from proxcausal.methods.treatment_bridge.method import TreatmentBridge

_OURS = by_name("auto treatment-bridge")
_BASELINES = by_name("kpv pmmr knc")
_SCALAR_ONLY = by_name("pkipw")
# The paper gives W a column-wise kernel on the low-dimensional design, and σ² = 3 on two others.
_COLUMNWISE = {"outcome_proxy_kernel": ColumnwiseGaussian()}


def _lineup(extra: Methods, **protocol: Any) -> Methods:
    return {
        **_OURS,
        "published protocol": TreatmentBridge.published(**protocol),
        **_BASELINES,
        **extra,
    }


def _task(
    load: Callable[..., datasets.Study],
    arguments: tuple[Any, ...],
    methods: Methods,
    seed: int,
    givens: Sequence[float | None] = (None,),
    **sources: Any,
) -> Task:
    key = " ".join(map(str, (load.__name__, *arguments, *(k for k in sources if sources[k]))))
    return key, partial(score, partial(load, *arguments, **sources), methods, seed, givens)


def low_dimensional(settings: Settings) -> Iterator[Task]:
    for rows, seed in product(settings.sizes(500, 1000, 2000), settings.seeds(30, 2)):
        yield _task(
            datasets.low_dimensional, (rows, seed), _lineup(_SCALAR_ONLY, **_COLUMNWISE), seed
        )


def dsprites(settings: Settings) -> Iterator[Task]:
    for rows, seed in product(settings.sizes(500, 1000, 2000), settings.seeds(3)):
        methods = _lineup({"published protocol": _on_images})
        yield _task(datasets.dsprites, (rows, seed), methods, seed, archive=settings.dsprites)


def _on_images(study: datasets.Study) -> TreatmentBridge:
    """The authors' setting: in the columns' own units, l² is half the 0.95 quantile of d²."""
    kernels = {}
    for role in ("treatment", "treatment_proxy", "outcome_proxy"):
        squares = pdist(study.data[study.roles[role]].to_numpy()[:500], "sqeuclidean")
        kernels[f"{role}_kernel"] = Gaussian(float(np.sqrt(np.quantile(squares, 0.95) / 2)))
    return TreatmentBridge.published(complexity=3, **kernels)


def abortion(settings: Settings) -> Iterator[Task]:
    for sample in settings.seeds(10):
        yield _task(
            datasets.abortion, (sample,), _lineup(_SCALAR_ONLY), sample, folder=settings.data
        )


def grade_retention(settings: Settings) -> Iterator[Task]:
    methods = _lineup(_SCALAR_ONLY, complexity=3)
    for subject, sample in product(("maths", "reading"), settings.seeds(10)):
        yield _task(
            datasets.grade_retention, (subject, sample), methods, sample, folder=settings.data
        )


def conditional(settings: Settings) -> Iterator[Task]:
    rows, methods = 500 if settings.quick else 2000, _lineup(by_name("oracle"), **_COLUMNWISE)
    for seed in settings.seeds(10):
        yield _task(datasets.low_dimensional, (rows, seed), methods, seed, (-1, -0.5, 0.25, 0.5))


def six_settings(settings: Settings) -> Iterator[Task]:
    methods = _lineup(_SCALAR_ONLY | by_name("oracle"))
    for number, seed in product(range(1, 7), settings.seeds(20)):
        yield _task(datasets.setting, (number, 1000, seed), methods, seed)


def job_corps(settings: Settings) -> Iterator[Task]:
    for number, seed in product(settings.sizes(*range(1, 13), quick=2), settings.seeds(1)):
        yield _task(
            datasets.job_corps, (number, seed), _lineup(_SCALAR_ONLY), seed, folder=settings.data
        )


def job_corps_conditional(settings: Settings) -> Iterator[Task]:
    for number, seed in product(settings.sizes(1, 2, 5, 6), settings.seeds(1)):
        yield _task(
            datasets.job_corps, (number, seed), _lineup({}), seed, (500, 1000), folder=settings.data
        )


def designs(settings: Settings) -> Iterator[Task]:
    methods = _OURS | _BASELINES | by_name("linear")
    sized = {datasets.demand: 1000, datasets.linear_gaussian: 2000}
    sized |= {datasets.with_covariates: 2000, datasets.binary_treatment: 2000}
    for (design, rows), seed in product(sized.items(), settings.seeds(10)):
        yield _task(design, (500 if settings.quick else rows, seed), methods, seed)


def stress(settings: Settings) -> Iterator[Task]:
    methods = _OURS | by_name("knc linear")
    for name, seed in product(STRESS_TESTS, settings.seeds(10)):
        yield _task(
            datasets.stress_test, (name, 500 if settings.quick else 2000, seed), methods, seed
        )


def bandwidth(settings: Settings) -> Iterator[Task]:
    kernels = {"A": "treatment_kernel", "W": "outcome_proxy_kernel", "Z": "treatment_proxy_kernel"}
    methods = {
        f"{role} x {stretch:g}": TreatmentBridge.published(**{name: Gaussian(stretch=stretch)})
        for (role, name), stretch in product(kernels.items(), (0.25, 0.5, 1, 2, 4))
    }
    for seed in settings.seeds(10):
        yield _task(
            datasets.low_dimensional, (500 if settings.quick else 1000, seed), methods, seed
        )


def sample_size(settings: Settings) -> Iterator[Task]:
    sizes = settings.sizes(500, 1000, 2000, 5000, 10_000, 20_000, quick=2)
    for rows, seed in product(sizes, settings.seeds(8)):
        yield _task(datasets.low_dimensional, (rows, seed), _OURS, seed)


def robustness(settings: Settings) -> Iterator[Task]:
    # One bridge is barred from using W, and the other is blinded to Z.
    blind = TreatmentBridge(treatment_proxy_kernel=Gaussian(stretch=1e6))
    methods = {
        "neither crippled": Auto(),
        "outcome bridge crippled": Auto(proxy_variance_cap=1e-12),
        "treatment bridge crippled": Auto(treatment_bridge=blind),
        "both crippled": Auto(proxy_variance_cap=1e-12, treatment_bridge=blind),
    }
    for rows, seed in product(settings.sizes(500, 2000, 8000, 32_000, quick=2), settings.seeds(5)):
        yield _task(datasets.linear_gaussian, (rows, seed), methods, seed)
