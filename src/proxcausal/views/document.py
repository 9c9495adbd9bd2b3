"""A request's answers as JSON."""

import json
from typing import Any

import pandas as pd

from proxcausal.answers.populations import subgroup_values
from proxcausal.answers.request import Request
from proxcausal.checks.diagnostics import Diagnostics
from proxcausal.views import finding, phrases, tables


def as_json(request: Request, diagnostics: Diagnostics, shown: dict[str, pd.DataFrame]) -> str:
    """``shown`` holds any table beyond the curve, the effects and the tests."""
    model, population, measure = request.model, request.population, request.model.schema.measure
    given = None if population.given is None else model.schema["a"].decode(population.given)
    usual = {"curve": tables.curve, "effects": tables.effects, "tests": tables.tests}
    frames = {name: make(request) for name, make in usual.items() if name not in shown} | shown
    document = {
        "method": model.provenance.method,
        "rows": model.provenance.rows,
        "outcome": {
            "kind": measure.kind,
            "event": measure.labels[1] if measure.labels else None,
            **model.outcome.facts(),
        },
        "population": phrases.among(model, population),
        "given": None if given is None else _records(given)[0],
        "where": subgroup_values(model, population),
        "reference": _records(request.reference.table)[0],
        "scale": request.scale.name,
        "level": request.level,
        "finding": finding.headline(request, diagnostics),
        **{name: _records(frame) for name, frame in frames.items()},
        "trust": diagnostics.trust,
        "diagnostics": [
            {"check": each.check, "concern": each.concern, "message": each.message}
            for each in diagnostics.findings
        ],
    }
    return json.dumps(document, indent=2) + "\n"


def _records(table: pd.DataFrame) -> list[dict[Any, Any]]:
    return table.astype(object).where(table.notna(), None).to_dict("records")
