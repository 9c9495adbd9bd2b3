"""Writing what was asked of a fit."""

import sys
from dataclasses import dataclass, fields
from pathlib import Path
from typing import Any

import pandas as pd

from proxcausal._atomic import write_atomically
from proxcausal._errors import DataError, listing
from proxcausal._fit import Fit, model_of
from proxcausal._text import wrapped
from proxcausal.answers.intervals import check_level
from proxcausal.answers.request import Request
from proxcausal.answers.scales import unknown_scale
from proxcausal.cli.inputs import doses, items, pairs
from proxcausal.cli.options import BY_TIME, SCALES, Format, Show
from proxcausal.views import finding, narrative, tables
from proxcausal.views.document import as_json
from proxcausal.views.formatting import aligned, as_text, format_table, spreadsheet_csv

_ENDINGS = {".csv": Format.csv, ".json": Format.json, ".md": Format.markdown, ".tex": Format.latex}


@dataclass(frozen=True)
class Output:
    """The flags that say what to ask, and where to put the answer."""

    at: str | None
    given: str | None
    where: str | None
    by: str | None
    reference: str | None
    scale: str | None
    level: float
    arrow: str | None
    sizes: str | None
    times: str | None
    time: float | None
    show: Show | None
    style: Format | None
    out: Path | None
    report: Path | None
    save: Path | None = None

    @staticmethod
    def of(flags: dict[str, Any]) -> "Output":
        return Output(
            **{each.name: flags[each.name] for each in fields(Output) if each.name in flags}
        )

    def check(self, source: Path) -> None:
        """Catch what would fail or destroy something, before a long fit and not after."""
        check_level(self.level)
        pairs(self.where or "")
        if (self.arrow or self.sizes) and self._shown is not Show.sensitivity:
            raise DataError("--arrow and --sizes belong to --show sensitivity.")
        if self.times and self._shown not in BY_TIME:
            raise DataError(
                "--times belongs to --show survival or incidence. For effects, use --time."
            )
        if self.time is not None and self._shown in (*BY_TIME, Show.sensitivity, Show.methods):
            raise DataError(f"--time is for effects and curves, and not for --show {self._shown}.")
        if self.scale and self.scale not in SCALES:
            raise unknown_scale(self.scale, SCALES)
        if self.by and self._shown is not Show.effects:
            raise DataError("--by belongs to --show effects. For one subgroup, use --where.")
        taken = {source.expanduser().resolve()}
        for path in (each.expanduser() for each in (self.out, self.report, self.save) if each):
            if path.is_dir() or not path.absolute().parent.is_dir():
                raise DataError(f"Cannot write {str(path)!r}: name a file in a folder that exists.")
            if path.resolve() in taken:
                raise DataError(f"{str(path)!r} is the input or another output. Choose a new name.")
            taken.add(path.resolve())

    def check_roles(self, modifiers: list[str], event: str | None) -> None:
        if not event and (self._shown in BY_TIME or self.time or self.scale == "hazard-difference"):
            raise DataError("Survival and hazards need a censored time. Name its --event column.")
        asked = [*pairs(self.where or ""), *items(self.by or "")]
        if absent := [name for name in asked if name not in modifiers]:
            raise DataError(f"To ask about {listing(absent)}, name it in --modifiers too.")

    def write(self, fit: Fit) -> None:
        # These come first, so that a mistyped dose or a closed pipe does not cost the fit.
        if self.save:
            fit.save(self.save)
        request, diagnostics = self._request(fit), fit.diagnostics
        if self.report:
            from proxcausal.views import html

            write_atomically(self.report, html.page(request, diagnostics).encode())
        table = self._table(request)
        style = self.style or _ENDINGS.get(
            self.out.suffix.lower() if self.out else "", Format.table
        )
        caption = wrapped(table.attrs["caption"])
        notes = [wrapped(finding.headline(request, diagnostics))]
        if style is Format.json:
            text = as_json(request, diagnostics, {self._shown.value: table})
        elif style is Format.csv:
            text, notes = spreadsheet_csv(table), [caption, *notes]
        elif style is Format.table and not self.out:
            # Standard output holds the table alone, for the next program in a pipe.
            text, notes = aligned(as_text(table)) + "\n", [caption, *notes]
        else:
            name: Any = "text" if style is Format.table else style.value
            text = format_table(table, name)
        if self.out:
            write_atomically(self.out, text.encode())
        else:
            print_output(text)
        notes += [
            narrative.diagnostics_text(request, diagnostics),
            narrative.sensitivity_text(request),
        ]
        print("".join(f"\n{note}\n" for note in notes if note), end="", file=sys.stderr)

    @property
    def _shown(self) -> Show:
        if self.show:
            return self.show
        if self.arrow or self.sizes:
            return Show.sensitivity
        if self.times:
            return Show.survival
        return Show.effects if self.by or self.scale or self.time is not None else Show.curve

    def _request(self, fit: Fit) -> Request:
        model = model_of(fit)
        columns = len(model.schema["a"].columns)
        return Request.read(
            model,
            at=doses(self.at, columns),
            given=doses(self.given, columns),
            where=pairs(self.where or ""),
            level=self.level,
            reference=doses(self.reference, columns),
            scale=self.scale or "difference",
            time=self.time,
            by=items(self.by) if self.by else None,
        )

    def _table(self, request: Request) -> pd.DataFrame:
        if self._shown is Show.sensitivity:
            arrow, sizes = (
                None if each is None else items(each) for each in (self.arrow, self.sizes)
            )
            return tables.sensitivity(request, arrow, sizes)
        if self._shown in BY_TIME:
            times = None if self.times is None else items(self.times)
            return request.model.outcome.by_time(request, times, self._shown.value)
        table: pd.DataFrame = getattr(tables, self._shown.value)(request)
        return table


def print_output(text: str) -> None:
    """Write to standard output, even if its encoding lacks a label's characters."""
    encoding = sys.stdout.encoding or "utf-8"
    print(text.encode(encoding, "backslashreplace").decode(encoding), end="", flush=True)
