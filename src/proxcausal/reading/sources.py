"""A file's bytes, unpacked, and what format they are in."""

import bz2
import gzip
import lzma
import re
import stat
import sys
import tempfile
import zipfile
import zlib
from collections.abc import Callable, Iterable, Iterator
from contextlib import ExitStack, contextmanager
from dataclasses import dataclass, replace
from functools import cached_property, partial
from pathlib import Path
from typing import Any

import pyarrow as pa

from proxcausal._errors import DataError, DataWarning, listing, warn
from proxcausal._limits import MAX_UNPACKED_BYTES

BLOCK_BYTES = 2**22

_PACKINGS: dict[bytes, Callable[[Path], Any]] = {
    rb"\x1f\x8b": gzip.open,
    rb"BZh\d1AY": bz2.open,
    rb"\xfd7zXZ": lzma.open,
    rb"\x28\xb5\x2f\xfd": lambda path: pa.input_stream(str(path), "zstd"),
}
_DAMAGE = (OSError, EOFError, RuntimeError, lzma.LZMAError, zlib.error, zipfile.BadZipFile)
# How each format begins. Those of one word are read.
_SIGNATURES = {
    "parquet": rb"PAR1.{0,200}[\x00-\x08\x15]",
    "feather": rb"ARROW1\0|FEA1.{0,200}\0",
    "arrow": rb"\xff\xff\xff\xff",
    "workbook": rb"\xd0\xcf\x11\xe0",
    "dta": rb"<stata_dta>|[\x68-\x73][\x01\x02]\x01",
    "sav": rb"\$FL[23]",
    "por": rb".{0,500}SPSSPORT",
    "sas7bdat": rb"\0{12}\xc2\xea\x81\x60",
    "xport": rb"HEADER RECORD\*{7}LIB",
    "an R data file": rb"RD[XA][23]\n|X\n\0\0\0",
    "an HDF5 file": rb"\x89HDF",
    "an SQLite database": rb"SQLite format 3",
    "a Python pickle": rb"\x80[\x04\x05]\x95",
    "a NumPy array": rb"\x93NUMPY",
    "a PDF file": rb"%PDF-",
    "an ORC file": rb"ORC.{0,200}\0",
    "an Avro file": rb"Obj\x01",
    "an archive that cannot be unpacked here": rb"7z\xbc\xaf|Rar!\x1a|.{257}ustar[\0 ]",
    "a web page or XML": rb"(\xef\xbb\xbf)?\s*<(\?xml|!(?i:doctype)|(?i:html|table))\b",
    "a JSON file": rb'(\xef\xbb\xbf)?[\s\[]*\{\s*"',
}
_ENDINGS = {".dta": "dta", ".sav": "sav", ".zsav": "sav", ".por": "por", ".xpt": "xport"}
_ENDINGS[".sas7bdat"] = "sas7bdat"


@dataclass(frozen=True)
class Source:
    """A regular file, which can be read more than once."""

    path: Path
    name: str  # for messages
    unpack: Callable[[Path], Any] | None = None
    temporary: bool = False

    def blocks(self, size: int = BLOCK_BYTES) -> Iterator[bytes]:
        try:
            with self.unpack(self.path) if self.unpack else self.path.open("rb") as stream:
                yield from iter(partial(stream.read, size), b"")
        except _DAMAGE as error:
            if not self.unpack:
                raise
            raise DataError(
                f"{self.name} cannot be decompressed ({error}). Is it complete?"
            ) from error

    @cached_property
    def start(self) -> bytes:
        return next(self.blocks(4096), b"")

    @cached_property
    def format(self) -> str:
        """By its content; or by its ending, if it is too damaged to tell; or else "text"."""
        for name, signature in _SIGNATURES.items():
            if re.match(signature, self.start, re.DOTALL):
                if " " in name:
                    raise DataError(f"{self.name} is {name}. Save the table as CSV or Parquet.")
                return name
        if self.start.startswith(b"PK\x03\x04"):
            return "workbook"
        return _ENDINGS.get(self.path.suffix.lower(), "text")


@contextmanager
def opened(path: Path | None, name: str) -> Iterator[Source]:
    """None is standard input. A pipe, or a packed file that is not text, gets a temporary copy."""
    with ExitStack() as stack:

        def copy(blocks: Iterable[bytes], most: float) -> Source:
            target = Path(tempfile.mkdtemp(dir=folder)) / "table"
            with target.open("wb") as file:
                for block in blocks:
                    file.write(block)
                    check_size(file.tell(), name, most)
            return Source(target, name, temporary=True)

        if path and stat.S_ISREG(path.stat().st_mode):
            source = _unpacked(Source(path, name))
            if not source.unpack or source.format == "text":
                yield source
                return
        folder = stack.enter_context(tempfile.TemporaryDirectory(prefix="proxcausal-"))
        if not (path and path.is_file()):
            pipe = stack.enter_context(path.open("rb")) if path else sys.stdin.buffer
            source = _unpacked(copy(iter(partial(pipe.read, BLOCK_BYTES), b""), float("inf")))
        if source.unpack and source.format != "text":
            source = copy(source.blocks(), MAX_UNPACKED_BYTES)
        yield source


def check_size(size: int, name: str, most: float) -> None:
    if size > most:
        raise DataError(
            f"{name} unpacks to over {most / 2**30:g} GiB, the limit for a workbook or a "
            "compressed file that is not text. Save it as CSV or Parquet."
        )


def question_ending(name: str, sign: str) -> None:
    warn(f"{name} {sign}, so it may have been cut short. Check that it is whole.", DataWarning)


def _unpacked(source: Source) -> Source:
    for signature, opener in _PACKINGS.items():
        if re.match(signature, source.start):
            return replace(source, unpack=opener)
    if not source.start.startswith(b"PK\x03\x04"):
        return source
    try:
        with zipfile.ZipFile(source.path) as archive:
            members = archive.infolist()
    except _DAMAGE as error:
        raise DataError(
            f"{source.name} cannot be decompressed ({error}). Is it complete?"
        ) from error
    names = [m.filename for m in members if not m.is_dir()]
    if {"[content_types].xml", "mimetype", "content.xml"} & {name.lower() for name in names}:
        check_size(sum(member.file_size for member in members), source.name, MAX_UNPACKED_BYTES)
        return source
    names = [name for name in names if not re.search(r"__MACOSX|(^|/)\.", name)]
    if len(names) != 1:
        raise DataError(f"{source.name} holds {listing(names)}. Unpack it and name one file.")
    return replace(source, unpack=partial(_member, names[0]))


@contextmanager
def _member(name: str, path: Path) -> Iterator[Any]:
    with zipfile.ZipFile(path) as archive, archive.open(name) as stream:
        yield stream
