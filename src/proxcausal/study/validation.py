"""From a table's profile to its schema, refusing what cannot be estimated."""

import re
from dataclasses import replace
from typing import Any

import numpy as np

from proxcausal._errors import DataError, DataWarning, DroppedRowsWarning, listing, warn
from proxcausal._limits import MAX_COLUMNS, MAX_LEVELS, MAX_TREATMENT_LEVELS
from proxcausal._types import Array, Label
from proxcausal.reading.names import fold
from proxcausal.study.cells import CellReader
from proxcausal.study.encoding import Column, Encoding, Schema
from proxcausal.study.hashing import distinct_rows
from proxcausal.study.labels import in_order
from proxcausal.study.outcome import Measure
from proxcausal.study.profile import Profile
from proxcausal.study.roles import LETTERS

_FEWEST_CLUSTERS = 6
_COMFORTABLE_CLUSTERS = 30
_TABLE_LEVELS = 12
_MOST_COMPARED = 10_000  # More labels are codes, in which case may matter.


def check_rows(profile: Profile, reader: CellReader, fewest: int) -> None:
    """Refuse, or report, missing values and too few rows or clusters."""
    if profile.missing:
        worst = sorted(profile.missing.items(), key=lambda item: -item[1].count)
        places = "; ".join(f"column {name!r}, {fault}" for name, fault in worst[:4])
        places += f"; and {len(worst) - 4} more columns" if len(worst) > 4 else ""
        if not reader.handling.drop_missing:
            labelled = [name for name, _ in worst if name in reader.labelled]
            raise DataError(
                f"Missing or infinite values in {places}. Fill them in, or leave those rows out "
                'with missing="drop" (--missing drop).'
                + f" To count a gap in {listing(labelled)} as a label of its own, use "
                "missing_as_level= (--missing-as-level)." * bool(labelled)
            )
        warn(
            f"Dropped {profile.dropped:,} of {sum(profile.part_lengths):,} rows with missing or "
            f"infinite values: {places}.",
            DroppedRowsWarning,
        )
    if profile.rows < fewest:
        raise DataError(
            f"Too few rows: {profile.rows} can be used, and this method needs at least {fewest}. "
            "Add data."
        )
    clusters = len(profile.clusters)
    for name in reader.roles.cluster:
        if clusters < _FEWEST_CLUSTERS:
            raise DataError(
                f"Column {name!r} forms {clusters} clusters, and at least {_FEWEST_CLUSTERS} are "
                "needed. Use finer clusters, or make it a covariate."
            )
        if clusters < _COMFORTABLE_CLUSTERS:
            warn(f"Only {clusters} clusters in {name!r}: intervals may be too narrow.", DataWarning)


def build_schema(profile: Profile, reader: CellReader, dtypes: dict[Any, Any]) -> Schema:
    """Decide how each column is encoded, and which can be left out at no loss."""
    columns, prints = _numeric_columns(profile, reader.numeric)
    absorbed = {k: len(masses) for k, masses in profile.levels.items() if len(masses) > MAX_LEVELS}
    for name in reader.labelled:
        columns[name] = _labelled_column(name, profile, dtypes[name])
        prints[name] = (len(columns[name].levels), profile.level_sketch[name])
    roles = reader.roles
    encodings = {}
    for role, letter in LETTERS.items():
        seen: set[object] = set()
        kept = []
        for name in (name for name in getattr(roles, role) if name not in absorbed):
            # Every treatment column stays, since a dose may set two copies apart.
            copy = role != "treatment" and prints[name] in seen
            kept.append(replace(columns[name], used=False) if copy else columns[name])
            seen.add(prints[name])
        encodings[letter] = Encoding(tuple(kept))
    outcome = columns[roles.outcome[0]]
    measure = _measure(profile, reader, outcome)
    schema = Schema(outcome, encodings, absorbed, measure)
    _check_schema(schema)
    _check_modifiers(schema, roles.modifiers)
    for role in ("outcome", "treatment"):
        source = {prints[name]: name for name in getattr(roles, role) if columns[name].used}
        for name in roles.variables:
            if prints[name] in source and name not in getattr(roles, role):
                raise DataError(
                    f"Column {name!r} is a copy of the {role} {source[prints[name]]!r}. "
                    "Leave it out."
                )
    return schema


