"""From a table with missing covariates or proxies to its imputations."""

from collections.abc import Iterator
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd
from scipy import special

from proxcausal._errors import DataError
from proxcausal._labels import FEW_VALUES, spelling
from proxcausal._limits import MAX_IMPUTING_COLUMNS, MAX_LEVELS, require_memory
from proxcausal._types import Array, Indices, Mask
from proxcausal.study.cells import CellReader
from proxcausal.study.hashing import checksum_text, hash_content, hash_exactly, mix, uniform
from proxcausal.study.imputation import Chain, Variable

_FEWEST_OBSERVED = 20
_COARSE, _HEAP = 20, 0.1  # With fewer values, or such a share at one, donors stay as they are.
_FAR = 100.0
_SKEWED_BELOW = 0.98  # a column's correlation with its normal scores
_KNOTS = 0.1, 0.3, 0.5, 0.7, 0.9  # of a graded dose's bends
_COPIES_HELD = 6  # of the predictors, at the peak
_STEPS, _ORDER_SALT = 2**20, 707


@dataclass(frozen=True)
class Imputer:
    reader: CellReader
    frame: pd.DataFrame
    usable: Indices  # the rows that have all that is never imputed
    missing: dict[str, Mask]  # by column, of all the rows
    checksum: str  # of the table before imputation

    @staticmethod
    def of(reader: CellReader, frame: pd.DataFrame) -> "Imputer":
        roles, cells = reader.roles, reader.read(frame)
        fixed = {*roles.weights, *roles.exposure, *roles.units}
        names = [k for k in roles.imputed if k not in fixed]
        missing = {name: cells.missing[name] for name in names if name in cells.missing}
        usable = ~cells.lacking(cells.missing.keys() - missing.keys()) & cells.weighty
        return Imputer(
            reader, frame, np.flatnonzero(usable), missing, checksum_text(cells.checksum())
        )

    @property
    def counts(self) -> dict[str, int]:
        """Of the missing values that matter, the most first."""
        counts = {name: int(each[self.usable].sum()) for name, each in self.missing.items()}
        return {k: counts[k] for k in sorted(counts, key=lambda k: -counts[k]) if counts[k]}

    def tables(self, seed: int) -> Iterator[pd.DataFrame]:
        names, rows, chain = self._chain()
        for draws in chain.draws(seed):
            imputed = self.frame.copy(deep=False)
            for name, missing in self.missing.items():
                place = names.index(name)
                taken = rows[draws[place].donors] if place in draws else rows
                # A row that is left out anyway takes any value, so that it is not reported twice.
                source = np.where(missing, taken[0], np.arange(len(missing)))
                source[rows] = taken
                imputed[name] = self.frame[name].array.take(source)
                if place in draws and (variable := chain.variables[place]).line is not None:
                    numbers = self.reader.numbers(imputed, [name])[:, 0].copy()
                    seen, filled = numbers[rows[~variable.missing]], draws[place].values[:, 0]
                    numbers[rows[variable.missing]] = (
                        seen.mean() + seen.std() * filled[variable.missing]
                    )
                    imputed[name] = numbers
            yield imputed

    def _chain(self) -> tuple[list[str], Indices, Chain]:
        """With its variables' names, and its rows, in orders that owe nothing to the table's."""
        reader, roles, frame = self.reader, self.reader.roles, self.frame.iloc[self.usable]
        for name, count in self.counts.items():
            if len(frame) - count < _FEWEST_OBSERVED:
                raise DataError(
                    f"Column {name!r} has only {len(frame) - count} values, too few to impute its "
                    "gaps from. Leave it out."
                )
        numeric = list(dict.fromkeys([*reader.numeric, *roles.exposure, *roles.weights]))
        numbers = dict(zip(numeric, reader.numbers(frame, numeric).T, strict=True))
        labels = {name: _codes(reader.labels(frame[name])) for name in reader.labelled}
        for name in roles.event:  # The status and the cumulative hazard (White and Royston 2009)
            labels[name] = reader.events[name](frame[name]).astype(np.intp)
            numbers[roles.outcome[0]] = _cumulative_hazard(numbers[roles.outcome[0]], labels[name])
        for name in roles.exposure:
            numbers[roles.outcome[0]] = numbers[roles.outcome[0]] / numbers[name]
        groups = {
            name: labels.pop(name) for name in list(labels) if labels[name].max() >= MAX_LEVELS
        }
        for name in groups.keys() & self.counts:
            raise DataError(
                f"Column {name!r} has gaps and over {MAX_LEVELS} labels, too many to impute. Count "
                "a gap as a label with missing_as_level= (--missing-as-level), or drop those rows."
            )
        groups |= {name: _codes(frame[name]) for name in sorted(roles.units)}
        if roles.strata and roles.cluster:  # Clusters may be numbered within their strata.
            pairs = np.column_stack([groups[name] for name in roles.units])
            groups[roles.cluster[0]] = np.unique(pairs, axis=0, return_inverse=True)[1].ravel()
        width = (2 * len(numbers) + sum(k.max() + 1 for k in labels.values())) * (1 + len(groups))
        _check_size(len(frame), int(width))

        variables = {name: _of_numbers(each) for name, each in numbers.items()}
        variables |= {name: _of_labels(each) for name, each in labels.items()}
        doses = np.hstack([variables[name].values for name in roles.treatment])
        distinct, arm = np.unique(doses, axis=0, return_inverse=True)
        if len(distinct) > FEW_VALUES:
            modifiers = [variables[name] for name in roles.modifiers if name not in self.counts]
            variables[""], arm = _of_graded(doses[:, 0], modifiers), 0 * arm
        parts = [each.values for each in variables.values()]
        blind = hash_content([np.hstack(parts)], _STEPS)
        order = np.lexsort((*groups.values(), hash_exactly(parts, _STEPS), blind))
        marks = uniform(mix(blind), _ORDER_SALT)
        names = sorted(variables, key=lambda name: (marks @ variables[name].missing, name))
        ordered = [
            replace(each, values=each.values[order], missing=each.missing[order])
            for each in map(variables.__getitem__, names)
        ]
        numbered = {name: pd.factorize(each[order])[0] for name, each in groups.items()}
        clusters = (numbered[name] for name in sorted(roles.cluster))
        units = min(clusters, key=np.max, default=np.arange(len(frame)))
        arms = pd.factorize(arm.ravel()[order])[0]
        return names, self.usable[order], Chain(ordered, arms, units, list(numbered.values()))


