"""An answer as JSON."""

import json
from dataclasses import asdict

from proxcausal.answers.answer import Answer
from proxcausal.diagnostics.verdict import Diagnostics
from proxcausal.model.model import Model


def as_json(model: Model, curve: Answer, diagnostics: Diagnostics) -> str:
    document = {
        "method": model.provenance.method,
        "rows": model.provenance.rows,
        "curve": curve.table().to_dict("records"),
        "trust": diagnostics.trust,
        "diagnostics": [asdict(finding) for finding in diagnostics.findings],
    }
    return json.dumps(document, indent=2) + "\n"
