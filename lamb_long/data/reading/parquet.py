"""Read a Parquet file in little more memory than its table takes."""

from pathlib import Path

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.compute as pc

from ..table import frame_of
from .limits import check_memory, check_shape

#: Columns are converted about this many cells at a time.
CELLS_AT_ONCE = 2_000_000
#: Text with more bytes a cell than this is not spelt out for every row.
LONG_TEXT = 64


def read_parquet(path: Path) -> pd.DataFrame:
    """The frame that pandas would read, except that long text is held once however often it recurs.

    A file stores a run of equal cells, and any repeated text, in a few bytes. So its size says
    nothing of the memory that it needs.
    """
    from pyarrow import parquet

    with parquet.ParquetFile(path) as file:
        about, schema = file.metadata, file.schema_arrow
    check_shape(about.num_rows, about.num_columns, path.name)
    check_memory(about.num_rows, sum(map(_width, schema.types)), path.name)
    described = (schema.pandas_metadata or {}).get("index_columns", [])
    index = [name for name in described if name in schema.names]
    names = [name for name in schema.names if name not in index]
    texts = [field.name for field in schema if _is_text(field.type) and field.name not in index]
    step = max(CELLS_AT_ONCE // max(about.num_rows, 1), 1)
    pieces: list[pd.DataFrame] = []
    with parquet.ParquetFile(path, metadata=about, read_dictionary=texts) as file:
        for start in range(0, max(len(names), 1), step):
            table = file.read(names[start : start + step] + (index if start == 0 else []))
            pieces.append(_to_frame(table, schema))
            del table
            pa.default_memory_pool().release_unused()
    columns = [column.array for piece in pieces for _, column in piece.items()]
    frame = frame_of(range(len(columns)), columns, pieces[0].index)
    frame.columns = pieces[0].columns.append([piece.columns for piece in pieces[1:]])
    return frame


def _is_text(kind: pa.DataType) -> bool:
    return kind in (pa.string(), pa.large_string(), pa.string_view())


def _width(kind: pa.DataType) -> int:
    """The fewest bytes that a cell takes in a frame."""
    return max(kind.bit_width // 8, 1) if pa.types.is_primitive(kind) else 1


def _to_frame(table: pa.Table, schema: pa.Schema) -> pd.DataFrame:
    """Convert some of a file's columns, whose text was read as dictionaries."""
    shared = {}
    for position, (field, column) in enumerate(zip(table.schema, table.columns, strict=True)):
        if not pa.types.is_dictionary(field.type) or not _is_text(schema.field(field.name).type):
            continue
        lengths = (pc.binary_length(part.dictionary).take(part.indices) for part in column.chunks)
        if sum(pc.sum(own, min_count=0).as_py() for own in lengths) > LONG_TEXT * len(table):
            words = column.to_pandas().cat  # A code of -1 picks the appended None.
            shared[position] = np.append(words.categories.to_numpy(object), [None])[words.codes]
            column = pa.nulls(len(table))
        table = table.set_column(position, field.name, column.cast(pa.large_string()))
    # Arrow would keep for itself the memory of a frame that it made, even once that has gone.
    frame = table.to_pandas().copy()
    for position, cells in shared.items():
        frame.isetitem(position, pd.Series(cells, frame.index, object))
    return frame
