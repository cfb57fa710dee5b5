"""A workbook's sheets as rows of text: .xlsx by openpyxl, .xls and .ods by calamine."""

import datetime
import warnings
import zipfile
from collections.abc import Iterator
from contextlib import closing, contextmanager
from pathlib import Path
from typing import Any, Protocol

from ...errors import InputError
from ..parsing.cells import number_text
from .grid import Row
from .limits import check_shape
from .merged import Span, excel_spans, ods_spans


class Book(Protocol):
    """An open workbook."""

    names: list[str]

    def cells(self, name: str, source: str | None) -> Iterator[list[tuple[Any, str]]]:
        """Each row's values and their formats. Without a `source` to cite, nothing is checked."""
        ...

    def spans(self, name: str) -> Iterator[Span]:
        """The merged cells."""
        ...


class _Excel:
    def __init__(self, values: Any, formulas: Any) -> None:
        self.names = [sheet.title for sheet in values.worksheets]
        self._books = values, formulas

    def cells(self, name: str, source: str | None) -> Iterator[list[tuple[Any, str]]]:
        values, formulas = (book[name] for book in self._books)
        values.reset_dimensions()  # Some programs record the wrong size.
        formulas.reset_dimensions()
        for cells, written in zip(values.rows, formulas.rows, strict=True):
            for cell, formula in zip(cells, written, strict=True):
                unsaved = formula.data_type == "f" and cell.value is None and cell.data_type == "n"
                if unsaved and source:
                    raise InputError(
                        f"Cell {formula.coordinate} of {source} has a formula but no saved result. "
                        "Open the workbook in a spreadsheet program and save it again."
                    )
            yield [(cell.value, cell.number_format or "") for cell in cells]

    def spans(self, name: str) -> Iterator[Span]:
        with self._books[0][name]._get_source() as sheet:
            yield from excel_spans(sheet)


class _Other:
    def __init__(self, book: Any, path: Path, is_ods: bool) -> None:
        self.names: list[str] = book.sheet_names
        self._book, self._path, self._is_ods = book, path, is_ods

    def cells(self, name: str, source: str | None) -> Iterator[list[tuple[Any, str]]]:
        sheet = self._book.get_sheet_by_name(name, load_merged_cells=False)
        check_shape(sheet.total_height, sheet.total_width, self._path.name)
        for row in sheet.to_python(skip_empty_area=False):
            yield [(value, "") for value in row]

    def spans(self, name: str) -> Iterator[Span]:
        if self._is_ods:
            with zipfile.ZipFile(self._path) as archive, archive.open("content.xml") as content:
                yield from ods_spans(content, name)
        else:
            ranges = self._book.get_sheet_by_name(name, load_merged_cells=True).merged_cell_ranges
            yield from (Span(left, top + 1, bottom + 1) for (top, left), (bottom, _) in ranges)


@contextmanager
def open_book(path: Path) -> Iterator[Book]:
    """Open a workbook by what it holds, whatever its name. Both libraries load on first use."""
    is_ods = False
    with path.open("rb") as first, path.open("rb") as second:
        if is_zip := first.read(2) == b"PK":
            with zipfile.ZipFile(path) as archive:
                is_ods = "content.xml" in archive.namelist()
        if is_ods or not is_zip:
            from python_calamine import CalamineWorkbook

            with closing(CalamineWorkbook.from_filelike(second)) as book:
                yield _Other(book, path, is_ods)
            return
        import openpyxl

        with warnings.catch_warnings():
            # openpyxl warns of styles and extensions that it could not write back.
            warnings.filterwarnings("ignore", module="openpyxl")
            with (
                closing(openpyxl.load_workbook(first, read_only=True, data_only=True)) as values,
                closing(openpyxl.load_workbook(second, read_only=True)) as formulas,
            ):
                yield _Excel(values, formulas)


def text_rows(
    book: Book, name: str, source: str | None, mark: str, used: set[str]
) -> Iterator[Row]:
    """Write numeric cells with the decimal `mark`, and add it to `used` if any needs it."""
    for number, cells in enumerate(book.cells(name, source), 1):
        if any(isinstance(value, float) and not value.is_integer() for value, _ in cells):
            used.add(mark)
        yield number, [_text(value, shown_as, mark) for value, shown_as in cells]


def _text(value: Any, shown_as: str, mark: str) -> str:
    if value is None:
        return ""
    if isinstance(value, datetime.timedelta):
        return f"{value.total_seconds():f} s"
    if isinstance(value, bool) or not isinstance(value, int | float):
        return str(value)
    text = str(value) if isinstance(value, int) else number_text(value).replace(".", mark)
    # The format "000" shows the id 7 as 007.
    return text.zfill(len(shown_as)) if set(shown_as) == {"0"} and text.isdigit() else text
