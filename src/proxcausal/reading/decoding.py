"""From a file's bytes, in any encoding, to UTF-8."""

import codecs
import re
from collections.abc import Iterator, Sequence
from itertools import islice

import charset_normalizer

from proxcausal._errors import DataError, DataWarning, warn
from proxcausal.reading.sources import Source

_MARKS = {
    codecs.BOM_UTF32_LE: "utf-32",
    codecs.BOM_UTF32_BE: "utf-32",
    codecs.BOM_UTF16_LE: "utf-16",
    codecs.BOM_UTF16_BE: "utf-16",
}
_CODE_PAGES = ["cp1252", "cp1250", "cp1251", "cp1253", "mac_roman", "cp850", "cp932", "gb18030"]
ENCODING_FLAG = "--encoding (read_table's encoding=)"
_SAMPLE_LINES, _START = 500, 2**16


class WrongEncodingError(DataError):
    pass


def evident_encoding(start: bytes) -> str | None:
    """By a byte-order mark, or by the zeros of UTF-16."""
    for mark, encoding in _MARKS.items():
        if start.startswith(mark):
            return encoding
    even, odd = start[::2].count(0), start[1::2].count(0)
    if max(even, odd) > len(start) / 4:
        return "utf-16-le" if odd > even else "utf-16-be"
    return None


def likeliest_encoding(source: Source, wanted: Sequence[str]) -> str:
    """For a file that is not valid UTF-8, from its accented lines wherever they are."""
    decoder, good, bad = codecs.getincrementaldecoder("utf-8")("replace"), 0, 0
    sample: list[bytes] = []
    for block in source.blocks():
        _check_text(block, source.name)
        if not block.isascii():
            text = decoder.decode(block)
            bad += (wrong := text.count("\ufffd") - block.count("\ufffd".encode()))
            good += len(text) - len(text.encode("ascii", "ignore")) - wrong
            lines = (line for line in block.splitlines() if not line.isascii()) if wrong else ()
            sample += (_around_accent(line) for line in islice(lines, _SAMPLE_LINES - len(sample)))
    # UTF-8 with a few bad bytes is damaged UTF-8: any code page would garble the rest.
    if bad <= 0 or good > 2 * bad:
        return "utf-8"
    return _code_page(b"\n".join(sample), source.name, wanted)


def as_utf8(source: Source, encoding: str, size: int) -> Iterator[bytes]:
    """Blocks of about ``size`` bytes, without a byte-order mark."""
    try:
        "a".encode(encoding)  # refuses a codec that is not for text
        decoder = codecs.getincrementaldecoder(encoding)()
        plain = codecs.lookup(encoding).name == "utf-8"
        for number, block in enumerate(source.blocks(size)):
            if not plain:
                block = decoder.decode(block).encode()
            _check_text(block[:_START], source.name)
            if plain and (decoder.getstate()[0] or not block.isascii()):
                decoder.decode(block)  # only to see that it can be
            while not number and block.startswith(codecs.BOM_UTF8):
                block = block[len(codecs.BOM_UTF8) :]
            yield block
        decoder.decode(b"", final=True)
    except (UnicodeError, LookupError) as error:
        reason = getattr(error, "reason", error)
        raise WrongEncodingError(
            f"{source.name} is not {encoding} text ({reason}). Set {ENCODING_FLAG}."
        ) from error


def _check_text(block: bytes, name: str) -> None:
    if b"\0" in block:
        raise DataError(f"{name} is not text, nor a format that can be read. Save it as CSV.")


def _around_accent(line: bytes) -> bytes:
    first = len(re.split(rb"[\x80-\xff]", line, maxsplit=1)[0])
    return line[max(first - 80, 0) : first + 2**16]


def _code_page(sample: bytes, name: str, wanted: Sequence[str]) -> str:
    names = [column.casefold() for column in wanted if not column.isascii()]
    # Column names that the user typed are the best evidence, but several pages may spell them.
    texts = {page: sample.decode(page, "replace") for page in _CODE_PAGES}
    pages = [k for k, text in texts.items() if all(each in text.casefold() for each in names)]
    if len({texts[page] for page in pages}) == 1:
        return pages[0]
    matches = charset_normalizer.from_bytes(sample, cp_isolation=(pages := pages or _CODE_PAGES))
    best = matches.best()
    # Western Windows is by far the commonest, so it wins unless it reads clearly worse.
    western = any(
        "cp1252" in m.could_be_from_charset and best and m.chaos <= best.chaos + 0.05
        for m in matches
    )
    page = pages[0] if western or best is None else best.encoding
    warn(
        f"{name} is not UTF-8, and was read as {page}. If labels look wrong, set {ENCODING_FLAG}.",
        DataWarning,
    )
    return page
