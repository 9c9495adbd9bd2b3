"""The public way to read a file. It loads none of the numerical code."""

import os
from collections.abc import Sequence

import pandas as pd

from proxcausal._limits import within_memory
from proxcausal.reading.files import DataFile, FileOptions, Uses, open_table
from proxcausal.study.roles import as_names


@within_memory()
def read_table(
    path: str | os.PathLike[str],
    columns: Sequence[str] | None = None,
    *,
    categorical: str | Sequence[str] = (),
    separator: str | None = None,
    decimal: str | None = None,
    encoding: str | None = None,
    sheet: str | None = None,
    codes: str | Sequence[str] = (),
    missing_labels: str | Sequence[str] = (),
) -> pd.DataFrame:
    """Read a file as `estimate` does, with settings for what it leaves unclear.

    Parameters
    ----------
    path : str or path
        Delimited text, Excel, Parquet, Feather, Stata, SPSS or SAS, compressed or not. "-" is
        standard input.
    columns : list of str, optional
        The columns to read. By default, all.
    categorical : str or list of str
        Columns of a text file or sheet to keep as labels, such as "007".
    separator, decimal, encoding, sheet : str, optional
        Each is detected unless given.
    codes : str or list of str
        Columns of a Stata or SPSS file to read as their numbers, and not their value labels.
    missing_labels : str or list of str
        Value labels that mark a missing value, such as "Refused".
    """
    lists = as_names(codes, "codes"), as_names(missing_labels, "missing_labels")
    file = DataFile(path, FileOptions(separator, decimal, encoding, sheet, *lists))
    labels = frozenset(as_names(categorical, "categorical"))
    return open_table(file, as_names(columns, "columns"), Uses(labels, labels), stream=False).head()