def _check_size(rows: int, width: int) -> None:
    remedy = "Use fewer columns; or impute elsewhere, and pool the fits with pool()."
    if width > MAX_IMPUTING_COLUMNS:
        raise DataError(
            f"Imputing takes at most {MAX_IMPUTING_COLUMNS:,} predictors, and here are up to "
            f"{width:,}. {remedy}"
        )
    require_memory(8.0 * _COPIES_HELD * rows * width, "Imputing", remedy)


def _codes(column: "pd.Series[Any]") -> Indices:
    """In the order of the labels' spelling, and −1 for a missing value."""
    codes, labels = pd.factorize(column)
    places = np.unique([spelling(each) for each in labels.tolist()], return_inverse=True)[1]
    return np.asarray(np.append(places, -1)[codes])


def _of_labels(codes: Indices) -> Variable:
    members = np.equal.outer(codes, np.arange(codes.max() + 1))
    centred = members - members[codes >= 0].mean(axis=0)
    # Two labels are one standardised number, as they would be if stored as 0 and 1.
    if members.shape[1] == 2:
        return _of_numbers(np.where(codes < 0, np.nan, codes))
    return Variable(centred * (codes >= 0)[:, None], slice(None), codes < 0)


def _of_numbers(values: Array) -> Variable:
    """A skewed column gives its normal scores too, and is itself predicted in those."""
    seen = np.isfinite(values)
    distinct, places, counts = np.unique(values[seen], return_inverse=True, return_counts=True)
    scores = special.ndtri((np.cumsum(counts) - counts / 2) / counts.sum())[places]
    both = np.zeros((len(values), 2))
    if len(distinct) > 1:
        columns = np.column_stack([values[seen], scores])
        both[seen] = (columns - columns.mean(axis=0)) / columns.std(axis=0)
    skewed = len(distinct) > 2 and np.mean(both[seen].prod(axis=1)) < _SKEWED_BELOW
    line = None
    if len(distinct) > _COARSE and counts.max() < _HEAP * counts.sum():
        ends = np.array([-_FAR, _FAR])  # Only a skewed column is held within its range.
        line = (np.sort(both[seen, 1]), np.sort(both[seen, 0])) if skewed else (ends, ends)
    return Variable(both[:, : 1 + skewed], slice(-1, None), ~seen, line)


def _of_graded(dose: Array, modifiers: list[Variable]) -> Variable:
    """In place of arms: the dose's bends, and its products with the modifiers."""
    bends = np.abs(dose[:, None] - np.quantile(dose, _KNOTS))
    values = np.hstack([bends, *(dose[:, None] * each.values for each in modifiers)])
    return Variable(values - values.mean(axis=0), slice(0), np.zeros(len(dose), dtype=bool))


def _cumulative_hazard(time: Array, status: Indices) -> Array:
    """Nelson and Aalen's, at each row's time."""
    _, places, counts = np.unique(time, return_inverse=True, return_counts=True)
    at_risk = np.cumsum(counts[::-1])[::-1]
    return np.asarray(np.cumsum(np.bincount(places, status > 0) / at_risk)[places])
