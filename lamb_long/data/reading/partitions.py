"""A Parquet folder or a Dask frame as tables of whole subjects, never all in memory at once."""

import os
from collections import Counter
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from pathlib import Path
from typing import Any, NamedTuple, TypeVar

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.compute as pc

from ...errors import InputError
from ..messages.phrases import suggestion
from ..table import parts, tidy
from .folders import RowGroup, open_folder

Result = TypeVar("Result")

#: A folder is read about this many cells at a time.
CELLS_AT_ONCE = 10_000_000


def _is_dask(data: Any) -> bool:
    return type(data).__module__.startswith("dask") and hasattr(data, "to_delayed")


def is_partitioned(data: Any) -> bool:
    """Whether this is a folder or a Dask frame."""
    return (
        Path(data).expanduser().is_dir() if isinstance(data, str | os.PathLike) else _is_dask(data)
    )


def map_partitions(
    action: Callable[[pd.DataFrame], Result], data: Any, id: str | None
) -> list[Result]:
    """The action's result for each table. A Dask frame's run wherever Dask computes."""
    if _is_dask(data):
        return _map_dask(action, data, id)
    if id is None:
        raise InputError(
            "This fit has no id column, so the rows of a folder cannot be told apart. Predict "
            "each file on its own, or fit with id=."
        )
    return list(map(action, _read_folder(Path(data).expanduser(), id)))


def _key(names: Sequence[Any], id: str, source: str) -> Any:
    """The id's column or, of several, the last. Rows with one value of that stay together."""
    known = {tidy(name): name for name in names}
    for name in (id, *parts(id)[-1:]):
        if tidy(name) in known:
            return known[tidy(name)]
    raise InputError(
        f"There is no column {id!r} (the subject id) in {source}. {suggestion(id, known)}"
    )


def _map_dask(action: Callable[[pd.DataFrame], Result], frame: Any, id: str | None) -> list[Result]:
    import dask

    if id is not None:
        key = _key([frame.index.name, *frame.columns], id, "the Dask frame")
        frame = frame if key in frame.columns else frame.reset_index()
        # Asked for one column, Dask would join small files into other partitions than these.
        found = (dask.delayed(_distinct)(part, key) for part in frame.to_delayed())
        if pd.Series(np.concatenate(dask.compute(*found))).duplicated().any():
            frame = frame.shuffle(on=key)
    apply = dask.delayed(action, traverse=False)  # It is sent once, and not with every task.
    return list(dask.compute(*map(apply, frame.to_delayed())))


def _distinct(frame: pd.DataFrame, key: Any) -> np.ndarray:
    return frame[key].dropna().drop_duplicates().to_numpy(object)


class _Piece(NamedTuple):
    """One row group of a file, with its first row there and the range of its ids."""

    group: RowGroup
    first_row: int
    low: Any
    high: Any
    unnamed: bool  # some rows have no id


@contextmanager
def _readable(folder: Path) -> Iterator[None]:
    try:
        yield
    except (pa.ArrowException, OSError) as error:
        raise InputError(
            f"The folder {folder} cannot be read as one Parquet table ({error}). It should hold "
            "only complete Parquet files, whose columns of one name have one type."
        ) from error


def _ids(table: pa.Table, key: str) -> pa.ChunkedArray:
    ids = table[key]
    if isinstance(ids.type, pa.BaseExtensionType):  # Arrow compares UUIDs only as their bytes.
        ids = ids.cast(ids.type.storage_type)
    return pc.if_else(pc.is_null(ids, nan_is_null=True), None, ids)


def _read_folder(folder: Path, id: str) -> Iterator[pd.DataFrame]:
    """Ranges of ids in turn. Each reads the row groups that reach into it, so sorted files are
    read about once. Rows are labelled by their file and their number in it.
    """
    with _readable(folder):
        schema, groups = open_folder(folder)
        key, pieces, counts = _key(schema.names, id, f"the folder {folder}"), [], []
        rows_before: Counter[str] = Counter()
        for group in groups:
            ids = _ids(group.read(pa.schema([schema.field(key)])), key)
            ends, first = pc.min_max(ids).as_py().values(), rows_before[group.file] + 1
            pieces.append(_Piece._make([group, first, *ends, ids.null_count > 0]))
            counts.append(pa.Table.from_struct_array(ids.drop_null().value_counts()))
            rows_before[group.file] += len(ids)
        if not sum(map(len, counts)):
            raise InputError(f"No row in the folder {folder} has a subject id in column {key!r}.")
        rows = (
            pa.concat_tables(counts)
            .group_by("values")
            .aggregate([("counts", "sum")])
            .sort_by("values")
        )
        turn = rows["counts_sum"].to_numpy().cumsum() * len(schema) // CELLS_AT_ONCE
        firsts = np.flatnonzero(np.diff(turn, prepend=-1))
        lows, highs = (rows["values"].take(at) for at in (firsts, np.r_[firsts[1:], len(turn)] - 1))

    for k, (low, high) in enumerate(zip(lows, highs, strict=True)):
        tables, labels = [], []
        with _readable(folder):
            for piece in pieces:
                reaches = (
                    piece.low is not None
                    and piece.low <= high.as_py()
                    and low.as_py() <= piece.high
                )
                if reaches or (piece.unnamed and k == 0):  # Those rows are then refused by name.
                    ids = _ids(table := piece.group.read(schema), key)
                    inside = pc.and_(pc.greater_equal(ids, low), pc.less_equal(ids, high))
                    chosen = np.flatnonzero(inside.fill_null(k == 0).to_numpy())
                    tables.append(table.take(chosen))
                    labels.append(
                        pd.MultiIndex.from_product([[piece.group.file], piece.first_row + chosen])
                    )
            frame = pa.concat_tables(tables).to_pandas()
        yield frame.set_axis(labels[0].append(labels[1:]))
