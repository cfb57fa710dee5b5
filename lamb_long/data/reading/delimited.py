"""Read CSV, TSV and similar text, whatever the separator."""

import csv
import re
from collections import Counter
from collections.abc import Iterable, Iterator
from dataclasses import replace
from itertools import chain, islice

from ...errors import InputError
from ..table import Table
from .grid import HEAD_ROWS, Row, build_table, filled, header_with
from .options import ReadOptions
from .text import SEPARATORS

_DECLARED_SEPARATOR = re.compile(r'"?sep=(.)"?\s*', re.I)


def read_delimited(
    lines: Iterator[str], source: str, id: str | None, options: ReadOptions
) -> Table:
    """Read the lines of a plain table."""
    skip, sep = options.skip_rows or 0, options.sep
    head = list(islice(lines, skip + HEAD_ROWS))
    if head and (declared := _DECLARED_SEPARATOR.fullmatch(head[0])):
        sep, head[0] = sep or declared[1], "\n"
    sep = sep or _separator(head[skip:], id)
    rows = _rows(chain(head, lines), sep, source, skip)
    # Between commas, a cell too many is more often a decimal comma, unless R quoted it.
    named = sep != "," or any(line.startswith('"') for line in head[-2:])
    table = build_table(rows, source, "line", id, options, row_names=named)
    # Software that separates thousands with a point does not separate cells with a comma.
    return replace(table, decimal=".") if table.decimal is None and sep == "," else table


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

    best = max(SEPARATORS, key=score)
    (found, even, _), (by_spaces, even_by_spaces, _) = score(best), score(" ")
    # Spaces are common inside cells, so they separate only when nothing else reveals the id.
    if not (found or by_spaces) and 2 * even < even_by_spaces:
        as_r_writes = sum(line.startswith('"') for line in lines) > 1 or _ends_in_numbers(lines)
        return " " if as_r_writes else best
    return " " if not found and by_spaces and even_by_spaces > even else best


def _ends_in_numbers(lines: list[str]) -> bool:
    """Whether the last line ends in two numbers with spaces between."""
    return bool(re.search(r" [-+.\deE]+ +[-+.\deE]+\s*$", "".join(lines[-3:])[-200:]))
