"""Gathering a model's checks into its diagnostics."""

from collections.abc import Iterator
from dataclasses import asdict, replace
from typing import Any

import numpy as np
import pandas as pd

from proxcausal._lazy import Lazy
from proxcausal.answers.answer import answer, effective_units
from proxcausal.answers.question import read_doses
from proxcausal.answers.request import Request
from proxcausal.checks.adjustment import judge_adjustment, judge_correction, judge_tuning
from proxcausal.checks.assumptions import judge_assumptions, judge_confounding, link_table
from proxcausal.checks.balance import judge_balance
from proxcausal.checks.diagnostics import Diagnostics
from proxcausal.checks.examination import Checks
from proxcausal.checks.finding import Finding, Yardstick
from proxcausal.checks.first_stage import judge_first_stage
from proxcausal.checks.gaps import judge_gaps
from proxcausal.checks.influential import judge_influence
from proxcausal.checks.misfit import judge_misfit
from proxcausal.checks.overlap import judge_overlap
from proxcausal.checks.refits import refit_table
from proxcausal.checks.regions import judge_regions
from proxcausal.checks.strength import judge_strength
from proxcausal.checks.units import judge_units
from proxcausal.model.model import Model
from proxcausal.scores.curve import CorrectedCurve, Curve

_SAVED_WITHOUT = (
    "This fit was saved without the tests of the proxies, overlap by covariate, few units, "
    "influential rows and sensitivity. Fit it again to run them."
)


def diagnose(model: Model) -> Diagnostics:
    if model.copies:
        return _of_copies(model)
    # Once the diagnostics are in, no summary or report needs the data again.
    pending: list[Lazy[Any]] = [model.sensitivity, model.comparison_covariances]
    for part in (*pending, *model.outcome.pending):
        part.settle()
    doses, strength, checks = model.doses.default, model.strength, model.checks()
    supported, yardstick = model.overlap.supports(doses), _yardstick(model)
    judged = doses[supported] if supported.any() else doses

    def gap(one: Curve, other: Curve) -> float:
        return float(np.sqrt(np.mean((one(judged) - other(judged)) ** 2)))

    units = effective_units(model, Request(model).effects())
    fewest = None if units is None else float(units.min())
    columns = {"effective_rows": model.overlap.effective_rows(doses), "supported": supported}
    overlap = read_doses(model, None).beside(columns)
    at_edge = tuple(name for name, each in model.penalties.items() if each.at_edge)
    schema, plain, weight = (
        model.schema,
        model.comparisons().get("unadjusted"),
        model.correction_weight,
    )
    directions, shift = (checks.directions, checks.cap_shift) if checks else (None, None)
    # Balance counts only where the treatment bridge is itself the answer.
    balance = None if model.components else model.balance()
    # The default's penalties are its kernel bridge's, which is seldom in the curve.
    tuned = not model.components or isinstance(model.curve, CorrectedCurve)
    findings = (
        *judge_strength(strength, directions, schema, bool(model.provenance.roles.weights)),
        *_from_checks(model, checks, yardstick),
        *model.outcome.findings(model),
        *judge_overlap(overlap, model.overlap.poor, schema),
        *judge_units(fewest, _unit(model)),
        *(judge_adjustment(plain, model.capped, shift, yardstick) if plain else ()),
        *(judge_balance(balance, plain, yardstick) if plain and balance is not None else ()),
        *judge_correction(weight, model.curve, model.components.get("outcome-bridge"), yardstick),
        *(judge_tuning(len(at_edge), len(model.penalties)) if tuned else ()),
    )
    return Diagnostics(
        findings=tuple(sorted(findings, key=lambda each: (not each._fatal, not each.concern))),
        proxy_correlation=strength.correlation if strength else None,
        proxy_p_value=strength.p_value if strength else None,
        weak_proxies=bool(strength and strength.weak),
        overlap=overlap,
        poor_overlap=model.overlap.poor,
        effective_units=fewest,
        balance=model.balance(),
        bridge_gap=gap(*model.components.values()) if len(model.components) == 2 else None,
        unadjusted_gap=gap(model.curve, plain or model.curve),
        capped=model.capped,
        correction_weight=model.correction_weight,
        penalties_at_edge=at_edge,
        **dict(_tables(checks, yardstick) if checks else ()),
    )


def _of_copies(model: Model) -> Diagnostics:
    """Those of a typical copy: one with the median verdict, and nearest the pooled effect."""
    question = Request(model).headline()
    whole, each = answer(model, question), [diagnose(copy.model) for copy in model.copies]
    own = np.array([answer(k.model, question.of_copy(k)).estimate.item() for k in model.copies])
    worry = [(found.trust == "low", sum(k.concern for k in found.findings)) for found in each]
    median = sorted(worry)[len(each) // 2]
    nearest = np.argsort(np.abs(own - whole.estimate.item()), kind="stable")
    typical: Diagnostics = next(each[k] for k in nearest if worry[k] == median)
    verdicts = [found.trust for found in each]
    finding = judge_gaps(model.gaps, model.provenance.rows, whole.imputed.item(), verdicts)
    findings = sorted((finding, *typical.findings), key=lambda k: (not k._fatal, not k.concern))
    return replace(typical, findings=tuple(findings))


def _from_checks(model: Model, checks: Checks | None, yardstick: Yardstick) -> Iterator[Finding]:
    if checks is None:
        yield Finding("Not checked", False, _SAVED_WITHOUT)
        return
    is_linear, linear = model.provenance.method == "linear", model.comparisons().get("linear")
    yield from judge_first_stage(checks.first_stage, is_linear, linear, yardstick)
    if model.strength and not model.strength.weak:
        yield from judge_assumptions(checks.tests, checks.left_out, yardstick)
    yield from judge_confounding(checks.links, model.schema, model.strength is not None)
    yield from judge_regions(checks.regions)
    yield from judge_misfit(checks.misfit, yardstick)
    yield from judge_influence(checks.influential, _unit(model), yardstick)


def _yardstick(model: Model) -> Yardstick:
    question, scale = Request(model).headline(), model.schema.outcome.scale
    effect = answer(model, question).effect()
    interval = effect.lower, effect.upper
    return Yardstick(effect.estimate, effect.std_error, interval, question.span, scale)


def _unit(model: Model) -> str:
    return "cluster" if model.provenance.clusters else "row"


def _tables(checks: Checks, yardstick: Yardstick) -> Iterator[tuple[str, Any]]:
    """The attributes of `Diagnostics` that come from these checks."""
    if found := checks.directions:
        numbers = {"correlation": found.correlations, "p_value": found.p_values}
        table = pd.DataFrame(numbers, pd.RangeIndex(1, len(found.p_values) + 1, name="direction"))
        yield "directions", table.assign(shared=table.index <= found.shared)
        yield "proxy_columns", pd.Series(found.columns, name="correlation", dtype=float)
    if checks.links:
        yield "proxy_tests", link_table(checks.tests, checks.links)
    if checks.left_out:
        yield "left_out", refit_table(checks.left_out)
    if stage := checks.first_stage:
        yield "first_stage_f", stage.f
        lower = -np.inf if stage.lower is None else stage.lower * yardstick.scale
        upper = np.inf if stage.upper is None else stage.upper * yardstick.scale
        yield "robust_interval", None if stage.empty else (lower, upper)
    columns = ["covariate", "where", "missing", "share"]
    yield "regions", pd.DataFrame(map(asdict, checks.regions), columns=columns)
    yield "influential", refit_table(filter(yardstick.moved, checks.influential))
