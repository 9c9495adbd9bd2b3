"""From a file's bytes to its text."""

import bz2
import codecs
import gzip
import io
import lzma
import re
import zipfile
import zlib
from collections.abc import Callable
from typing import Any

import charset_normalizer

from proxcausal._errors import DataError, DataWarning, listing, warn
from proxcausal._limits import MAX_TEXT_BYTES

_COMPRESSORS: dict[bytes, Callable[[io.BytesIO], Any]] = {
    b"\x1f\x8b": gzip.open,
    b"\xfd7zXZ": lzma.open,
}
_MARKS = {
    codecs.BOM_UTF32_LE: "utf-32",
    codecs.BOM_UTF32_BE: "utf-32",
    codecs.BOM_UTF16_LE: "utf-16",
    codecs.BOM_UTF16_BE: "utf-16",
}
_CODE_PAGES = ["cp1252", "cp1250", "cp1251", "cp1253", "mac_roman", "cp850", "cp932", "gb18030"]
ENCODING_FLAG = "--encoding (read_table's encoding=)"


def decompress(content: bytes, name: str) -> bytes:
    """The content itself, unless it is gzip, bzip2, xz or a ZIP of one file."""
    opener = _COMPRESSORS.get(next((m for m in _COMPRESSORS if content.startswith(m)), b""))
    if re.match(rb"BZh\d1AY", content):
        opener = bz2.open
    if content.startswith(b"PK\x03\x04"):
        opener = _only_member
    if opener is None:
        return content
    try:
        with opener(io.BytesIO(content)) as stream:
            return bytes(stream.read(MAX_TEXT_BYTES + 1))
    except (
        OSError,
        EOFError,
        RuntimeError,
        lzma.LZMAError,
        zlib.error,
        zipfile.BadZipFile,
    ) as error:
        raise DataError(f"{name} cannot be decompressed ({error}). Is it complete?") from error


def _only_member(buffer: io.BytesIO) -> Any:
    archive = zipfile.ZipFile(buffer)
    names = [n for n in archive.namelist() if not n.endswith("/") and not n.startswith("__MACOSX")]
    if len(names) != 1:
        raise DataError(f"The archive holds {listing(names)}. Unpack it and name one file.")
    return archive.open(names[0])


def decode(content: bytes, name: str, encoding: str | None, wanted: list[str]) -> str:
    """Decode by the stated encoding, a byte-order mark, UTF-8, or else the likeliest code page."""
    encoding = encoding or _evident_encoding(content) or _code_page(content, name, wanted)
    try:
        text = content.decode(encoding)
    except (UnicodeError, LookupError) as error:
        raise DataError(f"{name} is not {encoding} text ({error}). Set {ENCODING_FLAG}.") from error
    if "\0" in text:
        raise DataError(f"{name} is not text, nor a format that can be read. Save it as CSV.")
    return text.lstrip("\ufeff").rstrip("\x1a")


def _evident_encoding(content: bytes) -> str | None:
    for mark, encoding in _MARKS.items():
        if content.startswith(mark):
            return encoding
    start = content[:4096]
    even, odd = start[::2].count(0), start[1::2].count(0)
    if max(even, odd) > len(start) / 4:
        return "utf-16-le" if odd > even else "utf-16-be"
    # UTF-8 with a few bad bytes is damaged UTF-8: any code page would garble the rest.
    text = content.decode(errors="replace")
    bad = text.count("\ufffd")
    mostly_valid = not bad or len(text) - len(text.encode("ascii", "ignore")) > 3 * bad
    return "utf-8" if mostly_valid or 0 in start else None


def _code_page(content: bytes, name: str, wanted: list[str]) -> str:
    sample = b"\n".join(re.findall(rb"[^\r\n]{0,80}[\x80-\xff][^\r\n]*", content[: 2**22])[:500])
    names = [column.casefold() for column in wanted if not column.isascii()]
    # Column names that the user typed are the best evidence there is.
    for page in _CODE_PAGES if names else ():
        text = sample.decode(page, "replace").casefold()
        if all(column in text for column in names):
            return page
    matches = charset_normalizer.from_bytes(sample, cp_isolation=_CODE_PAGES)
    best = matches.best()
    # Western Windows is by far the commonest, so it wins unless it reads clearly worse.
    western = any(
        "cp1252" in m.could_be_from_charset and best and m.chaos <= best.chaos + 0.05
        for m in matches
    )
    page = "cp1252" if western or best is None else best.encoding
    warn(
        f"{name} is not UTF-8, and was read as {page}. If labels look wrong, set {ENCODING_FLAG}.",
        DataWarning,
    )
    return page
