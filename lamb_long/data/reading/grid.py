"""From rows of text, as a CSV file or a worksheet holds them, to a table with a header."""

from collections.abc import Collection, Iterable, Iterator, Sequence
from itertools import chain, islice

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.compute as pc

from ...errors import InputError
from ..messages.phrases import listing
from ..table import Table, frame_of, parts, tidy
from .limits import check_shape
from .merged import Span, fill_down
from .options import ReadOptions

# A row's number as an editor shows it, and its cells.
Row = tuple[int, list[str]]

HEAD_ROWS = 100
#: R's name for the first column, where the header has none for it.
ROW_NAMES = "row.names"
_BATCH_ROWS = 2000
_SUMMARIES = frozenset({"total", "totals", "grand total", "sum", "mean", "average", "median"})


def filled(cells: Sequence[str]) -> int:
    """How many cells are not blank."""
    return sum(bool(cell.strip()) for cell in cells)


def header_with(id: str | None, head: Sequence[Row]) -> int | None:
    """The position of the fullest row that names the id column, if any does."""
    if id is None:
        return None
    whole, several = tidy(id), set(map(tidy, parts(id)))
    rows = (set(map(tidy, cells)) for _, cells in head)
    named = [k for k, row in enumerate(rows) if whole in row or (several and several <= row)]
    return max(named, key=lambda k: filled(head[k][1]), default=None)


def build_table(
    rows: Iterator[Row],
    source: str,
    unit: str,
    id: str | None,
    options: ReadOptions,
    ragged: bool = False,
    row_names: bool = False,
    spans: Iterable[Span] = (),
    labels: Collection[str] = (),
) -> Table:
    """Find the header, skip empty rows, and keep every cell as text.

    Unless `ragged`, a row with fewer cells than the header is an error. With `row_names`, every
    row may begin with a name that the header has no cell for. The `spans` of merged cells are
    filled down in the columns of `labels`.
    """
    skip = options.skip_rows or 0
    rows = (row for row in rows if row[0] > skip and "".join(row[1]).strip())
    head = list(islice(rows, HEAD_ROWS))
    if not head:
        raise InputError(f"There is nothing in {source}. Check that it was saved with its data.")
    start = 0 if options.skip_rows is not None else header_with(id, head)
    if start is None:
        start = _likely_header(head)
    header_number, header = head[start]
    names = [tidy(cell) for cell in header]
    while not names[-1]:
        names.pop()
    check_shape(1, len(names), source)
    notes = []
    if start:
        notes.append(f"The header of {source} is {unit} {header_number}; what is above is skipped.")
    if row_names and _have_names([r for _, r in head[start + 1 :] if not _is_comment(r)], names):
        names.insert(0, "")
        notes.append(f"Each {unit} of {source} begins with a row name, as R writes them.")
    if id == ROW_NAMES and not names[0]:
        names[0] = id

    numbers, batches = [], []
    comments: list[int] = []
    body = _without_comments(chain(head[start + 1 :], rows), comments, len(names))
    while batch := list(islice(body, _BATCH_ROWS)):
        for number, cells in batch:
            if len(cells) == len(names):
                continue
            if filled(cells[len(names) :]) or (len(cells) < len(names) and not ragged):
                raise InputError(
                    f"{unit.capitalize()} {number} of {source} has {len(cells)} cell(s), but the "
                    f"header ({unit} {header_number}) names {len(names)} column(s). Give each "
                    "column a name and each row a cell for it, remove notes, and "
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
    arrays = [pd.arrays.ArrowStringArray(columns[k]) for k in keep]
    frame = frame_of([names[k] for k in keep], arrays, pd.Index(np.concatenate(numbers)))
    for name in [] if id is None else [tidy(id), *map(tidy, parts(id))]:
        if name and name in names:
            refuse_summary_row(frame.iloc[-5:, keep.index(names.index(name))], source, unit)

    if comments:
        notes.append(f"Skipped as a comment in {source}: {unit} {listing(comments)}.")
    decimal = options.decimal or _decimal_mark([columns[k] for k in keep])
    if decimal == "," and not options.decimal:
        notes.append(f"Numbers in {source} are read with decimal commas.")
    table = Table(frame, source, unit, untyped=True, decimal=decimal, notes=tuple(notes))
    return fill_down(table, dict(enumerate(names)), spans, labels)


def _likely_header(head: Sequence[Row]) -> int:
    """The first row that is more than half as full as the fullest, and is no line of prose."""
    widest = max(filled(cells) for _, cells in head)
    full = [k for k, (_, cells) in enumerate(head) if 2 * filled(cells) > widest]
    width = len(head[-1][1])
    prose = [k for k in full if head[k][1][0].startswith("#") and len(head[k][1]) != width]
    return next((k for k in full if k not in prose), full[0])


def _is_comment(cells: Sequence[str]) -> bool:
    """A remark or a tag on a line of its own, or one of QIIME 2's directives."""
    if cells[0].startswith(("#", "!")) and filled(cells) == 1:
        return True
    return cells[0].lower().startswith("#q2:") or cells[-1].lower().startswith("#q2:")


def _without_comments(rows: Iterator[Row], skipped: list[int], width: int) -> Iterator[Row]:
    for row in rows:
        cells = row[1]
        if (
            (cells[0][:1] == "!" or "#" in cells[0] + cells[-1])
            and width > 1
            and _is_comment(cells)
        ):
            skipped.append(row[0])
        else:
            yield row


def _have_names(rows: Sequence[list[str]], names: Sequence[str]) -> bool:
    """Whether every row has one cell more than the header, and a first cell of its own."""
    return (
        bool(names[0])
        and all(len(cells) == len(names) + 1 for cells in rows)
        and any(cells[-1].strip() for cells in rows)
        and len({cells[0] for cells in rows} - {""}) == len(rows)
    )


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


def refuse_summary_row(last_ids: pd.Series, source: str, unit: str) -> None:
    """Refuse a table that ends in totals or means."""
    for number, text in last_ids.items():
        if str(text).casefold().rstrip(":") in _SUMMARIES:
            raise InputError(
                f"{unit.capitalize()} {number} of {source} has the id {text!r}, so it looks like "
                "a summary of the others. Remove it, or give it another id."
            )
