"""The report: one HTML page that needs no other file."""

import base64
import io
import warnings
from collections.abc import Callable
from dataclasses import replace
from typing import Any

import jinja2
import matplotlib
import pandas as pd
from matplotlib.figure import Figure

from proxcausal._catalogue import METHODS
from proxcausal.answers.request import Request
from proxcausal.answers.sensitivity import all_arrows, weakest_arrows
from proxcausal.checks import gaps
from proxcausal.checks.diagnostics import Diagnostics
from proxcausal.methods.registry import as_method
from proxcausal.views import finding, fragility, narrative, phrases, tables
from proxcausal.views.forest import MOST_LINES, draw_forest
from proxcausal.views.formatting import as_text
from proxcausal.views.plots import draw_arrow, draw_curve, rival_in_view, shows_unadjusted
from proxcausal.views.style import new_figure

_WIDE, _NARROW = 7.6, 3.9  # inches
_SIZES = "The size at which each arrow erases the effect, in the data's own units."
_TEMPLATES = jinja2.Environment(
    loader=jinja2.PackageLoader("proxcausal.views"),
    autoescape=True,
    undefined=jinja2.StrictUndefined,
    trim_blocks=True,
    lstrip_blocks=True,
)


def page(request: Request, diagnostics: Diagnostics) -> str:
    model, graded = request.model, not request.model.doses.discrete
    methods = tables.methods(request)
    about = {name: as_method(name)._about for name in methods["method"] if name in METHODS}
    return _TEMPLATES.get_template("report.html").render(
        **_essentials(request, diagnostics),
        rows=narrative.rows_text(model),
        picture=_picture(lambda figure: draw_curve(figure.subplots(), request.filled()), 4.2, 3.8),
        subject=phrases.subject(model, request.curve()),
        sections=[_section(request, *each) for each in model.outcome.sections(request)],
        assumptions=model.outcome.assumptions + (gaps.ASSUMPTION,) * bool(model.copies),
        graded=graded,
        unadjusted=shows_unadjusted(request),
        effects=_table(tables.effects(replace(request, by=()))),
        tests=_table(tables.tests(request)),
        subgroups=_forest(request, tables.subgroups(request)) if request.subgroups() else None,
        methods=_forest(request, methods) if len(methods) > 1 else None,
        about={name: text for name, text in about.items() if text},
        sensitivity=_sensitivity(request),
        facts=narrative.facts(model),
    )


def notebook_cell(request: Request, diagnostics: Diagnostics) -> str:
    return _TEMPLATES.get_template("notebook.html").render(**_essentials(request, diagnostics))


def _essentials(request: Request, diagnostics: Diagnostics) -> dict[str, Any]:
    return {
        "title": narrative.title(request.model),
        "headline": finding.headline(request, diagnostics),
        "diagnostics": diagnostics,
        "checked": narrative.checked_effect(request),
        "curve": _table(tables.curve(request, brief=True, band=not request.model.doses.discrete)),
    }


def _table(table: pd.DataFrame) -> dict[str, Any]:
    return {"cells": as_text(table), "caption": table.attrs["caption"]}


def _forest(request: Request, table: pd.DataFrame) -> dict[str, Any]:
    height, picture = 1.3 + 0.3 * len(table), None
    if len(table) <= MOST_LINES:
        picture = _picture(
            lambda f: draw_forest(f.subplots(), request, table), height, height + 0.4
        )
    return _table(table) | {"picture": picture}


def _section(
    request: Request, title: str, table: pd.DataFrame, draw: Callable[..., None], legend: str
) -> dict[str, Any]:
    picture = _picture(lambda figure: draw(figure.subplots(), request), 4.2, 3.8)
    return _table(table) | {"title": title, "picture": picture, "legend": legend}


def _sensitivity(request: Request) -> dict[str, Any] | None:
    model, found = request.model, narrative.difference(request)
    if not (weakest := weakest_arrows(model, found)):
        return None

    def draw(figure: Figure) -> None:
        wide = figure.get_figwidth() > _NARROW
        shape = (1, len(weakest)) if wide else (len(weakest), 1)
        axes = figure.subplots(*shape, squeeze=False).ravel()
        for ax, arrow in zip(axes, weakest, strict=True):
            draw_arrow(ax, arrow)
        figure.supylabel("effect", fontsize="medium")

    return {
        "sentences": list(map(fragility.sentence, weakest)),
        "picture": _picture(draw, 2.9, 2.2 * len(weakest)),
        "rivals": any(map(rival_in_view, weakest)),
        "subject": phrases.subject(model, found.question),
        "level": phrases.percent(request.level),
        "table": {"cells": fragility.table(all_arrows(model, found)), "caption": _SIZES},
    }


def _picture(draw: Callable[[Figure], None], wide: float, narrow: float) -> tuple[str, str]:
    """A drawing for a wide screen and one for a narrow screen, of these heights."""
    return _image(draw, _WIDE, wide), _image(draw, _NARROW, narrow)


def _image(draw: Callable[[Figure], None], width: float, height: float) -> str:
    image = io.BytesIO()
    # A fixed salt and no date make the same fit give the same page. Text stays text, so the
    # reader's own fonts draw any script that Matplotlib's lacks.
    with (
        matplotlib.rc_context({"svg.hashsalt": "proxcausal", "svg.fonttype": "none"}),
        warnings.catch_warnings(),
    ):
        warnings.filterwarnings("ignore", "Glyph .* missing from")
        figure = new_figure(width, height)
        draw(figure)
        figure.savefig(image, format="svg", metadata={"Date": None, "Creator": None})
    return "data:image/svg+xml;base64," + base64.b64encode(image.getvalue()).decode()
