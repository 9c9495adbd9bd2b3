"""Warnings of columns that can be used, but were perhaps not meant as they were read."""

import re
from collections.abc import Collection

import numpy as np

from proxcausal._errors import DataWarning, listing, warn
from proxcausal._types import Array, Label
from proxcausal.reading.names import fold
from proxcausal.study.encoding import Encoding
from proxcausal.study.hashing import distinct_rows

_TABLE_LEVELS = 12
_MOST_COMPARED = 10_000  # More labels are codes, in which case may matter.
_FEW_AMOUNTS = 5  # So few lose nothing as labels.
# A number with a sign of currency, a bound, a unit or a fraction, in whatever style.
_AMOUNT = re.compile(
    r"(?!\d+$)(?:[^\w]|[A-Z]{3} |[A-Z]{1,2}\$|kr\.? ?){0,4}\d+(?:[.,'\s]\d+)*"
    r"(?:\s*[^\d\s][^\d]{0,15}[23]?)?"
)
_CODE_NAME = re.compile(
    r"(?i:(^|[\W_])(id|code|zip|zipcode|postcode|fips|site|centre|center|clinic|region|county))$"
    r"|[a-z]I[dD]$|(?i:^id[\W_])"
)


def question_spellings(name: str, levels: tuple[Label, ...]) -> None:
    spellings: dict[str, list[Label]] = {}
    for level in levels if len(levels) <= _MOST_COMPARED else ():
        spellings.setdefault(fold(str(level)), []).append(level)
    if alike := [
        " and ".join(map(repr, variants)) for variants in spellings.values() if len(variants) > 1
    ]:
        warn(
            f"In column {name!r}, {'; '.join(alike[:3])} differ only in how they are written, and "
            "were read as different labels. If they mean the same, write them alike.",
            DataWarning,
        )


def question_amounts(name: str, levels: tuple[Label, ...]) -> None:
    """Warn of labels such as "7.1%", "$1,200" and "<0.5", which are numbers."""
    seen = levels[:: 1 + len(levels) // _MOST_COMPARED]
    amounts = [level for level in seen if _AMOUNT.fullmatch(str(level).strip())]
    if len(amounts) > max(_FEW_AMOUNTS, len(seen) / 2):
        warn(
            f"Column {name!r} was read as {len(levels):,} labels with no order, but they look like "
            f"numbers: {listing(amounts[:3])}. Store them as plain numbers, with no unit or sign; "
            "or if they are labels, name it in categorical= (--categorical).",
            DataWarning,
        )


def question_identifiers(
    encoding: Encoding, sample: Array, rows: int, clusters: Collection[str]
) -> None:
    """Warn of numbers that look like labels: of the rows, of the clusters, or by their name."""
    for place, column in enumerate(encoding.numeric):
        name, is_cluster = column.name, column.name in clusters
        values = sample[:, place] * column.scale + column.centre
        if not is_cluster and not (
            column.low.is_integer() and np.abs(values - values.round()).max() < 1e-4
        ):
            continue
        distinct, named = len(np.unique(values)), re.search(r"(?i)id$|^id\b|^id_", name)
        if distinct == len(values) and (named or column.high - column.low < 2 * rows):
            warn(
                f"Column {name!r} has a different whole number in every row. "
                "Is it an identifier? If so, leave it out.",
                DataWarning,
            )
        elif distinct > 2 and (is_cluster or _CODE_NAME.search(name)):
            why = "names the clusters" if is_cluster else "is named like a code"
            warn(
                f"Column {name!r} {why}, but was fitted as a quantity. If its numbers are labels, "
                "name it in categorical= (--categorical), which gives each its own effect.",
                DataWarning,
            )


def question_counts(weights: tuple[str, ...], counts: Array, values: Array) -> None:
    """Warn of a table of counts: whole weights on rows that are all different, and all coarse."""
    if counts.mean() < 1.5 or np.abs(counts - counts.round()).max() > 1e-6:
        return
    coarse = all(len(np.unique(column)) <= _TABLE_LEVELS for column in values.T)
    if coarse and len(distinct_rows(values)) == len(values):
        warn(
            f"Weights {listing(weights)} look like counts, but they are read as sampling weights: "
            "each row stays one observation, so intervals are too wide and the proxies seem weak. "
            "For frequencies, repeat each row, as in df.loc[df.index.repeat(df[weights])], and "
            "give no weights.",
            DataWarning,
        )
