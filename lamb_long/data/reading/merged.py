"""Cells of a worksheet that are merged down over several rows."""

import re
from collections.abc import Collection, Iterable, Iterator, Mapping
from typing import IO, NamedTuple
from xml.etree.ElementTree import iterparse

import numpy as np
import pandas as pd

from ..messages.phrases import quoted
from ..table import Table, tidy

_MERGE = re.compile(rb"""<(?:\w+:)?mergeCell\s[^<>]*?ref=["']([A-Z]+)(\d+):[A-Z]+(\d+)["']""")
_ODS = "{urn:oasis:names:tc:opendocument:xmlns:table:1.0}"


class Span(NamedTuple):
    """A merged cell's column, from 0, and its first and last rows, from 1."""

    column: int
    first: int
    last: int


def excel_spans(sheet: IO[bytes]) -> Iterator[Span]:
    """Those in a worksheet's XML. openpyxl tells them only if it holds every cell in memory."""
    from openpyxl.utils import column_index_from_string

    rest = b""
    while piece := sheet.read(2**20):
        text, bracket, rest = (rest + piece).rpartition(b">")
        rest = rest[-1000:]
        if b"mergeCell" in text:
            for letters, first, last in _MERGE.findall(text + bracket):
                yield Span(column_index_from_string(letters.decode()) - 1, int(first), int(last))


def ods_spans(content: IO[bytes], name: str) -> Iterator[Span]:
    """Those in one sheet of an OpenDocument file, which calamine does not tell."""
    row, sheet = 1, None
    for event, element in iterparse(content, ("start", "end")):
        if event == "start" and element.tag == f"{_ODS}table":
            row, sheet = 1, element.get(f"{_ODS}name")
        elif event == "end" and element.tag == f"{_ODS}table-row":
            column = 0
            for cell in element if sheet == name else ():
                if (height := int(cell.get(f"{_ODS}number-rows-spanned", 1))) > 1:
                    yield Span(column, row, row + height - 1)
                column += int(cell.get(f"{_ODS}number-columns-repeated", 1))
            row += int(element.get(f"{_ODS}number-rows-repeated", 1))
            element.clear()


def fill_down(
    table: Table, names: Mapping[int, str], spans: Iterable[Span], labels: Collection[str]
) -> Table:
    """Repeat merged cells on all their rows, in the columns of `labels`.

    A measurement is not repeated, as it would then count several times. `names` has the name of
    each of the sheet's columns.
    """
    rows, wanted = table.frame.index.to_numpy(), set(map(tidy, labels))
    found: dict[str, list[tuple[int, int]]] = {}
    for column, first, last in sorted(spans):
        top, end = np.searchsorted(rows, [first, last + 1]).tolist()
        name = names.get(column)
        if name and end - top > 1 and rows[top] == first and table.is_plain(name):
            found.setdefault(name, []).append((top, end))
    changed, once = {}, []
    for name, ranges in found.items():
        cells, source = table.column(name, ""), np.arange(len(rows))
        for top, end in ranges:
            source[top:end] = top
        empty = (cells == "").to_numpy(bool)
        if not (empty & ~empty[source]).any():
            continue
        if name in wanted:
            changed[name] = pd.Series(cells.array.take(np.where(empty, source, range(len(rows)))))
        else:
            once.append(name)
    notes = [
        f"Merged cells in {quoted(own, 10)} of {table.source} {outcome}."
        for own, outcome in (
            (changed, "serve all their rows"),
            (once, "count once, on their first row"),
        )
        if own
    ]
    return table.with_columns(changed).noting(*notes)
