"""Reading an earlier fit, and carrying it unchanged in a file of today's format."""

import json
import re
from dataclasses import replace
from typing import Any

from numpy.typing import NDArray

from proxcausal.model.model import Model
from proxcausal.storage.codecs import Numbers, Store
from proxcausal.storage.earlier import format1, format2, format3
from proxcausal.storage.earlier.model import EarlierModel


def as_carried(manifest: dict[str, Any]) -> dict[str, Any]:
    """A manifest in format 1, 2 or 3, as one in format 4 that carries those fits."""
    version = manifest["version"]
    first = format1.migrate(manifest["fit"]) if version == 1 else manifest["fit"]
    fits = [
        {"earlier": max(version, 2), "fit": tree, "arrays": {k: k for k in member_names(tree)}}
        for tree in (first, *manifest.get("copies", ()))
    ]
    return {"fits": fits, "shared": [], "missing": manifest.get("gaps", {})}


def member_names(tree: Any) -> set[str]:
    return set(re.findall(r'"(\d+\.npy)"', json.dumps(tree)))


def read(node: dict[str, Any], store: Store) -> Model:
    held = {
        k: store.arrays[member] for k, member in node["arrays"].items() if member in store.arrays
    }
    arrays: dict[str, NDArray[Any]] = dict(held)
    tree = format2.migrate(node["fit"], arrays) if node["earlier"] < 3 else node["fit"]
    model: EarlierModel = format3.FIT.read(tree, Store(arrays, []))
    return replace(model, saved=(node, held))


def write(model: Model, store: Store) -> dict[str, Any] | None:
    """None for a fit of this release."""
    if not isinstance(model, EarlierModel):
        return None
    node, held = model.saved
    return {
        **node,
        "arrays": {k: Numbers(each.ndim).write(each, store) for k, each in held.items()},
    }