def _measure(profile: Profile, reader: CellReader, outcome: Column) -> Measure:
    roles, labels = reader.roles, tuple(k for each in reader.events.values() for k in each.labels)
    if roles.event:
        return Measure.of_times(roles.event[0], labels, profile.events)
    if outcome.high == outcome.low == 0:
        raise DataError(
            f"There are no events: the outcome {outcome.name!r} is constant. Use data in which "
            "it varies."
        )
    if roles.exposure:
        return Measure("rate")
    if (outcome.low, outcome.high) == (0, 1) and outcome.encoded_levels is not None:
        return Measure("risk", labels or (0, 1))
    return Measure("amount" if outcome.low >= 0 else "number")


def _numeric_columns(
    profile: Profile, names: tuple[str, ...]
) -> tuple[dict[str, Column], dict[str, object]]:
    moments = profile.moments
    scale = np.sqrt(moments.squares / moments.mass)
    for place in np.flatnonzero(~np.isfinite(scale)):
        raise DataError(f"Column {names[place]!r} holds numbers too large to square. Rescale it.")
    varies = (moments.high > moments.low) & (scale > 1e-14 * np.abs(moments.mean))
    scale = np.where(varies, scale, 1.0)
    sketch = (moments.sketch[:, 1:] - moments.sketch[:, :1] * moments.mean) / scale
    prints = np.abs(sketch / np.sqrt(profile.rows)).round(6).T.tolist()
    facts = (varies, moments.mean, scale, moments.low, moments.high)
    columns = {
        name: Column(name, *row)
        for name, *row in zip(names, *(fact.tolist() for fact in facts), strict=True)
    }
    return columns, dict(zip(names, map(tuple, prints), strict=True))


def _labelled_column(name: str, profile: Profile, dtype: Any) -> Column:
    masses = profile.levels[name]
    if len(masses) > max(profile.rows / 2, 10):
        raise DataError(
            f"Column {name!r} has {len(masses):,} different labels in {profile.rows:,} rows. "
            "Is it an identifier? Leave it out, or merge its labels into fewer."
        )
    levels = in_order(masses, dtype)
    _question_spellings(name, levels)
    shares = tuple(masses[level] / profile.moments.mass for level in levels)
    return Column(name, used=len(levels) > 1, levels=levels, shares=shares)


def _question_spellings(name: str, levels: tuple[Label, ...]) -> None:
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


def _check_schema(schema: Schema) -> None:
    if not schema["a"].width:
        raise DataError(
            f"The treatment {listing(schema['a'].names)} is constant, so no effect can be "
            "estimated. Use data in which it varies."
        )
    if not schema.outcome.used:
        raise DataError(
            f"The outcome {schema.outcome.name!r} is constant. Use data in which it varies."
        )
    for column in schema["a"].labelled:
        if len(column.levels) > MAX_TREATMENT_LEVELS:
            raise DataError(
                f"The treatment {column.name!r} has {len(column.levels)} labels, and the limit "
                f"is {MAX_TREATMENT_LEVELS}. Merge them into fewer."
            )
    width = sum(encoding.width for encoding in schema.encodings.values())
    if width > MAX_COLUMNS:
        raise DataError(
            f"With categories expanded there are {width:,} columns, and the limit is "
            f"{MAX_COLUMNS:,}. Use fewer columns or labels."
        )


def _check_modifiers(schema: Schema, modifiers: tuple[str, ...]) -> None:
    for name in modifiers:
        if name in schema.absorbed:
            raise DataError(
                f"The modifier {name!r} has {schema.absorbed[name]:,} labels, and the limit is "
                f"{MAX_LEVELS}. Merge them into fewer."
            )
        if not schema["x"].places[name]:
            raise DataError(
                f"The modifier {name!r} is constant, or a copy of another covariate. Leave one out."
            )


def question_identifiers(encoding: Encoding, sample: Array, rows: int) -> None:
    """Warn of whole numbers that never repeat and look like a count of the rows."""
    for place, column in enumerate(encoding.numeric):
        named = re.search(r"(?i)id$|^id\b|^id_", column.name)
        if not (column.low.is_integer() and (named or column.high - column.low < 2 * rows)):
            continue
        values = sample[:, place] * column.scale + column.centre
        if np.abs(values - values.round()).max() < 1e-4 and len(np.unique(values)) == len(values):
            warn(
                f"Column {column.name!r} has a different whole number in every row. "
                "Is it an identifier? If so, leave it out.",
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
