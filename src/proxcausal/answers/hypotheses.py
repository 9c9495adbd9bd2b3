"""Wald tests of no effect, of a straight line, and of the same effect across a modifier.

Each hypothesis sets a few contrasts C f of the curve to zero, and the statistic is
(Cf)ᵀ (CVCᵀ)⁻¹ Cf. Along a number, the contrasts are its first few orthogonal polynomials.

For the default, V is the sampling covariance alone: a shape that is not there cannot be smoothed
away, and dividing by the shrunken estimate's own error undoes the shrinkage. A plain kernel ridge
bends even a straight line, so there V keeps its allowance for that bias.

V itself rests on few units, so the statistic is read as Hotelling's T². Subgroups each have their
own units, nⱼ, and their own share Hⱼ of the q contrasts' variance. Matching the total variance of
V's entries to a Wishart's gives its degrees of freedom, which for one contrast are Satterthwaite's:

    η = q (q + 1) / Σⱼ (tr Hⱼ² + (tr Hⱼ)²) / (nⱼ − 1)
"""

from dataclasses import replace

import numpy as np
import pandas as pd
from scipy import special

from proxcausal._types import Array
from proxcausal.answers.answer import answer, bounded_means, means
from proxcausal.answers.populations import can_narrow, read_subgroups
from proxcausal.answers.request import Request
from proxcausal.features.cross_products import whitener
from proxcausal.model.model import Model
from proxcausal.scores.concentration import FEWEST_UNITS
from proxcausal.scores.population import Population, Subgroup

_DOSE_DEGREE, _MODIFIER_DEGREE = 4, 3
_LEAST_FREEDOM = 4  # With less, a comparison of subgroups can reject next to nothing.
_NEGLIGIBLE = 1e-9  # a contrast's variance, against the curve's

_Test = tuple[float, float, int, float]  # the statistic, its p-value, and F's two freedoms


def hypotheses(request: Request) -> pd.DataFrame:
    """One that the method itself imposes, as `linear` does a straight line, has no row."""
    model, population = request.model, request.population
    doses, units = model.doses.default, answer(model, request.headline()).units
    tests = {}
    if (model.provenance.clusters and model.modifiers) or _is_bent(model, doses, population):
        model.warn_if_outdated("tests")
    if model.schema["a"].labelled or doses.shape[1] > 1:
        tests["no effect"] = _wald(model, doses, population, _differences(len(doses)), units)
    else:
        shapes = _polynomials(doses[:, 0], _dose_weights(model), _DOSE_DEGREE)
        tests["no effect"] = _wald(model, doses, population, shapes, units)
        tests["straight line"] = _wald(model, doses, population, shapes[1:], units)
    for name in model.modifiers:
        if can_narrow(model, population, name):
            tests[f"same effect across {name}"] = _across(request, name, units)
    found = [(name, *test) for name, test in tests.items() if test]
    return pd.DataFrame(found, columns=["hypothesis", "statistic", "p_value", "df", "df_error"])


def _across(request: Request, name: str, units: Array | None) -> _Test | None:
    """Subgroups are compared in every contrast of a labelled treatment, or else the headline's."""
    model, population, encoding = request.model, request.population, request.model.schema["x"]
    arms = model.doses.default if model.schema["a"].labelled else request.headline().span
    subgroups = read_subgroups(model, population, name, quiet=True)
    groups = [each.where for each in subgroups if each.where]
    rows = np.vstack([each.covariates for each in groups])
    if len(groups) < 2:
        return None
    across = _differences(len(groups))
    if encoding.only(name).numeric and len(groups) > 2:
        values = rows[:, encoding.places[name].start]
        across = _polynomials(values, np.ones(len(values)), _MODIFIER_DEGREE)
    if units is not None:
        share = model.overlap.unit_share(Subgroup(groups[0].places, rows))
        share = share / model.overlap.unit_share(population.where)
        # First the units of them all, and then those of each. No unit counts twice.
        each = share[:0] if "tests" in model.outdated else share / max(share.sum(), 1)
        units = units * np.append(min(share.sum(), 1), each)
    where = Subgroup(groups[0].places, rows.repeat(len(arms), axis=0))
    doses, contrasts = np.tile(arms, (len(groups), 1)), np.kron(across, _differences(len(arms)))
    return _wald(model, doses, replace(population, where=where), np.asarray(contrasts), units)


