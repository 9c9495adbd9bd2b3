"""The commands that help to choose and to check proxies."""

import shlex
from pathlib import Path
from typing import Any

import pandas as pd

from proxcausal._errors import DataWarning, warn
from proxcausal._screen import screen
from proxcausal._text import printable
from proxcausal.answers.calibration import calibrate
from proxcausal.cli.destination import Destination
from proxcausal.cli.inputs import items, joined, opened, with_study
from proxcausal.cli.options import Screened
from proxcausal.views.phrases import percent
from proxcausal.views.tables import captioned


def run_screen(flags: dict[str, Any]) -> None:
    to = Destination(flags["style"], flags["out"], flags["plot"], flags["quiet"])
    to.check([Path(flags["file"])])
    with opened(flags) as data:
        candidates = items(flags["candidates"])
        found = with_study(screen, data, flags, candidates=candidates, level=flags["level"])
    table = found.choices if flags["show"] is Screened.choices else found.columns
    # The reasons are too long for a terminal's table, and follow it in words.
    brief = to.format == "table" and "reason" in table
    to.table(table.drop(columns="reason") if brief else table, [found._finding()])
    to.say(repr(found))
    if found.choices.empty:
        if to.plot or to.quiet:
            warn(f"No choice is sound{', so no plot was saved' * bool(to.plot)}.", DataWarning)
        return
    to.picture(found.plot, 6.5)
    roles = ("treatment_proxy", "outcome_proxy", "covariates")
    words = (f"--{k.replace('_', '-')} {shlex.quote(joined(found.roles[k]))}" for k in roles)
    to.say(f"For proxcausal estimate:\n  {printable(' '.join(words))}")


def run_calibrate(flags: dict[str, Any]) -> None:
    (to := Destination(flags["style"], flags["out"], None, flags["quiet"])).check([])
    estimates, errors = (items(flags[name]) for name in ("control_estimates", "control_std_errors"))
    found = calibrate(flags["estimate"], flags["std_error"], estimates, errors, flags["level"])
    table = pd.DataFrame([vars(found)]).drop(columns=["level", "scale"])
    caption = (
        f"The estimate, calibrated by {len(estimates)} controls, with its {percent(found.level)} "
        "interval; and the mean and spread of their bias."
    )
    to.table(captioned(table, caption, 0, 100 * found.std_error, found.level))
