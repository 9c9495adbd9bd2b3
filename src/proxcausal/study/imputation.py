"""Multiple imputation by chained equations, with predictive mean matching (Little 1988).

Each incomplete column is regressed on all the others, separately in each arm. A missing value then
takes that of a *donor*: an observed row with much the same prediction. So skew and labels are kept.
A graded number is then moved by the difference in their predictions (Schenker and Taylor 1996), as
the donors thin out just where most values are missing. Every regression has new weights from the
Bayesian bootstrap (Rubin 1981), which carry its own uncertainty into the imputations.
"""

from collections.abc import Iterator
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from scipy import sparse
from scipy.spatial import KDTree

from proxcausal._types import Array, Indices, Mask

IMPUTATIONS = 10
_SETTLING, _BETWEEN = 10, 4  # sweeps: before the first imputation, and from one to the next
_DONORS, _DIRECTIONS = 5, 3
_FEWEST_DONORS = 20  # in an arm; with fewer, the arms share one regression


@dataclass(frozen=True)
class Variable:
    """One column, as standardised numbers. Its rows are arbitrary where it is missing."""

    values: Array  # what it gives the others as predictors, (rows, k)
    target: slice  # those of its values that are predicted
    missing: Mask
    # For a graded number, points on the line from its target to its first value.
    line: tuple[Array, Array] | None = None

    def moved(self, donors: Indices, shift: Array) -> Array:
        values = self.values[donors]
        if self.line is not None:
            values[:, -1] += shift
            values[self.missing, 0] = np.interp(values[self.missing, -1], *self.line)
        return values


class Draw(NamedTuple):
    donors: Indices  # the row that each row takes its value from
    values: Array  # the variable's, after any move


@dataclass(frozen=True)
class Chain:
    variables: list[Variable]
    arm: Indices
    units: Indices  # the bootstrap draws these whole
    groups: list[Indices]  # such as sites; their other rows' means are predictors too

    def draws(self, seed: int) -> Iterator[dict[int, Draw]]:
        """For each imputation, by the place of each incomplete variable."""
        random, rows, draws = np.random.default_rng(seed), np.arange(len(self.arm)), {}
        values = np.hstack(
            [
                each.values[
                    np.where(each.missing, random.choice(rows[~each.missing], len(rows)), rows)
                ]
                for each in self.variables
            ]
        )
        starts = np.cumsum([0, *(each.values.shape[1] for each in self.variables)])
        open_places = [k for k, each in enumerate(self.variables) if each.missing.any()]
        # One column's draws owe nothing to the last, unless its groups' means do.
        linked = len(open_places) > 1 or self.groups
        for number in range(IMPUTATIONS):
            for place in open_places * ((_BETWEEN if number else _SETTLING) if linked else 1):
                variable, own = self.variables[place], np.s_[starts[place] : starts[place + 1]]
                means = [_others_means(values, each) for each in self.groups]
                inputs = np.hstack([np.delete(values, own, axis=1), *means])
                draws[place] = self._draw(variable, inputs, random)
                values[:, own] = draws[place].values
            yield dict(draws)

    def _draw(self, variable: Variable, inputs: Array, random: np.random.Generator) -> Draw:
        weight = random.exponential(size=self.units.max() + 1)[self.units]
        missing = variable.missing
        targets, donors = variable.values[:, variable.target], np.arange(len(missing))
        shift = np.zeros(len(missing))
        for arm in np.unique(self.arm[missing]):
            seen, wanted = ~missing & (self.arm == arm), missing & (self.arm == arm)
            pool = np.flatnonzero(seen if seen.sum() >= _FEWEST_DONORS else ~missing)
            theirs, own = _predictions(inputs[pool], targets[pool], weight[pool], inputs[wanted])
            matched = _match(theirs, own, weight[pool], random)
            donors[wanted], shift[wanted] = pool[matched], own[:, 0] - theirs[matched, 0]
        return Draw(donors, variable.moved(donors, shift))


def _others_means(values: Array, group: Indices) -> Array:
    """Over the other rows of each row's group, shrunk by one row towards everyone's."""
    members = sparse.csr_array((np.ones(len(group)), (group, np.arange(len(group)))))
    totals = np.asarray(members @ values)
    return np.asarray((totals[group] - values) / np.bincount(group)[group, None])


def _predictions(
    inputs: Array, targets: Array, weight: Array, wanted: Array
) -> tuple[Array, Array]:
    """For the donors and for the ``wanted`` rows, in the targets' best predicted directions."""
    centre, root = weight @ inputs / weight.sum(), np.sqrt(weight)[:, None]
    inputs, wanted = inputs - centre, wanted - centre
    scaled = inputs * root
    gram = scaled.T @ scaled
    # A ridge of one row keeps a small arm, or a copied column, from spoiling the fit.
    slopes = np.linalg.solve(gram + np.eye(len(gram)), scaled.T @ (targets * root))
    if targets.shape[1] > _DIRECTIONS:
        slopes = slopes @ np.linalg.eigh(slopes.T @ gram @ slopes)[1][:, -_DIRECTIONS:]
    return inputs @ slopes, wanted @ slopes


def _match(donors: Array, wanted: Array, weight: Array, random: np.random.Generator) -> Indices:
    """One of the nearest few donors for each wanted row, by chances in proportion to weight."""
    # Rows with equal predictions are scattered along another axis, to share all their donors.
    places = [np.column_stack([k, 1e-6 * random.random(len(k))]) for k in (donors, wanted)]
    near = KDTree(places[0], balanced_tree=False).query(places[1], min(_DONORS, len(donors)))[1]
    near = np.reshape(near, (len(wanted), -1))
    chosen = (weight[near] / random.exponential(size=near.shape)).argmax(axis=1)
    return np.asarray(near[np.arange(len(near)), chosen])