def _wald(
    model: Model, doses: Array, population: Population, contrasts: Array, units: Array | None
) -> _Test | None:
    """For one contrast, the p-value is that of the effect's own interval."""
    # With two arms there is no shape, and so nothing to undo.
    cautious = len(doses) == 2 or model.method is None or model.method._biases_shape
    covariance = (model.covariance() if cautious else model.covariance().sampling)(
        doses, population
    )
    least = _NEGLIGIBLE * float(np.diag(covariance).max())
    standard = whitener(contrasts @ covariance @ contrasts.T, least).T @ contrasts
    if not (count := len(standard)):
        return None
    gaps = standard @ _curve(model, doses, population)
    clusters = model.provenance.clusters
    total = clusters or model.provenance.rows
    whole, *parts = np.array([total]) if units is None else np.minimum(units, total)
    if min(parts, default=FEWEST_UNITS) < FEWEST_UNITS:
        return None
    whole = max(whole, FEWEST_UNITS)
    n = np.array(parts or [whole])
    # Fitting takes 1 / n of each part's variance, and V allows only for 1 / clusters.
    stretch = np.sqrt((1 - 1 / clusters if clusters else 1) / (1 - 1 / n)).repeat(
        len(doses) // len(n)
    )
    stretched = standard * stretch
    wald = gaps @ np.linalg.solve(stretched @ covariance @ stretched.T, gaps)
    freedom = min(_wishart_freedom(stretched, covariance, n), whole - 1) - count + 1
    if parts and freedom < _LEAST_FREEDOM:
        return None
    freedom = max(freedom, 1.0)
    ratio = wald * freedom / (count * (freedom + count - 1))
    return float(gaps @ gaps), float(special.fdtrc(count, freedom, ratio)), count, float(freedom)


def _wishart_freedom(contrasts: Array, covariance: Array, units: Array) -> float:
    """η, where the doses fall into equal runs, one a subgroup."""
    runs = np.split(np.arange(len(covariance)), len(units))
    parts = np.array([contrasts[:, k] @ covariance[np.ix_(k, k)] @ contrasts[:, k].T for k in runs])
    shares = np.linalg.pinv(parts.sum(axis=0), hermitian=True) @ parts
    spreads = np.einsum("jab,jba->j", shares, shares) + np.einsum("jaa->j", shares) ** 2
    return float(len(contrasts) * (len(contrasts) + 1) / np.sum(spreads / (units - 1)))


def _curve(model: Model, doses: Array, population: Population) -> Array:
    """The means that effects compare, in standard deviations of the outcome."""
    if "tests" in model.outdated:
        return model.curve(doses, population)
    outcome = model.schema.outcome
    return (bounded_means(model, doses, population) - outcome.centre) / outcome.scale


def _is_bent(model: Model, doses: Array, population: Population) -> bool:
    values = means(model, model.curve, doses, population)
    return bool(model.bounds and (model.bounds(values) != values).any())


def _differences(count: int) -> Array:
    return np.column_stack([np.full(count - 1, -1.0), np.eye(count - 1)])


def _polynomials(values: Array, weights: Array, degree: int) -> Array:
    """Rows that take a curve at these values to its coefficients of degree 1, 2 and so on."""
    root, scaled = np.sqrt(weights / weights.sum()), (values - values.mean()) / values.std()
    powers = np.vander(scaled, min(degree + 1, len(values)), increasing=True)
    contrasts: Array = (np.linalg.qr(powers * root[:, None])[0].T * root)[1:]
    return contrasts


def _dose_weights(model: Model) -> Array:
    doses, histogram = model.doses, model.doses.histogram
    if histogram is None:
        return np.ones(len(doses.default)) if doses.counts is None else doses.counts + 1
    centres = (histogram.edges[1:] + histogram.edges[:-1]) / 2
    mass: Array = np.interp(doses.default[:, 0], centres, histogram.mass)
    return np.maximum(mass, 1e-3 * float(histogram.mass.max()))
