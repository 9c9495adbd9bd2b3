"""Running experiments in parallel, keeping each task's results so that a rerun resumes."""

import io
import json
import multiprocessing
import re
import sys
import warnings
from collections.abc import Callable, Iterator
from concurrent.futures import ProcessPoolExecutor
from pathlib import Path

import joblib
import pandas as pd

from proxcausal._atomic import write_atomically
from proxcausal._errors import DataError, ProxcausalWarning
from proxcausal._progress import silenced, track
from proxcausal._version import __version__
from proxcausal.benchmark import pages
from proxcausal.benchmark.experiment import Experiment, Record, Settings

_Pending = list[tuple[Path, Callable[[], list[Record]]]]


def run_all(
    experiments: dict[str, Experiment],
    settings: Settings,
    out: Path,
    jobs: int | None,
    page: Path | None = None,
) -> bool:
    """Run each experiment, going on past any that lacks its data. True if all ran."""
    complete = True
    for name, experiment in experiments.items():
        label = name + "-quick" * settings.quick
        try:
            summary = run(label, experiment, settings, out, jobs or joblib.cpu_count())
            if page:
                pages.rewrite(page, name, summary)
        except DataError as error:
            print(f"error: {name}: {error}", file=sys.stderr)
            complete = False
        else:
            table = summary.to_string(index=False, na_rep="", float_format="{:.4g}".format)
            print(f"{label}: {experiment.about}\n{table}\n", flush=True)
    return complete


def run(
    label: str, experiment: Experiment, settings: Settings, out: Path, jobs: int
) -> pd.DataFrame:
    parts = out / "parts" / __version__ / label
    try:
        parts.mkdir(parents=True, exist_ok=True)
    except OSError as error:
        raise DataError(f"Cannot write to {str(out)!r}: {error.strerror}.") from error
    tasks = [
        (parts / (re.sub(r"[^\w.]+", "-", key) + ".json"), work)
        for key, work in experiment.tasks(settings)
    ]
    pending = [(path, work) for path, work in tasks if not path.exists()]
    print(f"{label}: {len(pending)} of {len(tasks)} tasks to run", file=sys.stderr)
    for _ in track(
        _alone(pending) if experiment.timed else _shared(pending, jobs), label, len(pending)
    ):
        pass

    records = pd.DataFrame([record for path, _ in tasks for record in json.loads(path.read_text())])
    summary = experiment.summarise(records)
    tidy = records.drop(columns=["at", "curve", "truth"], errors="ignore")
    image = io.BytesIO()
    experiment.draw(records).savefig(image, format="png", dpi=110, metadata={"Software": None})
    write_atomically(out / f"{label}.csv", tidy.to_csv(index=False).encode())
    write_atomically(out / f"{label}-summary.csv", summary.to_csv(index=False).encode())
    write_atomically(out / f"{label}.png", image.getvalue())
    return summary


def _shared(pending: _Pending, jobs: int) -> Iterator[None]:
    threads = max(joblib.cpu_count() // jobs, 1)
    with joblib.parallel_config("loky", inner_max_num_threads=threads):
        parallel = joblib.Parallel(jobs, return_as="generator_unordered", batch_size=1)
        yield from parallel(joblib.delayed(_perform)(*task) for task in pending)


def _alone(pending: _Pending) -> Iterator[None]:
    for task in pending:
        with ProcessPoolExecutor(1, multiprocessing.get_context("spawn")) as pool:
            yield pool.submit(_perform, *task).result()


def _perform(path: Path, work: Callable[[], list[Record]]) -> None:
    with silenced(), warnings.catch_warnings(action="ignore", category=ProxcausalWarning):
        write_atomically(path, json.dumps(work()).encode())
