"""Read a column of numbers, dates or durations, without guessing the order of day and month."""

import re
from typing import NoReturn

import numpy as np
import pandas as pd
from jaxtyping import Float

from ..errors import InputError
from .cells import Cells, number_text, read_cells
from .table import Table

_YEAR_FIRST = re.compile(r"\d{4}([-/.])\d{1,2}\1\d{1,2}([ T].*)?|\d{4}-\d\d")
_YEAR_LAST = re.compile(r"\d{1,2}([-/.])\d{1,2}\1(\d{4}|\d\d)( .*)?")
_MONTH_NAME = re.compile(
    r"(\d{1,2}[-/. ]*[a-z]{3,9}[-/., ]*(\d{4}|\d\d)|[a-z]{3,9}\.? \d{1,2},? \d{4})( .*)?", re.I
)
_DURATION = re.compile(
    r"-?[\d.]+ ?(days?|d|hours?|hr?|minutes?|min|seconds?|sec|s)(,? \+?[\d:.]+)?"
    r"|\d+:\d\d:\d\d(\.\d+)?|P(\d+[DW])?(T[\d.HMS]+)?"
)
_FORMAT_REMEDY = "date_format='%d/%m/%Y' (--date-format %d/%m/%Y)"


def read_moments(
    table: Table, name: str, role: str, date_format: str | None, lax: bool = False
) -> tuple[Float[np.ndarray, " rows"], str, str | None]:
    """Read a column of times.

    With `lax`, the format came from another column, so year-month-day is understood too.

    Returns
    -------
    moments
        Numbers as they are, dates as seconds since 1970, durations as seconds; NaN if missing.
    kind
        "number", "date" or "duration".
    date_format
        The format that was given, or found to be the only one that fits.
    """
    column = table.column(name, role)
    if column.dtype.kind == "M":
        return _seconds(pd.to_datetime(column, utc=True)), "date", date_format
    if column.dtype.kind == "m":
        return _seconds(pd.to_timedelta(column)), "duration", None
    cells = read_cells(table, name, role)
    is_number = ~np.isnan(cells.numbers)
    if date_format is None and is_number.sum() >= (cells.codes >= 0).sum():
        _refuse_compact_dates(cells)
        return cells.as_numbers(), "number", None
    words, codes = list(cells.words), np.array(cells.codes)
    if date_format is not None:  # 20240131 is a date if the format says so.
        numbers, inverse = np.unique(cells.numbers[is_number], return_inverse=True)
        codes[is_number] = len(words) + inverse
        words += [number_text(number).zfill(8 if "%Y" in date_format else 6) for number in numbers]
    texts, kind = pd.Series(words, dtype=object), "date"
    if date_format is not None:
        seconds = _with_format(texts, date_format)
        if lax:
            seconds = np.where(np.isnan(seconds), _unambiguous(texts), seconds)
    elif any(map(_YEAR_LAST.fullmatch, words)):
        seconds, date_format = _settle_order(texts, cells)
    elif any(map(_DURATION.fullmatch, words)):
        durations = texts.where([bool(_DURATION.fullmatch(word)) for word in words])
        durations = durations.str.replace(r"(?<=\d)( ?)d\b", r"\1D", regex=True)
        seconds, kind = _seconds(pd.to_timedelta(durations, errors="coerce")), "duration"
    else:
        seconds = _unambiguous(texts)
    moments = np.append(seconds, np.nan)[codes]
    if date_format is None and np.isnan(moments).all():
        cells.as_numbers(f" If these are dates, give their format, as in {_FORMAT_REMEDY}.")
    cells.refuse(
        cells.present & np.isnan(moments),
        f"has a value that is not a {kind}" + (f" like {date_format}" if date_format else ""),
        f"Write all the {kind}s in one way"
        + (f", and if need be give it, as in {_FORMAT_REMEDY}." if kind == "date" else "."),
    )
    return moments, kind, date_format


def _seconds(moments: pd.Series) -> Float[np.ndarray, " n"]:
    if moments.dtype.kind == "M":
        moments = moments.dt.tz_localize(None).astype("datetime64[us]") - np.datetime64(0, "us")
    return moments.dt.total_seconds().to_numpy(float, na_value=np.nan)


def _with_format(texts: pd.Series, date_format: str) -> Float[np.ndarray, " n"]:
    try:
        if "%" not in date_format:
            raise ValueError("it has no % codes")
        return _seconds(pd.to_datetime(texts, format=date_format, errors="coerce", utc=True))
    except (ValueError, TypeError, re.error) as error:
        raise InputError(
            f"The date format {date_format!r} cannot be used: {error}. Write it as in "
            f"{_FORMAT_REMEDY}."
        ) from error


def _unambiguous(texts: pd.Series) -> Float[np.ndarray, " n"]:
    """Read year-month-day, and dates whose month is an English name."""
    year_first = texts.where([bool(_YEAR_FIRST.fullmatch(text)) for text in texts])
    named = texts.where([bool(_MONTH_NAME.fullmatch(text)) for text in texts])
    return np.fmin(
        _seconds(pd.to_datetime(year_first, format="ISO8601", errors="coerce", utc=True)),
        _seconds(pd.to_datetime(named, format="mixed", dayfirst=True, errors="coerce", utc=True)),
    )


def _settle_order(texts: pd.Series, cells: Cells) -> tuple[Float[np.ndarray, " n"], str]:
    """Read dates such as 31/01/2024, if only one order of day and month fits them all."""
    match = next(filter(None, map(_YEAR_LAST.fullmatch, sorted(texts))))
    mark, year, clock = match[1], "%Y" if len(match[2]) == 4 else "%y", match[3] or ""
    if clock:
        seconds = ":%S" if clock.count(":") == 2 else ""
        clock = f" %I:%M{seconds} %p" if clock.upper().endswith("M") else f" %H:%M{seconds}"
    orders = [("%d", "%m", year), ("%m", "%d", year)]
    if year == "%y":
        orders.append(("%y", "%m", "%d"))
    formats = [mark.join(order) + clock for order in orders]
    readings = [_with_format(texts, date_format) for date_format in formats]
    failures = [int(np.isnan(reading).sum()) for reading in readings]
    best = [k for k, count in enumerate(failures) if count == min(failures)]
    if len(best) > 1 and not min(failures):
        _refuse_ambiguous(cells, [formats[k] for k in best])
    return readings[best[0]], formats[best[0]]


def _refuse_ambiguous(cells: Cells, formats: list[str]) -> NoReturn:
    rows = np.flatnonzero(cells.codes >= 0)
    raise InputError(
        f"{cells.label} has dates whose order of day and month is ambiguous, such as "
        f"{cells.words[cells.codes[rows[0]]]!r} in {cells.table.where(rows[:1])}. Settle it with "
        + " or ".join(f"date_format={text!r}" for text in formats)
        + " (--date-format), or write them as year-month-day."
    )


def _refuse_compact_dates(cells: Cells) -> None:
    numbers = cells.numbers
    if not cells.present.any() or np.nanmin(numbers) < 19000101 or np.nanmax(numbers) > 21001231:
        return
    texts = pd.Series([number_text(x) for x in np.unique(numbers[~np.isnan(numbers)])])
    if not np.isnan(_with_format(texts, "%Y%m%d")).any():
        cells.refuse(
            cells.present,
            "has numbers that look like dates",
            "If they are, use date_format='%Y%m%d' (--date-format); if not, subtract a constant.",
        )
