"""Notice values that stand for "missing" or are slips: -999, 99, an age of 600, the year 1900."""

import re

import numpy as np
import pandas as pd
from jaxtyping import Bool, Float, Int

from ..messages.phrases import quoted
from ..table import Table
from .cells import Cells, number_text, read_cells
from .dates import Moments

#: Such as 9, 97, 888, 9999, 99.9 and their negatives; also -1 to -9.
_CODE = re.compile(r"-?(9+[6-9]?|88+|77+|66+6|9+\.9+)|-[1-9]")
_CUSTOMARY = re.compile(r"-9+|99+")
_LEAST_OTHERS = 8
# The days that spreadsheets, SAS and Unix count from, and those typed in for "no date".
_NO_DATES = (
    pd.to_datetime(
        [
            *("1800-01-01", "1899-12-30", "1899-12-31", "1900-01-01", "1901-01-01", "1904-01-01"),
            *("1909-09-09", "1911-11-11", "1960-01-01", "1970-01-01", "2099-01-01", "2099-12-31"),
        ]
    )
    - pd.Timestamp(0)
).days.to_numpy()


def far_codes(value: Float[np.ndarray, " n"], signed: bool = False) -> list[float]:
    """The extremes that look like codes, and lie further from the other values than their range.

    Unless values may be `signed`, as days before the start are, -9 is far from positive ones.
    """
    if not len(value) or not any(
        _CODE.fullmatch(number_text(x)) for x in (value.min(), value.max())
    ):
        return []
    distinct, counts = np.unique(value, return_counts=True)

    def run(order: range) -> list[int]:
        found: list[int] = []
        for k in order[:4]:
            text = number_text(distinct[k])
            # A code that is less customary is believed only if it repeats, or stands by another.
            if not _CODE.fullmatch(text) or not (
                found or counts[k] > 1 or _CUSTOMARY.fullmatch(text)
            ):
                break
            found.append(k)
        return found

    lows, highs = run(range(len(distinct))), run(range(len(distinct))[::-1])
    for n_low, n_high in sorted(np.ndindex(len(lows) + 1, len(highs) + 1), key=sum, reverse=True):
        rest = distinct[n_low : len(distinct) - n_high]
        if len(rest) < 2 or counts[n_low : len(distinct) - n_high].sum() < _LEAST_OTHERS:
            continue
        span, below = rest[-1] - rest[0], distinct[n_low - 1]
        # -1 beside 0 may be a step on a scale.
        negative = not signed and below < 0 and (rest[0] >= 0 if below <= -7 else rest[0] > 0)
        low = not n_low or rest[0] - below > span or negative
        high = not n_high or distinct[len(distinct) - n_high] - rest[-1] > span
        if low and high:
            return distinct[lows[:n_low] + highs[:n_high]].tolist()
    return []


def far_numbers(
    value: Float[np.ndarray, " n"], subject: Int[np.ndarray, " n"], times_range: float
) -> Bool[np.ndarray, " n"]:
    """The values of a few subjects that lie so many times the others' range away from them."""
    far = np.zeros(len(value), bool)
    distinct = np.unique(value)
    most = min(len(distinct) // 4, len(distinct) - 5)
    for sign in (1, -1) if most > 0 else ():
        ordered = sign * distinct[::sign]
        # The range leaves out the other end, which may have far values too.
        spans = ordered[-most - 1 : -1] - ordered[most // 2]
        middle = (ordered[(len(ordered) - 1) // 2] + ordered[len(ordered) // 2]) / 2
        # A long tail makes wide gaps of its own.
        skewed = ordered[-most - 1 : -1] - middle > 2 * (middle - ordered[0])
        wide = np.diff(ordered[-most - 1 :]) > times_range * spans * np.where(skewed, 5, 1)
        if wide.any():
            beyond = sign * value > ordered[-most - 1 + int(wide.argmax())]
            if len(np.unique(subject[beyond])) <= max(len(np.unique(subject)) // 4, 1):
                far |= beyond
    return far


def _doubt(cells: Cells, far: Bool[np.ndarray, " n"], kind: str) -> str | None:
    if not far.any():
        return None
    found = cells.take(np.flatnonzero(far))
    assert found.rows is not None
    return (
        f"{cells.label} has a {kind} far from the others ({quoted(found.shown())}) in "
        f"{cells.table.where(found.rows)}. It is used as it is: correct it if it is a slip."
        + cells.as_missing(far)
    )


def doubt_numbers(
    cells: Cells, subject: Int[np.ndarray, " rows"], value: Float[np.ndarray, " rows"]
) -> str | None:
    """A caution about a covariate's far values. Each row has its `subject` and its `value`."""
    far = np.isin(value, far_codes(value)) | far_numbers(value, subject, 2.5)
    return _doubt(cells, np.isin(cells.numbers, value[far]), "value")


def doubt_codes(cells: Cells) -> str | None:
    """A caution about a feature's codes. Its other far values are judged against its trend."""
    codes = far_codes(cells.numbers[~np.isnan(cells.numbers)])
    return _doubt(cells, np.isin(cells.numbers, codes), "value") if codes else None


def doubt_moments(
    table: Table, name: str, moments: Moments, subject: Int[np.ndarray, " n"]
) -> list[str]:
    """A caution about a column's far times, if it has any on the rows of a `subject`."""
    known, kind = ~np.isnan(moments.values) & (subject >= 0), moments.kind
    value = moments.values[known]
    far = far_numbers(value, subject[known], 3 if kind == "date" else 10)
    if kind == "date":
        days = value // 86400
        empty = np.isin(days, _NO_DATES)
        others = days[~empty]
        if len(others):
            far |= empty & ((days < others.min() - 365) | (days > others.max() + 365))
    elif kind == "number":
        far |= np.isin(value, [code for code in far_codes(value, signed=True) if abs(code) >= 88])
        for code in (-99, -999, -9999):  # However long the study, if no other time is near.
            far |= (value == code) & ~np.any((value < code / 2) & (value != code))
    if not far.any():
        return []
    cells, noun = read_cells(table, name, ""), "date" if kind == "date" else "time"
    return [*filter(None, [_doubt(cells, np.isin(moments.values, value[far]), noun)])]
