"""Read a column of numbers, dates or durations, without guessing the order of day and month."""

import re
from typing import NamedTuple, NoReturn

import numpy as np
import pandas as pd
from jaxtyping import Float

from ...errors import InputError
from ..messages.phrases import quoted
from ..messages.remedies import remedy
from ..table import Table
from .cells import Cells, number_text, read_cells
from .visit_labels import MOST_LABELS, example_times

_YEAR_FIRST = re.compile(r"\d{4}([-/.])\d{1,2}\1\d{1,2}([ T].*)?|\d{4}-\d\d")
_YEAR_LAST = re.compile(r"\d{1,2}([-/.])\d{1,2}\1(\d{4}|\d\d)( .*)?")
_MONTH_NAME = re.compile(
    r"(\d{1,2}[-/. ]*[a-z]{3,9}[-/., ]*(\d{4}|\d\d)|[a-z]{3,9}\.? \d{1,2},? \d{4})( .*)?", re.I
)
_DURATION = re.compile(
    r"-?[\d.]+ ?(days?|d|hours?|hr?|minutes?|min|seconds?|sec|s)(,? \+?[\d:.]+)?"
    r"|\d+:\d\d:\d\d(\.\d+)?|P(\d+[DW])?(T[\d.HMS]+)?"
)
_FORMAT_REMEDY = remedy("date_format", "%d/%m/%Y")
_TO_LEAVE_OUT = "To leave those rows out"
_YEAR_MONTH = re.compile(r"\d{4}-\d\d")
_OTHER_FORMATS = ("%m/%Y", "%m.%Y", "%m-%Y", "%Y/%m", "%b %Y", "%B %Y", "%b-%Y", "%b%Y", "%Ym%m")
_WIDTHS = {"%Y": 4, "%j": 3}


class Moments(NamedTuple):
    """A column of times.

    Attributes
    ----------
    values
        Numbers as they are, dates as seconds since 1970, durations as seconds; NaN if missing.
    kind
        "number", "date" or "duration".
    date_format
        The format that was given, or found to be the only one that fits.
    """

    values: Float[np.ndarray, " rows"]
    kind: str
    date_format: str | None
    notes: tuple[str, ...] = ()
    cautions: tuple[str, ...] = ()


def are_durations(cells: Cells) -> bool:
    """Whether every word is a duration, such as "3 days"."""
    return all(map(_DURATION.fullmatch, cells.words))


def read_moments(
    table: Table,
    name: str,
    role: str,
    date_format: str | None,
    lax: bool = False,
    cells: Cells | None = None,
) -> Moments:
    """Read a column of times, whose `cells` may have been read already.

    With `lax`, the format came from another column, so year-month-day is understood too.
    """
    column = table.column(name, role)
    if column.dtype.kind == "M":
        return Moments(_seconds(pd.to_datetime(column, utc=True)), "date", date_format)
    if column.dtype.kind == "m":
        return Moments(_seconds(pd.to_timedelta(column)), "duration", None)
    cells = cells or read_cells(table, name, role)
    is_number = ~np.isnan(cells.numbers)
    if date_format is None and is_number.sum() >= (cells.codes >= 0).sum():
        _refuse_compact_dates(cells)
        return Moments(cells.as_numbers(), "number", None, cautions=_year_months(cells))
    words, codes = list(cells.words), np.array(cells.codes)
    if date_format is not None:  # 20240131 is a date if the format says so.
        numbers, inverse = np.unique(cells.numbers[is_number], return_inverse=True)
        codes[is_number] = len(words) + inverse
        words += [_as_written(number, date_format) for number in numbers]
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
        _refuse_words(cells, texts)
    if (bad := cells.present & np.isnan(moments)).any():
        cells.refuse(
            bad,
            f"has a value that is not a {kind}" + (f" like {date_format}" if date_format else ""),
            f"Write all the {kind}s in full and in one way"
            + (
                ", and if need be give it in date_format= (--date-format)."
                if kind == "date"
                else "."
            )
            + cells.as_missing(bad, _TO_LEAVE_OUT),
        )
    partial = np.array([*(bool(_YEAR_MONTH.fullmatch(word)) for word in words), False])[codes]
    if not partial.any() or (date_format and "%d" not in date_format):
        return Moments(moments, kind, date_format)
    if (partial == cells.present).all() and not lax:
        note = f"The dates in {name!r} have no day, so each is taken as the first of its month."
        return Moments(moments, kind, date_format, notes=(note,))
    rows = np.flatnonzero(partial)
    caution = (
        f"{cells.label} has dates without a day ({quoted(cells.take(rows).shown())}) in "
        f"{cells.table.where(rows)}, and each is taken as the first of its month. Complete them."
        + cells.as_missing(partial, _TO_LEAVE_OUT)
    )
    return Moments(moments, kind, date_format, cautions=(caution,))


def _as_written(number: float, date_format: str) -> str:
    """A date that was read as a number, with the zeros that it lost."""
    if date_format == "%Y.%m":
        return f"{number:.2f}"
    width = sum(_WIDTHS.get(code, 2) for code in re.findall("%.", date_format))
    return number_text(number).zfill(width)


def _refuse_words(cells: Cells, texts: pd.Series) -> None:
    """Refuse words that are no dates of a known form, offering whatever would read them."""
    fitting = (text for text in _OTHER_FORMATS if not np.isnan(_with_format(texts, text)).any())
    if found := next(fitting, None):
        advice = f"If these are dates, give {remedy('date_format', found)}."
    else:
        advice = "If these are dates, give their format in date_format= (--date-format)."
        if len(labels := cells.shown(MOST_LABELS + 1)) <= MOST_LABELS:
            advice += (
                " If they name visits, give each its real time, after this pattern: "
                f"{example_times(labels, [])}."
            )
    cells.refuse(cells.codes >= 0, "has text where a number or a date is needed", advice)


def _year_months(cells: Cells) -> tuple[str, ...]:
    """A caution about times such as 202107 or 2021.07, which leap at the end of each year."""
    if (cells.numbers < 1900).any():  # This spares most columns a sort.
        return ()
    numbers = np.unique(cells.numbers[~np.isnan(cells.numbers)])
    for date_format, scaled in (("%Y%m", numbers), ("%Y.%m", np.round(numbers * 100, 6))):
        year, month = np.divmod(scaled, 100)
        valid = (year >= 1900) & (year <= 2100) & np.isin(month, np.arange(1, 13))
        if len(numbers) > 1 and valid.all():
            return (
                f"{cells.label} has numbers that look like years and months "
                f"({quoted(cells.shown())}), and they are used as they are. To read them as "
                f"dates, give {remedy('date_format', date_format)}.",
            )
    return ()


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
        + " or ".join(remedy("date_format", text) for text in formats)
        + ", or write them as year-month-day."
    )


def _refuse_compact_dates(cells: Cells) -> None:
    numbers = cells.numbers
    numbers = numbers[~np.isnan(numbers)]
    for scale, date_format in ((1, "%Y%m%d"), (1e4, "%Y%m%d%H%M"), (1e6, "%Y%m%d%H%M%S")):
        # A few others may be codes for a missing date, or dates without a day.
        within = numbers[(numbers >= 19000101 * scale) & (numbers < 21001232 * scale)]
        if len(within) > 0.8 * len(numbers):
            texts = pd.Series([number_text(x) for x in np.unique(within)])
            if np.isnan(_with_format(texts, date_format)).mean() < 0.2:
                cells.refuse(
                    cells.present,
                    "has numbers that look like dates",
                    f"If they are, give {remedy('date_format', date_format)}; if not, subtract a "
                    "constant.",
                )
