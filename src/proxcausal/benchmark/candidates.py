"""Lists of candidate proxies whose standing is known."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import partial
from typing import Any

import numpy as np
import pandas as pd

from proxcausal._types import Array

EFFECT = 0.5
# Kummerfeld, Lim and Shi's parameters: the effect, U on A, and U on Y; U on each candidate; and
# the sizes of the arrows among the candidates.
_DANCE = {
    "weak": (
        (0.6262472, 0.3817754, 0.6795356),
        (0.3837477, 0.3565017, 0.4012941, 0.3450560, 0.5648041, 0.3724304, 0.5551002),
        (1.413934, 1.245254, 1.270487, 1.479389, 1.652445),
    ),
    "strong": (
        (0.8800869, 0.8755867, 0.8124299),
        (0.6633984, 0.6223731, 0.7401199, 0.9992366, 0.7725701, 0.6719096, 0.8698893),
        (3.749785, 3.370727, 2.306108, 2.881296, 2.347439),
    ),
}
_ARROWS = {4: [(0, 1)], 7: [(0, 1), (2, 3), (2, 4), (3, 4), (5, 6)]}
_GROUPS = {4: [[0, 1]], 7: [[0, 1], [2, 3, 4], [5, 6]]}


@dataclass(frozen=True)
class Candidates:
    table: pd.DataFrame
    options: dict[str, Any]  # for `screen`, beyond the treatment "a" and the outcome "y"
    effect: float  # of one unit
    standings: dict[str, str] | None  # None if no choice is sound
    groups: list[list[str]]  # that share an error


def dance(count: int, strength: str, seed: int, rows: int = 3000) -> Candidates:
    (effect, on_a, on_y), loadings, sizes = _DANCE[strength]
    random, names = np.random.default_rng(seed), [f"c{j + 1}" for j in range(count)]
    u, of_a, of_y, *errors = random.standard_normal((3 + count, rows))
    values = [2 * u * loading + error for loading, error in zip(loadings, errors, strict=False)]
    for (parent, child), size in zip(_ARROWS[count], sizes, strict=False):
        values[child] += size * values[parent]
    a = 2 * on_a * u + of_a
    columns = {"a": a, "y": effect * a + 2 * on_y * u + of_y} | dict(
        zip(names, values, strict=True)
    )
    groups = [[names[j] for j in group] for group in _GROUPS[count]]
    standings = dict.fromkeys(names, "either side")
    return Candidates(pd.DataFrame(columns), {"candidates": names}, effect, standings, groups)


def mixed(
    seed: int, rows: int = 4000, clean: int = 4, confounders: int = 1, real: bool = False
) -> Candidates:
    """One is noise, one acts on A, one on Y, one on both, and two share an error.

    A ``real`` table has two arms, covariates, weights, clusters, and skewed or yes/no candidates.
    """
    random = np.random.default_rng([seed, 3])
    u, (x, shared, noise, of_a, of_y) = (
        random.standard_normal((k, rows)) for k in (confounders, 5)
    )
    seen = real * (0.5 * x + 0.5 * (x > 1))

    def reading(place: int) -> Array:
        error = random.standard_normal(rows) + random.normal(0, 0.5) * seen
        return np.asarray(random.uniform(0.6, 1.2) * u[place % confounders] + error)

    standings = {f"c{j + 1}": "either side" for j in range(clean)}
    standings |= {"twin1": "either side", "twin2": "either side", "on_a": "treatment proxy"}
    standings |= {"on_y": "outcome proxy", "on_both": "covariate"}
    c = {name: reading(place) for place, name in enumerate(standings)} | {"noise": noise}
    c["twin1"], c["twin2"] = (c[k] + random.uniform(0.5, 1) * shared for k in ("twin1", "twin2"))
    arrows, hidden = random.uniform(0.3, 0.7, 4), u.sum(axis=0) / confounders**0.5
    a = 0.8 * hidden + arrows[0] * c["on_a"] + arrows[1] * c["on_both"] + seen + of_a
    a = 1.0 * (a + noise[::-1] > 0.5) if real else a
    y = EFFECT * a + hidden + arrows[2] * c["on_y"] + arrows[3] * c["on_both"] + seen + of_y
    table, options = pd.DataFrame({"a": a, "y": y} | c), {"candidates": list(c)}
    standings["noise"], groups = "noise", [["twin1", "twin2"]]
    if not real:
        return Candidates(table, options, EFFECT, standings, groups)
    site = random.integers(200, size=rows)
    table = table.assign(x=x, site=site, weight=random.gamma(6, size=rows), c1=np.exp(c["c1"]))
    table = table.assign(
        c2=np.where(c["c2"] > 0, "yes", "no"), y=y + random.normal(0, 0.5, 200)[site]
    )
    survey = {"covariates": "x", "cluster": "site", "weights": "weight"}
    return Candidates(table, options | survey, EFFECT, standings, groups)


def unsound(fault: str, seed: int, rows: int = 4000, count: int = 6) -> Candidates:
    """Every candidate has that fault."""
    random, names = np.random.default_rng([seed, 4]), [f"c{j + 1}" for j in range(count)]
    u, of_a, of_y, *errors = random.standard_normal((3 + count, rows))
    c = np.outer(random.uniform(0.6, 1.2, count) * (fault != "noise"), u) + errors
    on_a, on_y = random.uniform(0.2, 0.8, (2, count)) * random.choice([-1, 1], (2, count))
    a = 0.8 * u + (fault == "both") * on_a @ c + of_a
    y = EFFECT * a + u + (fault != "noise") * on_y @ c + of_y
    table = pd.DataFrame({"a": a, "y": y} | dict(zip(names, c, strict=True)))
    return Candidates(table, {"candidates": names}, EFFECT, None, [])


LISTS: dict[str, Callable[[int], Candidates]] = {
    **{f"DANCE, {k} {s}": partial(dance, k, s) for k in _ARROWS for s in _DANCE},
    "ten candidates": mixed,
    "ten, like a real table": partial(mixed, real=True),
    "fourteen, two confounders": partial(mixed, clean=8, confounders=2),
    "all are noise": partial(unsound, "noise"),
    "all act on Y": partial(unsound, "outcome"),
    "all act on both": partial(unsound, "both"),
}
