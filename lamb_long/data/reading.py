"""Open whatever the user passed as a table: a frame, or a file of any supported format."""

import os
from collections.abc import Mapping, Sequence
from dataclasses import replace
from pathlib import Path
from typing import Any

import pandas as pd

from ..errors import InputError
from .delimited import read_delimited
from .read_options import ReadOptions, check_read_options
from .stats_files import READERS, read_stats_file
from .table import Table

_SAVE_AS = "Save it as CSV, Excel (.xlsx) or Parquet."
_UNSUPPORTED = {".ods", ".xlsb", ".numbers", ".zip", ".json", ".rds", ".rdata", ".pkl", ".nc"}


def read_tables(
    data: Any,
    subjects: Any,
    read_options: Mapping[str, Any] | None,
    id: str | None,
    keys: Sequence[str | None] = (),
) -> tuple[Table, Table | None]:
    """Read the main table and the table of subjects.

    `id` marks the header of a file. It and the other `keys`, which say what a row is, may be
    levels of a frame's index.
    """
    options = check_read_options(read_options)
    named = [key for key in (id, *keys) if key is not None]

    def read(item: Any, source: str, sheet_option: str) -> Table:
        if isinstance(item, str | os.PathLike):
            table = _read_file(Path(item).expanduser(), id, named, options, sheet_option)
        else:
            table = Table(_with_keys(_as_pandas(item, source), named), source)
        if not len(table):
            raise InputError(f"There are no rows in {table.source}.")
        return replace(
            table,
            decimal=options.decimal or table.decimal,
            thousands=options.thousands,
            na_values=options.na_values,
        )

    table = read(data, "the table", "sheet")
    if subjects is None:
        return table, None
    return table, read(subjects, "the table of subjects", "subjects_sheet")


def _as_pandas(item: Any, source: str) -> pd.DataFrame:
    if type(item).__module__.partition(".")[0] == "polars" and hasattr(item, "collect"):
        item = item.collect()
    frame = item.to_pandas() if hasattr(item, "to_pandas") else item
    if not isinstance(frame, pd.DataFrame):
        raise InputError(
            f"Expected a path or a pandas or polars data frame as {source}, but got "
            f"{type(item).__name__}. Convert it with pandas.DataFrame."
        )
    return frame


def _with_keys(frame: pd.DataFrame, keys: Sequence[str]) -> pd.DataFrame:
    levels = [key for key in keys if key in frame.index.names and key not in frame.columns]
    return frame.reset_index(levels) if levels else frame


def _read_file(
    path: Path, id: str | None, keys: Sequence[str], options: ReadOptions, sheet_option: str
) -> Table:
    suffix = path.suffix.lower()
    try:
        if not path.is_file():
            problem = "is a folder, not a file" if path.is_dir() else "is not an existing file"
            raise InputError(f"{path} {problem}. Check the path.")
        with path.open("rb") as file:
            start = file.read(4)
        if suffix in READERS:
            return read_stats_file(path, id, keys, options.encoding)
        if suffix in _UNSUPPORTED:
            raise InputError(f"{path.name} is in a format that cannot be read. {_SAVE_AS}")
        if start == b"\xd0\xcf\x11\xe0":
            raise InputError(f"{path.name} is an old or password-protected workbook. {_SAVE_AS}")
        if start == b"PK\x03\x04":
            from .excel import read_excel  # openpyxl is slow to import.

            return read_excel(path, id, options, sheet_option)
        if start == b"PAR1":
            frame = _with_keys(pd.read_parquet(path.resolve()), keys)
            if isinstance(frame.index, pd.RangeIndex) and id is not None:
                frame.index = pd.RangeIndex(1, len(frame) + 1)
            return Table(frame, path.name)
        return read_delimited(path, id, options)
    except (InputError, MemoryError):
        raise
    except Exception as error:  # Each library has its own exceptions for a damaged file.
        raise InputError(
            f"{path} cannot be read ({error}). Check that it is complete and that you may open "
            "it, or save it again."
        ) from error
