"""The migration from format 2 to format 3. Every answer stays as it was, the wrong ones too.

Format 2 kept everyone's means and those given a dose in one table, and scaled the error of the
first to get that of the second.
"""

from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import NDArray

from proxcausal._limits import MAX_COLUMNS
from proxcausal._types import Array
from proxcausal.storage.earlier.model import BEFORE_FORMAT_3

Node = dict[str, Any]
Arrays = dict[str, NDArray[Any]]


def migrate(fit: Node, arrays: Arrays) -> Node:
    """The same fit in format 3. It adds a few small members to ``arrays``."""
    kind = (fit["columns"].get("measure") or {}).get("kind", "number")
    outcome = {"kind": "number" if kind == "amount" else kind}
    # The modifiers' keys are users' names, which could pass for those of a record.
    found: Node = _Migration(arrays).node(fit | {"modifiers": None})
    outcome |= {key: found.get(key) for key in ("follow_up", "survival", "hazard")}
    means = fit["curve"].get("curve", fit["curve"]).get("means")
    pulled = means and "a" not in (means.get("slices") or {})
    faults = {
        "given": pulled and fit["provenance"]["method"] != "unadjusted",
        "where": fit["columns"]["absorbed"],
    }
    outdated = [name for name in BEFORE_FORMAT_3 if faults.get(name, True)]
    return found | {"modifiers": fit.get("modifiers"), "outcome": outcome, "outdated": outdated}


@dataclass(frozen=True)
class _Migration:
    arrays: Arrays

    def node(self, node: Any) -> Any:
        """A record is known by the keys that hold its arrays."""
        if isinstance(node, list):
            return [self.node(each) for each in node]
        if not isinstance(node, dict):
            return node
        new = {key: self.node(each) for key, each in node.items()}
        stored = {
            key for key, each in node.items() if isinstance(each, str) and each in self.arrays
        }
        if {"loadings", "penalties"} <= stored:
            return new | {"cells": self._cells(0)}
        if {"coefficients", "leverage"} <= stored:
            return self._means(new)
        if "mean_factor" in stored:
            means = node["curve"]["means"]
            scaled = [name for name in ("", "a") if name not in (means.get("slices") or {})]
            return new | {"kind": "earlier", "leverage": means["leverage"], "scaled": scaled}
        if "basis" in stored:
            directions = {"directions": self.arrays[node["basis"]].shape[1]}
            slices = {name: each | directions for name, each in new["slices"].items()}
            return new | {"kind": "averaging", "slices": slices}
        if "roots" in stored:
            return new | {"roots": {"": self._add(self.arrays[node["roots"]][None])}}
        return self._sensitivity(new) if "responses" in stored else new

    def _means(self, means: Node) -> Node:
        table = self.arrays[means["coefficients"]]
        given = self._smoother([means["received"]], len(table) - 1)
        overall = {"": self._everyone(table[:1]), "a": means | {"smoother": given}}
        return overall | (means.get("slices") or {})

    def _sensitivity(self, node: Node) -> Node:
        values, covariance = self.arrays[node["values"]], self.arrays[node["covariance"]].copy()
        covariance[0, 0] += node["prior_variance"]
        return node | {
            "curve": node["curve"] | {"coefficients": node["responses"]},
            "slopes": {"": self._everyone(values[1:].reshape(1, -1))},
            "effects": {"": self._add(values[:1])},
            "covariances": {"": self._add(covariance[None, None])},
        }

    def _everyone(self, means: Array) -> Node:
        return {"smoother": self._smoother([], 0), "coefficients": self._add(means)}

    def _smoother(self, blocks: list[Node], rank: int) -> Node:
        if rank > MAX_COLUMNS // 10:
            raise ValueError("far too many features of the dose")
        return {"cells": self._cells(1), "blocks": blocks, "loadings": self._add(np.eye(rank))}

    def _cells(self, count: int) -> Node:
        empty = {"columns": np.empty(0, int), "slopes": np.empty((0, 0)), "offsets": np.empty(0)}
        return {k: self._add(each) for k, each in (empty | {"keys": np.zeros(count, int)}).items()}

    def _add(self, array: NDArray[Any]) -> str:
        self.arrays[name := f"added {len(self.arrays)}"] = array
        return name
