"""The saved form of a fit: a ZIP of one JSON tree and plain arrays. See docs/saved-fits.md."""

import io
import json
import os
import zipfile
import zlib
from dataclasses import fields
from pathlib import Path
from typing import Any, TypeVar

import numpy as np

from proxcausal._atomic import write_atomically
from proxcausal._errors import DataError
from proxcausal._limits import require_memory
from proxcausal.data.encoding import Column, Encoding, Schema
from proxcausal.data.roles import Roles
from proxcausal.inference.overlap import Overlap
from proxcausal.inference.strength import Strength
from proxcausal.kernels.features import Features
from proxcausal.kernels.gram import Axes, Factor, Gram
from proxcausal.methods.auto import Corrected
from proxcausal.methods.bridge_curve import Bridge, BridgeCurve
from proxcausal.methods.discrete import LevelTable
from proxcausal.methods.pkipw import WeightedMeans, Window
from proxcausal.regression.penalty import Penalty
from proxcausal.regression.products import ProductBasis
from proxcausal.regression.spread import Spread, Unspanned, Wobble
from proxcausal.regression.surface import Population, Surface, Terms
from proxcausal.results.records import Comparison, Complete, Doses, Fitted, Provenance

T = TypeVar("T")

FORMAT = "proxcausal-fit"
VERSION = 1
_MANIFEST = "fit.json"

# These names, and the classes' field names, are the format. Nothing else is ever built on loading.
_RECORDS: dict[str, type] = {
    "axes": Axes,
    "bridge": Bridge,
    "bridge-curve": BridgeCurve,
    "column": Column,
    "comparison": Comparison,
    "complete": Complete,
    "corrected": Corrected,
    "doses": Doses,
    "encoding": Encoding,
    "factor": Factor,
    "features": Features,
    "fitted": Fitted,
    "gram": Gram,
    "level-table": LevelTable,
    "overlap": Overlap,
    "penalty": Penalty,
    "population": Population,
    "product-basis": ProductBasis,
    "provenance": Provenance,
    "roles": Roles,
    "schema": Schema,
    "spread": Spread,
    "strength": Strength,
    "surface": Surface,
    "terms": Terms,
    "unspanned": Unspanned,
    "weighted-means": WeightedMeans,
    "window": Window,
    "wobble": Wobble,
}
_NAMES = {record: name for name, record in _RECORDS.items()}
_DAMAGE = (
    zipfile.BadZipFile,
    zlib.error,
    EOFError,
    LookupError,
    NotImplementedError,
    RuntimeError,
    TypeError,
    ValueError,
)


def save(complete: Complete, path: str | os.PathLike[str]) -> None:
    tree, arrays = _flatten(complete)
    members = {_MANIFEST: json.dumps({"format": FORMAT, "version": VERSION, "fit": tree}).encode()}
    for number, array in enumerate(arrays):
        content = io.BytesIO()
        np.save(content, array, allow_pickle=False)
        members[f"{number}.npy"] = content.getvalue()
    buffer = io.BytesIO()
    with zipfile.ZipFile(buffer, "w") as archive:
        for name, member in members.items():
            archive.writestr(zipfile.ZipInfo(name), member, zipfile.ZIP_DEFLATED, compresslevel=1)
    write_atomically(path, buffer.getvalue())


def load(path: str | os.PathLike[str]) -> Complete:
    name = repr(str(path))
    try:
        with zipfile.ZipFile(Path(path).expanduser()) as archive:
            return _read(archive, name)
    except DataError:
        raise
    except OSError as error:
        raise DataError(f"Cannot read {name}: {error.strerror or error}.") from error
    except _DAMAGE as error:
        raise DataError(
            f"{name} is damaged, or is not a saved fit ({error}). Restore it, or fit again."
        ) from error


def _read(archive: zipfile.ZipFile, name: str) -> Complete:
    members = archive.infolist()
    require_memory(sum(member.file_size for member in members), name, "It may be damaged.")
    manifest = json.loads(archive.read(_MANIFEST))
    if manifest["format"] != FORMAT:
        raise ValueError("another format")
    if manifest["version"] > VERSION:
        raise DataError(
            f"{name} has format version {manifest['version']}, newer than the {VERSION} that this "
            "release reads. Upgrade proxcausal."
        )
    contents = (io.BytesIO(archive.read(f"{number}.npy")) for number in range(len(members) - 1))
    complete = _build(manifest["fit"], [np.load(each, allow_pickle=False) for each in contents])
    if not isinstance(complete, Complete):
        raise ValueError("no fit inside")
    return complete


def as_saved(value: T) -> T:
    """The value as loading would rebuild it, so that a loaded fit agrees to the last bit."""
    rebuilt: T = _build(*_flatten(value))
    return rebuilt


def _flatten(root: Any) -> tuple[Any, list[Any]]:
    arrays: list[Any] = []
    numbers: dict[int, int] = {}

    def visit(value: Any) -> Any:
        if isinstance(value, np.generic):
            return value.item()
        if isinstance(value, np.ndarray):
            if numbers.setdefault(id(value), len(arrays)) == len(arrays):
                arrays.append(np.ascontiguousarray(value))
            return {"array": numbers[id(value)]}
        if isinstance(value, tuple):
            return [visit(item) for item in value]
        if isinstance(value, dict):
            return {"map": {key: visit(item) for key, item in value.items()}}
        if value is None or isinstance(value, str | int | float):
            return value
        parts = {field.name: visit(getattr(value, field.name)) for field in fields(value)}
        return {"record": _NAMES[type(value)], "fields": parts}

    return visit(root), arrays


def _build(node: Any, arrays: list[Any]) -> Any:
    if isinstance(node, list):
        return tuple(_build(item, arrays) for item in node)
    if not isinstance(node, dict):
        return node
    if "array" in node:
        return arrays[node["array"]]
    parts = node["map" if "map" in node else "fields"]
    built = {key: _build(parts[key], arrays) for key in parts}
    return built if "map" in node else _RECORDS[node["record"]](**built)
