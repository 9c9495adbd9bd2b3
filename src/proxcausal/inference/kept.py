"""The encoded rows that a fit keeps, from which every standard error is worked out.

A small table is kept whole. So is a larger one if its method has few features, or if its rows are
not independent, since a cluster's total needs every row. Of any other table the fit keeps a sample
in which each row stands for 1 / its chance (Horvitz and Thompson 1952). Estimates always come from
all the rows.
"""

from collections.abc import Callable, Iterator
from dataclasses import dataclass, field, replace
from functools import cached_property, partial
from typing import Any

import numpy as np
import pandas as pd

from proxcausal._types import Array, Mask
from proxcausal.features.design import Design
from proxcausal.passes.dataset import LARGE_ABOVE, Dataset
from proxcausal.passes.rows import Rows
from proxcausal.passes.sampling import Clustered, SamplingDesign
from proxcausal.passes.shortcuts import Stakes, Thinning
from proxcausal.passes.sources import Held
from proxcausal.passes.steps import Steps
from proxcausal.study.hashing import uniform

KEPT = "stands for"  # the key in a kept row's points for the rows that it stands for
# What a fit remembers of a large table's rows. A clustered one has no sample to fall back on.
_MOST_NUMBERS, _MOST_CLUSTERED_NUMBERS = 2**25, 2**27
_BLOCK_NUMBERS, _LEAST_BLOCK, _MOST_BLOCK = 2**21, 2048, 32_768
# Of more than `MAX_SEPARATE_CLUSTERS`, this share is still thousands.
_LEAST_CLUSTER_SHARE, _CLUSTER_SALT = 1 / 16, 909


@dataclass(frozen=True)
class KeptRows:
    sample: Rows  # in random order, the pilot first
    whole: Rows | None  # if that is not all: the rest too, or a share of very many clusters
    sampling: SamplingDesign
    rows: int  # of the table
    pilot: int
    effective_rows: float  # Kish's, from the weights
    independent_rows: float  # and from the clusters too
    index: "pd.Index[Any] | None" = None  # the table's, if it was in memory
    data: Dataset | None = field(default=None, compare=False)  # until the fit is saved

    @staticmethod
    def of(
        design: Design, width: int, stakes: Stakes, edit: Callable[[Rows], Rows] | None = None
    ) -> Steps["KeptRows"]:
        """``width`` is how many features a row has, and ``edit`` adds what it alone can give."""
        data, whole = design.data, None
        sample = _standing_for(data.ample, np.array([data.rows / len(data.ample)]))
        if len(sample) < data.rows:
            small = _fits(data.rows, width + data.schema.width, data.sampling)
            chances = None if small else Thinning.by(data, stakes).chances
            share = 1.0 if small else _share_of_clusters(data)
            if isinstance(data.source, Held) and share == 1:
                whole, share = _standing_for(data.source.rows, np.ones(1)), 0.0
            if chances or share:
                summand = partial(_kept, chances, data.pilot.key[-1], share)
                drawn, clusters = yield from data.sums(summand, "Keeping rows")
                sample = Rows.join(drawn).lowest_keys(data.rows) if chances else sample
                whole = Rows.join(clusters) if share else whole
        if edit:
            sample, whole = edit(sample), whole and edit(whole)
        sizes = data.rows, len(data.pilot), data.effective_rows, design.independent_rows
        index = data.names.index() if data.in_memory else None
        return KeptRows(sample, whole, data.sampling, *sizes, index, data)

    @property
    def held(self) -> Rows:
        """The rows behind a covariance."""
        return self.whole or self.sample

    @property
    def has_every_row(self) -> bool:
        return len(self.held) == self.rows

    @property
    def thinned(self) -> "KeptRows":
        """For errors that may be rough. Clusters must stay whole."""
        return replace(self, whole=None) if self.whole and self.sampling.independent else self

    def remembers(self, width: int) -> bool:
        """Whether so many features can be held for every row behind a covariance."""
        return self.whole is None or _fits(len(self.whole), width, self.sampling)

    def blocks(self, width: int, *, sampled: bool = False) -> list[Rows]:
        """Of the rows behind a covariance, or of the sample. If they can, they remember."""
        rows = self.sample if sampled else self.held
        size = int(np.clip(2 ** int(np.log2(_BLOCK_NUMBERS / width)), _LEAST_BLOCK, _MOST_BLOCK))
        if not (sampled or self.remembers(width)):
            return list(_pieces(rows, size))
        if (id(rows), size) not in self._blocks:
            self._blocks[id(rows), size] = list(_pieces(rows, size))
        return self._blocks[id(rows), size]

    @cached_property
    def _blocks(self) -> dict[tuple[int, int], list[Rows]]:
        return {}

    def __getstate__(self) -> dict[str, Any]:
        state = {name: value for name, value in vars(self).items() if name != "_blocks"}
        return state | {"data": None}


def stands_for(rows: Rows) -> Array:
    return rows.points[KEPT][:, 0]


def _standing_for(rows: Rows, counts: Array) -> Rows:
    column = np.broadcast_to(counts, len(rows))[:, None].copy()
    return replace(rows, points=rows.points | {KEPT: column})


def _pieces(rows: Rows, size: int) -> Iterator[Rows]:
    return (rows[start : start + size] for start in range(0, len(rows), size))


def _fits(rows: int, width: int, sampling: SamplingDesign) -> bool:
    most = _MOST_NUMBERS if sampling.independent else _MOST_CLUSTERED_NUMBERS
    return rows <= LARGE_ABOVE or rows * width <= most


def _share_of_clusters(data: Dataset) -> float:
    """How many of a large table's clusters are kept whole."""
    sampling = data.sampling
    if type(sampling) is not Clustered or len(sampling.groups.keys):
        return float(not sampling.independent)
    return float(np.clip(_MOST_NUMBERS / data.rows / data.schema.width, _LEAST_CLUSTER_SHARE, 1))


def _kept(
    chances: Callable[[Rows], tuple[Mask, Array]] | None,
    last_of_pilot: np.uint64,
    share: float,
    rows: Rows,
) -> tuple[list[Rows], list[Rows]]:
    sample, clusters = [], []
    if chances:
        (drawn, chance), in_pilot = chances(rows), rows.key <= last_of_pilot
        counts = 1 / np.where(in_pilot, 1.0, chance)[drawn | in_pilot]
        sample.append(_standing_for(rows[drawn | in_pilot], counts))
    if share:
        drawn = uniform(rows.cluster, _CLUSTER_SALT) < share
        clusters.append(_standing_for(rows[drawn], np.array([1 / share])))
    return sample, clusters
