"""Shallow boosted trees, by LightGBM, which is loaded only when they are needed."""

from collections.abc import Iterator
from typing import Any

import numpy as np

from proxcausal._errors import DataWarning, warn
from proxcausal._types import Array, Mask
from proxcausal.passes.rows import Rows
from proxcausal.passes.threads import in_threads
from proxcausal.study.hashing import uniform

# Each condition is a column, a threshold, and whether it is exceeded.
Rule = tuple[tuple[int, float, bool], ...]

_TREES, _DEPTH, _ORDER_SALT = 25, 3, 505
_SETTINGS = {
    "objective": "regression",
    "learning_rate": 0.3,
    "max_depth": _DEPTH,
    "num_leaves": 2**_DEPTH,
    "min_data_in_leaf": 20,
    "feature_pre_filter": False,
    "deterministic": True,
    "force_col_wise": True,
    "num_threads": 1,
    "verbosity": -1,
}


def has_trees() -> bool:
    try:
        import lightgbm  # noqa: F401
    except OSError:
        warn(
            "LightGBM found no OpenMP library, so thresholds in the covariates were not looked "
            "for. Install libgomp1 on Linux, or run `brew install libomp` on macOS.",
            DataWarning,
        )
        return False
    return True


class Trees:
    """Boosting on the covariates' ranks.

    LightGBM settles ties by a column's place and direction. So both are first set by the rows'
    keys, which no change of units, signs or order disturbs.
    """

    def __init__(self, rows: Rows) -> None:
        from lightgbm import Dataset

        distinct = [np.unique(each, return_inverse=True) for each in rows.points["x"].T]
        self._values = [values for values, _ in distinct]
        ranks = np.array([places for _, places in distinct], float)
        lean = (ranks - ranks.mean(axis=1, keepdims=True)) @ uniform(rows.key, _ORDER_SALT)
        self._order, self._turned = np.argsort(np.abs(lean), kind="stable"), lean < 0
        ranks = np.where(self._turned[:, None], ranks.max(axis=1, keepdims=True) - ranks, ranks)
        self._ranks = np.ascontiguousarray(ranks[self._order].T)
        self._data = Dataset(self._ranks, np.zeros(len(rows)), weight=rows.weight, params=_SETTINGS)

    def nodes(self, target: Array) -> list[Rule]:
        """Each once, the shortest first."""
        trees = _boost(self._data, target).dump_model()["tree_info"]
        found = (rule for tree in trees for rule in self._below(tree["tree_structure"], ()))
        return sorted(dict.fromkeys(found), key=len)

    def held_out(self, target: Array, first: Mask) -> tuple[Array, Array]:
        """Predictions for the ``first`` rows from the rest and the reverse; each column's gain."""
        predicted, gains = np.empty(len(target)), np.zeros(len(self._order))
        sides = first, ~first
        halves = [(self._data.subset(np.flatnonzero(k).tolist()).construct(), k) for k in sides]
        boosted = in_threads(lambda half: _boost(half[0], target[half[1]]), halves)
        for seen, trees in zip(sides, boosted, strict=True):
            predicted[~seen] = trees.predict(self._ranks[~seen], num_threads=1)
            gains[self._order] += trees.feature_importance("gain")
        return predicted, gains

    def _below(self, node: dict[str, Any], path: Rule) -> Iterator[Rule]:
        if "split_feature" not in node:
            return
        column, rank = int(self._order[node["split_feature"]]), int(node["threshold"])
        values, turned = self._values[column], bool(self._turned[column])
        place = len(values) - 2 - rank if turned else rank
        threshold = float(values[place : place + 2].mean())
        for child, above in (("left_child", turned), ("right_child", not turned)):
            rule = (*path, (column, threshold, above))
            # A rule's later conditions may hold of themselves, wherever the first one does.
            yield from (tuple(sorted(rule[start:])) for start in range(len(rule)))
            yield from self._below(node[child], rule)


def _boost(data: Any, target: Array) -> Any:
    """To the standardised target, rounded so that the last digits of a sum choose no split."""
    from lightgbm import train

    data.set_label((target / max(target.std(), 1e-300)).round(5))
    return train(_SETTINGS, data, _TREES)
