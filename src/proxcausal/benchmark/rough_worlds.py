"""Valid studies shaped like real tables, whose true effect is known exactly.

Covariates are skewed, heaped or coded, and act through thresholds and rules that join two or three
of them. Proxies may be counts, assays or yes/no.
"""

from collections.abc import Callable, Iterator
from dataclasses import asdict, dataclass, replace
from functools import partial
from itertools import product
from typing import Any

import numpy as np
import pandas as pd
from scipy import special

from proxcausal._types import Array
from proxcausal.benchmark.experiment import Record, Settings, Task
from proxcausal.benchmark.scoring import fit_study
from proxcausal.datasets.study import Study, assemble

# How a table may record a normal quantity. Each keeps its order.
_RECORDS: dict[str, Callable[[Array], Any]] = {
    "plain": lambda g: g,
    "amount": lambda g: np.exp(7 + 1.6 * g),
    "count": lambda g: np.floor(np.exp(0.5 + g)),
    "heaped": lambda g: np.maximum(g, 0) ** 2,
    "coded": lambda g: np.where(g > 1.1, 999, 30 + 10 * g),
    "flag": lambda g: 1.0 * (g > 0.5),
}
_PROXIES = ("straight", "counts", "assay", "yes/no")
_TREATMENTS = ("yes/no", "yes/no", "graded", "half at zero")
_TRAITS = "rows treatment proxies depth covariates"


@dataclass(frozen=True)
class RoughWorld:
    """``number`` seeds its coefficients and its rows."""

    number: int
    rows: int
    treatment: str
    proxies: str
    covariates: int
    depth: int  # the most covariates in one rule

    @staticmethod
    def draw(number: int, rows: int) -> "RoughWorld":
        random = np.random.default_rng([number, 7])
        treatment, proxies = (str(random.choice(each)) for each in (_TREATMENTS, _PROXIES))
        covariates, depth = int(random.choice([5, 10, 20])), int(random.integers(1, 4))
        return RoughWorld(number, rows, treatment, proxies, covariates, depth)

    def study(self) -> Study:
        """The rules and the hidden confounder both push the plain association upwards."""
        random, rows = np.random.default_rng([self.number, 8]), self.rows
        kinds = random.choice(list(_RECORDS), self.covariates)
        common, *noise = random.standard_normal((self.covariates + 5, rows))
        g = (0.5 * common + np.sqrt(0.75) * np.array(noise[4:])).T
        table = {f"x{k + 1}": _RECORDS[kind](g[:, k]) for k, kind in enumerate(kinds)}
        # Only what the table records may act on anything.
        x = special.ndtri((pd.DataFrame(table).rank().to_numpy() - 0.5) / rows)
        on_a, on_y, on_u, on_w = random.normal(0, self.covariates**-0.5, (4, self.covariates)) @ x.T
        rules = np.sum([random.uniform(0.6, 1.3) * self._rule(random, x) for _ in range(4)], axis=0)
        u, z, w = self._confounder(random, noise[0] + 0.3 * on_u, 0.3 * on_w + 0.2 * rules)
        drive = 0.6 * u + 0.4 * on_a + 0.7 * rules + 1.4 * noise[1]
        a, at = self._dose(random, (drive - drive.mean()) / drive.std())
        y = self._curve(a) + u + 0.7 * on_y + 0.3 * on_a + 1.2 * rules + noise[2]
        parts = {"a": a, "y": y, "z": z, "w": w, "u": u}
        study = assemble(f"rough world {self.number}", parts, at=at)
        truth = self._curve(at) + np.mean(y - self._curve(a) - noise[2])
        roles = study.roles | {"covariates": list(table)}
        return replace(study, data=study.data.assign(**table), roles=roles, truth=truth)

    def _rule(self, random: np.random.Generator, x: Array) -> Array:
        count = random.integers(max(self.depth - 1, 1), self.depth + 1)
        columns, signs = random.permutation(x.shape[1])[:count], random.choice([-1, 1], count)
        held = (signs * x[:, columns] > random.uniform(-0.6, 0.4, count)).all(axis=1)
        centred: Array = random.choice([-1, 1]) * (held - held.mean())
        return centred

    def _confounder(self, random: np.random.Generator, g: Array, shift: Array) -> tuple[Any, ...]:
        """U, and two proxies whose means are straight in it, so that a bridge exists."""
        level, shape = np.exp(0.7 * g), (2, len(g))
        if self.proxies == "straight":
            return g, *(g + shift + 0.8 * random.standard_normal(shape))
        if self.proxies == "counts":
            return level - 1.3, *random.poisson(2 * level, shape)
        if self.proxies == "assay":
            return level - 1.3, *(level * random.lognormal(0, 0.45, shape))
        return 2.0 * (g > 0.3) - 0.8, *(1.0 * (random.random(shape) < 0.15 + 0.55 * (g > 0.3)))

    def _dose(self, random: np.random.Generator, drive: Array) -> tuple[Array, Array]:
        """With the two doses that are compared."""
        if self.treatment == "yes/no":
            return np.where(drive > 0.3, 1.0, 0.0), np.array([0.0, 1.0])
        if self.treatment == "graded":
            return drive, np.array([-0.7, 0.7])
        return (drive > 0) * random.uniform(0, 4, len(drive)), np.array([0.0, 0.5])

    def _curve(self, a: Array) -> Array:
        graded = {"graded": 0.5 * np.tanh(a), "half at zero": 0.5 * (a > 0) + 0.1 * a}
        return graded.get(self.treatment, 0.5 * a)


def rough_tasks(settings: Settings) -> Iterator[Task]:
    """Worlds from 10,000 up were watched while the default was built."""
    for (rows, runs), run in product({3000: 200, 40_000: 60}.items(), settings.seeds(200)):
        if run < runs and not (settings.quick and rows > 3000):
            yield f"{rows} {run}", partial(measure, RoughWorld.draw(run, rows))


def measure(world: RoughWorld) -> list[Record]:
    study = world.study()
    fit = fit_study(study, "auto")
    effect, truth = fit.effect(*study.at[::-1]), float(np.diff(np.asarray(study.truth))[0])
    covers, ok = bool(effect.lower <= truth <= effect.upper), fit.diagnostics.trust == "ok"
    errors = {"bias": (effect.estimate - truth) / effect.std_error, "std_error": effect.std_error}
    return [asdict(world) | errors | {"covers": covers, "ok": ok, "misses_ok": ok and not covers}]


def rough_table(records: pd.DataFrame) -> pd.DataFrame:
    """By trait. The bias is in standard errors."""
    tables = []
    for trait in _TRAITS.split():
        groups = records.assign(study=f"{trait}: " + records[trait].astype(str), method="auto")
        by = groups.groupby(["study", "rows", "method"])
        means = by[["bias", "std_error", "covers", "ok", "misses_ok"]].mean()
        tables.append(means.assign(runs=by.size()).reset_index())
    return pd.concat(tables, ignore_index=True)
