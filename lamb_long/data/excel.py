"""Read one worksheet of an Excel workbook."""

import datetime
import warnings
from collections.abc import Iterator
from contextlib import closing
from dataclasses import replace
from itertools import islice
from pathlib import Path
from typing import Any

import openpyxl

from ..errors import InputError
from .cells import number_text
from .grid import HEAD_ROWS, Row, build_table, filled, header_with
from .messages import quoted, suggestion
from .read_options import ReadOptions
from .table import Table


def read_excel(path: Path, id: str | None, options: ReadOptions, sheet_option: str) -> Table:
    """Read the sheet that `sheet_option` names, or else the only one with the id column."""
    with warnings.catch_warnings(), path.open("rb") as first, path.open("rb") as second:
        # openpyxl warns of styles and extensions that it could not write back.
        warnings.filterwarnings("ignore", module="openpyxl")
        with (
            closing(openpyxl.load_workbook(first, read_only=True, data_only=True)) as values,
            closing(openpyxl.load_workbook(second, read_only=True)) as formulas,
        ):
            name = _choose_sheet(values, path.name, id, options, sheet_option)
            several = len(values.worksheets) > 1
            source = f"{path.name} (sheet {name!r})" if several else path.name
            marks: set[str] = set()
            rows = _rows(values[name], formulas[name], source, options.decimal or ".", marks)
            table = build_table(rows, source, "row", id, options, ragged=True)
    notes = (f"Sheet {name!r} of {path.name} is read.",) if several else ()
    if marks and table.decimal not in marks:
        table = replace(table, decimal=marks.pop())
    return replace(table, notes=notes + table.notes)


def _choose_sheet(book: Any, file: str, id: str | None, options: ReadOptions, option: str) -> str:
    names = [sheet.title for sheet in book.worksheets]
    wanted = getattr(options, option)
    if isinstance(wanted, int) and 0 <= wanted < len(names):
        return names[wanted]
    if wanted is not None:
        if wanted not in names:
            raise InputError(f"{file} has no sheet {wanted!r}. {suggestion(str(wanted), names)}")
        return wanted
    heads = {
        name: list(islice(_rows(book[name], book[name], file, ".", set()), HEAD_ROWS))
        for name in names
    }
    used = [name for name in names if any(filled(cells) for _, cells in heads[name])] or names[:1]
    candidates = [name for name in used if header_with(id, heads[name]) is not None] or used
    if len(candidates) > 1:
        raise InputError(
            f"{file} has several sheets that could hold the data: {quoted(candidates, 12)}. Name "
            f"one in read_options={{{option!r}: ...}} (--{option.replace('_', '-')})."
        )
    return candidates[0]


def _rows(values: Any, formulas: Any, source: str, mark: str, used: set[str]) -> Iterator[Row]:
    """Write numeric cells with the decimal `mark`, and add it to `used` if any needs it."""
    values.reset_dimensions()  # Some programs record the wrong size.
    formulas.reset_dimensions()
    for number, (cells, written) in enumerate(zip(values.rows, formulas.rows, strict=True), 1):
        for cell, formula in zip(cells, written, strict=True):
            if formula.data_type == "f" and cell.value is None and cell.data_type == "n":
                raise InputError(
                    f"Cell {formula.coordinate} of {source} has a formula but no saved result. "
                    "Open the workbook in a spreadsheet program and save it again."
                )
            if isinstance(cell.value, float) and not cell.value.is_integer():
                used.add(mark)
        yield number, [_text(cell, mark) for cell in cells]


def _text(cell: Any, mark: str) -> str:
    value = cell.value
    if value is None:
        return ""
    if isinstance(value, datetime.timedelta):
        return f"{value.total_seconds():f} s"
    if isinstance(value, bool) or not isinstance(value, int | float):
        return str(value)
    text = str(value) if isinstance(value, int) else number_text(value).replace(".", mark)
    shown_as = cell.number_format or ""
    # The format "000" shows the id 7 as 007.
    return text.zfill(len(shown_as)) if set(shown_as) == {"0"} and text.isdigit() else text
