"""Ways to store one table. Each takes its rows, a random generator and a folder."""

import itertools

import dask.dataframe as dd
import numpy as np
import pandas as pd
import polars as pl
import pyarrow as pa
import pyarrow.parquet as pq
import pyreadstat
from dask import delayed
from pyarrow import feather


def pieces(table, random):
    """Cut at random, after the first row, and where a sorted column first changes."""
    changes = (np.flatnonzero(table[k].ne(table[k].iloc[0]))[:1] for k in table)
    cuts = {0, 1, len(table), *random.integers(0, len(table), 2), max(map(sum, changes))}
    return [table.iloc[start:end] for start, end in itertools.pairwise(sorted(cuts))]


def words(table):
    return list(table.select_dtypes(["object", "string"]))


def single(table):
    return table.astype(dict.fromkeys(table.select_dtypes(float), np.float32))


def arrow(table):
    """With no trace of pandas."""
    return pa.Table.from_pandas(table, preserve_index=False).replace_schema_metadata()


def dictionaries(table):
    """Each lists its labels as they appear, and then one that is not used."""
    stored = arrow(table)
    for name in words(table):
        cells = pa.array(
            [*table[name].where(table[name].notna(), None), "unused"], from_pandas=True
        )
        stored = stored.drop([name]).append_column(name, cells.dictionary_encode()[:-1])
    return stored


def categories(table):
    return table.astype(dict.fromkeys(words(table), "category"))


def polars(table):
    return pl.from_arrow(arrow(table)).cast(dict.fromkeys(words(table), pl.Categorical))


def in_files(table, random, folder, write=lambda part, path: pq.write_table(arrow(part), path)):
    for number, part in enumerate(pieces(table, random)):
        write(part, folder / f"{number}.parquet")
    return folder


def on_dask(parts):
    return dd.from_delayed([delayed(each) for each in parts], parts[0].iloc[:0], verify_meta=False)


def written(ending, write):
    def store(table, random, folder):
        write(table, path := folder / f"table.{ending}")
        return path

    return store


def _stream(table, path):
    stored = dictionaries(table)
    with pa.ipc.new_stream(path, stored.schema) as stream:
        stream.write_table(stored, max_chunksize=70)


def _hive(table, random, folder):
    table.to_parquet(folder / "hive", partition_cols=["sex", "smoker"], index=False)
    return folder / "hive"


def _polars_hive(table, random, folder):
    polars(table).write_parquet(folder / "hive", partition_by=["smoker", "sex"])
    return folder / "hive"


def _mixed_files(table, random, folder):
    forms = itertools.cycle([arrow, dictionaries, lambda part: arrow(single(part))])
    return in_files(table, random, folder, lambda k, path: pq.write_table(next(forms)(k), path))


def _for_statistics(table):
    """Those formats hold only doubles and text, whose gap is an empty string."""
    numbers = dict.fromkeys(table.select_dtypes(["bool", "integer"]), float)
    return table.astype(numbers).fillna(dict.fromkeys(words(table), ""))


def _statistical(write):
    return lambda table, path: write(_for_statistics(table), str(path))


def _stata(table, path):
    single(_for_statistics(table)).to_stata(path, write_index=False)


STORES = {
    "single precision": lambda table, *_: single(table),
    "widened again": lambda table, *_: single(table).astype(table.dtypes),
    "objects": lambda table, *_: table.astype(object),
    "nullable": lambda table, *_: table.convert_dtypes(),
    "categories": lambda table, *_: categories(table),
    "Arrow": lambda table, *_: pa.Table.from_batches(dictionaries(single(table)).to_batches(70)),
    "Arrow in pandas": lambda table, *_: dictionaries(table).to_pandas(types_mapper=pd.ArrowDtype),
    "Polars": lambda table, *_: polars(single(table)).lazy(),
    "Dask": lambda table, random, _: on_dask(pieces(table, random)),
    "Dask categories": lambda table, random, _: on_dask(
        [categories(part) for part in pieces(table, random)]
    ),
    "CSV": written("csv", lambda table, path: table.to_csv(path, index=False)),
    "European CSV": written("csv.gz", lambda table, path: table.to_csv(path, sep=";", decimal=",")),
    "workbook": written("xlsx", lambda table, path: table.to_excel(path, index=False)),
    "Parquet": written(
        "parquet", lambda k, path: categories(k).to_parquet(path, row_group_size=70)
    ),
    "files of mixed types": _mixed_files,
    "files of categories": lambda table, random, folder: in_files(
        table, random, folder, lambda part, path: categories(part).to_parquet(path)
    ),
    "folders": _hive,
    "Polars' folders": _polars_hive,
    "Feather": written("feather", lambda k, path: feather.write_feather(dictionaries(k), path)),
    "Arrow stream": written("arrows", _stream),
    "Stata": written("dta", _stata),
    "SPSS": written("sav", _statistical(pyreadstat.write_sav)),
    "SPSS portable": written("por", _statistical(pyreadstat.write_por)),
    "SAS": written("xpt", _statistical(pyreadstat.write_xport)),
}
