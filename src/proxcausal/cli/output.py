"""Writing what was asked of a fit."""

import json
import sys
from dataclasses import asdict, dataclass
from pathlib import Path
from typing import Any

import pandas as pd

from proxcausal._atomic import write_atomically
from proxcausal._errors import DataError
from proxcausal._fit import Fit
from proxcausal.cli.inputs import items
from proxcausal.cli.options import Format
from proxcausal.inference.intervals import check_level
from proxcausal.report import narrative
from proxcausal.report.formatting import aligned, spreadsheet_csv


@dataclass(frozen=True)
class Request:
    """The output flags."""

    at: str | None
    given: str | None
    level: float
    style: Format | None
    out: Path | None
    report: Path | None
    save: Path | None = None

    def check(self, source: Path) -> None:
        """Catch what would fail or destroy something, before a long fit and not after."""
        check_level(self.level)
        taken = {source.resolve()}
        for path in filter(None, (self.out, self.report, self.save)):
            if path.is_dir() or not path.absolute().parent.is_dir():
                raise DataError(f"Cannot write {str(path)!r}: name a file in a folder that exists.")
            if path.resolve() in taken:
                raise DataError(f"{str(path)!r} is the input or another output. Choose a new name.")
            taken.add(path.resolve())

    def answer(self, fit: Fit) -> None:
        # These come first, so that a mistyped dose or a closed pipe does not cost the fit.
        if self.save:
            fit.save(self.save)
        if self.report:
            fit.report(self.report)
        curve = fit.curve(_doses(fit, self.at), _doses(fit, self.given), self.level)
        style = self.style or _style_of(self.out)
        text = _render(fit, curve, style)
        if self.out:
            write_atomically(self.out, text.encode())
        else:
            print_result(text)
        if style is Format.table:
            print(f"\n{narrative.headline(fit)}", file=sys.stderr)
        print(narrative.diagnostics_text(fit), file=sys.stderr)


def print_result(text: str) -> None:
    """Write to standard output, even if its encoding lacks a label's characters."""
    encoding = sys.stdout.encoding or "utf-8"
    print(text.encode(encoding, "backslashreplace").decode(encoding), end="", flush=True)


def _doses(fit: Fit, text: str | None) -> Any:
    if text is None:
        return None
    if len(fit._fitted.schema["a"].columns) == 1:
        return items(text)
    return [items(dose) for dose in text.split(";")]


def _style_of(out: Path | None) -> Format:
    return Format.__members__.get(out.suffix[1:].lower() if out else "", Format.table)


def _render(fit: Fit, curve: pd.DataFrame, style: Format) -> str:
    if style is Format.table:
        return aligned(narrative.text_table(fit, curve)) + "\n"
    if style is Format.csv:
        return spreadsheet_csv(curve)
    diagnostics = fit.diagnostics
    document = {
        "method": fit.method,
        "rows": fit.rows,
        "curve": curve.to_dict("records"),
        "trust": diagnostics.trust,
        "diagnostics": [asdict(finding) for finding in diagnostics.findings],
    }
    return json.dumps(document, indent=2) + "\n"
