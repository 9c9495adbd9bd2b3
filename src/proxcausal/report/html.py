"""The report: one HTML page that needs no other file."""

import base64
import io
import warnings
from typing import Any

import jinja2
import matplotlib

from proxcausal.report import narrative
from proxcausal.report.plots import draw_curve, new_figure
from proxcausal.results.result import Result

_TEMPLATES = jinja2.Environment(
    loader=jinja2.PackageLoader("proxcausal.report"),
    autoescape=True,
    undefined=jinja2.StrictUndefined,
    trim_blocks=True,
    lstrip_blocks=True,
)


def page(result: Result) -> str:
    reference, effects = narrative.effects(result)
    return _TEMPLATES.get_template("report.html").render(
        **_essentials(result),
        wide_plot=_plot(result, 7.6, 4.2),
        narrow_plot=_plot(result, 3.9, 3.8),
        reference=reference,
        effects=effects,
        comparison=narrative.text_table(result, result.compare(narrative.landmark_doses(result))),
        facts=narrative.facts(result),
    )


def notebook_cell(result: Result) -> str:
    return _TEMPLATES.get_template("notebook.html").render(**_essentials(result))


def _essentials(result: Result) -> dict[str, Any]:
    return {
        "title": narrative.title(result),
        "headline": narrative.headline(result),
        "diagnostics": result.diagnostics,
        "curve": narrative.text_table(result, result.curve(narrative.landmark_doses(result))),
    }


def _plot(result: Result, width: float, height: float) -> str:
    image = io.BytesIO()
    # A fixed salt and no date make the same fit give the same page. Text stays text, so the
    # reader's own fonts draw any script that Matplotlib's lacks.
    with (
        matplotlib.rc_context({"svg.hashsalt": "proxcausal", "svg.fonttype": "none"}),
        warnings.catch_warnings(),
    ):
        warnings.filterwarnings("ignore", "Glyph .* missing from")
        figure = new_figure(width, height)
        draw_curve(result, figure.subplots(), None, None, 0.95)
        figure.savefig(image, format="svg", metadata={"Date": None, "Creator": None})
    return "data:image/svg+xml;base64," + base64.b64encode(image.getvalue()).decode()
