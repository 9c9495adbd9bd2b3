"""The report: one HTML page that needs no other file."""

import base64
import io
import warnings
from typing import Any

import jinja2
import matplotlib

from proxcausal.answers import standard
from proxcausal.answers.answer import Answer, answer, compare
from proxcausal.answers.question import ask
from proxcausal.diagnostics.verdict import Diagnostics
from proxcausal.model.model import Model
from proxcausal.views import narrative
from proxcausal.views.plots import draw_curve, new_figure

_TEMPLATES = jinja2.Environment(
    loader=jinja2.PackageLoader("proxcausal.views"),
    autoescape=True,
    undefined=jinja2.StrictUndefined,
    trim_blocks=True,
    lstrip_blocks=True,
)


def page(model: Model, diagnostics: Diagnostics) -> str:
    curve = answer(model, ask(model))
    table = answer(model, standard.key_effects(model)).table(band=False, supported=False)
    effects = narrative.text_table(model, table.rename(columns={"estimate": "change"}))
    return _TEMPLATES.get_template("report.html").render(
        **_essentials(model, diagnostics),
        wide_plot=_plot(model, curve, 7.6, 4.2),
        narrow_plot=_plot(model, curve, 3.9, 3.8),
        reference=", ".join(effects.iloc[0, : effects.columns.tolist().index("std_error") - 1]),
        effects=effects.iloc[1:],
        comparison=narrative.text_table(model, compare(model, standard.key_curve(model))),
        facts=narrative.facts(model),
    )


def notebook_cell(model: Model, diagnostics: Diagnostics) -> str:
    return _TEMPLATES.get_template("notebook.html").render(**_essentials(model, diagnostics))


def _essentials(model: Model, diagnostics: Diagnostics) -> dict[str, Any]:
    return {
        "title": narrative.title(model),
        "headline": narrative.headline(model, diagnostics),
        "diagnostics": diagnostics,
        "curve": narrative.text_table(model, answer(model, standard.key_curve(model)).table()),
    }


def _plot(model: Model, curve: Answer, width: float, height: float) -> str:
    image = io.BytesIO()
    # A fixed salt and no date make the same fit give the same page. Text stays text, so the
    # reader's own fonts draw any script that Matplotlib's lacks.
    with (
        matplotlib.rc_context({"svg.hashsalt": "proxcausal", "svg.fonttype": "none"}),
        warnings.catch_warnings(),
    ):
        warnings.filterwarnings("ignore", "Glyph .* missing from")
        figure = new_figure(width, height)
        draw_curve(figure.subplots(), model, curve)
        figure.savefig(image, format="svg", metadata={"Date": None, "Creator": None})
    return "data:image/svg+xml;base64," + base64.b64encode(image.getvalue()).decode()
