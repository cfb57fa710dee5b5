"""The lines of a text file, whatever its compression, encoding and line endings."""

import codecs
import gzip
import re
from collections.abc import Iterator
from contextlib import contextmanager
from functools import partial
from pathlib import Path
from typing import IO, Any

from ...errors import InputError
from . import limits

SEPARATORS = ",\t;|"
_MARKS = {
    codecs.BOM_UTF8: "utf-8-sig",
    codecs.BOM_UTF32_LE: "utf-32",
    codecs.BOM_UTF32_BE: "utf-32",
    codecs.BOM_UTF16_LE: "utf-16",
    codecs.BOM_UTF16_BE: "utf-16",
}
_UNDECODED = re.compile("[\udc80-\udcff\0]")


@contextmanager
def open_lines(path: Path, encoding: str | None) -> Iterator[Iterator[str]]:
    """Open a text file, which may be compressed with gzip."""
    with _open(path, "rb") as raw:
        encoding = _encoding(raw.read(1024), encoding)
    try:
        with _open(path, "rt", encoding=encoding, errors="surrogateescape", newline="") as file:
            yield _checked(file, path.name, encoding)
    except UnicodeError as error:
        raise InputError(
            f"{path.name} is not {encoding} text, or is cut short. Save it as UTF-8, or name "
            "its encoding in read_options={'encoding': ...} (--encoding)."
        ) from error


def _open(path: Path, mode: str, **options: Any) -> IO[Any]:
    with path.open("rb") as file:
        opener: Any = gzip.open if file.read(2) == b"\x1f\x8b" else open
    return opener(path, mode, **options)


def _encoding(start: bytes, given: str | None) -> str:
    """Trust a byte-order mark, then the user; UTF-16 without a mark shows by its zero bytes."""
    for mark, encoding in _MARKS.items():
        if start.startswith(mark):
            return encoding
    if given:
        return given
    for offset, encoding in enumerate(("utf-16-be", "utf-16-le")):
        if 4 * start[offset::2].count(0) > len(start):
            return encoding
    return "utf-8"


def _checked(file: IO[str], source: str, encoding: str) -> Iterator[str]:
    for number, line in enumerate(iter(partial(file.readline, limits.MOST_LINE_LENGTH), ""), 1):
        if ("\0" in line or not line.isascii()) and (found := _UNDECODED.search(line)):
            if "\0" in line:
                raise InputError(
                    f"{source} is not a text table: line {number} has binary data. Save it as "
                    "CSV (UTF-8), Excel (.xlsx) or Parquet."
                )
            near = line[max(found.start() - 15, 0) : found.end() + 15].strip()
            raise InputError(
                f"Line {number} of {source} is not {encoding} text, near "
                f"{_UNDECODED.sub('?', near)!r}. Name its encoding, as in read_options="
                "{'encoding': 'cp1252'} (--encoding cp1252) for Western European Windows, or "
                "save it as UTF-8."
            )
        if len(line) >= limits.MOST_COLUMNS:
            limits.check_shape(1, 1 + max(map(line.count, SEPARATORS)), source)
        if len(line) == limits.MOST_LINE_LENGTH:
            raise InputError(
                f"Line {number} of {source} reaches the limit of {len(line):,} characters. Check "
                "that this is a table, with a line for each row."
            )
        # Joined files keep their byte-order marks, and DOS ends a file with Ctrl-Z.
        yield line.strip("\ufeff\x1a")
