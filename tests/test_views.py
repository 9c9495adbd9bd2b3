import base64
import io
import re
from xml.etree import ElementTree

import numpy as np
import pytest
from matplotlib import pyplot
from matplotlib.figure import Figure
from support import binary_table, fit_table

HOSTILE = "<script>alert(1)</script> $\\bad{$"


@pytest.fixture(scope="module")
def labelled():
    table = (
        binary_table().replace({"a": {0: "<b>$x^$", 1: "\x1b[31m"}}).rename(columns={"y": HOSTILE})
    )
    return fit_table(table, outcome=HOSTILE)


def legend(ax):
    return [text.get_text() for text in ax.get_legend().get_texts()]


def test_the_plot_shows_the_curve_and_its_context(fit):
    ax, at = Figure().subplots(), np.linspace(-6, 6, 30)
    assert fit.plot(ax, at=at) is ax
    assert ax.lines[0].get_ydata() == pytest.approx(fit.predict(at))
    parts = {"unadjusted", "95% interval", "95% band", "where the data lie", "too little data"}
    assert parts < set(legend(ax))


def test_the_surface_holds_the_conditional_curves(fit):
    ax = fit.plot(at=[-1, 0, 1], surface=True)
    assert np.asarray(ax.collections[0].get_array())[2] == pytest.approx(fit.predict([-1, 0, 1], 1))
    pyplot.close(ax.figure)


@pytest.mark.parametrize("surface", [False, True])
def test_labels_are_drawn_as_written(labelled, surface):
    ax = labelled.plot(Figure().subplots(), surface=surface)
    ax.figure.savefig(io.BytesIO(), format="png")  # Read as a formula, these labels would raise.
    assert "<b>$x^$" in [label.get_text() for label in ax.get_xticklabels()]
    assert surface or ax.containers[0].has_yerr


def test_users_text_stays_text(labelled, tmp_path):
    labelled.report(tmp_path / "report.html")
    page = (tmp_path / "report.html").read_text()
    for html in (page, labelled._repr_html_()):
        assert "<script>" not in html
        assert "<b>" not in html
        assert "&lt;script&gt;" in html
    for image in re.findall(r'base64,([^"]+)', page):
        assert HOSTILE in "".join(ElementTree.fromstring(base64.b64decode(image)).itertext())
    assert "\x1b" not in labelled.summary()


def test_the_report_is_whole_and_self_contained(fit, tmp_path):
    fit.report(tmp_path / "report.html")
    page = (tmp_path / "report.html").read_text()
    for part in ("Effects", "Diagnostics", "Comparison of methods", "Assumptions", "Seed", "numpy"):
        assert part in page
    assert set(re.findall(r'(?:src|srcset|href)="(\w+)', page)) == {"data"}


def test_the_headline_is_the_effect_that_it_names(fit):
    sentence = " ".join(fit.summary().split())
    low, high, size = map(
        float, re.search(r"from (\S+) to (\S+) is .*? by (\S+)", sentence).groups()
    )
    assert size == pytest.approx(fit.effect(high, low).estimate, abs=1e-3)


def test_a_treatment_may_share_a_name_with_a_result_column(study):
    fit = fit_table(study.data.rename(columns={"a": "estimate"}), "linear", treatment="estimate")
    assert list(fit.curve())[:2] == ["estimate (treatment)", "estimate"]
    assert fit.plot(Figure().subplots()).get_xlabel() == "estimate"
