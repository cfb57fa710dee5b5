"""Choose the sheet of a workbook, or stack several."""

from collections.abc import Mapping, Sequence
from dataclasses import replace
from itertools import islice
from pathlib import Path

import pandas as pd

from ...errors import InputError
from ..messages.phrases import nearest, quoted, suggestion
from ..messages.remedies import remedy
from ..table import Table, frame_of, parts, tidy
from .grid import HEAD_ROWS, build_table, filled, header_with
from .options import ReadOptions
from .sheets import Book, open_book, text_rows

ALL = "all"


def read_workbook(
    path: Path,
    id: str | None,
    keys: Sequence[str],
    options: ReadOptions,
    sheet_option: str,
    labels: Sequence[str],
) -> Table:
    """Read the sheets that `sheet_option` names, or else the only one with the id column."""
    tables, labels = {}, [*labels, *keys, *(name for key in keys for name in parts(key))]
    with open_book(path) as book:
        several = len(book.names) > 1
        for name in _choose_sheets(book, path.name, id, options, sheet_option):
            source = f"{path.name} (sheet {name!r})" if several else path.name
            marks: set[str] = set()
            rows = text_rows(book, name, source, options.decimal or ".", marks)
            table = build_table(
                rows, source, "row", id, options, ragged=True, spans=book.spans(name), labels=labels
            )
            tables[name] = replace(table, decimal=marks.pop()) if marks else table
    wanted = getattr(options, sheet_option)
    if isinstance(wanted, tuple) or (wanted == ALL and ALL not in book.names):
        stacked = _stack(tables, path.name, [key for key in keys if key != id])
        others = [name for name in book.names if name not in tables]
        return stacked.noting(f"Unused sheets: {quoted(others, 12)}.") if others else stacked
    notes = (f"Sheet {name!r} of {path.name} is read.",) if several else ()
    return replace(tables[name], notes=notes + table.notes)


def _choose_sheets(
    book: Book, file: str, id: str | None, options: ReadOptions, option: str
) -> list[str]:
    names, wanted = book.names, getattr(options, option)
    if wanted is not None and (wanted != ALL or ALL in names):
        chosen = []
        for item in wanted if isinstance(wanted, tuple) else [wanted]:
            chosen.append(names[item] if isinstance(item, int) and 0 <= item < len(names) else item)
            if chosen[-1] not in names:
                raise InputError(f"{file} has no sheet {item!r}. {suggestion(str(item), names)}")
        return chosen
    if len(names) == 1:
        return names
    heads = {n: list(islice(text_rows(book, n, None, ".", set()), HEAD_ROWS)) for n in names}
    used = [name for name in names if any(filled(cells) for _, cells in heads[name])] or names[:1]
    starts = {name: header_with(id, heads[name]) for name in used}
    headers = {n: heads[n][start][1] for n, start in starts.items() if start is not None}
    candidates = list(headers) or used
    if len(candidates) > 1 and wanted is None:
        message = (
            f"{file} has several sheets that could hold the data: {quoted(candidates, 12)}. Name "
            f"one, as in {remedy(option, candidates[0])}."
        )
        if option == "sheet" and headers:
            message += (
                f" If each holds a visit or some subjects, stack them: {remedy(option, ALL)}."
            )
        raise InputError(message)
    known = {tidy(cell).casefold() for header in headers.values() for cell in header} - {""}
    for name in (name for name in used if wanted and name not in candidates):
        rows = ({tidy(cell).casefold() for cell in cells} for _, cells in heads[name])
        if any(2 * len(known & row) > len(known) for row in rows):
            raise InputError(
                f"Sheet {name!r} of {file} has columns like the others', but not {id!r}. Name its "
                f"ids so, or leave it out with {remedy(option, candidates)}."
            )
    return candidates


def _stack(tables: Mapping[str, Table], file: str, keys: Sequence[str]) -> Table:
    """One sheet under another. Their names fill the first of the `keys` that none of them has."""
    every = list(tables.values())
    names = list(dict.fromkeys(tidy(name) for table in every for name in table.names))
    absent = [k for k in keys if tidy(k) not in names and not set(map(tidy, parts(k))) <= {*names}]
    key = next((name for name in absent if nearest(name, names, 0.8) is None), None)
    notes = [f"Sheets {quoted(tables, 12)} of {file} are stacked."]
    if key is not None:
        notes.append(f"The names of the sheets serve as the column {key!r}.")

    def piece(sheet: str, table: Table, name: str) -> pd.Series:
        if name in table:
            return table.column(name, "to be stacked")
        return pd.Series(
            [sheet if name == key else ""] * len(table), dtype=table.frame.dtypes.iloc[0]
        )

    columns = names if key is None else [*names, key]
    arrays = [pd.concat([piece(*item, name) for item in tables.items()]).array for name in columns]
    index = pd.Index([f"{row} ({sheet})" for sheet, t in tables.items() for row in t.frame.index])
    marks = {table.decimal for table in every} - {None}
    stacked = Table(
        frame_of(columns, arrays, index),
        file,
        untyped=True,
        decimal=marks.pop() if len(marks) == 1 else None,
        notes=(*notes, *(note for table in every for note in table.notes)),
    )
    lacks = {sheet: [n for n in names if n not in table] for sheet, table in tables.items()}
    if told := [f"{sheet!r} lacks {quoted(own)}" for sheet, own in lacks.items() if own]:
        return stacked.warning(
            f"The stacked sheets have different columns: {'; '.join(told[:5])}. Those cells count "
            "as missing. If a column has two names, give it one."
        )
    return stacked
