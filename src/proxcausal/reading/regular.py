"""Whether Arrow would split a block of text into rows as `records.py` does, judged on its bytes.

A block ends with a line's end, so the place before its first byte, −1, holds one too.
"""

import numpy as np
from numpy.typing import NDArray

from proxcausal._types import Indices
from proxcausal.reading.dialect import Dialect
from proxcausal.reading.records import split_records

_MOST_HELD_BACK = 2**16  # bytes


def may_mislead_arrow(data: bytes, dialect: Dialect) -> bool:
    """Whether it might read the block without complaint, but wrongly."""
    separator, codes = dialect.separator, np.frombuffer(data, np.uint8)
    if not separator.isascii():
        return True
    if (
        b"#" in data
        and not dialect.hashes_are_data
        and _among(codes[_places(codes, "#") - 1], "\r\n").any()
    ):
        return True
    if separator == " ":
        spaces = _places(codes, " ")
        return b"\t" in data or bool(
            _among(codes[np.append(spaces - 1, spaces + 1)], " \r\n").any()
        )
    if b'"' not in data:
        return False
    # Arrow takes a quote after a cell's leading space for a plain character.
    quotes = _places(codes, '"')
    spaced = quotes[codes[quotes - 1] == ord(" ")]
    return bool(_among(codes[spaced - 2], f"{separator} \r\n").any())


def row_starts(data: bytes, dialect: Dialect, rows: int) -> "Indices | range | None":
    """For Arrow's so many rows, how many lines come before each, and then before the next block.

    None if a quote is out of place, or a quoted cell may be rows that a stray quote took in.
    """
    if b'"' not in data:
        return range(rows + 1)
    codes = np.frombuffer(data, np.uint8)
    if rows == np.count_nonzero(codes == data[-1]):
        return None if _ends_open(data, dialect.separator) else range(rows + 1)
    quotes, ends = _places(codes, '"'), _places(codes, "\n")
    outside = np.append(codes[quotes[::2] - 1], codes[quotes[1::2] + 1])
    lone_returns = (codes[_places(codes[:-1], "\r") + 1] != ord("\n")).any()
    if len(quotes) % 2 or lone_returns or not _among(outside, f'{dialect.separator}\r\n"').all():
        return None
    closing = np.searchsorted(quotes, ends) % 2 == 0
    separators = np.searchsorted(_places(codes, dialect.separator), ends)
    full = np.diff(separators, prepend=0) == dialect.width - 1
    starts = np.append(0, np.flatnonzero(closing) + 1)
    swallowing = (np.diff(starts) > 1) & full[starts[:-1]] & full[starts[1:] - 1]
    return None if swallowing.any() or len(starts) != rows + 1 else starts


def outside_quotes(data: bytes) -> int:
    """A line's end near the block's that is probably not within a quoted cell."""
    end = len(data)
    is_open = b'"' in data and np.count_nonzero(np.frombuffer(data, np.uint8) == ord('"')) % 2
    while is_open:
        start = data.rfind(b"\n", 0, end - 1) + 1
        if not start or len(data) - start > _MOST_HELD_BACK:
            return len(data)
        is_open, end = is_open ^ data.count(b'"', start, end) % 2, start
    return end


def _ends_open(data: bytes, separator: str) -> bool:
    last = data[data.rfind(data[-1:], 0, -1) + 1 :].decode()
    return not all(each.cells for each in split_records(last, separator, 1))


def _places(codes: NDArray[np.uint8], character: str) -> Indices:
    return np.flatnonzero(codes == ord(character))


def _among(codes: NDArray[np.uint8], characters: str) -> NDArray[np.bool_]:
    table = np.zeros(256, dtype=bool)
    table[list(characters.encode())] = True
    return table[codes]
