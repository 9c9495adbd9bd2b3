"""Tables, made fit for a terminal, a paper or a spreadsheet."""

import re
from functools import partial
from typing import Any, Literal

import numpy as np
import pandas as pd
from rich.cells import cell_len

from proxcausal._errors import DataError, suggestion
from proxcausal._text import WIDTH, number, printable, wrapped
from proxcausal.views.phrases import value_text

_FORMULA = re.compile(r"(^|;)(?=\s*[-=+@\uff1d\uff0b\uff0d\uff20])")
_RESULTS = ("estimate", "std_error", "lower", "upper", "p_value", "statistic")
_MOST_KEYS, _WIDEST_CELL = 12, 36
_LATEX = {
    "\\": r"\textbackslash{}",
    "~": r"\textasciitilde{}",
    "^": r"\textasciicircum{}",
    "<": r"\textless{}",
    ">": r"\textgreater{}",
    "|": r"\textbar{}",
    "[": "{[}",  # At the start of a row it would be read as an argument, as would a star.
    "*": "{*}",
} | {character: f"\\{character}" for character in "&%$#_{}"}


def format_table(table: pd.DataFrame, format: Literal["text", "markdown", "latex"] = "text") -> str:
    """A frame from `Fit`, rounded and captioned. Names and labels are escaped, and stay text.

    Text fits 80 columns. LaTeX needs the booktabs package.
    """
    styles = {"text": _text, "markdown": _markdown, "latex": _latex}
    if format not in styles:
        raise DataError(f"There is no format {format!r}. {suggestion(str(format), styles)}")
    if not isinstance(table, pd.DataFrame):
        raise DataError(f"format_table takes a pandas frame, not a {type(table).__name__}.")
    return styles[format](as_text(table), printable(table.attrs.get("caption", "")))


def as_text(table: pd.DataFrame) -> pd.DataFrame:
    """The cells as strings. Doses of very many columns are numbered, not spelt out."""
    keys, scale = table.attrs.get("keys", 0), table.attrs.get("scale")
    if any(table.index.names):
        table, keys = table.reset_index(allow_duplicates=True), keys + table.index.nlevels
    # A user may have dropped or moved columns since.
    keys = next((i for i, name in enumerate(table.columns[:keys]) if name in _RESULTS), keys)
    names = table.iloc[:, :keys].map(value_text)
    if keys > _MOST_KEYS:
        names = pd.DataFrame({"dose": [f"#{row + 1}" for row in range(len(table))]}, table.index)

    values = [
        column.map(partial(_cell, name, scale)) for name, column in table.iloc[:, keys:].items()
    ]
    text = pd.concat([names, *values], axis=1).rename(columns=printable)
    text.attrs = {"keys": names.shape[1]}
    return text


def aligned(text: pd.DataFrame) -> str:
    """Right-aligned columns. Those that pass the width go below, beside the keys again."""
    rows = [list(text.columns), *text.to_numpy().tolist()]
    columns = [_padded([_shortened(cell) for cell in column]) for column in zip(*rows, strict=True)]

    def width(panel: list[list[str]]) -> int:
        return sum(cell_len(column[0]) + 2 for column in panel) - 2

    count = text.attrs.get("keys", 0)
    keys = columns[:count] if width(columns[:count]) <= WIDTH - _WIDEST_CELL - 2 else []
    panels = [list(keys)]
    for column in columns[len(keys) :]:
        if width([*panels[-1], column]) > WIDTH:
            panels.append(list(keys))
        panels[-1].append(column)
    return "\n\n".join("\n".join(map("  ".join, zip(*panel, strict=True))) for panel in panels)


def spreadsheet_csv(table: pd.DataFrame) -> str:
    """CSV in which no label or header can be taken for a formula, or can drive a terminal."""

    def guard(value: Any) -> Any:
        if not isinstance(value, str):
            return value
        # A spreadsheet that is set to semicolons starts a new cell at each.
        return _FORMULA.sub(r"\1'", printable(value))

    return table.map(guard).rename(columns=guard).to_csv(index=False, lineterminator="\n")


def _cell(column: object, scale: float | None, value: Any) -> str:
    if isinstance(value, bool | np.bool_):
        return "yes" if value else "no"
    if not isinstance(value, float):
        return printable(value)
    if np.isnan(value):
        return ""
    if column == "p_value":
        return "<0.001" if value < 0.001 else f"{value:.3f}"
    return f"{value:.4g}" if scale is None else number(value, scale)


def _shortened(cell: str) -> str:
    """Both ends are kept, since long labels often differ only in their last words."""
    keep = _WIDEST_CELL // 2 - 2 if cell.isascii() else _WIDEST_CELL // 4 - 1
    return cell if cell_len(cell) <= _WIDEST_CELL else f"{cell[:keep]}...{cell[-keep:]}"


def _padded(cells: list[str]) -> list[str]:
    widest = max(map(cell_len, cells))
    return [" " * (widest - cell_len(cell)) + cell for cell in cells]


def _text(text: pd.DataFrame, caption: str) -> str:
    return f"{aligned(text)}\n" + f"{wrapped(caption)}\n" * bool(caption)


def _markdown(text: pd.DataFrame, caption: str) -> str:
    def escaped(cell: str) -> str:
        return re.sub(r"([\\`*_\[\]<>|&$~@^])", r"\\\1", cell)

    keys = text.attrs["keys"]
    rule = [":--"] * keys + ["--:"] * (text.shape[1] - keys)
    header, *body = ([*map(escaped, row)] for row in [text.columns, *text.to_numpy()])
    lines = [f"| {' | '.join(row)} |" for row in (header, rule, *body)]
    return "\n".join(lines + ["", escaped(caption)] * bool(caption)) + "\n"


def _latex(text: pd.DataFrame, caption: str) -> str:
    def escaped(cell: str) -> str:
        plain = cell.translate(str.maketrans(_LATEX))
        return f"$-${plain[1:]}" if re.fullmatch(r"-[\d.]+(e.\d+)?", cell) else plain

    keys = text.attrs["keys"]
    header, *body = (
        " & ".join(map(escaped, row)) + r" \\" for row in [text.columns, *text.to_numpy()]
    )
    lines = [
        r"\begin{table}",
        r"\centering",
        *[rf"\caption{{{escaped(caption)}}}"] * bool(caption),
        rf"\begin{{tabular}}{{{'l' * keys}{'r' * (text.shape[1] - keys)}}}",
        *(r"\toprule", header, r"\midrule", *body, r"\bottomrule"),
        r"\end{tabular}",
        r"\end{table}",
    ]
    return "\n".join(lines) + "\n"
