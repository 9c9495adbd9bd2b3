"""The kept rows, with their sampling design and their index."""

from typing import Any

import numpy as np
import pandas as pd
import pyarrow as pa
from numpy.typing import NDArray

from proxcausal.inference.kept import KeptRows
from proxcausal.passes.rows import Rows
from proxcausal.passes.sampling import Clustered, Grouping, SamplingDesign, Stratified, TwoWay
from proxcausal.storage.codecs import (
    COUNT,
    FLAG,
    INDICES,
    KEYS,
    MATRIX,
    NUMBER,
    VECTOR,
    MapOf,
    Maybe,
    Numbers,
    OneOf,
    Record,
    Shared,
    Via,
)


def _rows(points: dict[str, Any], **vectors: Any) -> Rows:
    if len({len(each) for each in (*points.values(), *vectors.values())}) > 1:
        raise ValueError("the rows' columns differ in length")
    return Rows(points, **vectors)


def _packed(index: "pd.Index[Any] | None") -> NDArray[np.uint8] | None:
    """As an Arrow stream, one column a level. None if the labels are the rows' places."""
    if index is None or (index.name is None and index.equals(pd.RangeIndex(len(index)))):
        return None
    levels = [index.get_level_values(k) for k in range(index.nlevels)]
    names = ["" if name is None else str(name) for name in index.names]
    table, sink = pa.table(list(map(_arrow, levels)), names=names), pa.BufferOutputStream()
    with pa.ipc.new_stream(sink, table.schema) as writer:
        writer.write_table(table)
    return np.frombuffer(sink.getvalue(), np.uint8)


def _arrow(level: "pd.Index[Any]") -> Any:
    """Labels of mixed or unusual types are kept as text."""
    try:
        values = pa.array(level)
    except (pa.ArrowException, OverflowError):
        values = None
    odd = (
        values is None
        or isinstance(values.type, pa.BaseExtensionType)
        or pa.types.is_nested(values.type)
    )
    return pa.array(list(map(str, level)), pa.string()) if odd else values


def _unpacked(content: NDArray[np.uint8] | None) -> "pd.Index[Any] | None":
    if content is None or not content.any():
        return None
    table = pa.ipc.open_stream(content.tobytes()).read_all()
    levels = [
        pd.Index(k.to_pandas()).rename(name or None)
        for k, name in zip(table.columns, table.column_names, strict=True)
    ]
    return levels[0] if len(levels) == 1 else pd.MultiIndex.from_arrays(levels)


ROWS = Shared(
    Record(
        "rows",
        _rows,
        points=MapOf(MATRIX),
        y=VECTOR,
        weight=VECTOR,
        position=INDICES,
        key=KEYS,
        cluster=KEYS,
        secondary=KEYS,
    )
)
GROUPING = Record("grouping", Grouping, size=COUNT, keys=KEYS)
SAMPLING = OneOf(
    Record("independent", SamplingDesign),
    Record("clustered", Clustered, groups=GROUPING),
    Record("two_way", TwoWay, groups=GROUPING, others=GROUPING, pairs=GROUPING),
    Record(
        "stratified",
        Stratified,
        strata=GROUPING,
        sizes=INDICES,
        units=GROUPING,
        clustered=FLAG,
        by_position=FLAG,
    ),
)
KEPT = Shared(
    Record(
        "kept",
        KeptRows,
        sample=ROWS,
        whole=Maybe(ROWS),
        sampling=SAMPLING,
        rows=COUNT,
        pilot=COUNT,
        effective_rows=NUMBER,
        independent_rows=NUMBER,
        index=Via(Maybe(Numbers(1, "u")), _packed, _unpacked),
    )
)
