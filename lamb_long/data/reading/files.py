"""Open whatever the user passed as a table: a frame, or a file of any supported format."""

import os
from collections.abc import Sequence
from dataclasses import replace
from itertools import chain, islice
from pathlib import Path
from typing import Any

import pandas as pd

from ...errors import InputError
from ..table import Table, parts
from .adat import is_adat, read_adat
from .annotated import is_annotated, read_annotated, read_h5ad
from .delimited import read_delimited
from .geo import is_series_matrix, read_series_matrix
from .grid import HEAD_ROWS
from .limits import check_size
from .market import is_market, read_market
from .options import ReadOptions
from .parquet import read_parquet
from .stats_files import READERS, read_stats_file
from .tagged import tagged_rows
from .text import open_lines
from .workbooks import read_workbook

_SAVE_AS = "Save it as CSV, Excel (.xlsx) or Parquet."
_UNSUPPORTED = {".xlsb", ".numbers", ".zip", ".qza", ".json", ".rds", ".rdata", ".pkl", ".nc"}
_SOURCES = {
    "sheet": "the table",
    "subjects_sheet": "the table of subjects",
    "samples_sheet": "the table of samples",
}


def read_table(
    item: Any,
    options: ReadOptions,
    id: str | None,
    keys: Sequence[str | None] = (),
    sheet_option: str = "sheet",
    labels: Sequence[str] = (),
) -> Table:
    """Read one table, from the sheet that `sheet_option` names if it is in a workbook.

    `id` marks the header of a file. It and the other `keys`, which say what a row is, may be
    levels of a frame's index. A workbook's merged cells are filled down in those and in `labels`.
    """
    named, source = [key for key in (id, *keys) if key is not None], _SOURCES[sheet_option]
    if isinstance(item, str | os.PathLike):
        table = _read_file(Path(item).expanduser(), id, named, options, sheet_option, labels)
    elif is_annotated(item):
        table = read_annotated(item, "the AnnData", getattr(options, sheet_option))
    else:
        table = Table(_with_keys(_as_pandas(item, source), named), source)
    if not len(table):
        raise InputError(f"There are no rows in {table.source}.")
    return table.each(
        lambda part: replace(
            part, decimal=options.decimal or part.decimal, thousands=options.thousands
        )
    )


def _as_pandas(item: Any, source: str) -> pd.DataFrame:
    if type(item).__module__.partition(".")[0] == "polars" and hasattr(item, "collect"):
        item = item.collect()
    # A pandas frame would take these for the names of columns.
    if not isinstance(item, pd.DataFrame) and hasattr(item, "to_pandas"):
        item = item.to_pandas()
    if not isinstance(item, pd.DataFrame):
        raise InputError(
            f"Expected a path, a pandas or polars data frame or an AnnData as {source}, but got "
            f"{type(item).__name__}. Convert it with pandas.DataFrame."
        )
    return item


def _with_keys(frame: pd.DataFrame, keys: Sequence[str]) -> pd.DataFrame:
    names = dict.fromkeys(name for key in keys for name in (key, *parts(key)))
    levels = [name for name in names if name in frame.index.names and name not in frame.columns]
    return frame.reset_index(levels) if levels else frame


def _read_file(
    path: Path,
    id: str | None,
    keys: Sequence[str],
    options: ReadOptions,
    sheet_option: str,
    labels: Sequence[str],
) -> Table:
    suffix = path.suffix.lower()
    try:
        if not path.is_file():
            problem = "is a folder, not a file" if path.is_dir() else "is not an existing file"
            raise InputError(f"{path} {problem}. Check the path.")
        with path.open("rb") as file:
            start = file.read(16)
        is_page = start.lstrip(b"\xef\xbb\xbf \r\n").lower().startswith((b"<html", b"<?xml", b"<!"))
        if suffix in _UNSUPPORTED or is_page:
            raise InputError(f"{path.name} is in a format that cannot be read. {_SAVE_AS}")
        check_size(path, start)
        if suffix in READERS:
            return read_stats_file(path, id, keys, options.encoding)
        if suffix == ".h5ad":
            return read_h5ad(path, getattr(options, sheet_option))
        if start.startswith((b"PK\x03\x04", b"\xd0\xcf\x11\xe0")):
            return read_workbook(path, id, keys, options, sheet_option, labels)
        if start.startswith(b"PAR1"):
            return _read_parquet(path, id, keys)
        return _read_text(path, id, options, samples_only=sheet_option == "samples_sheet")
    except (InputError, MemoryError):
        raise
    except Exception as error:  # Each library has its own exceptions for a damaged file.
        raise InputError(
            f"{path} cannot be read ({error}). Check that it is complete, has no password and "
            f"that you may open it. Or else: {_SAVE_AS}"
        ) from error


def _read_text(path: Path, id: str | None, options: ReadOptions, samples_only: bool) -> Table:
    """Text shows its format in its first lines, whatever the file is called."""
    skip = options.skip_rows or 0
    with open_lines(path, options.encoding) as rest:
        head = list(islice(rest, skip + HEAD_ROWS))
        lines = chain(head, rest)
        if is_market(head):
            return read_market(lines, path, id, options.encoding)
        if is_series_matrix(head[skip:]):
            rows = tagged_rows(lines, head, options)
            return read_series_matrix(rows, path.name, id, options, samples_only)
        if is_adat(head[skip:]):
            return read_adat(tagged_rows(lines, head, options), path.name, id, options)
        return read_delimited(lines, path.name, id, options)


def _read_parquet(path: Path, id: str | None, keys: Sequence[str]) -> Table:
    frame = _with_keys(read_parquet(path), keys)
    if isinstance(frame.index, pd.RangeIndex) and id is not None:
        frame.index = pd.RangeIndex(1, len(frame) + 1)
    return Table(frame, path.name)
