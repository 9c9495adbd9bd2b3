"""The flags, with their help."""

from enum import StrEnum
from pathlib import Path
from typing import Annotated, Any

import typer

from proxcausal._catalogue import METHODS


class Format(StrEnum):
    table = "table"
    csv = "csv"
    json = "json"


class Missing(StrEnum):
    refuse = "raise"
    drop = "drop"


def _option(panel: str, text: str, metavar: str | None = None, *names: str) -> Any:
    return typer.Option(
        *names, help=text, metavar=metavar, rich_help_panel=panel, show_default=False
    )


def _columns(text: str, metavar: str = "COLS") -> Any:
    return _option("Columns", text, metavar)


Source = Annotated[
    str,
    typer.Argument(
        metavar="FILE", help="CSV, TSV, Excel, Parquet, Stata, SPSS or SAS; - is standard input."
    ),
]
Treatment = Annotated[str, _columns("The treatment. Commas separate several columns.")]
Outcome = Annotated[str, _columns("The outcome.", "COL")]
TreatmentProxy = Annotated[str, _columns("Reflects the confounder; does not affect the outcome.")]
OutcomeProxy = Annotated[
    str, _columns("Reflects the confounder; is not affected by the treatment.")
]
Covariates = Annotated[str, _columns("Confounders that were measured.")]
Weights = Annotated[str | None, _columns("Sampling weights.", "COL")]
Cluster = Annotated[str | None, _columns("Rows with the same label may be dependent.", "COL")]

MethodName = Annotated[str, _option("Fit", f"{', '.join(METHODS)}. By default auto.", "NAME")]
Seed = Annotated[int, _option("Fit", "The same seed gives the same answer. By default 0.", "N")]
Scheduler = Annotated[
    str | None, _option("Fit", "A Dask scheduler; FILE must be Parquet.", "ADDRESS")
]

MissingRule = Annotated[Missing, _option("Reading", "Refuse (the default) or drop rows with gaps.")]
Categorical = Annotated[str, _option("Reading", "Columns whose numbers are labels.", "COLS")]
MissingAsLevel = Annotated[str, _option("Reading", "Columns in which a gap is a label.", "COLS")]
Separator = Annotated[str | None, _option("Reading", "A character, 'tab' or 'space'.", "CHAR")]
Decimal = Annotated[str | None, _option("Reading", "The decimal mark: '.' or ','.", "CHAR")]
Encoding = Annotated[str | None, _option("Reading", "The text encoding, such as cp1252.", "NAME")]
Sheet = Annotated[str | None, _option("Reading", "The sheet of a workbook.", "NAME")]

At = Annotated[
    str | None,
    _option("Output", "Doses, as in --at=-1,0,1. For several treatment columns: 0,1;2,3.", "DOSES"),
]
Given = Annotated[str | None, _option("Output", "Only for the units that received this.", "DOSE")]
Level = Annotated[float, _option("Output", "The intervals' level. By default 0.95.", "LEVEL")]
Style = Annotated[
    Format | None, _option("Output", "By default table, or as --out ends.", None, "--format")
]
Out = Annotated[Path | None, _option("Output", "Write the curve to a file.", "FILE")]
Report = Annotated[Path | None, _option("Output", "Write an HTML report.", "FILE.html")]
Save = Annotated[
    Path | None, _option("Output", "Keep the fit for 'proxcausal predict'.", "FILE.pcz")
]
