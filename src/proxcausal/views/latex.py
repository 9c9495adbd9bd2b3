"""Tables that fit an article's page, and that pdflatex compiles with booktabs alone."""

import math
import re
import textwrap
import unicodedata
from collections.abc import Iterator

from proxcausal._errors import DataWarning, listing, warn
from proxcausal.views.paper import PaperTable

# In points, for \small type in a 10-point article. Larger type comes with a wider page.
_PAGE, _GAP, _NARROWEST_TEXT, _EM = 335.0, 8.0, 60.0, 9.25
_LINES_A_PAGE = 36
_ESCAPES = {
    "\\": r"\textbackslash{}",
    "~": r"\textasciitilde{}",
    "^": r"\textasciicircum{}",
    "<": r"\textless{}",
    ">": r"\textgreater{}",
    "|": r"\textbar{}",
    "[": "{[}",  # At the start of a row it would be read as an argument, as would a star.
    "*": "{*}",
} | {character: f"\\{character}" for character in "&%$#_{}"}
_SYMBOLS = dict(
    zip(
        "≥≤≠≈×−→←∞·†\N{MICRO SIGN}ς",  # noqa: RUF001
        [
            r"\geq",
            r"\leq",
            r"\neq",
            r"\approx",
            r"\times",
            r"-",
            r"\to",
            r"\gets",
            r"\infty",
            r"\cdot",
            r"\dagger",
            r"\mu",
            r"\varsigma",
        ],
        strict=True,
    )
)
_GREEK_CAPITALS = "Gamma Delta Theta Lambda Xi Pi Sigma Upsilon Phi Psi Omega"
# What the kernel's own fonts can set: these characters, and these accents on a letter.
_KNOWN = "ßøØæÆœŒłŁ°±§£€¥©®½¼¾‰–—‘’“”…¡¿\N{NO-BREAK SPACE}"  # noqa: RUF001
_ACCENTED = re.compile("[A-Za-z][\u0300-\u0304\u0306-\u0308\u030a-\u030c\u0327]")
_LAST_ACCENTED = "\u017f"


def latex(table: PaperTable) -> str:
    """Columns that pass the page's width go below, and rows that pass its height go on."""
    cells = [table.header, *table.rows]
    _check_characters("".join([table.caption, *(cell for row in cells for cell in row)]))
    floats: list[list[str]] = [[]]
    used = opening = len(textwrap.wrap(table.caption, 70))
    for places, widths in _panels(table):
        lines = [_row(row, places, widths, table.keys, row is table.header) for row in cells]
        (header, header_height), *body = lines
        kinds = "".join("l" if place < table.keys else "r" for place in places)
        start = [rf"\begin{{tabular}}{{{kinds}}}", r"\toprule", header, r"\midrule"]
        end, chunk = [r"\bottomrule", r"\end{tabular}\par\medskip"], list[str]()
        used += header_height + 2
        for line, height in body:
            if used + height > _LINES_A_PAGE and (chunk or floats[-1]):
                floats[-1] += [*start, *chunk, *end] * bool(chunk)
                floats.append([])
                used, chunk = header_height + 2 + bool(opening), []
            chunk.append(line)
            used += height
        floats[-1] += [*start, *chunk, *end]
    text = []
    for number, tables in enumerate(floats):
        caption = rf"\caption{{{_text(table.caption)}}}" if not number else r"(continued)\par"
        text += [r"\begin{table}[htbp]", r"\centering", *[caption] * bool(table.caption)]
        text += [rf"\small\setlength{{\tabcolsep}}{{{_GAP / 2:g}pt}}", *tables, r"\end{table}"]
    return "\n".join(text) + "\n"


def latex_paragraphs(paragraphs: list[str]) -> str:
    _check_characters("".join(paragraphs))
    return "\n\n".join(map(_text, paragraphs)) + "\n"


