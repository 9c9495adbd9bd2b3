"""The container of a saved fit: a ZIP of one JSON document and plain arrays."""

import io
import json
import math
import os
import re
import zipfile
import zlib
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import NDArray

from proxcausal._atomic import write_atomically
from proxcausal._errors import DataError
from proxcausal._limits import require_memory
from proxcausal.model.model import Model
from proxcausal.model.pooling import pooled
from proxcausal.scores.population import EVERYONE, Population
from proxcausal.storage import format1, format2, format3
from proxcausal.storage.codecs import Arrays, MapOf

FORMAT = "proxcausal-fit"
VERSION = 3
_MANIFEST, _LONGEST_MANIFEST = "fit.json", 2**26
# A real fit hardly compresses, but for its few identity matrices.
_MOST_RATIO, _ANY_RATIO_BELOW = 50, 2**29

_DAMAGE = (
    zipfile.BadZipFile,
    zlib.error,
    AttributeError,
    EOFError,
    LookupError,
    NotImplementedError,
    RuntimeError,
    TypeError,
    ValueError,
)


def save(model: Model, path: str | os.PathLike[str]) -> None:
    arrays: Arrays = {}
    first, *rest = (_tree(each, arrays) for each in [k.model for k in model.copies] or [model])
    manifest = {"format": FORMAT, "version": VERSION, "fit": first}
    manifest |= {"copies": rest, "gaps": model.gaps} if rest else {}
    members = {_MANIFEST: json.dumps(manifest).encode()}
    for name, array in arrays.items():
        content = io.BytesIO()
        np.save(content, array, allow_pickle=False)
        members[name] = content.getvalue()
    buffer = io.BytesIO()
    with zipfile.ZipFile(buffer, "w") as archive:
        for name, member in members.items():
            archive.writestr(zipfile.ZipInfo(name), member, zipfile.ZIP_DEFLATED, compresslevel=1)
    write_atomically(path, buffer.getvalue())


def _tree(model: Model, arrays: Arrays) -> Any:
    model.checks()  # First, so that the standard errors share their pass.
    return format3.FIT.write(model, arrays)


def load(path: str | os.PathLike[str]) -> Model:
    name = repr(str(path))
    try:
        with zipfile.ZipFile(Path(path).expanduser()) as archive:
            return _read(archive, name)
    except DataError:
        raise
    except OSError as error:
        raise DataError(f"Cannot read {name}: {error.strerror or error}.") from error
    except MemoryError:
        raise DataError(f"{name} needs more memory than is free. It may be damaged.") from None
    except _DAMAGE as error:
        raise DataError(
            f"{name} is damaged, or is not a saved fit ({error}). Restore it, or fit again."
        ) from error


def _read(archive: zipfile.ZipFile, name: str) -> Model:
    if archive.getinfo(_MANIFEST).file_size > _LONGEST_MANIFEST:
        raise ValueError(f"{_MANIFEST} is far too long")
    manifest = json.loads(archive.read(_MANIFEST))
    if manifest["format"] != FORMAT:
        raise ValueError("another format")
    if (version := manifest["version"]) > VERSION:
        raise DataError(
            f"{name} has format version {version}, newer than the {VERSION} that this "
            "release reads. Upgrade proxcausal."
        )
    tree = format1.migrate(manifest["fit"]) if version == 1 else manifest["fit"]
    trees = [tree, *manifest.get("copies", ())]
    used = set(re.findall(r'"(\d+\.npy)"', json.dumps(trees)))
    members = [member for member in archive.infolist() if member.filename in used]
    size = sum(member.file_size for member in members)
    if size > max(_ANY_RATIO_BELOW, _MOST_RATIO * sum(member.compress_size for member in members)):
        raise ValueError(f"it would unpack to {size / 1e9:,.1f} GB of next to nothing")
    require_memory(size, name, "It may be damaged.")
    # Arrays of the right shapes that take no memory, so that a wrong file fails before they do.
    outlines = {member.filename: _outline(archive, member) for member in members}
    for tree in trees:
        _model(tree, version, outlines)
    arrays = {}
    for member in members:
        with archive.open(member) as stream:
            arrays[member.filename] = np.lib.format.read_array(stream, allow_pickle=False)
            stream.read(1)  # ZIP compares the checksum at the end.
    models = [_model(tree, version, arrays) for tree in trees]
    if len(models) > 1:
        models.append(pooled(models, MapOf(format3.COUNT).read(manifest["gaps"], arrays)))
    for model in models:
        _try_out(model)
    return models[-1]


def _model(tree: Any, version: int, arrays: Arrays) -> Model:
    model: Model = format3.FIT.read(format2.migrate(tree, arrays) if version < 3 else tree, arrays)
    return model


def _outline(archive: zipfile.ZipFile, member: zipfile.ZipInfo) -> NDArray[Any]:
    with archive.open(member) as stream:
        first = np.lib.format.read_magic(stream) == (1, 0)
        read = np.lib.format.read_array_header_1_0 if first else np.lib.format.read_array_header_2_0
        shape, _, dtype = read(stream)
        if dtype.kind not in "fi":
            raise ValueError(f"{member.filename} holds no plain numbers")
        if stream.tell() + math.prod(shape) * dtype.itemsize != member.file_size:
            raise ValueError(f"{member.filename} is not as long as it says")
    return np.broadcast_to(np.zeros((), dtype), shape)


def _try_out(model: Model) -> None:
    """Arrays whose shapes do not match must fail now, as damage, and not in a later question."""
    dose = model.doses.default[:1]
    for curve in (model.curve, *model.components.values(), *model.comparisons().values()):
        curve(dose)
    model.covariance()(dose, EVERYONE)
    if concentration := model.covariance().concentration:
        for each in (concentration, concentration.given(model.doses.default[-1:])):
            each.units(dose)
            each.units(dose, dose)
    for population in (EVERYONE, Population(dose)):
        model.overlap.effective_rows(dose, population)
    model.outcome.try_out(dose)
