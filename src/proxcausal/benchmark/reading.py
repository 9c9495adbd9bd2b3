"""The time and memory that `read_table` takes, against `pandas.read_csv` on the same file."""

import json
import subprocess
import sys
import tempfile
from collections.abc import Callable, Iterator
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from proxcausal._read_table import read_table
from proxcausal.benchmark.experiment import Record, Settings, Task
from proxcausal.benchmark.meters import measure

_REPEATS = 3


def _numbers(rows: int, columns: int) -> pd.DataFrame:
    return pd.DataFrame(np.random.default_rng(0).standard_normal((rows, columns))).add_prefix("x")


def _mixed(rows: int) -> pd.DataFrame:
    """As a study's file is: rounded numbers with gaps, counts, and labels that need quotes."""
    table = _numbers(rows, 6).round(3)
    table["x0"] = table["x0"].mask(table["x1"] > 1.5)
    table["id"], table["age"] = np.arange(rows), np.arange(rows) % 80
    table["arm"] = np.where(table["x2"] > 0, "drug", "placebo")
    return table.assign(site=np.array(["Leeds, UK", "Malmö", "York"])[np.arange(rows) % 3])


# The table for so many rows, and how both programs are to write and read it.
_FILES: dict[str, tuple[Callable[[int], pd.DataFrame], dict[str, Any]]] = {
    "long": (partial(_numbers, columns=10), {}),
    "wide": (lambda rows: _numbers(rows // 500, 4096), {}),
    "mixed": (_mixed, {}),
    "decimal commas": (_mixed, {"sep": ";", "decimal": ","}),
}


def reading_tasks(settings: Settings) -> Iterator[Task]:
    for name in _FILES:
        yield name, partial(_compare, name, 50_000 if settings.quick else 1_000_000)


def _compare(name: str, rows: int) -> list[Record]:
    make, style = _FILES[name]
    with tempfile.TemporaryDirectory() as folder:
        table, path = make(rows), Path(folder) / "table.csv"
        table.to_csv(path, index=False, **style)
        runs = [
            [_apart(each, name, path) for each in ("read_table", "pandas")] for _ in range(_REPEATS)
        ]
        megabytes = path.stat().st_size / 1e6
    ours, theirs = np.min(runs, axis=0)
    record = {"study": name, "rows": len(table), "columns": table.shape[1], "file_mb": megabytes}
    record |= dict(zip(("seconds", "added_mb"), ours.tolist(), strict=True))
    return [
        record
        | dict(
            zip(("time_over_pandas", "memory_over_pandas"), (ours / theirs).tolist(), strict=True)
        )
    ]


def _apart(reader: str, name: str, path: Path) -> list[float]:
    """In a new process, since one that has freed memory may keep it."""
    command = [sys.executable, "-m", __name__, reader, name, str(path)]
    figures: list[float] = json.loads(
        subprocess.run(command, capture_output=True, check=True).stdout
    )
    return figures


def _read(reader: str, name: str, path: str) -> list[float]:
    """Seconds, and the megabytes that reading added at its peak. Only pandas is told the style."""
    read = read_table if reader == "read_table" else partial(pd.read_csv, **_FILES[name][1])
    before = measure(lambda: None)[1]
    seconds, peak = measure(partial(read, path))
    return [seconds, peak - before]


if __name__ == "__main__":
    print(json.dumps(_read(*sys.argv[1:])))