def _panels(table: PaperTable) -> Iterator[tuple[list[int], dict[int, float]]]:
    """Each panel's columns, and their widths. Words wrap before any column has to go below."""
    natural, least = {}, {}
    for place, column in enumerate(zip(table.header, *table.rows, strict=True)):
        natural[place] = min(max(map(_width, column)), _PAGE / 2)
        words = max((_width(k) for cell in column for k in cell.split()), default=0.0)
        numbers = max((_width(cell) for cell in column[1:] if _is_number(cell)), default=0.0)
        is_text = not all(map(_is_number, column[1:]))
        least[place] = min(
            max(words, numbers, _NARROWEST_TEXT * is_text), natural[place], _PAGE / 3
        )

    def total(widths: dict[int, float], places: list[int]) -> float:
        return sum(widths[place] + _GAP for place in places)

    keys = list(range(table.keys))
    keys = keys if total(least, keys) < 0.65 * _PAGE else []
    panels = [list(keys)]
    for place in range(len(keys), len(table.header)):
        if total(least, [*panels[-1], place]) > _PAGE and panels[-1] != keys:
            panels.append(list(keys))
        panels[-1].append(place)
    for places in panels:
        wanted = total(natural, places) - total(least, places)
        share = min(max(_PAGE - total(least, places), 0.0) / max(wanted, 1e-9), 1.0)
        yield places, {k: least[k] + share * (natural[k] - least[k]) for k in places}


def _row(
    row: list[str], places: list[int], widths: dict[int, float], keys: int, is_header: bool
) -> tuple[str, int]:
    """With about how many lines it takes."""
    cells, height = [], 1
    for place in places:
        text, width = _text(row[place]), widths[place]
        if _width(row[place]) > width + 1e-6:
            side = "raggedright" if place < keys else "raggedleft"
            text = " ".join(_breakable(word, width) for word in row[place].split())
            text = (
                rf"\parbox[{'tb'[is_header]}]{{{width / _EM:.1f}em}}{{\{side}\strut {text}\strut}}"
            )
            height = max(height, math.ceil(1.2 * _width(row[place]) / width))
        cells.append(text)
    return " & ".join(cells) + r" \\", height


def _breakable(word: str, width: float) -> str:
    pieces = textwrap.wrap(word, 4) if _width(word) > width + 1e-6 else [word]
    return r"\hspace{0pt}".join(map(_text, pieces))


def _is_number(cell: str) -> bool:
    return bool(re.fullmatch(r"([-+<\d.,%()† e]|to)*", cell))


def _width(text: str) -> float:
    """Generous, for Computer Modern."""
    narrow, wide = set(" .,:;'()ijlft"), set("mw%<>=-+_&@#")
    ems = (0.36 if k in narrow else 0.85 if k in wide or k.isupper() else 0.53 for k in text)
    return _EM * (sum(ems) + 0.5 * sum(not k.isascii() for k in text))


def _text(text: str) -> str:
    plain = "".join(_command(each) or each for each in unicodedata.normalize("NFC", text))
    plain = re.sub(r"(?:^|(?<=[ (]))-(?=\d)", "$-$", plain)
    return re.sub(r"-(?=-)", "-{}", plain)


def _command(character: str) -> str | None:
    if character.isascii():
        return _ESCAPES.get(character)
    kind, _, name = unicodedata.name(character, "").rpartition(" ")
    name = name.lower().replace("lamda", "lambda")
    if character in _SYMBOLS:
        return f"${_SYMBOLS[character]}$"
    if kind == "GREEK SMALL LETTER":
        return "$o$" if name == "omicron" else f"$\\{name}$"
    if kind == "GREEK CAPITAL LETTER" and name.title() in _GREEK_CAPITALS.split():
        return f"$\\{name.title()}$"
    if kind in ("SUPERSCRIPT", "SUBSCRIPT") and character.isdigit():
        return f"${'^' if kind == 'SUPERSCRIPT' else '_'}{unicodedata.digit(character)}$"
    return None


def _check_characters(text: str) -> None:
    def is_known(character: str) -> bool:
        accented = _ACCENTED.fullmatch(unicodedata.normalize("NFD", character))
        latin = character.isascii() or (accented and character <= _LAST_ACCENTED)
        return bool(latin or character in _KNOWN or _command(character))

    if odd := sorted(k for k in set(unicodedata.normalize("NFC", text)) if not is_known(k)):
        warn(
            f"pdflatex cannot set {listing(odd)} without more packages. Compile with xelatex or "
            "lualatex and a font that has them, or change those labels.",
            DataWarning,
        )
