"""Gathering a model's checks into its diagnostics."""

import numpy as np

from proxcausal.answers.answer import effective_units
from proxcausal.answers.question import read_doses
from proxcausal.answers.standard import key_effects
from proxcausal.curves.curve import Curve
from proxcausal.diagnostics.verdict import Diagnostics
from proxcausal.model.model import Model


def diagnose(model: Model) -> Diagnostics:
    doses, strength = model.doses.default, model.strength
    supported = model.overlap.supports(doses)
    judged = doses[supported] if supported.any() else doses

    def gap(one: Curve, other: Curve) -> float:
        return float(np.sqrt(np.mean((one(judged) - other(judged)) ** 2)))

    units = effective_units(model, key_effects(model))
    columns = {"effective_rows": model.overlap.effective_rows(doses), "supported": supported}
    return Diagnostics(
        proxy_correlation=strength.correlation if strength else None,
        proxy_p_value=strength.p_value if strength else None,
        weak_proxies=bool(strength and strength.weak),
        overlap=read_doses(model, None).beside(columns),
        poor_overlap=model.overlap.poor,
        balance=model.balance(),
        bridge_gap=gap(*model.components.values()) if len(model.components) == 2 else None,
        unadjusted_gap=gap(model.curve, model.comparisons().get("unadjusted", model.curve)),
        capped=model.capped,
        correction_weight=model.correction_weight,
        effective_units=None if units is None else float(units[1:].min()),
        _clustered=bool(model.provenance.clusters),
        _absorbed=tuple(model.schema.absorbed),
        penalties_at_edge=tuple(name for name, each in model.penalties.items() if each.at_edge),
    )
