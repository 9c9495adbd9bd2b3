"""Studies in which the effect differs with a covariate."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd
from scipy import special

from proxcausal._types import Array
from proxcausal.datasets.study import Study, assemble

GROUPS = {"p": 0.5, "q": 0.3, "r": 0.2}
CURVES: dict[str, Callable[[Any], Any]] = {
    "none": lambda a: 0 * a,
    "line": lambda a: 0.25 * a,
    "plateau": lambda a: 0.6 * np.tanh(1.5 * a),
}
_AGE_SHAPES: list[Callable[[Any], Any]] = [
    lambda age: 0.3 * age,
    lambda age: 0.2 * (age**2 - 1),
    lambda age: 0.4 * np.sin(1.5 * age),
]
_NODES, _NODE_WEIGHTS = np.polynomial.hermite_e.hermegauss(20)


@dataclass(frozen=True)
class Modified:
    """A random study with a label, ``group``, and a number, ``age``. Both shift the confounder.

    Unless the effect is ``same`` for all, it varies with both, and with the confounder too.
    """

    number: int
    binary: bool
    curve: str
    same: bool
    rows: int = 1000

    def study(self) -> Study:
        random, rows = np.random.default_rng([self.number, 3]), self.rows
        group = random.choice(len(GROUPS), rows, p=list(GROUPS.values()))
        age, x, *noise = random.standard_normal((7, rows))
        u = self._confounder(group, age) + noise[0]
        z, w = u + random.uniform(0.5, 0.9) * np.array(noise[1:3]) + 0.3 * x
        a = 0.6 * (0.6 * u + 0.3 * x + 0.3 * age + noise[3])
        a = 1.0 * (a > 0) if self.binary else 1.2 * a
        y = self._mean(a, group, age, u) + 0.5 * x + noise[4]
        doses = np.array([0.0, 1.0] if self.binary else [-0.7, 0.7])
        study = assemble("modified", {"a": a, "y": y, "z": z, "w": w, "x": x}, at=doses)
        data = study.data.assign(group=np.array(list(GROUPS))[group], age=age)
        return replace(study, data=data, roles=study.roles | {"modifiers": ["group", "age"]})

    def truth(self, doses: Array, where: dict[str, Any]) -> Array:
        """The mean outcome at each dose, averaged over whichever modifier is not fixed."""
        shares = np.array([float(where.get("group", k) == k) * GROUPS[k] for k in GROUPS])
        ages, weights = (
            (np.array([where["age"]]), np.ones(1)) if "age" in where else (_NODES, _NODE_WEIGHTS)
        )
        group, age = np.meshgrid(np.arange(len(GROUPS)), ages, indexing="ij")
        means = (self._mean(a, group, age, self._confounder(group, age)) for a in doses)
        return np.array([np.average(each, weights=np.outer(shares, weights)) for each in means])

    def _confounder(self, group: Any, age: Any) -> Any:
        return np.random.default_rng([self.number, 4]).normal(0, 0.5, 3)[group] + 0.4 * age

    def _mean(self, a: Any, group: Any, age: Any, u: Any) -> Any:
        random = np.random.default_rng([self.number, 5])
        level = random.uniform(0.6, 1.3) * u + random.normal(0, 0.5, 3)[group] + 0.5 * np.cos(age)
        shift = random.normal(0, 0.3, 3)[group] + _AGE_SHAPES[self.number % 3](age) + 0.3 * u
        return CURVES[self.curve](a) + level + a * shift * (not self.same)


def bozkurt(rows: int = 2000, seed: int = 0) -> Study:
    """The subgroup design of Bozkurt et al. (2026). ``at`` holds values of the modifier, x, and
    ``truth`` the mean outcome under treatment at each. Without treatment the outcome is 0.
    """
    random = np.random.default_rng(seed)

    def centres(v: Array) -> Array:
        return np.array([1 + 2 * v, 1 + 2 * v, (v - 1) ** 2])

    v = random.random(rows) - 0.5
    u = centres(v) + random.random((3, rows)) - 0.5
    a = 1.0 * (random.random(rows) < special.expit((v + u.sum(axis=0)) / 2))
    y = a * (v * u.prod(axis=0) + random.standard_normal(rows) / 4)
    bell, flat = random.normal(0, 0.1, (3, rows)), random.uniform(-0.1, 0.1, (3, rows))
    z, w = u + np.array([bell[0], *flat[:2]]), u + np.array([flat[2], bell[1], bell[2] / 2])
    at, parts = np.linspace(-0.5, 0.5, 100), {"a": a, "y": y, "z": z.T, "w": w.T, "x": v}
    study = assemble("Bozkurt et al.", parts, at=at, truth=at * centres(at).prod(axis=0))
    return replace(study, roles=study.roles | {"modifiers": ["x"]})


def sverdrup_cui(rows: int = 4000, seed: int = 0) -> Study:
    """The design of Sverdrup and Cui (ICML 2023). See `sverdrup_cui_effect`."""
    random = np.random.default_rng(seed)
    x = random.standard_normal((5, rows)) / 2
    total = x[0] + x[1]
    a, centre = 1.0 * (random.random(rows) < special.expit(-total / 8)), (1 + total) / 4
    hidden, *noise = random.standard_normal((4, rows))
    u = centre + a / 4 + hidden
    z, w = (
        centre + a / k + hidden / 2 + np.sqrt(0.75) * e for k, e in zip((4, 8), noise, strict=False)
    )
    y = 2 + a * (np.exp(x[0]) - 3 * x[1]) + total / 4 + centre + u + 2 * w + noise[2] / 4
    parts = {"a": a, "y": y, "z": z, "w": w, "x": x.T}
    study = assemble("Sverdrup and Cui", parts, at=np.array([0.0, 1.0]))
    return replace(study, roles=study.roles | {"modifiers": ["x1", "x2"]})


def sverdrup_cui_effect(rows: pd.DataFrame) -> Array:
    return np.asarray(np.exp(rows["x1"]) - 3 * rows["x2"])
