"""The risk of the event by one time, as a model of its own, to which any question can be put."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from proxcausal._lazy import Lazy
from proxcausal._text import number
from proxcausal._types import Array, Mask
from proxcausal.answers.scales import ODDS_RATIO, Scale
from proxcausal.model.bounds import Bounds
from proxcausal.model.model import Model
from proxcausal.outcomes.risk import Risk
from proxcausal.outcomes.survival.censoring import FollowUp
from proxcausal.outcomes.survival.curves import SurvivalCurves, interpolation
from proxcausal.scores.covariance import CurveCovariance
from proxcausal.scores.population import EVERYONE, Means, Population
from proxcausal.views.phrases import event


@dataclass(frozen=True)
class RiskByTime(Risk):
    time: float
    whole: Model  # of the mean time
    follow_up: FollowUp
    hazard_scale: Scale  # of the average hazard up to the time
    hazard_words: Callable[[float], str]

    def scale(self, model: Model, name: object) -> Scale:
        return self.hazard_scale if name == self.hazard_scale.name else super().scale(model, name)

    def checked(self, model: Model) -> Model:
        return self.whole

    def facts(self) -> dict[str, Any]:
        return self.whole.outcome.facts() | {"time": self.time}

    def described(self, model: Model) -> list[str]:
        return self.whole.outcome.described(self.whole)[1:]

    def supports(self, doses: Array) -> Mask:
        return self.follow_up.supports(doses, np.array([self.time]))[:, 0]

    def quantity(self, model: Model, article: bool = False) -> str:
        return f"{super().quantity(model, article)} by time {self.time:g}"

    def compared(self, model: Model, scale: Scale) -> str:
        if scale.estimates:
            return self.hazard_words(self.time)
        if scale is ODDS_RATIO:
            return f"{event(model)} by time {self.time:g}"
        return self.quantity(model, article=True)

    def second_scale(self, model: Model, scale: Scale) -> tuple[Scale, str] | None:
        return None if scale.estimates else super().second_scale(model, scale)

    def size(self, model: Model, scale: Scale) -> float:
        return super().size(model, scale) / (self.time if scale.estimates else 1.0)

    def text(self, model: Model, scale: Scale, value: float) -> str:
        return (
            number(value, self.size(model, scale))
            if scale.estimates
            else super().text(model, scale, value)
        )

    def unit(self, scale: Scale) -> tuple[str, str]:
        return ("", "") if scale.estimates else super().unit(scale)


def risk_by_time(model: Model, curves: SurvivalCurves, outcome: RiskByTime) -> Model:
    """Its checks stay those of the mean time."""
    between = interpolation(curves.times, np.array([outcome.time]))[:, 0]
    rows = max(float(np.median(model.overlap.effective_rows(model.doses.default))), 2.0)
    risk = float(np.clip(np.mean(1 - curves(model.doses.key) @ between), 1 / rows, 1 - 1 / rows))
    scale = float(np.sqrt(risk * (1 - risk)))
    column = replace(model.schema.outcome, centre=risk, scale=scale, low=0.0, high=1.0)
    curve = _Risk(curves, between, risk, scale)
    error = _RiskError(curve, model.covariance(), model.schema.outcome.scale, 1 / rows)
    measure = replace(model.schema.measure, kind="risk", limit=None)
    return replace(
        model,
        schema=replace(model.schema, outcome=column, measure=measure),
        curve=curve,
        covariance=Lazy.known(CurveCovariance((error,), model.covariance().concentration)),
        components={},
        comparisons=Lazy.known({}),
        comparison_covariances=Lazy.known({}),
        bounds=Bounds(high=1.0, margin=1 / rows, dispersion=1.0),
        outcome=outcome,
    )


@dataclass(frozen=True)
class _Risk:
    curves: SurvivalCurves
    between: Array  # from the grid to the time
    centre: float
    scale: float

    @property
    def means(self) -> Means:
        return self.curves.parts[0].means

    def __call__(self, doses: Array, population: Population = EVERYONE) -> Array:
        return (1 - self.curves(doses, population) @ self.between - self.centre) / self.scale


@dataclass(frozen=True)
class _RiskError:
    """V(a, a′) R(a) R(a′)ᵀ, as in `curves.py`. No error is less than what one event would add."""

    risk: _Risk
    of_mean_times: CurveCovariance
    time_scale: float
    one_event: float

    def __call__(self, doses: Array, population: Population) -> Array:
        roots = self.risk.between @ self.risk.curves.roots_at(doses, population)
        covariance = self.of_mean_times(doses, population) * (roots @ roots.T) * self.time_scale**2
        covariance += np.diag(np.maximum(self.one_event**2 - np.diag(covariance), 0.0))
        return np.asarray(covariance / self.risk.scale**2)

    @property
    def sampling(self) -> "_RiskError":
        return replace(self, of_mean_times=self.of_mean_times.sampling)
