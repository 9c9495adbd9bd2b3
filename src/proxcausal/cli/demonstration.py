"""The demo: data whose true curve is known."""

import sys
from pathlib import Path

import numpy as np

from proxcausal._api import estimate
from proxcausal._endings import check_report
from proxcausal._fit import model_of
from proxcausal._text import wrapped
from proxcausal.answers.request import Request
from proxcausal.cli.destination import print_output
from proxcausal.datasets import linear_gaussian
from proxcausal.views import narrative
from proxcausal.views.cells import as_text
from proxcausal.views.formatting import aligned

_NAMES = {"a": "dose", "y": "recovery", "z": "referral_score", "w": "baseline_test"}
_STORY = (
    "2,000 simulated patients. Their unmeasured health raises both dose and recovery, so the "
    "unadjusted curve is far too steep. Two noisy proxies of health are enough to correct it."
)


def run(report: Path | None) -> None:
    check_report(report or "")
    study = linear_gaussian(rows=2000)
    fit = estimate(
        study.data.rename(columns=_NAMES),
        treatment=_NAMES["a"],
        outcome=_NAMES["y"],
        treatment_proxy=_NAMES["z"],
        outcome_proxy=_NAMES["w"],
    )
    at = np.linspace(-1.5, 1.5, 7)
    table = fit.curve(at)[["dose", "estimate", "lower", "upper"]]
    table.insert(1, "true", np.sin(at))
    table.insert(2, "unadjusted", fit.compare(at)["unadjusted"])
    checks = narrative.diagnostics_text(Request(model_of(fit)), fit.diagnostics)
    print_output(f"{wrapped(_STORY)}\n\n{aligned(as_text(table))}\n\n{checks}\n")
    if report:
        fit.report(report)
        print(f"\nWrote the report to {report}", file=sys.stderr)
