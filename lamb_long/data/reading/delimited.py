"""Read CSV, TSV and similar text, whatever the separator and the line endings."""

import codecs
import csv
import gzip
import re
from collections import Counter
from collections.abc import Iterable, Iterator
from dataclasses import replace
from functools import partial
from itertools import chain, islice
from pathlib import Path
from typing import IO, Any

from ...errors import InputError
from ..table import Table
from . import limits
from .grid import HEAD_ROWS, Row, build_table, filled, header_with
from .options import ReadOptions

_SEPARATORS = ",\t;|"
_MARKS = {
    codecs.BOM_UTF8: "utf-8-sig",
    codecs.BOM_UTF32_LE: "utf-32",
    codecs.BOM_UTF32_BE: "utf-32",
    codecs.BOM_UTF16_LE: "utf-16",
    codecs.BOM_UTF16_BE: "utf-16",
}
_DECLARED_SEPARATOR = re.compile(r'"?sep=(.)"?\s*', re.I)
_UNDECODED = re.compile("[\udc80-\udcff\0]")


def read_delimited(path: Path, id: str | None, options: ReadOptions) -> Table:
    """Read a text file, which may be compressed with gzip."""
    with _open(path, "rb") as raw:
        encoding = _encoding(raw.read(1024), options.encoding)
    try:
        with _open(path, "rt", encoding=encoding, errors="surrogateescape", newline="") as file:
            lines = _checked(file, path.name, encoding)
            head = list(islice(lines, (options.skip_rows or 0) + HEAD_ROWS))
            sep = options.sep
            if head and (declared := _DECLARED_SEPARATOR.fullmatch(head[0])):
                sep, head[0] = sep or declared[1], "\n"
            sep = sep or _separator(head[options.skip_rows or 0 :], id)
            rows = _rows(chain(head, lines), sep, path.name, options.skip_rows or 0)
            # Between commas, a cell too many is more often a decimal comma, unless R quoted it.
            named = sep != "," or any(line.startswith('"') for line in head[-2:])
            table = build_table(rows, path.name, "line", id, options, row_names=named)
    except UnicodeError as error:
        raise InputError(
            f"{path.name} is not {encoding} text, or is cut short. Save it as UTF-8, or name "
            "its encoding in read_options={'encoding': ...} (--encoding)."
        ) from error
    # Software that separates thousands with a point does not separate cells with a comma.
    return replace(table, decimal=".") if table.decimal is None and sep == "," else table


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
            limits.check_shape(1, 1 + max(map(line.count, _SEPARATORS)), source)
        if len(line) == limits.MOST_LINE_LENGTH:
            raise InputError(
                f"Line {number} of {source} reaches the limit of {len(line):,} characters. Check "
                "that this is a table, with a line for each row."
            )
        # Joined files keep their byte-order marks, and DOS ends a file with Ctrl-Z.
        yield line.strip("\ufeff\x1a")


def _rows(lines: Iterable[str], sep: str, source: str, skip: int = 0) -> Iterator[Row]:
    # Spaces after a closing quote would stop the strict reader, which catches unclosed quotes.
    padding = re.compile(rf'" +(?={re.escape(sep)}|\r|\n|$)')
    lines = (padding.sub('"', line) if '" ' in line and sep != " " else line for line in lines)
    reader = csv.reader(
        islice(lines, skip, None), delimiter=sep, skipinitialspace=True, strict=True
    )
    number = skip + 1
    try:
        for cells in reader:
            yield number, cells
            number = skip + reader.line_num + 1
    except csv.Error as error:
        raise InputError(
            f"Line {number} of {source} has a quote that is not closed at the end of its cell "
            f'({error}). Close it, and write a quote inside a cell as "".'
        ) from error


def _separator(lines: list[str], id: str | None) -> str:
    """Prefer the separator that reveals the id column, then one that splits rows evenly."""

    def score(sep: str) -> tuple[bool, int, int]:
        reader = csv.reader(lines, delimiter=sep, skipinitialspace=True)
        try:
            head = [(0, cells) for cells in reader if filled(cells) > 1]
        except csv.Error:
            return False, 0, 0
        start = header_with(id, head)
        widths = Counter(len(cells) for _, cells in head)
        width = (
            max(widths, key=widths.__getitem__, default=0) if start is None else len(head[start][1])
        )
        # R writes a name before each row, and none above them.
        return start is not None, max(widths[width], widths[width + 1]), width

    best = max(_SEPARATORS, key=score)
    (found, even, _), (by_spaces, even_by_spaces, _) = score(best), score(" ")
    # Spaces are common inside cells, so they separate only when nothing else reveals the id.
    if not (found or by_spaces) and 2 * even < even_by_spaces:
        as_r_writes = sum(line.startswith('"') for line in lines) > 1 or _ends_in_numbers(lines)
        return " " if as_r_writes else best
    return " " if not found and by_spaces and even_by_spaces > even else best


def _ends_in_numbers(lines: list[str]) -> bool:
    """Whether the last line ends in two numbers with spaces between."""
    return bool(re.search(r" [-+.\deE]+ +[-+.\deE]+\s*$", "".join(lines[-3:])[-200:]))
