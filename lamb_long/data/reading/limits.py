"""How large a table may be. Each limit is checked before the cells are read."""

import gzip
import zipfile
from pathlib import Path

import psutil

from ...errors import InputError
from ...runtime.machine import free_memory

#: Of a file, and of what a compressed one unpacks to.
MOST_BYTES = 4 * 2**30
#: A compressed file may unpack to so many times its size, or to `FREE_BYTES` if that is more.
MOST_RATIO, FREE_BYTES = 200, 256 * 2**20
MOST_COLUMNS = 200_000
MOST_CELLS = 2_000_000_000
MOST_LINE_LENGTH = 32_000_000
#: What any row takes beside its cells: its subject, its time and its place in the order.
ROW_BYTES = 16
_REMEDY = "Export only the rows and columns that you need, or pass a data frame."


def check_size(path: Path, start: bytes) -> None:
    """Refuse a file that is too large, as it is or unpacked. It begins with `start`."""
    size = path.stat().st_size
    if size > MOST_BYTES:
        raise InputError(
            f"{path.name} has {size / 2**20:,.0f} MiB, and the limit is "
            f"{MOST_BYTES / 2**20:,.0f} MiB. {_REMEDY}"
        )
    allowed, unpacked = min(max(MOST_RATIO * size, FREE_BYTES), MOST_BYTES), 0
    if start.startswith(b"PK\x03\x04"):
        with zipfile.ZipFile(path) as archive:
            unpacked = sum(member.file_size for member in archive.infolist())
    elif start.startswith(b"\x1f\x8b"):  # The size that gzip records wraps around at 4 GiB.
        with gzip.open(path) as file:
            while unpacked <= allowed and (piece := file.read(2**22)):
                unpacked += len(piece)
    if unpacked > allowed:
        raise InputError(
            f"{path.name} unpacks to over {allowed / 2**20:,.0f} MiB, the limit for a compressed "
            f"file of its size. {_REMEDY}"
        )


def check_memory(rows: int, row_bytes: int, source: str) -> None:
    """Refuse a table that certainly cannot be held, however small its file is."""
    needed, free = rows * (row_bytes + ROW_BYTES), free_memory()
    if needed > free and needed > free + psutil.swap_memory().free:
        raise InputError(
            f"{source} has {rows:,} rows, which need at least {needed / 2**20:,.0f} MiB of memory, "
            f"and {free / 2**20:,.0f} MiB are free. Export only the rows and columns that you "
            "need, or use a machine with more memory."
        )


def check_shape(rows: int, columns: int, source: str) -> None:
    """Refuse a table with too many columns or cells."""
    if columns > MOST_COLUMNS:
        raise InputError(
            f"{source} has {columns:,} columns, and the limit is {MOST_COLUMNS:,}. {_REMEDY}"
        )
    if rows * columns > MOST_CELLS:
        raise InputError(
            f"{source} has {rows:,} x {columns:,} cells, and the limit is {MOST_CELLS:,}. {_REMEDY}"
        )
