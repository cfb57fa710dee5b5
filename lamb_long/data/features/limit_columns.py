"""Censor a feature's cells by other columns: each row's limits, or a flag."""

import re
from collections.abc import Callable
from dataclasses import replace

import numpy as np
from jaxtyping import Int

from ...families import FAMILIES
from ..messages.remedies import remedy
from ..panel.schema import LimitColumns, Limits
from ..parsing.cells import Cells
from .assembly import Assembly
from .requests import Request

_LIMIT = r"\s*(the )?([lu]?lo[dq]|[lm]?[dq]l|.*(limit|range|detection|quantifi).*)?"
_BELOW = re.compile(
    rf"(<=?|≤|below|under){_LIMIT}|b[dq]l|bl+o?[dq]|l+o[dq]|(not |non-? ?|un)detect\w*", re.I
)
_ABOVE = re.compile(rf"(>=?|≥|above|over){_LIMIT}|aql|a[lu]+o?q|ulo?q", re.I)
_FLAGS = {
    **dict.fromkeys(("yes", "y", "true", "t", "left", "censored"), -1),
    **dict.fromkeys(("no", "n", "false", "f", "=", "ok", "none", "detected"), 0),
    "right": 1,
}


def _worded(cells: Cells, others: dict[str, int]) -> np.ndarray:
    """The side that each cell's word stands for; NaN for a number, a gap or another word."""
    sides = [
        -1
        if _BELOW.fullmatch(w)
        else 1
        if _ABOVE.fullmatch(w)
        else others.get(w.casefold(), np.nan)
        for w in cells.words
    ]
    return np.array([*sides, np.nan])[cells.codes]


def _flags(cells: Cells) -> Int[np.ndarray, " n"]:
    side = np.where(cells.codes >= 0, _worded(cells, _FLAGS), -np.nan_to_num(cells.numbers))
    cells.refuse(
        ~np.isin(side, (-1, 0, 1)),
        "has a flag that does not say whether a value is censored",
        "Write 1, yes or < below a limit; -1 or > above one; and 0, no or nothing otherwise.",
    )
    return side.astype(np.int8)


def read_feature(
    assembly: Assembly, read: Callable[..., Cells], name: str, request: Request
) -> tuple[Cells, Request]:
    """A feature's cells, and its request without any limits for all that cannot apply to it."""
    cells, columns = read(name), request.limit_columns
    if not any(columns):
        return cells, request
    numbers = np.unique(cells.numbers[~np.isnan(cells.numbers)])
    if request.family is not None:
        continuous = FAMILIES[request.family].continuous
    else:
        counts = request.size_column is not None and not (numbers % 1).any()
        continuous = len(numbers) > 2 and not (counts or request.levels or cells.declared)
    if not (continuous or request.insists):
        return cells, request._replace(limit_columns=LimitColumns())
    fixed = (None, None) if request.limits == "auto" else request.limits
    return censor_cells(assembly, read(name, empty=True), columns, fixed), request


def censor_cells(assembly: Assembly, cells: Cells, columns: LimitColumns, fixed: Limits) -> Cells:
    """The cells that hold a value or are flagged, with the censored ones at their limits.

    ``cells`` include the empty ones. ``fixed`` are the feature's limits that are numbers.
    """
    cells = cells.take(np.flatnonzero(cells.present | (assembly.sources.subject[cells.rows] >= 0)))
    assert cells.rows is not None
    rows, numbers = cells.rows, cells.numbers.copy()
    worded = np.nan_to_num(_worded(cells, {})).astype(np.int8)
    side = worded.copy()
    if columns.flag is not None:
        flags = _flags(assembly.beside(columns.flag, "the flags of censored values", rows))
        side = np.where(side == 0, flags, side)
    # A cell such as "<0.5" has its own bound, and any other word is refused later.
    side[(cells.codes >= 0) & (worded == 0)] = 0
    placed = np.zeros(len(rows), bool)
    for sign, column, number in zip((-1, 1), columns[:2], fixed, strict=True):
        limit = np.full(len(rows), np.nan if number is None else number)
        if column is not None:
            limit = assembly.beside(column, "the limits", rows).as_numbers()
            side[(side == 0) & (sign * numbers >= sign * limit)] = sign
        at = (side == sign) & ~np.isnan(limit)
        numbers[at], placed = limit[at], placed | at
    # Among positive values, a flagged 0 only holds the place.
    blank = np.isnan(numbers) | ((numbers == 0) & (side < 0) & ~(numbers < 0).any())
    cells.refuse(
        (side != 0) & ~placed & blank,
        "has a censored value with no limit",
        "Write the limit in its place, or in a column that is named as in "
        f"{remedy('limits', {cells.name: (columns.lower or 'lod', columns.upper)})}.",
    )
    cells = replace(cells, numbers=numbers, codes=np.where(side != 0, -1, cells.codes), side=side)
    return cells.take(np.flatnonzero(cells.present))
