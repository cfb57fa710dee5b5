"""What GEO's and SomaScan's files share: lines that begin with a tag, and then a matrix."""

import csv
import re
from collections.abc import Iterable, Iterator, Sequence
from dataclasses import replace
from itertools import islice

from ...errors import InputError
from ..messages.phrases import suggestion
from ..table import Table, parts
from .grid import Row, build_table
from .options import ReadOptions
from .text import SEPARATORS

_TAGGED = re.compile(rf'\s*"?!?[A-Za-z]\w*"? *([{SEPARATORS}])')


def has_tag(lines: Sequence[str], pattern: str) -> bool:
    """Whether the first cell of some line is such a tag."""
    tag = re.compile(rf'\s*"?({pattern})"? *([{SEPARATORS}\r\n]|$)', re.I)
    return any(map(tag.match, lines))


def tagged_rows(lines: Iterable[str], head: Sequence[str], options: ReadOptions) -> Iterator[Row]:
    """The cells of each line that has any, between tabs or what a spreadsheet put for them."""
    tagged = (line for line in head if line.lstrip(' "').startswith(("!", "ID_REF")))
    sep = options.sep or next((found[1] for found in map(_TAGGED.match, tagged) if found), "\t")
    for number, line in islice(enumerate(lines, 1), options.skip_rows, None):
        if sep == "\t":  # No cell holds a tab, and the quotes within cells are not doubled.
            cells = [_unquoted(cell.strip()) for cell in line.split(sep)]
        else:
            reader = csv.reader([line], delimiter=sep, skipinitialspace=True)
            cells = [cell.strip() for cell in next(reader, [])]
        if any(cells):
            yield number, cells


def _unquoted(cell: str) -> str:
    is_quoted = len(cell) > 1 and cell[0] == cell[-1] == '"'
    return cell[1:-1].replace('""', '"').strip() if is_quoted else cell


def table_of(rows: Iterator[Row], source: str, options: ReadOptions) -> Table:
    """The table whose header is the first row. Both formats write a decimal point."""
    table = build_table(rows, source, "line", None, replace(options, skip_rows=0))
    return replace(table, decimal=table.decimal or ".")


def require_id(samples: Table, id: str | None) -> None:
    """Offer the columns that describe the samples, which the features' names would crowd out."""
    if id is None or id in samples:
        return
    for name in parts(id):
        if name not in samples:
            raise InputError(
                f"There is no column {name!r} (the subject id) in {samples.source}. "
                f"{suggestion(name, samples.names)} Or give a table that describes the samples "
                "in samples= (--samples)."
            )
