"""From rows of text, as a CSV file or a worksheet holds them, to a table with a header."""

from collections.abc import Iterator, Sequence
from itertools import chain, islice

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.compute as pc

from ..errors import InputError
from .read_options import ReadOptions
from .table import Table, tidy

# A row's number as an editor shows it, and its cells.
Row = tuple[int, list[str]]

HEAD_ROWS = 100
_BATCH_ROWS = 2000
_SUMMARIES = frozenset({"total", "totals", "grand total", "sum", "mean", "average", "median"})


def filled(cells: Sequence[str]) -> int:
    """How many cells are not blank."""
    return sum(bool(cell.strip()) for cell in cells)


def header_with(id: str | None, head: Sequence[Row]) -> int | None:
    """The position of the fullest row that names the id column, if any does."""
    if id is None:
        return None
    named = [k for k, (_, cells) in enumerate(head) if tidy(id) in map(tidy, cells)]
    return max(named, key=lambda k: filled(head[k][1]), default=None)


def build_table(
    rows: Iterator[Row], source: str, unit: str, id: str | None, options: ReadOptions, ragged: bool
) -> Table:
    """Find the header, skip empty rows, and keep every cell as text.

    Unless `ragged`, a row with fewer cells than the header is an error.
    """
    skip = options.skip_rows or 0
    rows = (row for row in rows if row[0] > skip and "".join(row[1]).strip())
    head = list(islice(rows, HEAD_ROWS))
    if not head:
        raise InputError(f"There is nothing in {source}. Check that it was saved with its data.")
    start = 0 if options.skip_rows is not None else header_with(id, head)
    if start is None:
        widest = max(filled(cells) for _, cells in head)
        start = next(k for k, (_, cells) in enumerate(head) if 2 * filled(cells) > widest)
    header_number, header = head[start]
    names = [tidy(cell) for cell in header]
    while not names[-1]:
        names.pop()

    numbers, batches = [], []
    body = chain(head[start + 1 :], rows)
    while batch := list(islice(body, _BATCH_ROWS)):
        for number, cells in batch:
            if len(cells) == len(names):
                continue
            if filled(cells[len(names) :]) or (len(cells) < len(names) and not ragged):
                raise InputError(
                    f"{unit.capitalize()} {number} of {source} has {len(cells)} cell(s), but the "
                    f"header ({unit} {header_number}) names {len(names)} column(s). Give each "
                    "column a name and each row a cell for it, remove notes and row names, and "
                    "put quotes around cells that contain the separator, such as decimal commas."
                )
            cells += [""] * (len(names) - len(cells))
        numbers.append(np.array([number for number, _ in batch]))
        by_column = islice(zip(*(cells for _, cells in batch), strict=False), len(names))
        batches.append([pa.array(column, pa.large_string()) for column in by_column])
    if not batches:
        raise InputError(f"There are no rows under the header in {source}. Check the file.")

    columns = [pc.utf8_trim_whitespace(pa.chunked_array(c)) for c in zip(*batches, strict=True)]
    keep = [k for k, name in enumerate(names) if name or _any_match(columns[k], ".")]
    frame = pd.DataFrame({k: pd.arrays.ArrowStringArray(columns[k]) for k in keep})
    frame.index = pd.Index(np.concatenate(numbers))
    frame.columns = pd.Index([names[k] for k in keep])
    if id is not None and tidy(id) in names:
        _refuse_summary_row(frame.iloc[-5:, keep.index(names.index(tidy(id)))], source, unit)

    notes = []
    if start:
        notes.append(f"The header of {source} is {unit} {header_number}; what is above is skipped.")
    decimal = options.decimal or _decimal_mark([columns[k] for k in keep])
    if decimal == "," and not options.decimal:
        notes.append(f"Numbers in {source} are read with decimal commas.")
    return Table(frame, source, unit, untyped=True, decimal=decimal, notes=tuple(notes))


def _any_match(column: pa.ChunkedArray, pattern: str) -> bool:
    return bool(pc.any(pc.match_substring_regex(column, pattern)).as_py())


def _decimal_mark(columns: Sequence[pa.ChunkedArray]) -> str | None:
    """The mark that occurs where it cannot separate thousands, if just one does."""
    found = []
    for mark in ".,":
        fraction = rf"(\d*[{mark}](\d{{1,2}}|\d{{4,}})|(0?|\d{{4,}})[{mark}]\d+)"
        pattern = rf"^[+\-\x{{2212}}]?({fraction}|\d*[{mark}]\d+[eE][+-]?\d+)$"
        if any(_any_match(column, pattern) for column in columns):
            found.append(mark)
    return found[0] if len(found) == 1 else None


def _refuse_summary_row(last_ids: pd.Series, source: str, unit: str) -> None:
    for number, text in last_ids.items():
        if text.casefold().rstrip(":") in _SUMMARIES:
            raise InputError(
                f"{unit.capitalize()} {number} of {source} has the id {text!r}, so it looks like "
                "a summary of the others. Remove it, or give that subject another id."
            )
