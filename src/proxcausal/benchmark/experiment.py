"""What an experiment consists of."""

from collections.abc import Callable, Iterable
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import pandas as pd
from matplotlib.figure import Figure

Record = dict[str, Any]
# A key that names the task's results on disk, and the work itself.
Task = tuple[str, Callable[[], list[Record]]]


@dataclass(frozen=True)
class Settings:
    quick: bool = False
    data: Path | None = None
    dsprites: Path | None = None

    def seeds(self, full: int, quick: int = 1) -> range:
        return range(quick if self.quick else full)

    def sizes(self, *full: int, quick: int = 1) -> tuple[int, ...]:
        return full[:quick] if self.quick else full


@dataclass(frozen=True)
class Experiment:
    about: str
    tasks: Callable[[Settings], Iterable[Task]]
    summarise: Callable[[pd.DataFrame], pd.DataFrame]
    draw: Callable[[pd.DataFrame], Figure]
    timed: bool = False  # Timed tasks run one at a time, each in a new process with every core.
