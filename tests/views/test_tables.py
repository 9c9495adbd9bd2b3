"""Tables as text, Markdown and LaTeX."""

import numpy as np
import pandas as pd
import pytest
from markdown_it import MarkdownIt
from rich.cells import cell_len
from support import confounded, fit_table

import proxcausal as pc
from proxcausal.views.formatting import spreadsheet_csv

ODD = ["a|b *c* <i>&amp; `d` [e](f) $g$ \\", "50% #1 {h}_~^ \n\x1b"]


@pytest.fixture(scope="module")
def effects():
    table = confounded(300, binary=True)
    table["a"] = np.array(ODD)[table["a"].astype(int)]
    return fit_table(table.rename(columns={"y": "y_1"}), "linear", outcome="y_1").effects()


def test_markdown_shows_labels_as_written(effects):
    tokens = MarkdownIt().enable("table").parse(pc.format_table(effects, "markdown"))
    cells = [token.children for token in tokens if token.type == "inline"]
    assert {child.type for cell in cells for child in cell} == {"text"}
    texts = ["".join(child.content for child in cell) for cell in cells]
    assert texts[4:6] == [ODD[0], "50% #1 {h}_~^ \\n\\x1b"]
    assert texts[6].startswith(f"{effects['estimate'].item():.3f} (")
    assert texts[-1].startswith("Difference in mean y_1 as a moves from 50%")


def test_latex_escapes_every_special_character(effects):
    text = pc.format_table(effects, "latex")
    for cell in (
        r"a & Reference & Estimate (95\% CI) & p",
        r"a\textbar{}b {*}c{*} \textless{}i\textgreater{}\&amp; "
        r"`d` {[}e](f) \$g\$ \textbackslash{}",
        r"50\% \#1 \{h\}\_\textasciitilde{}\textasciicircum{} \textbackslash{}n\textbackslash{}x1b",
        f"$-${-effects['estimate'].item():.3f} ($-$",
    ):
        assert cell in text[text.index(r"\toprule") :]


def test_text_fits_the_terminal_and_loses_no_column(effects):
    long = effects.rename(columns={"a": "治療" * 30})
    lines = pc.format_table(long).splitlines()
    assert max(map(cell_len, lines)) <= 80
    assert set(effects.columns[1:]) <= set(" ".join(lines).split())


def test_any_frame_can_be_formatted(effects):
    assert pc.format_table(pd.DataFrame({"n": [3], "v": [1 / 3]})) == "n       v\n3  0.3333\n"
    assert pc.format_table(effects[["estimate", "p_value"]]).split()[2:4] == [
        f"{effects['estimate'].item():.3f}",
        "<0.001",
    ]
    with pytest.raises(pc.DataError, match="Did you mean 'latex'"):
        pc.format_table(effects, "LaTex")


def test_csv_holds_no_formula_and_no_control_character():
    labels = ["x\r=2+2", "\x1b[31mred", "a;=1", " @b", "plain"]
    text = spreadsheet_csv(pd.DataFrame({"=a": labels, "n": -1.5}))
    cells = ["'=a,n", "x\\r=2+2", "\\x1b[31mred", "a;'=1", "' @b", "plain"]
    assert text.replace(",-1.5", "").splitlines() == cells
