"""What a file's ending promises. This loads no numerical library."""

import os
from pathlib import Path

from proxcausal._errors import DataError, listing

_TABLES = {".csv": "csv", ".json": "json", ".md": "markdown", ".tex": "latex", ".txt": "table"}
_OFFICE = {".xlsx": "xlsx", ".docx": "docx"}
_PLOTS = ".png", ".svg", ".pdf"
# Other programs would try to open these as something that they are not.
_NOT_TEXT = (
    ".xls .xlsm .xlsb .ods .doc .odt .rtf .pptx .jpg .jpeg .tif .tiff .eps .parquet .feather .dta "
    ".sav .sas7bdat .xpt .rds .zip .gz .pcz"
)


def table_format(path: str | os.PathLike[str], stated: str | None) -> str:
    """With a ``stated`` format of text, any ending will do that does not promise something else."""
    ending, known = Path(path).suffix.lower(), _TABLES | _OFFICE
    if stated and not _promises_more(ending, ".html", ".htm"):
        return stated
    if stated and ending in _OFFICE:
        raise DataError(f"{str(path)!r} cannot hold {stated} text. Leave out --format.")
    if ending and ending not in known:
        hint = " For a picture, use --plot." * (ending in _PLOTS)
        raise DataError(
            f"A table cannot be written as {ending!r}. End the name with one of "
            f"{listing(known)}.{hint}"
        )
    return known.get(ending, "table")


def plot_format(path: Path) -> str:
    if (ending := path.suffix.lower()) not in _PLOTS:
        raise DataError(f"A plot cannot be written as {ending!r}. Choose from {listing(_PLOTS)}.")
    return ending[1:]


def check_report(path: str | os.PathLike[str]) -> None:
    if _promises_more(ending := Path(path).suffix.lower()):
        raise DataError(
            f"The report is a web page, and cannot be written as {ending!r}. End the name with "
            "'.html'. A browser can then print it as a PDF."
        )


def _promises_more(ending: str, *others: str) -> bool:
    return ending in (*_OFFICE, *_PLOTS, *_NOT_TEXT.split(), *others)
