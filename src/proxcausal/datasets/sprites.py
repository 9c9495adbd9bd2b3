"""The dSprites design: an image as the treatment, confounded by its vertical position."""

import math
import os
import zipfile
import zlib
from itertools import product
from typing import Any

import numpy as np
from numpy.lib import format as npy

from proxcausal._errors import DataError
from proxcausal._types import Array, Indices
from proxcausal.datasets.study import Study, assemble

_SIDE = 64
_FACTORS = (6, 40, 32, 32)  # scale, orientation, posX, posY
_HEART = 2  # the last of the archive's three shapes


def dsprites(
    rows: int = 2000, seed: int = 0, archive: str | os.PathLike[str] | None = None
) -> Study:
    """A 4,096-pixel treatment and outcome proxy, scored on 588 noiseless images.

    ``archive`` is the original dsprites_ndarray_co1sh3sc6or40x32y32_64x64.npz. Without it, hearts
    are redrawn on the same grid of factors.
    """
    random = np.random.default_rng(seed)
    factors = random.integers(_FACTORS, size=(rows, 4))
    height = factors[:, 3]
    fixed = np.column_stack([np.tile([3, 0, 16], (rows, 1)), height])
    places = range(0, 31, 5)
    scored = np.array(list(product([0, 3, 5], [0, 10, 20, 30], places, places)))
    every = np.vstack([factors, fixed, scored])
    images = _draw_hearts(every) if archive is None else _read_hearts(archive, every)
    a, w, at = np.split(images, [rows, 2 * rows])
    for noisy in (a, w):
        noisy += random.normal(0, 0.1, noisy.shape)
    y = _response(a) * (height - 15.5) ** 2 / 85.25 + random.normal(0, 0.5, rows)
    z = factors[:, :3] * [0.1, 2 * np.pi / 39, 1 / 31] + [0.5, 0, 0]
    name = "dSprites, redrawn" if archive is None else "dSprites"
    parts = {"a": a, "y": y, "z": z, "w": w, "u": height}
    return assemble(name, parts, at=at.copy(), truth=_response(at))


def _response(images: Array) -> Array:
    weights = np.tile(np.abs(32 - np.arange(_SIDE)) / 32, _SIDE)
    return ((images @ weights) ** 2 - 3000) / 500


def _draw_hearts(factors: Indices) -> Array:
    """The classic heart curve, with its size and centre fitted to frames of the real archive."""
    from matplotlib.path import Path

    t = np.linspace(0, 2 * np.pi, 151)
    up = np.cos(np.outer(t, [1, 2, 3, 4])) @ [13, -5, -2, -1] / 29 + 0.075
    heart = 19.2 * (np.sin(t) ** 3 / 2 - 1j * up)
    scale, orientation, across, down = factors.T[:, :, None]
    outlines = heart * (0.5 + 0.1 * scale) * np.exp(2j * np.pi * orientation / 39)
    outlines += 16 + 16j + (across + 1j * down) * 32 / 31
    row, column = np.divmod(np.arange(_SIDE**2), _SIDE)
    pixels, images = column + 0.5 + 1j * (row + 0.5), np.zeros((len(factors), _SIDE**2))
    for image, outline in zip(images, outlines, strict=True):
        centre = outline.mean()
        near = np.abs(pixels - centre) <= np.abs(outline - centre).max()
        image[near] = Path(_pairs(outline)).contains_points(_pairs(pixels[near]))
    return images


def _pairs(points: Any) -> Array:
    return np.column_stack([points.real, points.imag])


def _read_hearts(archive: str | os.PathLike[str], factors: Indices) -> Array:
    """Read the wanted images in one sweep. The 3 GB array and the pickled metadata stay unread."""
    places = np.ravel_multi_index((np.full(len(factors), _HEART), *factors.T), (3, *_FACTORS))
    wanted, repeats = np.unique(places, return_inverse=True)
    images = np.empty((len(wanted), _SIDE**2))
    layout = (3 * math.prod(_FACTORS), _SIDE, _SIDE), False, np.dtype(np.uint8)
    try:
        with zipfile.ZipFile(archive) as zipped, zipped.open("imgs.npy") as stream:
            npy.read_magic(stream)
            if npy.read_array_header_1_0(stream) != layout:
                raise ValueError("its images have another shape")
            start = stream.tell()
            for image, place in zip(images, wanted, strict=True):
                stream.seek(start + int(place) * _SIDE**2)
                image[:] = np.frombuffer(stream.read(_SIDE**2), np.uint8)
    except (OSError, KeyError, ValueError, zipfile.BadZipFile, zlib.error) as error:
        raise DataError(
            f"{str(archive)!r} cannot be read as the dSprites archive: {error}."
        ) from error
    return images[repeats]
